"""The score of an answer with no k: −2·log of the probability of y under the answer's model.

Every model is y ~ N(Aμ, σ²I + AΓAᴴ), and pays for what it chose by looking at y. The solvers differ
only in how they find μ and Γ. All scores leave out the same constant.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from ..._core.problem import Problem
from ..._linalg.krylov import Spectrum
from ..._linalg.threshold import count
from ..._support.numerics import abs2, divide, energy, epsilon, matmul
from .units import Scaled

PARAMETER = 2
"""The price of a variance that is fitted to y, as in Akaike's criterion. At 0, noise gets columns."""
RATIOS = np.r_[0, np.logspace(-2, 10, 19)]
"""Of a Gaussian background in x to the noise. The last fits y as closely as single precision can."""


def parts(problem: Problem) -> int:
    """The real numbers in an entry of y."""
    return 2 if jnp.iscomplexobj(problem.y) else 1


def channels(problem: Problem) -> int:
    return problem.y.size // problem.A.shape[0]


def gaussian(problem: Problem, square: Array, log_determinant: Array) -> Array:
    """For a residual r with covariance C, from rᴴC⁻¹r and log det C."""
    return parts(problem) * (square + channels(problem) * log_determinant)


def choice(n: Array | int, k: Array) -> Array:
    """The price of picking k of n: 2·log C(n, k)."""
    logs = gammaln(jnp.stack([n + 0 * k, k, n - k]) + 1)  # one call, since each is long to compile
    return 2 * (logs[0] - logs[1] - logs[2])


def mixed(problem: Problem, ratio: Array, log_det: Array, misfit: Array, gains: Array) -> Array:
    """x is free on some columns, plus a background (Zhou, Carbonetto and Stephens).

    Once y is whitened by I + ratio·AAᴴ, each free column in turn takes its gain from it, and they
    leave `misfit`. A column's prior variance is what its gain suggests, but no less than M times
    the noise, which is the information of one row (Kass and Wasserman).
    """
    m, size, used = problem.A.shape[0], problem.y.size, gains > 0
    misfit = jnp.maximum(misfit, (10 * epsilon(misfit.dtype)) ** 2 * (misfit + jnp.sum(gains)))
    spreads = jnp.where(used, jnp.maximum(divide(gains * (m - count(used)), misfit), m + 1), 1)
    variance = jnp.maximum((misfit + jnp.sum(gains / spreads)) / size, 1e-35)
    log_det += m * jnp.log(variance) + jnp.sum(jnp.log(spreads)) + PARAMETER * count(used)
    # Where y cannot tell the background from noise, as on an orthogonal A, this favours fitting y.
    return gaussian(problem, size, log_det) + jnp.where(
        ratio > 0, PARAMETER - 0.4 * jnp.log1p(ratio), 0
    )


def score_of_point(problem: Problem, x: Array) -> Array:
    """Of an x that comes with no model: its nonzeros are free, and its residual is noise."""
    zero, gains = problem.real(0), jnp.sum(abs2(jnp.atleast_2d(x)), axis=0)
    used = problem.structure.pool(abs2(x)) > 0
    score = mixed(problem, zero, zero, energy(problem.residual(x)), gains)
    score += choice(len(used), problem.real(count(used)))
    return jnp.where(count(gains > 0) < problem.A.shape[0], score, jnp.inf)


def rotated(scaled: Scaled) -> tuple[Array, Array]:
    """Each channel of y along A's left singular vectors, and the energy outside them."""
    assert scaled.A.whitening is not None
    y, left = jnp.atleast_2d(scaled.unit.y), scaled.A.whitening.left
    values = jnp.sqrt(scaled.seen.spectrum.nodes[:-1])
    inside = matmul(y, left.T) * values
    outside = energy(y - matmul(inside * values, left.conj()))
    return inside, jnp.where(count(values > 0) < y.shape[1], outside, 0)


def ridge_scores(scaled: Scaled) -> Array:
    """For each of `RATIOS`."""
    problem, spectrum = scaled.unit, scaled.seen.spectrum
    if scaled.A.whitening is None:
        own = partial(Spectrum.of, lambda r: problem.forward(problem.adjoint(r)), with_zero=True)
        nodes, weights = jax.vmap(own)(jnp.atleast_2d(problem.y))
    else:
        inside, outside = rotated(scaled)
        nodes, weights = spectrum.nodes, jnp.append(jnp.sum(abs2(inside), axis=0), outside)

    def score(ratio: Array) -> Array:
        total, log_det = jnp.sum(weights / (1 + ratio * nodes)), spectrum.log_determinant(1, ratio)
        return mixed(problem, ratio, log_det, total, 0 * total[None])

    return jax.vmap(score)(problem.real(RATIOS))
