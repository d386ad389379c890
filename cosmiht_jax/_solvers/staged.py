"""Solvers that are a list of stages. Both `solve` and `step` follow from the list."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.loop import Iteration, Loop, Progress, status_of
from .._core.problem import Problem
from .._core.result import Status
from .._core.solver import Method
from .._linalg.conditioning import condition_fully
from .._support.control import anywhere, when
from .._support.numerics import all_finite, norm
from .._support.pytrees import select, zeros_like_result
from .stage import Attempt, Iterate, Stage


class Schedule:
    """One signal's attempts, in order, and the judge of their candidates."""

    attempts: list[tuple[Stage, int]]
    """Each is a stage and the number of its variant. A stage is compiled once for all variants."""
    first: Any
    """The best result before any attempt. It has `x`, in the stages' units, and `done`."""

    def judge(self, wanted: Array, candidate: Any, best: Any) -> Any:
        """The best result, after a candidate. It is `best` where not `wanted`."""
        raise NotImplementedError

    def in_callers_units(self, x: Array) -> Array:
        raise NotImplementedError

    def shown(self, best: Any) -> Array:
        """The x of a result, with its derivative."""
        return self.in_callers_units(best.x)

    def is_final(self, best: Any) -> Array:
        """Whether a result that is not done counts as converged, once no attempt is left."""
        raise NotImplementedError

    @property
    def stages(self) -> list[Stage]:
        return list(dict.fromkeys(stage for stage, _ in self.attempts))

    @property
    def entries(self) -> np.ndarray:
        """For each attempt, the place of its stage in `stages`, and its variant."""
        return np.array([(self.stages.index(s), v) for s, v in self.attempts], np.int32)


class StagedState(NamedTuple):
    x: Array
    mu: Array
    beta: Array
    place: Array
    """The attempt that is running, or the number of attempts when none is left."""
    steps: Array
    """Of that attempt."""
    best: Any
    states: tuple[Any, ...]
    """One for each stage."""
    shared: Any
    x0: Array


