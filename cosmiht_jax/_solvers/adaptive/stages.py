"""The default solver's stages, each run through the driver's loop in its own units."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._loop import Loop, Progress, Stage, status_of
from ..._numerics import divide, energy, norm
from ..._problem import Problem
from ..._structure import NonNegative, Structure
from ..._tracing import select
from ...operators._base import Dense
from ..base import zero_signal
from . import descent, exchange, search, whitened
from .condition import Conditioning, single, whiten
from .lock import DOUBTFUL, FEW, NEARLY, Best, Candidate, lock

TACTICS = (whitened.Tactic(0.6, 0.8, 15), whitened.Tactic(0.35, 1.0, 15))
EARLY, FROM_BEST, IN_OMP_ORDER, IN_GAIN_ORDER = range(4)
"""Where a local search starts: at a nearly verified fit, at the best fit, or at nothing."""

Outcome = tuple[Array, tuple[Candidate, Progress]]
"""Whether the stage ran for this signal, and what it found."""


class Iterate(NamedTuple):
    """What a `history` function sees of the default solver."""

    x: Array
    mu: Array
    beta: Array


class _Method(NamedTuple):
    start: Callable[[], Any]
    step: Callable[[Any], Any]
    view: Callable[[Any], Iterate]
    candidate: Callable[[Any], Candidate]


class Stages:
    """One signal's problem, with y at unit length, and a method for each stage."""

    def __init__(self, caller: Problem, x0: Array | None, loop: Loop) -> None:
        self.caller, self.loop = caller, loop
        self.A: Conditioning = caller._prepared
        self.matrix = self.A.A.matrix if isinstance(self.A.A, Dense) else None
        plain = type(caller._structure) in (Structure, NonNegative)
        self.can_exchange = plain and self.matrix is not None

        self.size = norm(caller.y)
        y = divide(caller.y, self.size)
        rounded = y if self.A.rounded is None else y.astype(single(y.dtype))
        self.fitting = dataclasses.replace(caller, A=self.A.A, y=y)
        self.unit = dataclasses.replace(caller, A=self.A.unit(), y=y)
        self.searching = dataclasses.replace(caller, A=self.A.for_search(), y=rounded)

        no = jnp.bool_(False)
        self.start = Best(zero_signal(caller), energy(y), jnp.int32(DOUBTFUL), no, no, no)
        self.given = None
        if x0 is not None:
            self.given = self.unit.threshold(divide(divide(x0, self.size), self.A.scale))
            warm = self.start._replace(x=self.given, misfit=energy(self.unit.residual(self.given)))
            self.start = select(warm.misfit < self.start.misfit, warm, self.start)

    def answer(self, x: Array) -> Array:
        """x in the caller's units."""
        return x * self.A.scale * self.size

    def view(self, x: Array, mu: ArrayLike = 0, beta: ArrayLike = 0) -> Iterate:
        """Where no history or tolerance reads x, the loop needs only its support."""
        seen = self.answer(x) if self.loop.watches else x != 0
        return Iterate(seen, jnp.asarray(mu, self.size.dtype), jnp.asarray(beta, self.size.dtype))

    def refit(self, _: Array, wanted: Array, best: Best, progress: Progress) -> Outcome:
        """A warm start that fits badly may still have the right support."""
        assert self.given is not None
        return wanted, (
            Candidate.of(self.given),
            progress._replace(iterations=progress.iterations + 1),
        )

    def sprint(self, _: Array, wanted: Array, best: Best, progress: Progress) -> Outcome:
        problem = self.searching

        def view(state: search.Search) -> Iterate:
            return self.view(search.estimate(problem, state), 1, state.beta)

        first = search.start(
            problem, None if self.given is None else best.x.astype(problem.y.dtype)
        )
        stage = self._stage(partial(search.step, problem), view, wanted)
        state, end = self.loop.run_in_rounds(self.caller, stage, first, progress, piece=128)
        z = jnp.where(state.complete, search.estimate(problem, state), state.z)
        return wanted, (Candidate.of(z.astype(best.x.dtype), trusted=state.stable), end)

    def whitened(self, variant: Array, wanted: Array, best: Best, progress: Progress) -> Outcome:
        problem = self.searching
        tactic = jax.tree.map(lambda *values: jnp.array(values, jnp.float32)[variant], *TACTICS)
        if self.matrix is None:
            correct, even = whitened.implicit_correction(problem), True
        else:
            whitening = self.A.whitening or whiten(self.matrix, self.A.scale)
            correct, even = whitened.stored_correction(whitening, self.unit.y), whitening.even
        method = _Method(
            partial(whitened.start, problem, best.x.astype(problem.y.dtype)),
            partial(whitened.step, problem, correct, tactic),
            lambda state: self.view(state.x, state.mu, state.beta),
            lambda state: Candidate.of(state.z.astype(best.x.dtype), trusted=state.stable & even),
        )
        return self._run(method, wanted, progress, piece=32)

    def exchange(self, variant: Array, wanted: Array, best: Best, progress: Progress) -> Outcome:
        assert self.matrix is not None
        afresh = variant >= IN_OMP_ORDER
        wanted &= (variant != EARLY) | (best.verdict == NEARLY)
        # On a random sensing matrix a fresh start costs most of the solve, and does not win.
        hopeful = ~best.trusted | best.coherent | (self.caller._budget <= FEW)
        affordable = progress.iterations + 2 * self.caller._budget < self.loop.limit
        wanted &= ~afresh | (hopeful & affordable)
        m = self.caller.A.shape[0]
        method = _Method(
            partial(exchange.start, self.unit, self.matrix, self.A.scale, (best.x != 0) & ~afresh),
            partial(exchange.step, self.unit, variant == IN_OMP_ORDER),
            lambda state: self.view(state.x),
            lambda state: Candidate.of(
                state.x, greedy=True, coherent=exchange.is_coherent(state, m)
            ),
        )
        return self._run(method, wanted, progress, piece=4)

    def descend(self, variant: Array, wanted: Array, best: Best, progress: Progress) -> Outcome:
        wanted &= (variant != EARLY) | (best.verdict == NEARLY)
        method = _Method(
            partial(descent.start, self.unit, best.x),
            partial(descent.step, self.unit),
            lambda state: self.view(state.x, state.mu, state.beta),
            lambda state: Candidate.of(state.x, greedy=True),
        )
        return self._run(method, wanted, progress, piece=32)

    def lock(self, wanted: Array, candidate: Candidate, best: Best, factor: bool) -> Best:
        piece = self.fitting._blocks_in_cache() if self.A.gram is None else 128
        run = partial(lock, self.fitting, self.A, candidate, best, factor)
        return self.loop.when(wanted, run, best, self.A.A, piece)

    def _run(self, method: _Method, wanted: Array, progress: Progress, *, piece: int) -> Outcome:
        def run() -> tuple[Candidate, Progress]:
            stage = self._stage(method.step, method.view, wanted)
            state, end = self.loop.run(self.caller, stage, method.start(), progress)
            return method.candidate(state), end

        skipped = (Candidate.of(zero_signal(self.caller)), progress)
        return wanted, self.loop.when(wanted, run, skipped, self.A.A, piece)

    def _stage(
        self, step: Callable[[Any], Any], view: Callable[[Any], Any], wanted: Array
    ) -> Stage:
        return Stage(step, self._verdict, view, lambda s: s.ended | ~wanted, can_diverge=False)

    def _verdict(self, previous: Array, view: Iterate) -> Array:
        """Only a tolerance that the caller set stops the default solver before a verdict."""
        if self.loop.rtol is None and self.loop.atol is None:
            return status_of(converged=jnp.bool_(False))
        step = norm(view.x - previous)
        small = step <= self.loop.tolerance(norm(view.x), 0.0)
        # While the gate is shut, or after a move is undone, x stands still but has not settled.
        return status_of(converged=small & (step > 0) & (view.mu > 0))
