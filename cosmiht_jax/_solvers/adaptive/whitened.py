"""Whitened search: for matrices whose columns are correlated or badly conditioned."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._columns import along_rows
from ..._numerics import abs2, divide, energy, matmul, real_dtype
from ..._problem import Problem
from ...operators._base import Dense
from .condition import Whitening
from .gate import gate
from .search import Search, begin, judge, signal_variance


class Tactic(NamedTuple):
    """What distinguishes one whitened search from the next."""

    damping: Any
    boldness: Any
    """Below 1, the gate takes the noise to be smaller than measured, and opens sooner."""
    patience: Any


class Correction(NamedTuple):
    """An unbiased step from a guess towards x, and the variance of the error that is left."""

    step: Array
    noise: Array
    error: Array
    """The variance of the error in the guess."""
    variances: Array


def start(problem: Problem, like: Array) -> Search:
    zero, real = jnp.zeros_like(like), real_dtype(like.dtype)
    return begin(problem, zero, (zero, jnp.zeros(2, real), jnp.zeros((), real)))


def step(problem: Problem, correct: Any, tactic: Tactic, state: Search) -> Search:
    """A step on orthonormal rows, then the gate, then an extrapolation away from z.

    The extrapolation removes the gate's echo of its own input, as in vector approximate message
    passing; β is the strength of that echo.
    """
    guess, variances, signal = state.memory
    found = correct(guess, variances)
    z = guess + found.step
    first = signal_variance(problem, found.error * z.size)
    signal = jnp.where(signal > 0, signal, jnp.maximum(first, 1e-30))
    gated = gate(problem, z, tactic.boldness * found.noise, signal)
    beta = jnp.minimum(gated.slope / z.shape[-1], 0.95)
    guess += tactic.damping * ((gated.x - beta * z) / (1 - beta) - guess)
    memory = (guess, found.variances, signal)
    mu = jnp.asarray(tactic.damping, beta.dtype)
    level = jnp.mean(found.noise) / signal
    return judge(problem, state, z, gated, level, tactic.patience, mu=mu, beta=beta, memory=memory)


def stored_correction(whitening: Whitening, y: Array) -> Any:
    """Corrections for a stored matrix, which trust each row only as far as the noise allows."""
    rows, gain = Dense(whitening.rows), whitening.noise_gain
    target = along_rows(Dense(whitening.left)._forward, y)
    squares = abs2(whitening.rows)
    lengths, seen = jnp.sum(squares, axis=1), jnp.any(squares > 0, axis=0)

    def correct(guess: Array, variances: Array) -> Correction:
        r = target.astype(guess.dtype) - along_rows(rows._forward, guess)
        power = abs2(r) if r.ndim == 1 else jnp.mean(abs2(r), axis=0)
        variances = _fit_variances(power, jnp.stack([lengths, gain]), variances)
        error, noise = variances
        trust = divide(error * lengths, error * lengths + noise * gain)
        leverage = jnp.clip(matmul(trust, squares), 1e-6, 1)
        step = along_rows(rows._adjoint, trust * r) / leverage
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

    return lax.fori_loop(0, 3, improve, jnp.where(variances[0] > 0, variances, first))


def implicit_correction(problem: Problem) -> Any:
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
        step = lax.fori_loop(0, 6, refine, (zero, problem.residual(guess), zero, energy(zero)))[0]
        error = energy(step) / (share * step.size)
        return Correction(step / share, error * (1 / share - 1), error, variances)

    return correct
