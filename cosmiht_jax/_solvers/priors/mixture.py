"""A zero and Gaussians of fixed variances, whose weights EM learns (Vila and Schniter)."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr

from ..._core.problem import Problem
from ..._core.structure import NonNegative
from ..._support.numerics import abs2, divide, matmul, sqrt

VARIANCES = np.r_[0, 0.5 * 3.0 ** -np.arange(15)]
"""Against ‖y‖². Closer steps gain nothing, and the last must lie below any entry that matters."""
_VISIBLE = 4.0
"""The mean square, over the noise's, from which an entry is nonzero. With less, noise passes."""
_LEVELS = np.linspace(-1.2, 2.6, 6)
"""The neighbours' size, in standard deviations from its mean. Each level has weights of its own."""
_WINDOW = np.array([1, 0.8, 0.6, 0.4, 0.3, 0.2])
"""The weight of a neighbour at each distance. Fewer are noisy, and more blur a heartbeat."""
_BORROWED = 3.0
"""Each level starts from this many entries of the common weights, or a rare one would overfit."""
_EVIDENCE = 3.0
"""Neighbours count once they predict an entry this many standard deviations better than chance."""


class Components(NamedTuple):
    """What each component makes of z = x + Gaussian noise. The components are the first axis."""

    likelihood: Array
    """Of each unit, over that of its likeliest component."""
    log_peak: Array
    """The logarithm of that largest one."""
    means: Array
    variances: Array

    @staticmethod
    def of(problem: Problem, z: Array, noise: Array, variances: np.ndarray | Array) -> "Components":
        def component(variance: Array) -> tuple[Array, Array, Array]:
            total = variance + noise
            fit = -(abs2(z) / total + jnp.log(total)) * (1.0 if jnp.iscomplexobj(z) else 0.5)
            mean, variance = (
                variance / total * z,
                jnp.broadcast_to(variance / total * noise, z.shape),
            )
            if isinstance(problem.structure, NonNegative):
                gain, mean, variance = _truncated_at_zero(mean, variance)
                fit += gain
            return problem.structure.pool(fit), mean, variance

        fits, means, variances = jax.vmap(component)(problem.real(variances))
        peak = lax.stop_gradient(jnp.max(fits, axis=0))
        # The floor keeps a component alive that EM has all but emptied.
        return Components(jnp.exp(fits - peak) + 1e-18, peak, means, variances)

    def responsibilities(self, weights: Array) -> tuple[Array, Array]:
        """Return each component's share in each unit, and the unit's log-likelihood."""
        joint = self.likelihood * weights.reshape(len(weights), -1)
        total = matmul(weights, self.likelihood) if weights.ndim == 1 else jnp.sum(joint, axis=0)
        return joint / total, jnp.log(total) + self.log_peak

    def moments(
        self, problem: Problem, responsibilities: Array, between: Array | float = 1.0
    ) -> tuple[Array, Array]:
        """Return each entry's mean and variance, with a share of that `between` components."""
        shares = self._for_entries(problem, responsibilities)
        mean = jnp.sum(shares * self.means, axis=0)
        return mean, jnp.sum(shares * (self.variances + between * abs2(self.means - mean)), axis=0)

    def probability(self, problem: Problem, responsibilities: Array, noise: Array) -> Array:
        """That each entry is not zero. One that does not stand above `noise` counts as zero."""
        pool = problem.structure.pool
        heights = jax.vmap(pool)(self.variances + abs2(self.means))
        heights /= pool(jnp.ones_like(self.variances[0])) * noise
        visible = responsibilities / (1 + (_VISIBLE / (heights + 1e-3)) ** 4)
        found = jnp.sum(self._for_entries(problem, visible), axis=0)
        return jnp.broadcast_to(jnp.clip(found, 0, 1), self.means.shape[1:])

    def _for_entries(self, problem: Problem, values: Array) -> Array:
        values = jax.vmap(problem.structure.broadcast_to_columns)(values)
        return values if self.means.ndim == 2 else values[:, None]


