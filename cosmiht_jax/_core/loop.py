"""The one scan. It counts iterations, records history, and gives the verdict on a run."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from .._support.control import constant_unless, scan_while, when_cheap
from .._support.numerics import abs2, energy, maxima, norm, real_dtype, reciprocal_scale, sums
from .._support.pytrees import pytree, select, static
from .problem import Problem
from .result import CONVERGED, DIVERGED, RUNNING, History, Posterior

if TYPE_CHECKING:
    from .solver import Solver

T = TypeVar("T")

_BLOW_UP = 1e8
"""A run has diverged when its residual is this many times that of x = 0 and of the start. Less
would stop runs that come back, and much more would overflow single precision."""


class Solution(NamedTuple):
    """One signal's answer, from which the driver makes a `Result`."""

    x: Array
    status: Array
    iterations: Array
    lock_in: Array
    history: Any = None
    previous: Array | None = None
    """The x before this one, kept only for the history."""
    residual_norm: Array | None = None
    """From a solver that has it without a product."""
    nonzeros: tuple[Array, Array] | None = None
    """The indices and values of x, from a solver that holds only those; N for a spare place."""
    noise: Any = None
    """The standard deviation of a measurement, from a solver that estimates it."""
    deviance: Any = None
    """−2·log of the probability of y, from a solver that has a model of it."""
    trusted: Any = None
    """Whether that model suits the problem."""
    posterior: Posterior | None = None
    stalled: Array | None = None
    """Whether small steps left it far from its limit. It then does not count as converged."""


@pytree
class Loop:
    """How one signal is to be iterated."""

    rtol: Array | None
    atol: Array | None
    active: Array
    """False leaves the signal at its start."""
    max_iterations: int = static()
    history: bool | Callable[[Any], Any] = static(default=False)
    limit_if: str | None = static(default=None)
    """When the derivative is the limit's, and not the iterations': "always", or if "converged"."""
    threshold_to_k: bool = static(default=False)
    """Whether `problem.k` is only a bound, which a solver may have taken for the caller's k."""
    max_steps: int | None = static(default=None)
    """A bound on this run's share of the iterations."""
    can_diverge: bool = static(default=True)
    """False spares the test, for a solver that guards its own steps."""
    workspace: int = static(default=1)
    """The size of a state, in vectors like x, by which a batch is divided."""
    keeps_products: bool = static(default=True)
    """For reverse mode. Those of a denoiser are many times the size of the state."""
    in_blocks: bool = static(default=True)
    """False compiles sooner, and suits a few hundred steps that have no derivative."""

    @property
    def implicit(self) -> bool:
        return self.limit_if == "always"

    @property
    def has_tolerance(self) -> bool:
        return self.rtol is not None or self.atol is not None

    def tolerance(self, size: Array, rtol: float | None = None) -> Array:
        """atol + rtol·size, or −1, which no step meets, if both are 0."""
        if rtol is None:  # a few roundings in single precision; short of a slow tail in double
            rtol = 1e-6 if size.dtype == jnp.float32 else 1e-11
        relative = jnp.asarray(rtol if self.rtol is None else self.rtol, size.dtype)
        absolute = jnp.asarray(0 if self.atol is None else self.atol, size.dtype)
        return jnp.where((relative > 0) | (absolute > 0), absolute + relative * size, -1)

    def start(self, problem: Problem, state: Any) -> Solution:
        """Return the solution before any iteration."""
        row, zero = self._row(problem, state.x, state, state.x), jnp.int32(0)
        rows = jax.tree.map(lambda a: jnp.broadcast_to(a, (self.max_iterations, *a.shape)), row)
        previous = state.x if self.history else None
        return Solution(state.x, jnp.int32(RUNNING), zero, zero, rows, previous)

    def amend(self, problem: Problem, solution: Solution, state: Any) -> Solution:
        """Replace the outcome of the last iteration, as a refit does."""
        changed = _support_changed(solution.x, state.x)
        lock_in, rows = jnp.where(changed, solution.iterations, solution.lock_in), solution.history
        if solution.previous is not None:
            row = self._row(problem, solution.previous, state, state.x)
            if self.history is True:
                last = jax.tree.map(lambda leaf: leaf[solution.iterations - 1], rows)
                changed |= last.support_changed
                row = row._replace(mu=last.mu, beta=last.beta, support_changed=changed)
            later = jnp.arange(self.max_iterations) >= solution.iterations - 1
            rows = _overwrite(rows, later, row)
        return solution._replace(x=state.x, lock_in=lock_in, history=rows)

    def _row(self, problem: Problem, previous: Array, state: Any, x: Array) -> Any:
        if callable(self.history):
            return jax.tree.map(jnp.asarray, self.history(state))
        if not self.history:
            return None
        real = real_dtype(previous.dtype)
        return History(
            residual_norm=norm(problem.original.residual(x)),
            step_norm=norm(x - previous),
            mu=jnp.asarray(getattr(state, "mu", 0), real),
            beta=jnp.asarray(getattr(state, "beta", 0), real),
            support_changed=_support_changed(previous, x),
        )


