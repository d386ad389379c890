"""What a solver is."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._support.checks import TOLERANCE, Range
from .._support.control import when_cheap
from .._support.modes import wrap_methods
from .._support.numerics import divide, epsilon, norm
from .._support.pytrees import pytree
from ..operators._base import let_sparse_arrays_defer
from .loop import Iteration, Loop, Progress
from .problem import Problem, column_mask, with_least_squares_derivative
from .schedule import Schedule

BLOW_UP = 1e8
"""A run has diverged when its residual is this many times that of x = 0 and of the start. Less
would stop runs that come back, and much more would overflow single precision."""
_SLOWEST = 1e3
"""A run that is this many of its last steps from its limit has stalled, and not converged."""
_RANGES = {
    "mu": Range(),
    "beta": Range(high=1.0, closed=True),
    "damping": Range(),
    "boldness": Range(),
    "strictness": Range(),
    "penalty": TOLERANCE,
    "max_residual": TOLERANCE,
}


class Solver:
    """The base of all solvers. To add one, subclass it and write `init` and `step`.

    The subclass is a frozen dataclass registered with `jax.tree_util.register_dataclass`. Its
    state is any pytree with an attribute `x`; `mu` and `beta`, if present, go into the history.
    `solve` supplies stopping, status, batches and derivatives.
    """

    def init(self, problem: Problem, x0: Array, key: Array) -> Any:
        """The state before the first iteration. `x0` is the warm start, or zero."""
        raise NotImplementedError(f"{type(self).__name__} must define init(problem, x0, key).")

    def step(self, problem: Problem, state: Any) -> Any:
        """The state after one more iteration."""
        raise NotImplementedError(f"{type(self).__name__} must define step(problem, state).")


class Method(Solver):
    """A solver as the driver runs it. The library's own override the parts that they need."""

    needs_k, has_posterior, is_sparse, is_cascade = True, False, True, False
    takes_schedules = takes_likelihood = False
    can_stall = True
    """Whether small steps may leave it short of its limit, a least-squares fit on the support."""

    def __init_subclass__(cls) -> None:
        wrap_methods(cls, "init", "step")

    def check_problem(self, problem: Problem) -> None:
        """Raise if the solver cannot work on a problem of this kind."""
        if self.needs_k and not problem.has_k:
            raise TypeError(
                f"{type(self).__name__} needs k, the most nonzeros allowed. "
                "Pass an integer, or drop the solver, or let cj.select_k choose it."
            )
        for name, value in vars(self).items():
            if isinstance(value, Schedule):
                if not (self.takes_schedules or has_own_step(self)):
                    raise TypeError(
                        f"{type(self).__name__} takes one number for {name}. A Schedule is for "
                        "IHT, MIHT, HBHT and HBHTP."
                    )
                value.check(name)

    def uses_noise(self, problem: Problem) -> bool:
        return False

    def share_work(self, problem: Problem, signals: int) -> Any:
        """Return the work on A that a batch of `signals` shares, for `problem.shared`."""
        return None

    def workspace_size(self, problem: Problem) -> int:
        """Return the size of the largest arrays that one signal's run holds."""
        return problem.channels * max(problem.A.shape)

    def has_settled(self, state: Any, step: Array, tolerance: Array) -> Array:
        return step <= tolerance

    def loop_body(self, problem: Problem, x0: Array | None, loop: Loop) -> Iteration:
        """Return `step`, to be repeated until x settles or blows up."""
        frozen, x0 = lax.stop_gradient((problem, x0))
        first = frozen.y if problem.likelihood is None else frozen.residual(frozen.zeros())
        worst = BLOW_UP * jnp.maximum(norm(first), 0 if x0 is None else norm(frozen.residual(x0)))
        # An x this large is worth the product that tells whether it has blown up.
        pull = frozen.adjoint(divide(frozen.y, norm(frozen.y)))
        gain = norm(frozen.forward(divide(pull, norm(pull))))

        def verdict(previous: Array, state: Any) -> tuple[Array, Array]:
            previous, state = lax.stop_gradient((previous, state))
            size = norm(state.x)
            blown = when_cheap(
                ~(size * gain <= worst),
                lambda: ~(norm(frozen.residual(state.x)) <= worst),
                jnp.bool_(False),
            )
            settled = self.has_settled(state, norm(state.x - previous), loop.tolerance(size))
            return settled, blown | ~jnp.isfinite(size)

        return Iteration(partial(self.step, problem), verdict)

    def run_loop(self, problem: Problem, x0: Array | None, key: Array, loop: Loop) -> Progress:
        """Run all the iterations of one signal."""
        state = first_state(self, problem, x0, key)
        start = loop.start(problem, state)
        return loop.run(problem, self.loop_body(problem, x0, loop), state, start)[1]

    def conclude(self, problem: Problem, progress: Progress, implicit: bool) -> Progress:
        """The answer, from the last iterate. With `implicit` that has no derivative of its own."""
        x = progress.x
        if implicit:
            x = with_least_squares_derivative(problem, x, column_mask(x), 0.0, problem.width())
        return progress._replace(x=x)


