"""The one walk through a list of attempts. `solve` and `step` differ in how far it may go."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.loop import Iteration, Loop, Progress, status_of
from ..._core.result import Status
from ..._support.control import anywhere, when
from ..._support.numerics import all_finite, norm
from ..._support.pytrees import select, zeros_like_result
from .judge import Best, first_best, given, judge, noise_of, shown
from .stage import Candidate, Plain, Run
from .units import Scaled

NOTHING, GIVEN, BEST = range(3)
"""What an attempt starts from: zero, the caller's x0, or the best answer so far."""


def always(scaled: Scaled, best: Best) -> Array:
    return jnp.bool_(True)


class Attempt(NamedTuple):
    stage: Any
    """A pytree of settings, whose `search` binds it to a signal."""
    place: Any = 0
    start: Any = NOTHING
    wanted: Callable[[Scaled, Best], Array] = always


class Iterate(NamedTuple):
    """What a `history` function sees of a cascade."""

    x: Array
    mu: Array
    beta: Array


class Walk(NamedTuple):
    best: Best
    progress: Progress
    place: Array
    """That of the first attempt that is not over."""
    x0: Array | None
    held: dict[int, Any] | None = None
    """Between calls of `step`: a state for each kind of stage."""
    resumed: Array | None = None
    """Between calls of `step`: whether the attempt at `place` has begun."""


class Turn(NamedTuple):
    candidate: Candidate
    over: Array
    """Whether the signal took the attempt to its end, so that there is a candidate."""
    walk: Walk


def first_walk(scaled: Scaled, x0: Array | None, loop: Loop) -> Walk:
    best = first_best(scaled, x0)
    walk = Walk(best, loop.start(scaled.caller, _view(scaled, loop, best)), jnp.int32(0), x0)
    # Batched from the start, or `vmap` traces every stage twice to find out that it is.
    return jax.tree.map(lambda leaf: jnp.where(loop.valid, leaf, leaf), walk)


def is_open(loop: Loop, walk: Walk) -> Array:
    return loop.running(walk.progress) & ~walk.best.done


def is_due(attempt: Attempt, scaled: Scaled, walk: Walk) -> Array:
    due = (walk.place <= attempt.place) & attempt.wanted(*lax.stop_gradient((scaled, walk.best)))
    return due if walk.x0 is None else due & ((attempt.start != GIVEN) | jnp.any(walk.x0 != 0))


def take_turns(
    attempts: Sequence[Attempt], scaled: Scaled, loop: Loop, key: Array, walk: Walk
) -> Walk:
    """Run each attempt that is due, and judge it. Those of one kind share their code."""
    kinds = _kinds(attempts)
    branches = np.array([[i in kind for kind in kinds].index(True) for i in range(len(attempts))])

    def run(kind: list[int], index: Array, wanted: Array, walk: Walk) -> Turn:
        def chosen(*values: Any) -> Any:
            same = all(value is values[0] for value in values)
            return values[0] if same else jnp.stack(values)[jnp.sum(np.array(kind) < index)]

        attempt = Attempt(*jax.tree.map(chosen, *(attempts[i][:3] for i in kind)))
        return take_turn(attempt, scaled, loop, key, wanted, walk, attempts[kind[0]].place)

    # Asked before the scan, the first condition may be a dear one.
    first = is_due(attempts[0], scaled, walk)

    def turn(walk: Walk, index: Array) -> tuple[Walk, None]:
        due = jnp.stack([first, *(is_due(attempt, scaled, walk) for attempt in attempts[1:])])
        wanted, runs = is_open(loop, walk) & due[index], [partial(run, kind) for kind in kinds]

        def run_and_judge() -> Walk:
            branch = jnp.asarray(branches)[index]
            return judged(scaled, loop, lax.switch(branch, runs, index, wanted, walk))

        return lax.cond(anywhere(wanted), run_and_judge, lambda: walk), None

    # Without a checkpoint, reverse mode keeps what every stage needs for every attempt.
    body, indices = jax.checkpoint(turn, prevent_cse=False), np.arange(len(attempts), dtype="i4")
    return (lax.scan(body, walk, indices) if len(attempts) > 1 else turn(walk, indices[0]))[0]


def judged(scaled: Scaled, loop: Loop, turn: Turn) -> Walk:
    candidate, over, walk = turn
    best = judge(scaled, over, candidate, walk.best)
    amended = loop.amend(scaled.caller, walk.progress, _view(scaled, loop, best))
    return walk._replace(best=best, progress=select(over, amended, walk.progress))


