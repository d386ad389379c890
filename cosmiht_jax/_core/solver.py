"""What a solver is."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._support.batching import Pieces, in_pieces
from .._support.checks import TOLERANCE, Range
from .._support.control import when
from .._support.modes import wrap_methods
from .._support.numerics import divide, epsilon, norm
from .._support.pytrees import pytree, zeros_like_result
from ..operators._base import let_sparse_arrays_defer
from .loop import Iteration, Loop, Progress, status_of
from .problem import Problem, column_mask, with_least_squares_derivative
from .result import Status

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

    needs_k, has_posterior, is_sparse = True, False, True

    def __init_subclass__(cls) -> None:
        wrap_methods(cls, "init", "step")

    def check_problem(self, problem: Problem) -> None:
        """Raise if the solver cannot work on a problem of this kind."""
        if self.needs_k and not problem.has_k:
            raise TypeError(
                f"{type(self).__name__} needs k, the most nonzeros allowed. "
                "Pass an integer, or drop the solver, or let cj.select_k choose it."
            )

    def uses_noise(self, problem: Problem) -> bool:
        return False

    def runs_itself(self) -> bool:
        """Whether `run_loop` takes the steps that `step` does."""
        return True

    def share_work(self, problem: Problem, signals: int) -> Problem:
        """The problem, with any work on A that a batch of `signals` shares."""
        return problem

    def has_settled(self, state: Any, step: Array, tolerance: Array) -> Array:
        return step <= tolerance

    def run_loop(self, problem: Problem, x0: Array | None, key: Array, loop: Loop) -> Progress:
        """All the iterations of one signal."""

        def run() -> Progress:
            return loop.run(problem, *begin(self, problem, x0, key, loop))[1]

        # Fewer signals make slow products. More leave the cache, and wait for their slowest.
        return run_in_pieces(run, problem, loop, Pieces(32 if problem.A.shape[1] > 512 else 64))

    def conclude(self, problem: Problem, progress: Progress, implicit: bool) -> Progress:
        """The answer, from the last iterate. With `implicit` that has no derivative of its own."""
        x = progress.x
        if implicit:
            x = with_least_squares_derivative(problem, x, column_mask(x), 0.0, problem.width())
        return progress._replace(x=x)

    def is_at_rest(self, problem: Problem, x: Array, r: Array, loop: Loop) -> Array:
        """Whether an x whose steps were small has arrived: no line on its support gains much."""
        norms = problem.A.column_norms(x.dtype)
        scale = 1.0 if norms is None else divide(1, norms)
        size = norm(problem.y)
        slope = jnp.where(x != 0, problem.adjoint(divide(r, size)) * scale, 0)
        gain = divide(norm(slope), norm(problem.forward(divide(slope, norm(slope)) * scale)))
        relative = divide(loop.tolerance(norm(x)), norm(x))
        return gain <= _SLOWEST * jnp.maximum(relative, epsilon(x.dtype))


@pytree
class Foreign(Method):
    """A caller's own solver. Wrapped, it may use any names without a clash."""

    solver: Solver

    def init(self, problem: Problem, x0: Array, key: Array) -> Any:
        let_sparse_arrays_defer()  # the caller's code gets A as an operator
        state = self.solver.init(problem, x0, key)
        if jnp.shape(getattr(state, "x", 0)) != x0.shape:
            raise TypeError(
                f"{type(self.solver).__name__}.init must return a state whose attribute x has "
                f"shape {x0.shape}. A NamedTuple with a field x serves."
            )
        return state

    def step(self, problem: Problem, state: Any) -> Any:
        return self.solver.step(problem, state)

    def is_at_rest(self, problem: Problem, x: Array, r: Array, loop: Loop) -> Array:
        return jnp.bool_(True)  # its fixed points may be any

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
    return solver if isinstance(solver, Method) and solver.runs_itself() else Foreign(solver)


def is_built_in(solver: Solver) -> bool:
    """False for a caller's subclass too, which may step otherwise and mean other settings."""
    return _is_ours(type(solver))


def _is_ours(code: Any) -> bool:
    return code.__module__.partition(".")[0] == __name__.partition(".")[0]