@pytree
class Foreign(Method):
    """A caller's own solver. Wrapped, it may use any names without a clash."""

    solver: Solver

    can_stall = False  # its fixed points may be any

    def init(self, problem: Problem, x0: Array, key: Array) -> Any:
        let_sparse_arrays_defer()  # the caller's code gets A as an operator
        with jax.default_matmul_precision("highest"):
            state = self.solver.init(problem, x0, key)
        if jnp.shape(getattr(state, "x", 0)) != x0.shape:
            raise TypeError(
                f"{type(self.solver).__name__}.init must return a state whose attribute x has "
                f"shape {x0.shape}. A NamedTuple with a field x serves."
            )
        return state

    def step(self, problem: Problem, state: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return self.solver.step(problem, state)

    def check_problem(self, problem: Problem) -> None:
        if isinstance(self.solver, Method):
            self.solver.check_problem(problem)


def as_method(solver: Any) -> Method:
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
    if not isinstance(solver, Method) or (solver.is_cascade and not _is_ours(type(solver).step)):
        return Foreign(solver)  # a cascade is run by its stages, which would pass over that `step`
    return solver


def is_built_in(solver: Solver) -> bool:
    """False for a caller's subclass too, which may step otherwise and mean other settings."""
    return _is_ours(type(solver))


def _is_ours(code: Any) -> bool:
    return code.__module__.partition(".")[0] == __name__.partition(".")[0]


def has_own_step(method: Method) -> bool:
    """Whether the caller wrote it. That of a cascade's subclass still ends in a refit."""
    solver = method.solver if isinstance(method, Foreign) else method
    return not (_is_ours(type(solver).step) or (isinstance(solver, Method) and solver.is_cascade))


def settings_of(solver: Solver) -> Iterator[tuple[str, Any, Range]]:
    """The name, value and range of each real setting, those of a cascade's solvers too."""
    fields = vars(solver) if is_built_in(solver) else {}
    for inner in fields.get("solvers", ()):
        yield from settings_of(inner)
    for name, value in fields.items():
        if name in _RANGES and value is not None:
            yield name, value, Range(-math.inf) if isinstance(value, Schedule) else _RANGES[name]


def with_harmless_settings(method: Any, weight: Array | None) -> Any:
    """A setting out of range is replaced, or its NaN would reach a gradient that a batch shares.

    A step size is meant for unit columns, so it is divided by the mean `weight` of the rows.
    """
    if is_built_in(method) and "solvers" in vars(method):
        inner = partial(with_harmless_settings, weight=weight)
        return jax.tree.map(inner, method, is_leaf=lambda s: s is not method)
    changes = {
        name: jax.tree.map(lambda v, holds=allowed.holds: jnp.where(holds(v), v, 0.5), value)
        for name, value, allowed in settings_of(method)
    }
    mu = changes.get("mu", vars(method).get("mu"))
    if mu is not None and weight is not None and not has_own_step(method):
        changes["mu"] = jax.tree.map(lambda v: divide(v, lax.stop_gradient(weight), v), mu)
    return replace(method, **changes) if changes else method


def first_state(method: Solver, problem: Problem, x0: Array | None, key: Array) -> Any:
    """Return `init`'s state. A loop needs fixed types, so its numbers take the problem's."""

    def typed(leaf: Any) -> Array:
        leaf = jnp.asarray(leaf)
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            return problem.real(leaf)
        return leaf.astype(leaf.dtype) if jnp.issubdtype(leaf.dtype, jnp.number) else leaf

    return jax.tree.map(typed, method.init(problem, problem.zeros() if x0 is None else x0, key))


def has_stalled(problem: Problem, x: Array, r: Array, loop: Loop) -> Array:
    """Whether a line search on the support would still gain much, though the steps were small."""
    norms = problem.A.column_norms(x.dtype)
    scale = 1.0 if norms is None else divide(1, norms)
    slope = jnp.where(x != 0, problem.adjoint(divide(r, norm(problem.y))) * scale, 0)
    gain = divide(norm(slope), norm(problem.forward(divide(slope, norm(slope)) * scale)))
    relative = divide(loop.tolerance(norm(x)), norm(x))
    return ~(gain <= _SLOWEST * jnp.maximum(relative, epsilon(x.dtype)))
