"""The default solver's stages, each run through the driver's loop in its own units."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._loop import Loop, Progress, Stage, status_of
from ..._numerics import divide, energy, norm
from ..._problem import Problem
from ..._structure import NonNegative, Structure
from ..._tracing import select
from ...operators._base import Dense
from ..base import zero_signal
from . import descent, exchange, search, whitened
from .condition import Conditioning, single, whiten
from .lock import DOUBTFUL, FEW, NEARLY, Best, Candidate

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


class Stages:
    """One signal's problem, with y at unit length, and a method for each stage."""

    def __init__(self, caller: Problem, x0: Array | None, loop: Loop) -> None:
        self.caller, self.loop = caller, loop
        self.A: Conditioning = caller._prepared
        self.matrix = self.A.A.matrix if isinstance(self.A.A, Dense) else None
        plain = type(caller._structure) in (Structure, NonNegative)
        self.can_exchange = plain and self.matrix is not None

        block = caller.A.shape[0] * caller._width() * caller.y.dtype.itemsize
        self.blocks_in_cache = 16 if self.matrix is None else min(max(2**21 // block, 1), 64)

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

    def view(self, state: Any) -> Iterate:
        mu, beta = (jnp.asarray(getattr(state, n, 0), self.size.dtype) for n in ("mu", "beta"))
        return Iterate(state.x * self.A.scale * self.size, mu, beta)

    def refit(self, _: Array, wanted: Array, best: Best, progress: Progress) -> Outcome:
        """A warm start that fits badly may still have the right support."""
        counted = progress._replace(iterations=progress.iterations + 1)
        return wanted, (_nothing(progress)._replace(z=self.given), counted)

    def sprint(self, _: Array, wanted: Array, best: Best, progress: Progress) -> Outcome:
        problem = self.searching
        first = search.start(problem, best.x.astype(problem.y.dtype))
        stage = self._stage(partial(search.step, problem), wanted)
        state, end = self.loop.run_in_rounds(self.caller, stage, first, progress, piece=128)
        return wanted, (self._found(state), end)

    def whitened(self, variant: Array, wanted: Array, best: Best, progress: Progress) -> Outcome:
        problem = self.searching
        tactic = jax.tree.map(lambda *values: jnp.array(values, jnp.float32)[variant], *TACTICS)
        first = partial(whitened.start, problem, best.x.astype(problem.y.dtype))
        if self.matrix is None:
            correct, even = whitened.implicit_correction(problem), True
        else:
            whitening = self.A.whitening or whiten(self.matrix, self.A.scale)
            correct, even = whitened.stored_correction(whitening, self.unit.y), whitening.even
        step = partial(whitened.step, problem, correct, tactic)
        ran, (found, progress) = self._run(wanted, first, step, progress, piece=32)
        return ran, (found._replace(trusted=found.trusted & even), progress)

    def exchange(self, variant: Array, wanted: Array, best: Best, progress: Progress) -> Outcome:
        assert self.matrix is not None
        afresh = variant >= IN_OMP_ORDER
        wanted &= (variant != EARLY) | (best.verdict == NEARLY)
        # On a random sensing matrix a fresh start costs most of the solve, and does not win.
        hopeful = ~best.trusted | best.coherent | (self.caller._budget <= FEW)
        affordable = progress.iterations + 2 * self.caller._budget < self.loop.limit
        wanted &= ~afresh | (hopeful & affordable)
        first = partial(
            exchange.start, self.unit, self.matrix, self.A.scale, (best.x != 0) & ~afresh
        )
        step = partial(exchange.step, self.unit, variant == IN_OMP_ORDER)
        return self._run(wanted, first, step, progress, piece=4)

    def descend(self, variant: Array, wanted: Array, best: Best, progress: Progress) -> Outcome:
        wanted &= (variant != EARLY) | (best.verdict == NEARLY)
        first, step = partial(descent.start, self.unit, best.x), partial(descent.step, self.unit)
        return self._run(wanted, first, step, progress, piece=32)

    def _run(
        self,
        wanted: Array,
        first: Callable[[], Any],
        step: Callable[[Any], Any],
        progress: Progress,
        *,
        piece: int,
    ) -> Outcome:
        def run() -> tuple[Candidate, Progress]:
            state, end = self.loop.run(self.caller, self._stage(step, wanted), first(), progress)
            return self._found(state), end

        return wanted, self.loop.when(wanted, run, (_nothing(progress), progress), self.A.A, piece)

    def _found(self, state: Any) -> Candidate:
        no, dtype = jnp.bool_(False), self.caller.y.dtype
        if isinstance(state, search.Search):
            return Candidate(state.z.astype(dtype), state.stable, no, no)
        swapped = isinstance(state, exchange.Exchange)
        coherent = exchange.is_coherent(state, self.caller.A.shape[0]) if swapped else no
        return Candidate(state.x, no, ~no, coherent)

    def _stage(self, step: Callable[[Any], Any], wanted: Array) -> Stage:
        return Stage(step, self._verdict, self.view, lambda s: s.ended | ~wanted, can_diverge=False)

    def _verdict(self, previous: Array, view: Iterate) -> Array:
        """Only a tolerance that the caller set stops the default solver before a verdict."""
        if self.loop.rtol is None and self.loop.atol is None:
            return status_of(converged=jnp.bool_(False))
        step = norm(view.x - previous)
        small = step <= self.loop.tolerance(norm(view.x), 0.0)
        # While the gate is shut, or after a move is undone, x stands still but has not settled.
        return status_of(converged=small & (step > 0) & (view.mu > 0))


def _nothing(progress: Progress) -> Candidate:
    no = jnp.bool_(False)
    return Candidate(jnp.zeros_like(progress.x), no, no, no)