def first_weights(problem: Problem) -> np.ndarray:
    """For a unit y. EM finds its way from a tenth to a half as many nonzeros as rows."""
    count, n = min(problem.A.shape) / 4, problem.A.shape[1]
    weights = np.exp(-0.5 * (np.log(VARIANCES[1:] * count * problem.channels) / 2) ** 2) + 1e-3
    return np.r_[1 - count / n, count / n * weights / weights.sum()].astype(problem.y.real.dtype)


def renewed_weights(problem: Problem, responsibilities: Array) -> Array:
    """A step of EM."""
    counts = jnp.sum(responsibilities, axis=1) + 1e-3 * first_weights(problem)
    return counts / (responsibilities.shape[1] + 1e-3)


class Neighbourhood(NamedTuple):
    """Weights that follow the size of a unit's neighbours, for clustered and natural signals.

    `benchmarks/ablation.py` shows what the heartbeats lose without them. They are continuous in z.
    """

    levels: Array
    """Each unit's share in each level."""
    trust: Array

    @staticmethod
    def of(problem: Problem, z: Array, noise: Array) -> "Neighbourhood":
        pool, reach = problem.structure.pool, len(_WINDOW)
        sizes = jnp.log1p(pool(abs2(z) / noise) / pool(jnp.ones_like(z.real)))
        n, taps, padded = len(sizes), np.r_[_WINDOW[::-1], 0, _WINDOW], jnp.pad(sizes, reach)
        totals = np.maximum(np.convolve(np.ones(n), taps)[reach : reach + n], 1).astype(sizes.dtype)
        around = sum(float(tap) * padded[i : i + n] for i, tap in enumerate(taps) if tap) / totals
        pair = jnp.stack([sizes, around])
        pair -= jnp.mean(pair, axis=1, keepdims=True)
        covariance = matmul(pair, pair.T) / n
        around = divide(pair[1], sqrt(covariance[1, 1]))
        correlation = divide(covariance[0, 1], sqrt(covariance[0, 0] * covariance[1, 1]))
        centres, gap = _LEVELS.astype(sizes.dtype), float(_LEVELS[1] - _LEVELS[0])
        distance = jnp.clip(around, centres[0], centres[-1]) - centres[:, None]
        trust = jax.nn.sigmoid(2 * (correlation * math.sqrt(n / 2) - _EVIDENCE))
        return Neighbourhood(jnp.maximum(1 - jnp.abs(distance) / gap, 0), trust)

    @staticmethod
    def first_weights(problem: Problem) -> np.ndarray:
        """A column for each level, and last the common weights."""
        return np.tile(first_weights(problem)[:, None], len(_LEVELS) + 1)

    def prior(self, weights: Array) -> Array:
        """Return the weights for each unit."""
        common = jnp.broadcast_to(1 - self.trust, self.levels[:1].shape)
        return matmul(weights, jnp.concatenate([self.trust * self.levels, common]))

    def renewed(self, problem: Problem, responsibilities: Array) -> Array:
        counts = matmul(responsibilities, self.levels, transposed=True)
        common = jnp.sum(counts, axis=1, keepdims=True) + 1e-3 * first_weights(problem)[:, None]
        counts = jnp.concatenate([counts + _BORROWED / self.levels.shape[1] * common, common], 1)
        return counts / jnp.sum(counts, axis=0)


def _truncated_at_zero(mean: Array, variance: Array) -> tuple[Array, Array, Array]:
    """For a prior on x ≥ 0: the gain in log-likelihood, and the new mean and variance."""
    std = sqrt(variance)
    above = divide(mean, std)
    # Far below zero the hazard cancels in single precision, and such a component has no weight.
    near = jnp.maximum(above, -8)
    hazard = jnp.exp(-(near**2) / 2 - math.log(2 * math.pi) / 2 - log_ndtr(near))
    left = jnp.maximum(1 - hazard * (hazard + near), 0)
    return math.log(2) + log_ndtr(above), std * (near + hazard), variance * left
