"""VAMP's prior with no k: a zero, and Gaussians of fixed sizes whose weights EM learns."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr

from ..._core.problem import Problem
from ..._core.structure import NonNegative
from ..._support.numerics import abs2, divide, matmul, sqrt

_VARIANCES = np.r_[0, 0.5 * 3.0 ** -np.arange(15)]
"""Against ‖y‖². Closer steps gain nothing, and the last must lie below any entry that matters."""
UNSEEN = 1e6
"""The variance of what y says about an entry that it does not see."""
_PRICE = 5.0
"""With a likelihood, of the prior's energy. Separable labels would otherwise widen it without end,
and with much more, weak features are lost."""
_SHOWN = 4.0
"""The mean square, over the noise's, from which an entry is nonzero. With less, noise passes."""
_LEVELS = np.linspace(-1.2, 2.6, 6)
"""The neighbours' size, in deviations from its mean. Each level has weights of its own."""
_WINDOW = np.array([1, 0.8, 0.6, 0.4, 0.3, 0.2])
"""The weight of a neighbour at each distance. Fewer are noisy, and more blur a heartbeat."""
_BORROWED = 3.0
"""Each level starts from this many entries of the common weights, or a rare one would overfit."""
_EVIDENCE = 3.0
"""Neighbours count once they predict an entry this many deviations better than chance."""


class Weights(NamedTuple):
    common: Array
    by_level: Array


class Denoised(NamedTuple):
    x: Array
    variance: Array
    """The mean posterior variance of an entry."""
    weights: Weights
    log_likelihood: Array
    """Of z."""
    variances: Array
    probability: Array
    """That each entry is not zero."""


def first_weights(problem: Problem) -> Weights:
    m, n = problem.A.shape
    count = min(m, n) / 4  # EM finds its way from a tenth to a half
    weights = np.exp(-0.5 * (np.log(_VARIANCES[1:] * count * problem.channels) / 2) ** 2) + 1e-3
    weights = problem.real(np.r_[1 - count / n, count / n * weights / weights.sum()])
    return Weights(weights, jnp.tile(weights[:, None], len(_LEVELS)))


def variances_for(x: Array) -> Array:
    """Return the components' variances. Where columns cancel, x is far larger than y."""
    widest = jnp.maximum(jnp.max(abs2(lax.stop_gradient(x))) / float(_VARIANCES[1]), 1)
    stretch = np.r_[0, np.linspace(1, 0, len(_VARIANCES) - 1)].astype(widest.dtype)
    return _VARIANCES.astype(widest.dtype) * widest**stretch


def units_of(scale: Array) -> Array:
    """Return the reciprocal column norms. A column that y does not see gets a typical one."""
    logs = jnp.log(jnp.where(scale > 0, scale, 1))
    typical = jnp.exp(divide(jnp.sum(logs), jnp.sum(scale > 0, dtype=logs.dtype)))
    return jnp.where(scale > 0, scale, typical)


def believe(problem: Problem, z: Array, noise: Array, old: Weights, variances: Array) -> Denoised:
    """`denoise`, for error bars. A component that is lost in the noise counts as the zero."""
    visible = jax.nn.sigmoid(4 * jnp.log(variances / _typical(noise) + 1e-30)).at[:2].set(1) + 1e-12
    weights = Weights(*map(_normalised, (old.common * visible, old.by_level * visible[:, None])))
    return denoise(problem, z, noise, weights, variances)


