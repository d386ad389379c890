"""The deviance of an answer with no k: −2·log of the probability of y under the answer's model.

Every model is y ~ N(Aμ, σ²I + AΓAᴴ), and pays for what it chose by looking at y. The solvers differ
only in how they find μ and Γ. All deviances leave out the same constant, and have no derivative.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.problem import Problem
from ..._support.numerics import abs2, divide, epsilon, matmul, sums
from ..normalised import NormalisedProblem

PARAMETER = 2
"""The price of a variance that is fitted to y, as in AIC. With less, noise gets columns."""
_ALL_NOISE = 12
"""The prior price of taking all of y for noise. It settles ties, as on orthogonal rows.
With much more, tones at 10 dB are fitted with their noise; with much less, a dense x is dropped."""
_NO_NOISE = 0.4
"""The prior gain of less noise where A may be invertible, since fitting y is then exact. Without it
the square matrices of `benchmarks/survey.py` are lost twice as often."""
RATIOS = np.r_[0, np.logspace(-2, 10, 19)]
"""Of a Gaussian background in x to the noise. The last fits y to single precision."""


def parts(problem: Problem) -> int:
    """The real numbers in an entry of y."""
    return 2 if jnp.iscomplexobj(problem.y) else 1


def significance(problem: Problem) -> float:
    """The most, in variances of the noise, that the best of N useless columns takes from ‖r‖²."""
    return 2 * math.log(problem.A.shape[1]) + 4


def price_of_choice(n: Array | int, k: Array) -> Array:
    """2·log C(n, k), by Burnside's formula for a factorial, which is short to compile."""
    sizes = jnp.stack(jnp.broadcast_arrays(n, k, n - k))
    whole, chosen, others = (2 * sizes + 1) * jnp.log(jnp.maximum(sizes + 0.5, 0.5))
    return whole - chosen - others - math.log(2)


def gaussian_deviance(
    problem: NormalisedProblem, quadratic: Array | int, log_determinant: Array, noise: Array
) -> Array:
    """For a residual r with covariance C, from rᴴC⁻¹r, log det C and σ²."""
    deviance, model = quadratic + problem.channels * log_determinant, problem.model
    if problem.noise is None:
        # If y was centred as A was, it is zero outside A's range whatever its noise.
        spare = problem.channels * model.spare_rows
        level = divide(model.outside, spare) + 1e-13 / problem.count
        deviance -= spare * jnp.maximum(jnp.log(noise / level) - 2 * PARAMETER, 0)
        deviance += _ALL_NOISE / parts(problem) * noise * problem.count
    return lax.stop_gradient(parts(problem) * deviance)


def mixed_deviance(
    problem: NormalisedProblem, ratio: Array, log_determinant: Array, misfit: Array, gains: Array
) -> Array:
    """x is free on some columns, plus a background (Zhou, Carbonetto and Stephens).

    Once y is whitened by I + ratio·AAᴴ, which has that `log_determinant`, each free column in turn
    takes its gain from it, and they leave `misfit`. A column's prior variance is what its gain
    suggests, but at least M times the noise, which is the information of one row.
    """
    m, known, used = problem.rows, problem.noise_variance, gains > 0
    k, gained = sums(used, gains)
    misfit = jnp.maximum(misfit, (10 * epsilon(misfit.dtype)) ** 2 * (misfit + gained))
    strengths = divide(gains * (m - k), misfit) if known is None else gains / known
    widths = jnp.where(used, jnp.maximum(strengths, m + 1), 1)
    prior_term, log_widths = sums(gains / widths, jnp.log(widths))
    left = misfit + prior_term
    noise = jnp.maximum(left / problem.count, 1e-35) if known is None else known
    quadratic = problem.count if known is None else left / known
    log_determinant += m * jnp.log(noise) + log_widths
    deviance = gaussian_deviance(problem, quadratic, log_determinant, noise)
    if problem.A.shape[0] >= problem.A.shape[1] and known is None:
        deviance -= _NO_NOISE * jnp.log1p(ratio)
    return deviance + PARAMETER * (k + (ratio > 0))


def deviance_of_point(problem: NormalisedProblem, x: Array) -> Array:
    """Of an x that comes with no model: its nonzeros are free, and its residual is noise."""
    problem, x = lax.stop_gradient((problem, x))
    gains, used = jnp.sum(abs2(jnp.atleast_2d(x)), axis=0), problem.structure.pool(abs2(x)) > 0
    misfit, units, columns = sums(abs2(problem.residual(x)), used, gains > 0)
    deviance = mixed_deviance(problem, problem.real(0), problem.real(0), misfit, gains)
    return jnp.where(columns < problem.rows, deviance + price_of_choice(len(used), units), jnp.inf)


def ridge_deviances(problem: NormalisedProblem) -> Array:
    """Of ridge regression, for each of `RATIOS`."""
    problem = lax.stop_gradient(problem)
    model, ratios = problem.model, problem.real(RATIOS)
    nodes, weights = model.residual_spectrum()
    misfits = matmul(1 / (1 + ratios[:, None] * nodes), weights) + model.outside
    log_determinants = jax.vmap(model.spectrum.log_determinant, (None, 0))(1, ratios)
    no_gains = jnp.zeros(1, ratios.dtype)
    deviance = jax.vmap(mixed_deviance, (None, 0, 0, 0, None))
    return deviance(problem, ratios, log_determinants, misfits, no_gains)
