"""Whitened search: for matrices whose columns are correlated or badly conditioned."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.problem import Problem
from ..._linalg.columns import along_rows
from ..._linalg.conditioning import Whitening, single
from ..._linalg.threshold import count
from ..._support.batching import Pieces
from ..._support.numerics import abs2, divide, energy, matmul
from ...operators._stored import Dense
from ..gate import FLOOR, gate, signal_variance, sure_units
from ..stage import Stage
from ..units import Scaled
from .fits import FEW, Best, Candidate
from .search import CLEAR, MOST_MOMENTUM, track_stall


class Tactic(NamedTuple):
    """What distinguishes one whitened search from the next."""

    damping: Any
    boldness: Any
    """Below 1, the gate takes the noise to be smaller than measured, and opens sooner."""


BOLD, BOLD_AFTER_CODING, CAREFUL = range(3)
"""The first gives way at once to a greedy fit, if it finds A to be a dictionary for coding."""
_TACTICS = (Tactic(0.6, 0.8), Tactic(0.6, 0.8), Tactic(0.35, 1.0))
"""A bold search passes the hard stretch near the limit of recovery. Where it oscillates, as on
correlated columns, a slow and exact one follows."""
_PATIENCE = 15
"""Steps without a lower noise. Shorter waits lose signals that would come."""
_NEAR_LIMIT, _LONG_PATIENCE = 0.4, 80
"""With more nonzeros than this for each row of a sensing matrix, the noise can stand still for
dozens of steps and then fall. Elsewhere such a wait only slows signals that are not sparse."""
_RISE = 30
"""Damping lets the noise swing widely and still come back. More than this is a blow-up."""
_NEAR_BEST = 1.5
"""z is kept while the noise is within this of its lowest, since later steps are better scaled."""
_NOISE_FITS, _WHITENING_STEPS = 3, 6
"""Rounds of the fit of two variances, which goes on from step to step; and steps of conjugate
gradients on an operator, enough to remove a few outlying singular values."""


class Correction(NamedTuple):
    """An unbiased step from a guess towards x, and the variance of the error that is left."""

    step: Array
    noise: Array
    error: Array
    """The variance of the error in the guess."""
    variances: Array


Corrector = Callable[[Array, Array], Correction]
"""From a guess and the last variances."""


class _State(NamedTuple):
    tactic: Tactic
    z: Array
    """The dense estimate from which the lock takes its support."""
    beta: Array
    guess: Array
    variances: Array
    signal: Array
    sure: Array
    lowest: Array
    """The lowest noise level so far, relative to the signal."""
    stalled: Array
    ended: Array
    stable: Array

    @property
    def mu(self) -> Array:
        return self.tactic.damping


class Whitened(Stage):
    correct: Corrector

    def __init__(self, scaled: Scaled) -> None:
        self.scaled, self.problem = scaled, scaled.searching
        self.pieces = Pieces(max(2**15 // scaled.unit.A.shape[1], Stage.pieces.packed))

    def is_wanted(self, best: Best, variant: Array, room: Array) -> Array:
        return best.coding | (variant != BOLD_AFTER_CODING)

    def prepared(self) -> "Whitened":
        stage = Whitened(self.scaled.whitened())
        # Built here, since the compiler does not lift its work on A out of the steps.
        if (whitening := stage.scaled.A.whitening) is None:
            stage.correct = implicit_correction(self.problem)
        else:
            stage.correct = stored_correction(whitening, self.scaled.unit.y)
        return stage

    def start(self, best: Best, variant: Array) -> _State:
        problem = self.problem
        tactic = jax.tree.map(lambda *values: problem.real(np.array(values))[variant], *_TACTICS)
        x, zero, no = problem.zeros(), problem.real(0), jnp.bool_(False)
        sure = jnp.zeros(problem.structure.units(x.shape[-1]), bool)
        variances, lowest, stalled = jnp.zeros(2, zero.dtype), zero + jnp.inf, jnp.int32(0)
        ended = (variant == BOLD) & self._is_coding()
        return _State(tactic, x, zero, x, variances, zero, sure, lowest, stalled, ended, ~no)

    def _is_coding(self) -> Array:
        if (whitening := self.scaled.A.whitening) is None:
            return jnp.bool_(False)
        m, n = self.problem.A.shape
        return (whitening.twins > 0.5) & ~whitening.crowded & (self.problem.budget <= FEW) & (m < n)

    def step(self, old: _State) -> _State:
        """A step on orthonormal rows, then the gate, then an extrapolation away from z.

        The extrapolation removes the gate's echo of its own input, as in vector approximate
        message passing; β is the strength of that echo. The search ends when two consecutive
        supports match far above the noise, or the noise reaches rounding, stalls or blows up.
        """
        problem, tactic = self.problem, old.tactic
        found = self.correct(old.guess, old.variances)
        z, noise = old.guess + found.step, tactic.boldness * found.noise
        first = signal_variance(problem, found.error * z.size)
        signal = jnp.where(old.signal > 0, old.signal, jnp.maximum(first, 1e-30))
        gated = gate(problem, z, noise, signal)
        beta = jnp.minimum(gated.slope / z.shape[-1], MOST_MOMENTUM)

        level = jnp.mean(found.noise) / signal
        stable = level < _RISE * old.lowest
        lowest, stalled = track_stall(level, old.lowest, old.stalled)
        sure = sure_units(problem, z, noise, signal)
        size = count(sure)
        matched = (size == problem.budget) & (count(sure != old.sure) == 0) & (level < CLEAR)
        sure = jnp.where(size <= problem.budget, sure, old.sure)
        return _State(
            tactic=tactic,
            z=jnp.where(level < _NEAR_BEST * old.lowest, z, old.z),
            beta=beta,
            guess=old.guess + tactic.damping * ((gated.x - beta * z) / (1 - beta) - old.guess),
            variances=found.variances,
            signal=signal,
            sure=sure,
            lowest=lowest,
            stalled=stalled,
            ended=matched | ~stable | (level < 10 * FLOOR) | (stalled >= self._patience()),
            stable=stable,
        )

    def _patience(self) -> Array | int:
        if (whitening := self.scaled.A.whitening) is None:
            return _PATIENCE
        m, n = self.problem.A.shape
        near = self.problem.budget > _NEAR_LIMIT * m * (self.problem.structure.units(n) / n)
        return jnp.where(near & whitening.even, _LONG_PATIENCE, _PATIENCE)

    def candidate(self, state: _State) -> Candidate:
        whitening = self.scaled.A.whitening
        z = state.z.astype(self.scaled.unit.y.dtype)
        if whitening is None:  # a few steps of whitening prove nothing about the columns
            return Candidate.of(z)
        trusted = state.stable & whitening.even & whitening.distinct
        return Candidate.of(z, trusted=trusted, twins=whitening.crowded, coding=self._is_coding())


def stored_correction(whitening: Whitening, y: Array) -> Corrector:
    """Corrections for a stored matrix, which trust each row only as far as the noise allows."""
    rows = Dense(whitening.rows.astype(single(whitening.rows.dtype)))
    gain = whitening.noise_gain.astype(jnp.float32)
    target = along_rows(Dense(whitening.left).matvec, y)
    squares = abs2(rows.matrix)
    lengths, seen = jnp.sum(squares, axis=1), jnp.any(squares > 0, axis=0)

    def correct(guess: Array, variances: Array) -> Correction:
        r = target.astype(guess.dtype) - along_rows(rows.matvec, guess)
        power = abs2(r) if r.ndim == 1 else jnp.mean(abs2(r), axis=0)
        variances = _fit_variances(power, jnp.stack([lengths, gain]), variances)
        error, noise = variances
        trust = divide(error * lengths, error * lengths + noise * gain)
        leverage = jnp.clip(matmul(trust, squares), 1e-6, 1)
        step = along_rows(rows.rmatvec, trust * r) / leverage
        noise = jnp.where(seen, error * (1 / leverage - 1), error)
        return Correction(step, noise, error, variances)

    return correct


def _fit_variances(power: Array, shapes: Array, variances: Array) -> Array:
    """Split squared residuals into the guess's error and measurement noise, by likelihood."""
    totals = jnp.sum(shapes, axis=1)
    first = divide(jnp.sum(power), totals) * jnp.array([1, 0.01], power.dtype)

    def improve(_: Array, variances: Array) -> Array:
        weights = divide(1, matmul(variances, shapes))
        seen, expected = matmul(shapes, power * weights * weights), matmul(shapes, weights)
        return jnp.maximum(variances * divide(seen, expected), 1e-6 * first)

    return lax.fori_loop(0, _NOISE_FITS, improve, jnp.where(variances[0] > 0, variances, first))


def implicit_correction(problem: Problem) -> Corrector:
    """Corrections for an operator, which is whitened by a few conjugate-gradient steps."""
    m, n = problem.A.shape
    share = min(m / n, 1.0)

    def refine(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        step, r, direction, previous = carry
        downhill = problem.adjoint(r)
        slope = energy(downhill)
        direction = downhill + divide(slope, previous) * direction
        image = problem.forward(direction)
        length = divide(jnp.sum(image.conj() * r).real, energy(image))
        return step + length * direction, r - length * image, direction, slope

    def correct(guess: Array, variances: Array) -> Correction:
        zero = jnp.zeros_like(guess)
        step = lax.fori_loop(
            0, _WHITENING_STEPS, refine, (zero, problem.residual(guess), zero, energy(zero))
        )[0]
        error = energy(step) / (share * step.size)
        return Correction(step / share, error * (1 / share - 1), error, variances)

    return correct
