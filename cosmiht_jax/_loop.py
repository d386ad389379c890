"""The one loop. It alone counts iterations, stops, sets the status and records history."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._numerics import norm, real_dtype
from ._problem import Problem
from ._result import History, Status
from ._threshold import count
from ._tracing import anywhere, crowded, packs, pytree, select, static, when, when_packed

T = TypeVar("T")

BLOW_UP = 1e8
"""A run has diverged when its residual is this many times that of x = 0 and of the start."""


class Progress(NamedTuple):
    """A signal's record. It runs for as long as `status` is `MAX_ITERATIONS`."""

    x: Array
    status: Array
    iterations: Array
    lock_in: Array
    rows: Any
    previous: Array | None = None
    """The x before this one, kept only for the history."""


class Stage(NamedTuple):
    """A run of iterations. Most solvers are one stage; the default is several."""

    step: Callable[[Any], Any]
    verdict: Callable[[Any, Any], Array]
    """A status from the old and the new view. `DIVERGED` discards the step."""
    view: Callable[[Any], Any] = lambda state: state
    """The state as the caller sees it, with `.x` in the caller's units."""
    ended: Callable[[Any], Array] = lambda state: jnp.bool_(False)
    """Whether to hand over to the next stage."""
    can_diverge: bool = True


def status_of(*, converged: Array, diverged: Array | bool = False) -> Array:
    running = jnp.where(converged, Status.CONVERGED.value, Status.MAX_ITERATIONS.value)
    return jnp.where(diverged, Status.DIVERGED.value, running).astype(jnp.int32)


