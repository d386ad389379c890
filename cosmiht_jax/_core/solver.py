"""The one contract of a solver, the library's or a caller's."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._support.batching import run_if
from .._support.checks import as_key
from .._support.control import constant_unless, when
from .._support.modes import in_usual_modes
from ..operators._base import Operator
from .bounds import Bounds
from .fixed_point import with_fixed_point_derivative
from .loop import Loop, Solution, Step, iterate
from .problem import Problem
from .result import CONVERGED


class Solver:
    """The base of all solvers. To add one, subclass it and write `init` and `step`.

    The subclass is a frozen dataclass registered with `jax.tree_util.register_dataclass`. Its
    state is any pytree with an attribute `x`; `mu` and `beta`, if present, go into the history.
    `solve` supplies stopping, status, batches and derivatives. The other methods have defaults.
    """

    accepted_options: ClassVar[frozenset[str]] = frozenset(
        {"no k", "keep", "likelihood", "schedule", "smoothed"}
    )
    """It may also have "noise" and "posterior". `solve` refuses the options that it lacks."""

    def check_problem(self, problem: Problem) -> None:
        """Raise if the solver cannot work on a problem of this kind."""

    def precompute(self, problem: Problem, signals: int) -> Operator:
        """Return A with the work on it that a batch of `signals` shares. It becomes `problem.A`."""
        return problem.A.source

    def init(self, problem: Problem, x0: Array, key: Array) -> Any:
        """Return the state before the first iteration. `x0` is the warm start, or zero."""
        raise NotImplementedError(f"{type(self).__name__} must define init(problem, x0, key).")

    def step(self, problem: Problem, state: Any) -> Any:
        """Return the state after one more iteration."""
        raise NotImplementedError(f"{type(self).__name__} must define step(problem, state).")

    def terminate(self, problem: Problem, state: Any, step: Step) -> Array:
        """Return whether the run has converged, given `step.norm` and `step.tolerance`."""
        return step.norm <= step.tolerance

    def postprocess(self, problem: Problem, state: Any, solution: Solution, loop: Loop) -> Solution:
        """Return the answer, from the last state. The default is the last iterate."""
        return solution

    def implicit_derivative(
        self, problem: Problem, x0: Array | None, state: Any, x: Array
    ) -> Array:
        """Return x with the derivative of the limit. The default is the fixed point's of `step`."""
        return with_fixed_point_derivative(self, problem, first_state(self, problem, x0), state, x)

    def prefers_implicit(self, problem: Problem, x0: Array | None) -> bool:
        """Whether a run that converged takes `implicit_derivative` under `gradient="unrolled"`.

        From a warm start x settles long before its derivative. From zero they settle together.
        """
        return x0 is not None

    def solve_signal(self, problem: Problem, x0: Array | None, loop: Loop) -> Solution:
        """Put those together, for one signal. Only a solver that arranges scans replaces this."""

        def run() -> Solution:
            own = self, problem, x0
            own = lax.stop_gradient(own) if loop.implicit and not loop.history else own
            state, solution = iterate(own[0], own[1], first_state(*own), loop)
            x = solution.x
            if loop.threshold_to_k:
                x = problem.threshold(x)
            elif x0 is not None and problem.has_k:  # a run that blows up at once ends at a dense x0
                x = jnp.where(solution.iterations == 0, problem.threshold(x), x)
            ends_in_a_fit = problem.has_k and isinstance(problem.structure, Bounds)
            limit_if = None if ends_in_a_fit else loop.limit_if  # a fit has a derivative already
            if limit_if == "always":
                x = self.implicit_derivative(problem, x0, *lax.stop_gradient((state, x)))
            elif limit_if == "converged" and self.prefers_implicit(problem, x0):
                converged = solution.status == CONVERGED
                x = _limit_if(converged, x, (self, problem, x0), lax.stop_gradient(state))
            solution = self.postprocess(problem, state, solution._replace(x=x), loop)
            return solution._replace(x=problem.within_bounds(solution.x))

        size = loop.workspace * problem.channels * max(problem.A.shape)
        return run_if(loop.active, run, matrix=problem.A.common, workspace=size)

    def first_attempt(self, problem: Problem) -> "Solver | None":
        """Return a solver that compiles sooner, and whose converged answers are this one's.

        Outside `jit` it is tried first, so that easy signals need no other program.
        """
        return None


@jax.custom_jvp
def _limit_if(converged: Array, x: Array, inputs: Any, state: Any) -> Array:
    """x, with the derivative of the limit if the run converged. Only a derivative traces that."""
    return x


@_limit_if.defjvp
@in_usual_modes
def _differentiate(primals: Any, tangents: Any) -> tuple[Array, Array]:
    converged, _, inputs, state = primals
    x = _limit_if(*primals)

    def limit(inputs: Any) -> Array:
        solver, problem, x0 = constant_unless(converged, inputs)
        # Beside a run that converged, another may have blown up.
        at = lax.stop_gradient((state, jnp.where(converged, x, 0)))
        return solver.implicit_derivative(problem, x0, *at)

    return x, when(converged, lambda: jax.jvp(limit, (inputs,), (tangents[2],))[1], tangents[1])


def overrides_step(solver: Solver) -> bool:
    """Whether a subclass replaced a solver's `step`, so that what was known of that is void."""
    return sum("step" in vars(cls) for cls in type(solver).__mro__ if cls is not Solver) > 1


def accepts(solver: Solver, option: str) -> bool:
    any_step = overrides_step(solver) and option in ("likelihood", "schedule", "smoothed")
    return any_step or option in solver.accepted_options


def first_state(solver: Solver, problem: Problem, x0: Array | None) -> Any:
    """Return `init`'s state. A loop needs fixed types, so its numbers take the problem's."""

    def typed(leaf: Any) -> Array:
        leaf = jnp.asarray(leaf)
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            return problem.real(leaf)
        return leaf.astype(leaf.dtype) if jnp.issubdtype(leaf.dtype, jnp.number) else leaf

    x0 = problem.zeros() if x0 is None else x0
    with jax.default_matmul_precision("highest"):
        state = solver.init(problem, x0, as_key(problem.key))
    if jnp.shape(getattr(state, "x", 0)) != x0.shape:
        raise TypeError(
            f"{type(solver).__name__}.init must return a state whose attribute x has "
            f"shape {x0.shape}. A NamedTuple with a field x serves."
        )
    return jax.tree.map(typed, state)


def check_solver(solver: Any) -> Solver:
    if not isinstance(solver, Solver):
        raise TypeError(
            f"solver must be an instance of cj.Solver, got {solver!r}. "
            "Pass one such as cj.CoSMIHT(), with the parentheses."
        )
    if jax.tree_util.all_leaves([solver]):
        raise TypeError(
            f"{type(solver).__name__} is not a pytree. Decorate it with "
            "@jax.tree_util.register_dataclass and @dataclasses.dataclass(frozen=True)."
        )
    return solver