class Step(NamedTuple):
    """The step that has just been taken, for `Solver.terminate`."""

    norm: Array
    """‖Δx‖."""
    size: Array
    """‖x‖."""
    loop: Loop

    @property
    def tolerance(self) -> Array:
        return self.loop.tolerance(self.size)


class _Carry(NamedTuple):
    state: Any
    x: Any
    """The last iterate that did not blow up, if anything reads it."""
    previous: Any
    status: Array
    iterations: Array
    lock_in: Array
    safe_size: Array | None
    """Up to this ‖x‖, the residual is not worth a product."""


def iterate(
    solver: "Solver",
    problem: Problem,
    state: T,
    loop: Loop,
    start: Solution | None = None,
    view: Callable[[T], Any] = lambda state: state,
) -> tuple[T, Solution]:
    """Step until the solver converges or diverges, or the iterations run out.

    Args:
        start: an earlier run, whose counts and history this one continues.
        view: gives the state as the caller sees it, with `.x` in the caller's units.
    """
    start = loop.start(problem, view(state)) if start is None else start
    most = min(loop.max_steps or loop.max_iterations, loop.max_iterations)
    measured = loop.can_diverge or loop.has_tolerance or bool(loop.history)
    frozen = lax.stop_gradient(problem)
    blow_up = _BlowUp.of(frozen, lax.stop_gradient(state.x)) if loop.can_diverge else None  # pyright: ignore[reportAttributeAccessIssue]

    def advance(going: Array, old: _Carry) -> Any:
        with jax.default_matmul_precision("highest"):
            state = _like(old.state, solver.step(problem, old.state))
        seen = view(state)
        moved = lax.stop_gradient((old.x, seen.x) if measured else (old.state.x, state.x))
        step, changed = _measure(*moved, loop, measured)
        converged = solver.terminate(frozen, lax.stop_gradient(state), step)
        status, safe_size = jnp.where(converged, CONVERGED, RUNNING), None
        if blow_up is not None:
            diverged, safe_size = blow_up.test(frozen, lax.stop_gradient(state.x), old.safe_size)
            status = jnp.where(diverged, DIVERGED, status)

        # A step that blows up leaves no trace but the status.
        # It is named, or reverse mode would keep the whole state to reach the verdict again.
        sound = checkpoint_name(going & (status != DIVERGED), "verdict")
        iterations = old.iterations + sound
        status = jnp.where(going, status, old.status).astype(jnp.int32)
        counts = status, iterations, jnp.where(sound & changed, iterations, old.lock_in)
        x: Any = jnp.where(sound, seen.x, old.x) if measured else None
        previous = jnp.where(sound, old.x, old.previous) if loop.history else None
        row = loop._row(problem, old.x, constant_unless(sound, seen), x) if loop.history else None
        new = _Carry(select(going, state, old.state), x, previous, *counts, safe_size)
        is_due = (iterations < loop.max_iterations) & (iterations - start.iterations < most)
        return (going & (status == RUNNING) & is_due, new), row

    counts = jnp.int32(RUNNING), start.iterations, start.lock_in
    safe_size = problem.real(0) if loop.can_diverge else None
    first = _Carry(state, start.x if measured else None, start.previous, *counts, safe_size)
    options = {"keeps_products": loop.keeps_products, "in_blocks": loop.in_blocks}
    end, rows = scan_while(advance, loop.active, first, most, **options)
    if loop.history:
        steps = jnp.arange(loop.max_iterations, dtype=jnp.int32) - start.iterations
        steps = jnp.minimum(steps, end.iterations - start.iterations - 1)
        rows = _overwrite(start.history, steps >= 0, jax.tree.map(lambda r: r[steps], rows))
    x = view(end.state).x if end.x is None else end.x
    return end.state, Solution(x, end.status, end.iterations, end.lock_in, rows, end.previous)


