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
from .result import History, Posterior

T = TypeVar("T")


class Progress(NamedTuple):
    """The record of one signal's run, from which the driver makes a `Result`."""

    x: Array
    settled: Array
    diverged: Array
    iterations: Array
    lock_in: Array
    rows: Any = None
    previous: Array | None = None
    """The x before this one, kept only for the history."""
    residual: Array | None = None
    """‖y − Ax‖ at the end, from a solver that has it without a product. It has no derivative."""
    noise: Array | None = None
    """The standard deviation of a measurement, from a solver that estimates it."""
    indices: Array | None = None
    """The columns of x's entries, from a solver that holds only those; N for a spare place."""
    posterior: Posterior | None = None
    """From a solver that finds its own error bars."""


class Iteration(NamedTuple):
    """What the loop repeats."""

    step: Callable[[Any], Any]
    verdict: Callable[[Array, Any], tuple[Array, Array]]
    """From the last x and the new state: whether the run has settled, and whether it diverged."""
    view: Callable[[Any], Any] = lambda state: state
    """The state as the caller sees it, with `.x` in the caller's units."""
    most: int | None = None
    """A bound on the steps, below the caller's."""
    keeps_products: bool = True
    """For reverse mode. Those of a denoiser are many times the size of the state."""


@pytree
class Loop:
    """The caller's stopping rule and history, for one signal."""

    rtol: Array | None
    atol: Array | None
    valid: Array
    limit: int = static()
    history: bool | Callable[[Any], Any] = static(default=False)

    def start(self, problem: Problem, view: Any) -> Progress:
        row = self._row(problem, view.x, view, view.x)
        rows = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (self.limit, *leaf.shape)), row)
        no, zero, previous = jnp.bool_(False), jnp.int32(0), view.x if self.history else None
        return Progress(view.x, no, no, zero, zero, rows, previous)

    def running(self, progress: Progress) -> Array:
        stopped = progress.settled | progress.diverged
        return self.valid & ~stopped & (progress.iterations < self.limit)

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
        """Iterate. A step that blows up leaves no trace in the progress but `diverged`."""
        most = min(iteration.most or self.limit, self.limit)

        def advance(going: Array, carry: tuple[T, Progress]) -> Any:
            state, old = _like(carry[0], iteration.step(carry[0])), carry[1]
            view, iterations = iteration.view(state), old.iterations + 1
            # Named, or reverse mode would keep the whole state to reach the verdict again.
            settled, diverged = (
                checkpoint_name(f, "verdict") for f in iteration.verdict(old.x, state)
            )
            new = old._replace(
                x=view.x,
                settled=settled,
                iterations=iterations,
                lock_in=jnp.where(_support_changed(old.x, view.x), iterations, old.lock_in),
                previous=old.x if self.history else None,
            )
            sound = going & ~diverged
            new = select(sound, new, old)._replace(diverged=old.diverged | (going & diverged))
            row = self._row(problem, old.x, constant_unless(sound, view), new.x)
            goes_on = self.running(new) & (new.iterations - start.iterations < most)
            return (goes_on, (select(going, state, carry[0]), new)), row

        first, keeps = (state, start._replace(rows=None)), iteration.keeps_products
        (state, last), rows = scan_while(
            advance, self.running(start), first, most, keeps_products=keeps
        )
        if self.history:
            steps = jnp.arange(self.limit, dtype=jnp.int32) - start.iterations
            steps = jnp.minimum(steps, last.iterations - start.iterations - 1)
            rows = _overwrite(start.rows, steps >= 0, jax.tree.map(lambda r: r[steps], rows))
        return state, last._replace(rows=rows)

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


def _like(old: Any, new: Any) -> Any:
    """A loop needs fixed types, and a caller's step may give Python numbers or more digits."""

    def cast(old: Array, new: Any) -> Any:
        same_kind = jnp.issubdtype(old.dtype, jnp.floating) and not jnp.iscomplexobj(new)
        return jnp.asarray(new, old.dtype) if same_kind and new is not old else new

    return jax.tree.map(cast, old, new)