def denoise(
    problem: Problem, z: Array, noise: Array, old: Weights, variances: Any = _VARIANCES
) -> Denoised:
    """The posterior of x, given z = x + Gaussian noise of that variance; and a step of EM."""
    structure, power = problem.structure, abs2(z)

    def component(variance: Array) -> tuple[Array, Array, Array]:
        """The log-likelihood of each unit, and the mean and variance of each entry."""
        total = variance + noise
        shrink = variance / total
        fit = -(power / total + jnp.log(total)) * (1.0 if jnp.iscomplexobj(z) else 0.5)
        mean, spread = shrink * z, jnp.broadcast_to(shrink * noise, z.shape)
        if isinstance(structure, NonNegative):
            gain, mean, spread = _cut_at_zero(mean, spread)
            fit += gain
        return structure.pool(fit), mean, spread

    fits, means, spreads = jax.vmap(component)(problem.real(variances))
    # The floor keeps a component alive that EM has all but emptied.
    peak = lax.stop_gradient(jnp.max(fits, axis=0))
    likelihood = jnp.exp(fits - peak[None]) + 1e-18

    def improve(weights: Array, borrowed: float = 1e-3) -> Array:
        counts = jnp.sum(_normalised(likelihood * weights[:, None]), axis=1)
        return counts + borrowed * first_weights(problem).common

    plain, common = _normalised(likelihood * old.common[:, None]), _normalised(improve(old.common))
    if problem.likelihood is not None:  # its rounds are few, so each takes ten steps
        price = problem.real(1 + _PRICE * _VARIANCES * (not problem.likelihood.fixes_length))
        common = lax.fori_loop(0, 10, lambda _, w: _normalised(improve(w, 1) / price), common)
        plain = _normalised(likelihood * common[:, None])
    sizes = structure.pool(jnp.ones_like(power))
    levels, trust = _context(jnp.log1p(structure.pool(power / noise) / sizes))
    trust *= problem.likelihood is None  # labels say too little for weights at each level
    local = _normalised(likelihood * matmul(old.by_level, levels))
    by_level = _normalised(matmul(local, levels.T) + _BORROWED * common[:, None])

    shares = jax.vmap(structure.spread)(trust * local + (1 - trust) * plain)
    shares = shares if z.ndim == 1 else shares[:, None]
    x = jnp.sum(shares * means, axis=0)
    terms = shares * (spreads + abs2(means - x[None]))
    prior = trust * matmul(old.by_level, levels) + (1 - trust) * old.common[:, None]
    fit = jnp.sum(peak + jnp.log(jnp.sum(likelihood * prior, axis=0)))
    # An entry that does not stand above the noise counts as zero.
    heights = jax.vmap(structure.pool)(spreads + abs2(means)) / (sizes * _typical(noise))
    shown = jax.vmap(structure.spread)(1 / (1 + (_SHOWN / (heights + 1e-3)) ** 4))
    shown = jnp.sum(shares.reshape(shown.shape) * shown, axis=0)
    each = jnp.sum(terms, axis=0), jnp.broadcast_to(shown, z.shape)
    return Denoised(x, jnp.sum(terms) / z.size, Weights(common, by_level), fit, *each)


def _context(sizes: Array) -> tuple[Array, Array]:
    """Each unit's share in each level, and how far to trust the levels. Both are continuous."""
    n, reach = len(sizes), len(_WINDOW)
    taps = np.r_[_WINDOW[::-1], 0, _WINDOW]
    totals = np.convolve(np.ones(n), taps)[reach : reach + n]
    padded = jnp.pad(sizes, reach)
    around = sum(float(tap) * padded[i : i + n] for i, tap in enumerate(taps) if tap)
    around = _standardised(around / jnp.asarray(np.maximum(totals, 1), sizes.dtype))
    evidence = jnp.mean(around * _standardised(sizes)) * math.sqrt(n / 2)
    centres, gap = _LEVELS.astype(sizes.dtype), float(_LEVELS[1] - _LEVELS[0])
    distance = jnp.clip(around, centres[0], centres[-1])[None] - centres[:, None]
    return jnp.maximum(1 - jnp.abs(distance) / gap, 0), jax.nn.sigmoid(2 * (evidence - _EVIDENCE))


def _cut_at_zero(mean: Array, spread: Array) -> tuple[Array, Array, Array]:
    """For a prior on x ≥ 0: the gain in log-likelihood, and the new mean and variance."""
    deviation = sqrt(spread)
    above = divide(mean, deviation)
    # Far below zero the hazard cancels in single precision, and such a component has no weight.
    near = jnp.maximum(above, -8)
    hazard = jnp.exp(-(near**2) / 2 - math.log(2 * math.pi) / 2 - log_ndtr(near))
    left = jnp.maximum(1 - hazard * (hazard + near), 0)
    return math.log(2) + log_ndtr(above), deviation * (near + hazard), spread * left


def _typical(noise: Array) -> Array:
    return jnp.maximum(jnp.sum(noise < UNSEEN, dtype=noise.dtype), 1) / jnp.sum(1 / noise)


def _normalised(weights: Array) -> Array:
    return weights / jnp.sum(weights, axis=0, keepdims=True)


def _standardised(values: Array) -> Array:
    values = values - jnp.mean(values)
    return divide(values, sqrt(jnp.mean(values**2)))