def _measure(old: Array, new: Array, loop: Loop, with_norms: bool) -> tuple[Step, Array]:
    """Return the step, and whether the support changed."""
    if not with_norms:
        unknown = jnp.full((), jnp.nan, real_dtype(new.dtype))
        return Step(unknown, unknown, loop), _support_changed(old, new)
    scale = reciprocal_scale(jnp.max(jnp.abs(new)))
    *squares, changes = sums(abs2((new - old) * scale), abs2(new * scale), (old != 0) != (new != 0))
    return Step(*(jnp.sqrt(square) / scale for square in squares), loop), changes > 0  # pyright: ignore[reportCallIssue]


class _BlowUp(NamedTuple):
    scale: Array
    worst: Array
    """The squared residual, after `scale`, beyond which a run has diverged."""

    @staticmethod
    def of(problem: Problem, x0: Array) -> "_BlowUp":
        first = problem.y if problem.likelihood is None else problem.residual(0 * x0)
        warm = when_cheap(jnp.any(x0 != 0), lambda: problem.residual(x0), first)
        scale = reciprocal_scale(jnp.maximum(*maxima(jnp.abs(first), jnp.abs(warm))))
        return _BlowUp(
            scale, _BLOW_UP**2 * jnp.maximum(*sums(abs2(first * scale), abs2(warm * scale)))
        )

    def test(self, problem: Problem, x: Array, safe_size: Any) -> tuple[Array, Array]:
        """Return whether x has blown up, and how large it may grow before the next test."""
        size = jnp.max(jnp.abs(x))

        def headroom() -> Array:
            """The residual is taken to grow at most √BLOW_UP times as fast as x."""
            square = jnp.maximum(energy(problem.residual(x) * self.scale), self.worst / _BLOW_UP**2)
            return jnp.where(
                square <= self.worst, size * jnp.sqrt(self.worst / square / _BLOW_UP), jnp.nan
            )

        safe_size = when_cheap(~(size <= safe_size) | jnp.isinf(size), headroom, safe_size)
        return jnp.isnan(safe_size), safe_size


def _support_changed(old: Array, new: Array) -> Array:
    return sums((old != 0) != (new != 0))[0] > 0  # twice as fast as `any` on a CPU


def _overwrite(rows: Any, mask: Array, new: Any) -> Any:
    def leaf(old: Array, new: Array) -> Array:
        return jnp.where(mask.reshape(-1, *[1] * (old.ndim - 1)), new, old)

    return jax.tree.map(leaf, rows, new)


def _like(old: Any, new: Any) -> Any:
    """A loop needs fixed types, and a caller's step may give Python numbers or more digits."""

    def cast(old: Array, new: Any) -> Any:
        same_kind = jnp.issubdtype(old.dtype, jnp.floating) and not jnp.iscomplexobj(new)
        return jnp.asarray(new, old.dtype) if same_kind and new is not old else new

    return jax.tree.map(cast, old, new)