def held_states(attempts: Sequence[Attempt], scaled: Scaled, loop: Loop, key: Array) -> dict:
    firsts = (attempts[kind[0]] for kind in _kinds(attempts))
    starts = {a.place: a.stage.search(scaled, loop).start for a in firsts}
    return {i: zeros_like_result(partial(f, scaled.unit.zeros(), key)) for i, f in starts.items()}


def outcome(scaled: Scaled, loop: Loop, walk: Walk) -> Progress:
    """The answer, if no attempt is left."""
    x, best, progress = shown(scaled, walk.best), walk.best, walk.progress
    fits = all_finite(lax.stop_gradient(x))  # x can lie outside the range of the dtype
    status = status_of(
        converged=best.done | (loop.running(progress) & best.settled), diverged=~fits
    )
    status = jnp.where(loop.valid, status, progress.status)
    noise = noise_of(scaled, best)
    return progress._replace(x=jnp.where(fits, x, 0), status=status, noise=noise)


def _kinds(attempts: Sequence[Attempt]) -> list[list[int]]:
    kinds: dict[Any, list[int]] = {}
    for i, (stage, *_) in enumerate(attempts):
        kind = id(stage) if isinstance(stage, Plain) else type(stage)
        kinds.setdefault(kind, []).append(i)
    return list(kinds.values())


def take_turn(
    attempt: Attempt, scaled: Scaled, loop: Loop, key: Array, wanted: Array, walk: Walk, kind: int
) -> Turn:
    """Take one attempt's search through the loop, as far as the loop's limit lets it go."""
    problem, before, search = scaled.caller, walk.progress, attempt.stage.search(scaled, loop)
    x0 = scaled.inward(jnp.where(attempt.start == BEST, walk.best.x * scaled.size, 0))
    if walk.x0 is not None and attempt.start is not NOTHING:
        x0 = jnp.where(attempt.start == GIVEN, given(scaled, walk.x0), x0)
    x0 = None if attempt.start is NOTHING else x0

    def view(state: Any) -> Iterate:
        x = before.x
        if search.estimate is not None:  # where nothing reads x, the loop needs only its support
            x = search.estimate(state)
            x = scaled.outward(x) if loop.watches else x != 0
        return Iterate(x, *(problem.real(getattr(state, name, 0)) for name in ("mu", "beta")))

    def verdict(previous: Array, view: Iterate) -> Array:
        if loop.rtol is None and loop.atol is None:
            return status_of(converged=jnp.bool_(False))
        step = norm(view.x - previous)
        # Before any entry stands above the noise, x stands still but has not settled.
        return status_of(converged=(step <= loop.tolerance(norm(view.x), 0.0)) & (step > 0))

    def has_ended(state: Any) -> Array:
        return state.ended | (state.steps >= search.most_steps)

    def advance(pair: Any, paused: Any) -> Any:
        def ended(*now: Any) -> Array:
            return ~wanted | has_ended(now[0]) | (paused is not None and paused(now))

        judged = search.estimate and verdict
        return loop.run(
            problem, Iteration(search.step, judged, view, ended, search.most_steps), *pair
        )

    def finish(pair: Any) -> Any:
        """The caller's tolerance ends one search, and not the walk."""
        candidate, stopped = search.candidate(pair[0]), pair[1].status == Status.CONVERGED.value
        candidate = candidate._replace(settled=candidate.settled | stopped)
        return candidate, pair[1]._replace(status=before.status)

    def goes_on(pair: Any) -> Array:
        return wanted & ~has_ended(pair[0]) & loop.running(pair[1])

    start, over = partial(search.start, x0, key), wanted
    if walk.held is None:
        run = Run(wanted, problem.A, goes_on, advance, finish)
        candidate, progress = search.run(run, lambda: (start(), before), before)
    else:
        assert walk.resumed is not None
        pair = advance((when(wanted & ~walk.resumed, start, walk.held[kind]), before), None)
        over, end = wanted & has_ended(pair[0]), jax.jit(partial(finish, pair))
        candidate, progress = when(over, end, (zeros_like_result(end)[0], pair[1]))
        resumed = jnp.where(wanted, ~over, walk.resumed)
        walk = walk._replace(held=walk.held | {kind: pair[0]}, resumed=resumed)
    place = jnp.where(wanted, attempt.place + jnp.int32(over), walk.place).astype(jnp.int32)
    return Turn(candidate, over, walk._replace(progress=progress, place=place))


def _view(scaled: Scaled, loop: Loop, best: Best) -> Iterate:
    zero = scaled.caller.real(0)
    return Iterate(shown(scaled, best) if loop.watches else best.x != 0, zero, zero)