@pytree
class Loop:
    rtol: Array | None
    atol: Array | None
    limit: int = static()
    history: bool | Callable[[Any], Any] = static(default=False)
    differentiable: bool = static(default=False)
    coasts: bool = static(default=False)
    """Whether settled supports take their steps on K columns."""

    def start(self, problem: Problem, view: Any, valid: Array) -> Progress:
        status = jnp.where(valid, Status.MAX_ITERATIONS.value, Status.INVALID_INPUT.value)
        row = self._row(problem, view.x, view)
        rows = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (self.limit, *leaf.shape)), row)
        zero, previous = jnp.int32(0), view.x if self.history else None
        return Progress(view.x, status.astype(jnp.int32), zero, zero, rows, previous)

    def running(self, progress: Progress) -> Array:
        return (progress.status == Status.MAX_ITERATIONS.value) & (progress.iterations < self.limit)

    @property
    def watches(self) -> bool:
        """Whether the caller asked for anything that reads x after each step."""
        return bool(self.history) or self.rtol is not None or self.atol is not None

    def tolerance(self, size: Array, rtol: float) -> Array:
        """atol + rtol·size, or −1, which no step meets, if both are 0."""
        relative = jnp.asarray(rtol if self.rtol is None else self.rtol, size.dtype)
        absolute = jnp.asarray(0 if self.atol is None else self.atol, size.dtype)
        return jnp.where((relative > 0) | (absolute > 0), absolute + relative * size, -1)

    def when(
        self, condition: Array, compute: Callable[[], T], otherwise: T, matrix: object, piece: int
    ) -> T:
        if self.differentiable:
            return when(condition, compute, otherwise)
        return when_packed(condition, compute, otherwise, matrix=matrix, piece=piece)

    def run(
        self,
        problem: Problem,
        stage: Stage,
        state: T,
        start: Progress,
        paused: Callable[[Any], Array] | None = None,
    ) -> tuple[T, Progress]:
        """Iterate a stage: a scan over blocks of steps, so that a finished run skips few."""

        def active(carry: tuple[T, Progress]) -> Array:
            going = self._active(stage, carry)
            return going if paused is None else going & ~paused(carry)

        def advance(carry: tuple[T, Progress]) -> tuple[T, Progress]:
            state, old = stage.step(carry[0]), carry[1]
            view = stage.view(state)
            status, iterations = stage.verdict(old.x, view), old.iterations + 1
            changed = _support_changed(old.x, view.x)
            lock_in = jnp.where(changed, iterations, old.lock_in)
            new = Progress(
                view.x, status, iterations, lock_in, None, old.x if self.history else None
            )
            if stage.can_diverge:
                new = select(status == Status.DIVERGED.value, old._replace(status=status), new)
            return state, new

        def masked(carry: tuple[T, Progress]) -> tuple[tuple[T, Progress], Any]:
            """A step that leaves a stopped signal alone, and keeps the state before a blow-up."""
            state, progress = advance(carry)
            row = self._row(problem, carry[1].x, stage.view(state))
            kept = active(carry) & (progress.status != Status.DIVERGED.value)
            return (select(kept, state, carry[0]), select(active(carry), progress, carry[1])), row

        # Without derivatives or history one block serves, since it can end early by itself.
        length = math.isqrt(self.limit - 1) + 1 if self.differentiable else self.limit
        carry = (state, start._replace(rows=None))
        if self.differentiable:
            one_step = _skipping(masked, active, carry)
            block = _skipping(lambda c: lax.scan(one_step, c, length=length), active, carry)
        else:

            def block(carry: Any, _: None) -> tuple[Any, None]:
                return lax.while_loop(active, advance, carry), None

        (state, progress), rows = lax.scan(block, carry, length=-(-self.limit // length))
        if self.history:
            rows = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), rows)
            steps = jnp.arange(self.limit) - start.iterations
            steps = jnp.minimum(steps, progress.iterations - start.iterations - 1)
            rows = _overwrite(start.rows, steps >= 0, jax.tree.map(lambda r: r[steps], rows))
        return state, progress._replace(rows=rows)

    def run_in_rounds(
        self, problem: Problem, stage: Stage, state: T, start: Progress, piece: int
    ) -> tuple[T, Progress]:
        """`run`, but a batch goes in pieces, whose slowest signals are then packed together."""
        if self.differentiable or not packs():
            return self.run(problem, stage, state, start)

        active = partial(self._active, stage)

        def one_round(carry: tuple[T, Progress]) -> tuple[T, Progress]:
            def paused(now: tuple[T, Progress]) -> Array:
                return (now[1].iterations > carry[1].iterations) & ~crowded(active(now))

            run = partial(self.run, problem, stage, *carry, paused)
            return when_packed(active(carry), run, carry, matrix=problem.A, piece=piece)

        return lax.while_loop(lambda carry: anywhere(active(carry)), one_round, (state, start))

    def amend(self, problem: Problem, progress: Progress, view: Any) -> Progress:
        """Replace the outcome of the last iteration, as a refit does."""
        changed = _support_changed(progress.x, view.x)
        lock_in = jnp.where(changed, progress.iterations, progress.lock_in)
        rows = progress.rows
        if progress.previous is not None:
            row = self._row(problem, progress.previous, view)
            if self.history is True:
                last = jax.tree.map(lambda leaf: leaf[progress.iterations - 1], rows)
                row = row._replace(
                    mu=last.mu, beta=last.beta, support_changed=changed | last.support_changed
                )
            rows = _overwrite(rows, jnp.arange(self.limit) >= progress.iterations - 1, row)
        return progress._replace(x=view.x, lock_in=lock_in, rows=rows)

    def _active(self, stage: Stage, carry: tuple[Any, Progress]) -> Array:
        return self.running(carry[1]) & ~stage.ended(carry[0])

    def _row(self, problem: Problem, previous: Array, view: Any) -> Any:
        if callable(self.history):
            return jax.tree.map(jnp.asarray, self.history(view))
        if not self.history:
            return None
        real = real_dtype(previous.dtype)
        return History(
            residual_norm=norm(problem.residual(view.x)),
            step_norm=norm(view.x - previous),
            mu=jnp.asarray(getattr(view, "mu", 0), real),
            beta=jnp.asarray(getattr(view, "beta", 0), real),
            support_changed=_support_changed(previous, view.x),
        )


def _support_changed(old: Array, new: Array) -> Array:
    return count((old != 0) != (new != 0)) > 0  # twice as fast as `any` on a CPU


def _skipping(advance: Callable[[Any], Any], active: Callable[[Any], Array], like: Any) -> Any:
    """A scan body that does nothing once every signal has stopped."""
    advance = jax.jit(advance)  # traced once, for its shapes and for the branch
    shapes = jax.eval_shape(advance, like)[1]

    def skip(carry: Any) -> Any:
        return carry, jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)

    def body(carry: Any, _: Any) -> Any:
        return lax.cond(anywhere(active(carry)), advance, skip, carry)

    # Without a checkpoint, reverse mode stores A once for each step.
    return jax.checkpoint(body, prevent_cse=False)


def _overwrite(rows: Any, mask: Array, new: Any) -> Any:
    def leaf(old: Array, new: Array) -> Array:
        return jnp.where(mask.reshape(-1, *[1] * (old.ndim - 1)), new, old)

    return jax.tree.map(leaf, rows, new)
