"""The score of an answer with no k: −2·log of the probability of y under the answer's model.

Every model is y ~ N(Aμ, σ²I + AΓAᴴ), and pays for what it chose by looking at y. The solvers differ
only in how they find μ and Γ. All scores leave out the same constant.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.problem import Problem
from ..._linalg.krylov import Spectrum
from ..._linalg.threshold import count
from ..._support.numerics import abs2, divide, energy, epsilon, matmul
from .normalised import NormalisedProblem

PARAMETER = 2
"""The price of a variance that is fitted to y, as in AIC. With less, noise gets columns."""
_DOUBT = 12
"""The prior price of taking all of y for noise. It settles ties, as on orthogonal rows.
With much more, tones at 10 dB are fitted with their noise; with much less, a dense x is dropped."""
RATIOS = np.r_[0, np.logspace(-2, 10, 19)]
"""Of a Gaussian background in x to the noise. The last fits y to single precision."""


def parts(problem: Problem) -> int:
    """The real numbers in an entry of y."""
    return 2 if jnp.iscomplexobj(problem.y) else 1


def choice(n: Array | int, k: Array) -> Array:
    """The price of picking k of n: 2·log C(n, k), by Stirling, which is short to compile."""
    sizes = jnp.stack([n + 0 * k, k + 0 * n, n - k])
    logs = 2 * sizes * jnp.log(jnp.maximum(sizes, 1e-9)) + jnp.log(2 * np.pi * sizes + 1)
    return logs[0] - logs[1] - logs[2]


class Evidence:
    """The scores for one signal. None has a derivative."""

    def __init__(self, problem: NormalisedProblem) -> None:
        problem = lax.stop_gradient(replace(problem, shared=None))
        self.problem, y = problem, jnp.atleast_2d(problem.y)
        self.inside, self.outside, self.spare = y, problem.real(0), problem.real(0)
        if (whitening := problem.matrix_info.whitening) is not None:
            values = jnp.sqrt(problem.matrix_info.spectrum.nodes[:-1])
            self.spare = len(y) * jnp.maximum(problem.real(problem.rows - count(values > 0)), 0)
            self.inside = matmul(y, whitening.left.T) * values  # along A's left singular vectors
            outside = y - matmul(self.inside * values, whitening.left.conj())
            self.outside = jnp.where(self.spare > 0, energy(outside), 0)

    def gaussian(self, square: Array | int, log_determinant: Array, noise: Array) -> Array:
        """For a residual r with covariance C, from rᴴC⁻¹r, log det C and σ²."""
        problem = self.problem
        if problem.noise is not None:
            return parts(problem) * (square + problem.channels * log_determinant)
        # If y was centred as A was, it is zero outside A's range whatever its noise.
        level = divide(self.outside, self.spare) + 1e-13 / problem.count
        excess = self.spare * jnp.maximum(jnp.log(noise / level) - 2 * PARAMETER, 0)
        fit = square + problem.channels * log_determinant - excess
        return parts(problem) * fit + _DOUBT * noise * problem.count

    def mixed(self, ratio: Array, misfit: Array, gains: Array) -> Array:
        """x is free on some columns, plus a background (Zhou, Carbonetto and Stephens).

        Once y is whitened by I + ratio·AAᴴ, each free column in turn takes its gain from it, and
        they leave `misfit`. A column's prior variance is what its gain suggests, but at least M
        times the noise, which is the information of one row.
        """
        problem, known, used = self.problem, self.problem.noise_variance, gains > 0
        m, n, k = problem.rows, problem.A.shape[1], problem.real(count(used))
        misfit = jnp.maximum(misfit, (10 * epsilon(misfit.dtype)) ** 2 * (misfit + jnp.sum(gains)))
        strengths = divide(gains * (m - k), misfit) if known is None else gains / known
        spreads = jnp.where(used, jnp.maximum(strengths, m + 1), 1)
        left = misfit + jnp.sum(gains / spreads)
        noise = jnp.maximum(left / problem.count, 1e-35) if known is None else known
        spectrum = problem.matrix_info.spectrum
        log_determinant = spectrum.log_determinant(1, ratio) + m * jnp.log(noise)
        square = problem.count if known is None else left / known
        score = self.gaussian(square, log_determinant + jnp.sum(jnp.log(spreads)), noise)
        # If A is invertible and y has no noise, fitting it is exact, so a tie is worth more there.
        tie = 0.4 * jnp.log1p(ratio) if problem.A.shape[0] >= n and known is None else 0
        return score + PARAMETER * (k + (ratio > 0)) - tie

    def of_point(self, x: Array) -> Array:
        """Of an x that comes with no model: its nonzeros are free, and its residual is noise."""
        problem, gains = self.problem, jnp.sum(abs2(jnp.atleast_2d(x)), axis=0)
        used = problem.structure.pool(abs2(x)) > 0
        score = self.mixed(problem.real(0), energy(problem.residual(x)), gains)
        score += choice(len(used), problem.real(count(used)))
        return jnp.where(count(gains > 0) < problem.rows, score, jnp.inf)

    def is_decisive(self, score: Array) -> Array:
        """Whether a model predicts each measurement e times as well as any ridge regression."""
        lead = parts(self.problem) * self.problem.count
        return lax.stop_gradient(score + lead <= jnp.min(self.of_ridge()))

    def of_ridge(self) -> Array:
        """For each of `RATIOS`."""
        problem, nodes = self.problem, self.problem.matrix_info.spectrum.nodes
        weights = jnp.append(jnp.sum(abs2(self.inside), axis=0), self.outside)
        if self.problem.matrix_info.whitening is None:
            own = partial(
                Spectrum.of, lambda r: problem.forward(problem.adjoint(r)), with_zero=True
            )
            nodes, weights = jax.vmap(own)(self.inside)

        def score(ratio: Array) -> Array:
            return self.mixed(ratio, jnp.sum(weights / (1 + ratio * nodes)), 0 * ratio[None])

        return jax.vmap(score)(problem.real(RATIOS))
