"""The loop over a cascade's stages. A `switch` picks one, so what follows is compiled once."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.loop import Loop, Solution
from ..._linalg.prepared import with_entries, would_store
from ..._support.batching import run_if
from ..._support.control import anywhere, given_anywhere
from ..._support.packing import packer
from ..._support.pytrees import select
from ...operators._reduced import has_own_view
from ..normalised import NormalisedProblem
from . import judge_with_k, judge_without_k
from .best import Best, first_best, in_callers_units
from .stage import Iterate, Stage


class Turn(NamedTuple):
    """One run of a stage."""

    stage: int
    is_warm: bool = False
    is_restart: bool = False


class Search(NamedTuple):
    best: Best
    progress: Solution
    """Its counts and history."""
    misleads_swaps: Array
    """What the last examination of A found."""

    @staticmethod
    def first(problem: NormalisedProblem, x0: Array | None, loop: Loop) -> "Search":
        best = first_best(problem, x0)
        progress = loop.start(problem, _view(problem, loop, best))
        search = Search(
            best, progress._replace(x=None, status=None, previous=None), jnp.bool_(False)
        )
        # Batched from the start, or `vmap` traces every stage twice to find out that it is.
        return jax.tree.map(lambda leaf: jnp.where(loop.active, leaf, leaf), search)

    def goes_on(self, loop: Loop) -> Array:
        return loop.active & ~self.best.verified & (self.progress.iterations < loop.max_iterations)


class Schedule(NamedTuple):
    """The stages of one signal's search, and the order of their runs."""

    stages: list[Stage]
    turns: list[Turn]
    x0: Array | None
    """In the caller's units."""

    def is_due(self, problem: NormalisedProblem, search: Search) -> Array:
        """For each turn, whether it is worth its time."""

        def is_due(turn: Turn) -> Array:
            if turn.is_warm:
                return jnp.any(self.x0 != 0)
            stage = self.stages[turn.stage]
            applies = stage.restarts if turn.is_restart else stage.applies
            return jnp.bool_(True) if applies is None else applies(problem, search)

        return jnp.stack([is_due(turn) for turn in self.turns])

    def start(
        self, number: int, problem: NormalisedProblem, best: Best, turn: Array
    ) -> Array | None:
        """The x0 of a stage in this turn, in the normalised problem's units."""
        stage = self.stages[number]
        if stage.starts_from == "best":
            goes_on = jnp.asarray([not turn.is_restart for turn in self.turns])[turn]
            return problem.normalise(best.x * problem.y_norm * goes_on)
        if self.x0 is None or Turn(number, True) not in self.turns:
            return None
        is_warm = jnp.asarray([turn.is_warm for turn in self.turns])[turn]
        return jnp.where(is_warm, problem.normalise(self.x0), 0)

    def judge(
        self,
        problem: NormalisedProblem,
        loop: Loop,
        turn: Array,
        found: Solution,
        search: Search,
    ) -> Search:
        """Return the search after a stage has `found` an answer, for the caller's columns."""

        def in_this_turn(name: str) -> Array | bool:
            values = [getattr(self.stages[turn.stage], name) for turn in self.turns]
            return values[0] if len(set(values)) == 1 else jnp.asarray(values)[turn]

        if problem.has_k:
            kind = map(in_this_turn, ("expects_random_columns", "lists_spares"))
            best = judge_with_k.judge(problem, loop.active, found, search.best, *kind)
        else:
            best = judge_without_k.judge(problem, loop.active, found, search.best)
        amended = loop.amend(problem, found, _view(problem, loop, best))
        counts = {name: getattr(amended, name) for name in ("iterations", "lock_in", "history")}
        progress = select(loop.active, search.progress._replace(**counts), search.progress)
        return search._replace(best=best, progress=progress)

    def run(self, problem: NormalisedProblem, loop: Loop) -> Search:
        """Take the turns that the signal needs. Only a hard one is worth a stored copy of A."""
        search = Search.first(problem, self.x0, loop)
        first = min(turn.stage for turn in self.turns if not turn.is_warm)
        needs_model = self.stages[self.turns[0].stage].needs_model
        opening = [turn for turn in self.turns if turn.stage <= first]
        A = problem.prepared
        stores_later = would_store(A, True) and not (needs_model and would_store(A, False))
        # A solver that rests on the model knows far more of the stored matrix, so it runs again.
        again = opening[-1:] * self.stages[first].needs_model
        phases = [opening, again + self.turns[len(opening) :]] if stores_later else [self.turns]
        for hard, turns in enumerate(filter(None, phases)):
            run = partial(self._replace(turns=turns)._run_phase, problem, loop, search, bool(hard))
            if hard or (needs_model and has_own_view(A)):  # each then has a copy of A
                workspace = math.prod(A.shape) * has_own_view(A)
                search = run_if(search.goes_on(loop), run, search, workspace=workspace)
            else:
                search = run()
        return search

    def _run_phase(
        self, problem: NormalisedProblem, loop: Loop, search: Search, hard: bool
    ) -> Search:
        needs_model = self.stages[self.turns[0].stage].needs_model
        if hard or needs_model:
            A = with_entries(problem.prepared, problem.y.dtype, problem.key, hard)
            problem = problem.with_matrix(A)
        problem = problem.with_model() if needs_model and not (hard and problem.has_k) else problem

        def take_turn(search: Search, turn: Array) -> tuple[Search, None]:
            due = search.goes_on(loop) & self.is_due(problem, search)[turn]

            def attempt() -> Search:
                own = replace(loop, active=given_anywhere(due))
                found, misleads = self._run_stage(problem, own, turn, search)
                return self.judge(problem, own, turn, found, search)._replace(
                    misleads_swaps=misleads
                )

            return lax.cond(anywhere(due), attempt, lambda: search), None

        if len(self.turns) == 1:
            return take_turn(search, jnp.int32(0))[0]
        turns = np.arange(len(self.turns), dtype=np.int32)
        return lax.scan(jax.checkpoint(take_turn, prevent_cse=False), search, turns)[0]

    def _run_stage(
        self, problem: NormalisedProblem, loop: Loop, turn: Array, search: Search
    ) -> tuple[Solution, Array]:
        """The stages that need A examined share a branch, so that this too is compiled once."""
        unpackers = {}

        def solve(number: int, problem: NormalisedProblem) -> Any:
            stage, shown = self.stages[number], _view(problem, loop, search.best).x
            state = stage.init(problem, self.start(number, problem, search.best, turn))
            start = search.progress._replace(x=shown, previous=shown if loop.history else None)
            found = stage.run(problem, state, replace(loop, active=jnp.bool_(True)), start)[2]
            pack, unpackers[0] = packer(found)
            return pack(found._replace(x=found.x * problem.scale))

        def run(number: int, problem: NormalisedProblem) -> Any:
            size = self.stages[number].workspace * problem.channels * max(problem.A.shape)
            compute, matrix = partial(solve, number, problem), problem.prepared.common
            return run_if(loop.active, compute, matrix=matrix, workspace=size)

        def pick(numbers: list[int], branches: list, otherwise: int = 0) -> tuple:
            places = [
                numbers.index(t.stage) if t.stage in numbers else otherwise for t in self.turns
            ]
            return lax.switch(jnp.asarray(places)[turn], branches)

        def examine() -> tuple[Any, Array]:
            own = problem.with_model()
            found = pick(later, [partial(run, number, own) for number in later])
            return found, misleads_swaps(own)

        numbers = sorted({turn.stage for turn in self.turns})
        later = [n for n in numbers if self.stages[n].needs_model and problem.model is None]
        plain = [number for number in numbers if number not in later]
        branches = [partial(lambda n: (run(n, problem), search.misleads_swaps), n) for n in plain]
        found, misleads = pick(plain, branches + [examine] * bool(later), len(plain))
        return unpackers[0](found), misleads


def misleads_swaps(problem: NormalisedProblem) -> Array:
    """Whether single swaps can stall. With many nonzeros, any coherence is enough for that."""
    (m, n), coherence = problem.A.shape, problem.coherence
    if not (problem.has_k and 3 * problem.k > m and m < n):
        return coherence.misleads_swaps
    return coherence.misleads_swaps | (~coherence.incoherent & (3 * problem.budget > m))


def _view(problem: NormalisedProblem, loop: Loop, best: Best) -> Iterate:
    """Where nothing reads x, its support serves."""
    watched = loop.history or loop.has_tolerance
    return Iterate.of(problem, in_callers_units(problem, best) if watched else best.x)
