"""The posterior mean of a Bernoulli-Gaussian x: a soft H_K that knows its input's noise."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.problem import Problem
from .._core.structure import NonNegative
from .._support.numerics import abs2, real_dtype

FLOOR = 1e-12
"""The least variance, relative to the signal's, that single precision can resolve."""
_SURE = math.log(200)
"""The log-odds from which a unit counts as nonzero. Lower odds let noise complete a support."""


class Denoised(NamedTuple):
    x: Array
    divergence: Array
    """The sum of ∂x/∂z over a channel, which gives the Onsager term."""


class _Belief(NamedTuple):
    odds: Array
    """Each unit's log-odds of being nonzero."""
    shrink: Array
    """The share of z that is x, in a nonzero entry."""
    surprise: Array
    """|z|² over the noise, times `shrink`."""


def signal_variance(problem: Problem, total: Array) -> Array:
    """The variance of a nonzero entry, if the energy of x is `total`."""
    share = problem.budget / problem.structure.units(problem.A.shape[1])
    return total / jnp.asarray(problem.channels * share * problem.A.shape[1], total.dtype)


def bernoulli_gaussian_denoiser(
    problem: Problem, z: Array, noise: Array, signal: Array, bias: Array | float = 0.0
) -> Denoised:
    """The mean of x given z = x + Gaussian noise, if k units of x are Gaussian and the rest zero.

    `noise` and `signal` are variances. `noise` may differ from column to column. `bias` is
    added to the prior log-odds of a nonzero.
    """
    z = problem.structure.project(z)
    odds, shrink, surprise = _believe(problem, z, noise, signal, bias)
    p = problem.structure.spread(jax.nn.sigmoid(odds))
    # The `where` keeps these terms out of the CPU's fused sum, which takes three times as long.
    slopes = jnp.where(p == 0, 0, p * shrink * (1 + (1 - p) * surprise))
    return Denoised(p * shrink * z, jnp.sum(slopes) * (z.shape[-1] / z.size))


def sure_units(problem: Problem, z: Array, noise: Array, signal: Array) -> Array:
    """A mask of the units that are almost surely nonzero."""
    return _believe(problem, problem.structure.project(z), noise, signal, 0.0).odds > _SURE


def _believe(
    problem: Problem, z: Array, noise: Array, signal: Array, bias: Array | float
) -> _Belief:
    structure, real = problem.structure, real_dtype(z.dtype)
    density = jnp.minimum(jnp.asarray(problem.budget, real) / structure.units(z.shape[-1]), 0.5)
    prior = jnp.log(density / (1 - density)) + bias
    if isinstance(structure, NonNegative):
        prior += math.log(2)
    half = 1.0 if jnp.iscomplexobj(z) else 0.5  # half the real dimensions of an entry
    noise = jnp.maximum(noise, FLOOR * signal)
    shrink = signal / (signal + noise)
    surprise = abs2(z) * (shrink / noise)
    odds = structure.pool(half * (surprise + jnp.log(noise / (signal + noise)))) + prior
    return _Belief(odds, shrink, surprise)
