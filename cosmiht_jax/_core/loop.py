"""The one loop. It counts iterations, stops and records history."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from .._linalg.threshold import count
from .._support.control import constant_unless, scan_while
from .._support.numerics import norm, real_dtype
from .._support.pytrees import pytree, select, static
from .problem import Problem
from .result import History, Status

T = TypeVar("T")


class Progress(NamedTuple):
    """A signal's record. It runs for as long as `status` is `MAX_ITERATIONS`."""

    x: Array
    status: Array
    iterations: Array
    lock_in: Array
    rows: Any = None
    previous: Array | None = None
    """The x before this one, kept only for the history."""
    residual: Array | None = None
    """‖y − Ax‖ at the end, from a solver that has it without a product. It has no derivative."""
    noise: Array | None = None
    """The deviation of a measurement, from a solver that estimates it."""
    slots: Array | None = None
    """The columns of x's entries, from a solver that holds only those; N for a spare place."""


class Iteration(NamedTuple):
    """What the loop repeats."""

    step: Callable[[Any], Any]
    verdict: Callable[[Array, Any], Array] | None
    """A status from the last x and the new view. `None` is for steps that leave x as it is."""
    view: Callable[[Any], Any] = lambda state: state
    """The state as the caller sees it, with `.x` in the caller's units."""
    ended: Callable[[Any, Progress], Array] = lambda state, progress: jnp.bool_(False)
    """Whether to leave the loop, though the signal still runs."""
    most: int | None = None
    """A bound on the steps before that. Even a skipped step copies the state, so it saves time."""
    keeps_products: bool = True
    """For reverse mode. Those of a denoiser are many times the size of the state."""


def status_of(*, converged: Array, diverged: Array | bool = False) -> Array:
    running = jnp.where(converged, Status.CONVERGED.value, Status.MAX_ITERATIONS.value)
    return jnp.where(diverged, Status.DIVERGED.value, running).astype(jnp.int32)


@pytree
class Loop:
    rtol: Array | None
    atol: Array | None
    valid: Array
    limit: int = static()
    history: bool | Callable[[Any], Any] = static(default=False)

    def start(self, problem: Problem, view: Any) -> Progress:
        status = jnp.where(self.valid, Status.MAX_ITERATIONS.value, Status.INVALID_INPUT.value)
        row = self._row(problem, view.x, view, view.x)
        rows = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (self.limit, *leaf.shape)), row)
        zero, previous = jnp.int32(0), view.x if self.history else None
        return Progress(view.x, status.astype(jnp.int32), zero, zero, rows, previous)

    def running(self, progress: Progress) -> Array:
        return (progress.status == Status.MAX_ITERATIONS.value) & (progress.iterations < self.limit)

    @property
    def watches(self) -> bool:
        """Whether the caller asked for anything that reads x after each step."""
        return bool(self.history) or self.rtol is not None or self.atol is not None

    def tolerance(self, size: Array, rtol: float | None = None) -> Array:
        """atol + rtol·size, or −1, which no step meets, if both are 0."""
        if rtol is None:  # a few roundings in single precision; short of a slow tail in double
            rtol = 1e-6 if size.dtype == jnp.float32 else 1e-11
        relative = jnp.asarray(rtol if self.rtol is None else self.rtol, size.dtype)
        absolute = jnp.asarray(0 if self.atol is None else self.atol, size.dtype)
        return jnp.where((relative > 0) | (absolute > 0), absolute + relative * size, -1)

    def run(
        self, problem: Problem, iteration: Iteration, state: T, start: Progress
    ) -> tuple[T, Progress]:
        """Iterate. A step that blows up leaves no trace in the progress but the status."""

        def active(carry: tuple[T, Progress]) -> Array:
            return self.running(carry[1]) & ~iteration.ended(*carry)

        def advance(going: Array, carry: tuple[T, Progress]) -> tuple[tuple[T, Progress], Any]:
            state, old = iteration.step(carry[0]), carry[1]
            view, iterations = iteration.view(state), old.iterations + 1
            new, sound = old._replace(iterations=iterations), going
            if iteration.verdict is not None:
                # Named, or reverse mode would keep the whole state to reach the verdict again.
                status = checkpoint_name(iteration.verdict(old.x, view), "verdict")
                lock_in = jnp.where(_support_changed(old.x, view.x), iterations, old.lock_in)
                new = new._replace(x=view.x, lock_in=lock_in)
                sound = going & (status != Status.DIVERGED.value)
                old = old._replace(status=jnp.where(going, status, old.status))
            new = new._replace(status=old.status, previous=old.x if self.history else None)
            kept = select(going, state, carry[0])
            new = select(sound, new, old)
            x = view.x if iteration.verdict is None else new.x
            return (kept, new), self._row(problem, old.x, constant_unless(sound, view), x)

        first, most = (
            (state, start._replace(rows=None)),
            min(iteration.most or self.limit, self.limit),
        )
        (state, progress), rows = scan_while(active, advance, first, most, iteration.keeps_products)
        if self.history:
            steps = jnp.arange(self.limit, dtype=jnp.int32) - start.iterations
            steps = jnp.minimum(steps, progress.iterations - start.iterations - 1)
            rows = _overwrite(start.rows, steps >= 0, jax.tree.map(lambda r: r[steps], rows))
        return state, progress._replace(rows=rows)

    def amend(self, problem: Problem, progress: Progress, view: Any) -> Progress:
        """Replace the outcome of the last iteration, as a refit does."""
        changed = _support_changed(progress.x, view.x)
        lock_in = jnp.where(changed, progress.iterations, progress.lock_in)
        rows = progress.rows
        if progress.previous is not None:
            row = self._row(problem, progress.previous, view, view.x)
            if self.history is True:
                last = jax.tree.map(lambda leaf: leaf[progress.iterations - 1], rows)
                row = row._replace(
                    mu=last.mu, beta=last.beta, support_changed=changed | last.support_changed
                )
            rows = _overwrite(rows, jnp.arange(self.limit) >= progress.iterations - 1, row)
        return progress._replace(x=view.x, lock_in=lock_in, rows=rows)

    def _row(self, problem: Problem, previous: Array, view: Any, x: Array) -> Any:
        if callable(self.history):
            return jax.tree.map(jnp.asarray, self.history(view))
        if not self.history:
            return None
        real = real_dtype(previous.dtype)
        return History(
            residual_norm=norm(problem.residual(x)),
            step_norm=norm(x - previous),
            mu=jnp.asarray(getattr(view, "mu", 0), real),
            beta=jnp.asarray(getattr(view, "beta", 0), real),
            support_changed=_support_changed(previous, x),
        )


def _support_changed(old: Array, new: Array) -> Array:
    return count((old != 0) != (new != 0)) > 0  # twice as fast as `any` on a CPU


def _overwrite(rows: Any, mask: Array, new: Any) -> Any:
    def leaf(old: Array, new: Array) -> Array:
        return jnp.where(mask.reshape(-1, *[1] * (old.ndim - 1)), new, old)

    return jax.tree.map(leaf, rows, new)