def has_own_step(method: Method) -> bool:
    """Whether the caller wrote it. A cascade's ends in its judge's fit whatever else it does."""
    solver = method.solver if isinstance(method, Foreign) else method
    return not (_is_ours(type(solver).step) or hasattr(solver, "attempts"))


def settings_of(solver: Solver) -> Iterator[tuple[str, Any, Range]]:
    """The name, value and range of each real setting, those of a cascade's solvers too."""
    fields = vars(solver) if is_built_in(solver) else {}
    for inner in fields.get("solvers", ()):
        yield from settings_of(inner)
    yield from ((n, v, _RANGES[n]) for n, v in fields.items() if n in _RANGES and v is not None)


def with_harmless_settings(method: Any, weight: Array | None) -> Any:
    """A setting out of range is replaced, or its NaN would reach a gradient that a batch shares.

    A step size is meant for unit columns, so it is divided by the mean `weight` of the rows.
    """
    if is_built_in(method) and "solvers" in vars(method):
        inner = partial(with_harmless_settings, weight=weight)
        return jax.tree.map(inner, method, is_leaf=lambda s: s is not method)
    harmless = {
        name: jnp.where(allowed.holds(value), value, 0.5)
        for name, value, allowed in settings_of(method)
    }
    if "mu" in harmless and weight is not None:
        harmless["mu"] /= lax.stop_gradient(weight)
    return replace(method, **harmless) if harmless else method


def run_in_pieces(
    run: Callable[[], Progress], problem: Problem, loop: Loop, pieces: Pieces
) -> Progress:
    run = jax.jit(run)  # traced once, for its shapes and for the pieces
    refused = zeros_like_result(run)._replace(status=jnp.int32(Status.INVALID_INPUT.value))
    return in_pieces(loop.valid, run, refused, matrix=problem.A, pieces=pieces)


def begin(
    method: Method, problem: Problem, x0: Array | None, key: Array, loop: Loop
) -> tuple[Iteration, Any, Progress]:
    """What `Loop.run` needs to repeat the method's `step` until x settles or blows up."""
    x0 = problem.zeros() if x0 is None else x0
    state = jax.tree.map(lambda leaf: _typed(leaf, problem), method.init(problem, x0, key))
    return iteration_of(method, problem, x0, loop), state, loop.start(problem, state)


def iteration_of(method: Method, problem: Problem, x0: Array | None, loop: Loop) -> Iteration:
    frozen, x0 = lax.stop_gradient((problem, x0))
    worst = BLOW_UP * jnp.maximum(norm(frozen.y), 0 if x0 is None else norm(frozen.residual(x0)))
    # An x this large is worth the product that tells whether it has blown up.
    pull = frozen.adjoint(divide(frozen.y, norm(frozen.y)))
    gain = norm(frozen.forward(divide(pull, norm(pull))))

    def verdict(previous: Array, state: Any) -> Array:
        previous, state = lax.stop_gradient((previous, state))
        size = norm(state.x)
        blown = when(
            ~(size * gain <= worst),
            lambda: ~(norm(frozen.residual(state.x)) <= worst),
            jnp.bool_(False),
        )
        settled = method.has_settled(state, norm(state.x - previous), loop.tolerance(size))
        return status_of(converged=settled, diverged=blown | ~jnp.isfinite(size))

    return Iteration(lambda state: _like(state, method.step(problem, state)), verdict)


def _typed(leaf: Any, problem: Problem) -> Array:
    """A loop needs fixed types, so Python numbers in a state take the problem's precision."""
    leaf = jnp.asarray(leaf)
    if jnp.issubdtype(leaf.dtype, jnp.floating):
        return problem.real(leaf)
    return leaf.astype(leaf.dtype) if jnp.issubdtype(leaf.dtype, jnp.number) else leaf


def _like(old: Any, new: Any) -> Any:
    def cast(old: Array, new: Any) -> Any:
        same_kind = jnp.issubdtype(old.dtype, jnp.floating) and not jnp.iscomplexobj(new)
        return jnp.asarray(new, old.dtype) if same_kind and new is not old else new

    return jax.tree.map(cast, old, new)