class Staged(Method):
    def schedule_for(self, problem: Problem, x0: Array | None) -> Schedule:
        raise NotImplementedError

    def init(self, problem: Problem, x0: Array, key: Array) -> StagedState:
        shared = problem.shared or condition_fully(problem.A, problem.y.dtype)
        schedule = self.schedule_for(replace(problem, shared=shared), x0)
        best, zero = schedule.first, problem.real(0)
        states = tuple(
            zeros_like_result(partial(stage.prepared().start, best, jnp.int32(0)))
            for stage in schedule.stages
        )
        state = StagedState(
            schedule.shown(best), zero, zero, jnp.int32(-1), jnp.int32(0), best, states, shared, x0
        )
        return _move_on(schedule, state)

    def step(self, problem: Problem, state: StagedState) -> StagedState:
        schedule = self.schedule_for(replace(problem, shared=state.shared), state.x0)

        def advance(index: int, stage: Stage) -> tuple[StagedState, Array, Any]:
            stage = stage.prepared()
            own = stage.step(state.states[index])
            view = _view(problem, stage, own, state.x, schedule.in_callers_units)
            new = state._replace(**view._asdict(), states=_with(state.states, index, own))
            new = new._replace(steps=state.steps + 1)
            return new, own.ended | (new.steps >= stage.most_steps), stage.candidate(own)

        def step() -> StagedState:
            branches = [partial(advance, *pair) for pair in enumerate(schedule.stages)]
            index = jnp.asarray(schedule.entries)[state.place, 0]
            new, ended, candidate = _switch(index, branches)
            best = schedule.judge(ended, candidate, new.best)
            return when(
                ended,
                lambda: _move_on(schedule, new._replace(x=schedule.shown(best), best=best)),
                new,
            )

        return when(state.place < len(schedule.attempts), step, state)

    def run_loop(self, problem: Problem, x0: Array | None, key: Array, loop: Loop) -> Progress:
        schedule = self.schedule_for(problem, x0)

        def seen(x: Array) -> Array:
            """Where no history or tolerance reads x, the loop needs only its support."""
            return schedule.in_callers_units(x) if loop.watches else x != 0

        def view_of(best: Any) -> Iterate:
            x = schedule.shown(best) if loop.watches else best.x != 0
            return Iterate(x, problem.real(0), problem.real(0))

        def verdict(previous: Array, view: Iterate) -> Array:
            """Only a tolerance that the caller set ends the solve inside a stage."""
            if loop.rtol is None and loop.atol is None:
                return status_of(converged=jnp.bool_(False))
            step = norm(view.x - previous)
            # Before any entry stands above the noise, x stands still but has not settled.
            return status_of(converged=(step <= loop.tolerance(norm(view.x), 0.0)) & (step > 0))

        def run(stage: Stage, variant: Array, wanted: Array, best: Any, now: Progress) -> Any:
            view = partial(_view, problem, stage, otherwise=now.x, convert=seen)
            stage = stage.prepared()
            iteration = Iteration(stage.step, None if stage.estimate is None else verdict, view)
            iteration = iteration._replace(most=stage.most_steps)
            return stage.run(Attempt(problem, loop, iteration, wanted, now), best, variant)

        def attempt(carry: tuple[Any, Progress], entry: Array) -> tuple[Any, None]:
            best, progress = carry
            index, variant = entry
            room = loop.limit - progress.iterations
            wishes = jnp.stack([stage.is_wanted(best, variant, room) for stage in schedule.stages])
            wanted = loop.running(progress) & ~best.done & wishes[index]

            def run_and_judge() -> tuple[Any, Progress]:
                branches = [partial(run, stage) for stage in schedule.stages]
                candidate, after = lax.switch(index, branches, variant, wanted, *carry)
                new = schedule.judge(wanted, candidate, best)
                return new, select(wanted, loop.amend(problem, after, view_of(new)), progress)

            return lax.cond(anywhere(wanted), run_and_judge, lambda: carry), None

        first = (schedule.first, loop.start(problem, view_of(schedule.first)))
        # Batched from the start, or `vmap` traces every stage twice to find out that it is.
        first = jax.tree.map(lambda leaf: jnp.where(loop.valid, leaf, leaf), first)
        # Without a checkpoint, reverse mode keeps what every stage needs for every attempt.
        body = jax.checkpoint(attempt, prevent_cse=False)
        (best, progress), _ = lax.scan(body, first, schedule.entries)

        exhausted = loop.running(progress) & schedule.is_final(best)
        settled = best.done | exhausted | (progress.status == Status.CONVERGED.value)
        x = schedule.shown(best)
        fits = all_finite(lax.stop_gradient(x))  # x can lie outside the range of the dtype
        status = jnp.where(
            loop.valid, status_of(converged=settled, diverged=~fits), progress.status
        )
        return progress._replace(x=jnp.where(fits, x, 0), status=status)


def _view(
    problem: Problem, stage: Stage, state: Any, otherwise: Array, convert: Callable[[Array], Array]
) -> Iterate:
    x = otherwise if stage.estimate is None else convert(stage.estimate(state))
    return Iterate(x, *(problem.real(getattr(state, name, 0)) for name in ("mu", "beta")))


def _move_on(schedule: Schedule, state: StagedState) -> StagedState:
    """Start the next attempt that is wanted."""
    best, count, room = state.best, len(schedule.attempts), jnp.int32(2**30)
    wishes = jnp.stack([s.is_wanted(best, jnp.int32(v), room) for s, v in schedule.attempts])
    wishes &= ~best.done & (jnp.arange(count, dtype=jnp.int32) > state.place)
    place = jnp.where(jnp.any(wishes), jnp.argmax(wishes).astype(jnp.int32), count)
    index, variant = jnp.asarray(schedule.entries)[jnp.minimum(place, count - 1)]

    def start(index: int, stage: Stage) -> tuple[Any, ...]:
        return _with(state.states, index, stage.prepared().start(best, variant))

    branches = [partial(start, *pair) for pair in enumerate(schedule.stages)]
    states = when(place < count, partial(_switch, index, branches), state.states)
    return state._replace(place=place, steps=jnp.int32(0), states=states)


def _switch(index: Array, branches: list[Callable[[], Any]]) -> Any:
    """`lax.switch`, but a batch runs only the branches that its members take."""
    branches = [jax.jit(branch) for branch in branches]
    result = zeros_like_result(branches[0])
    for i, branch in enumerate(branches):
        result = when(index == i, branch, result)
    return result


def _with(states: tuple[Any, ...], index: int, state: Any) -> tuple[Any, ...]:
    return (*states[:index], state, *states[index + 1 :])
