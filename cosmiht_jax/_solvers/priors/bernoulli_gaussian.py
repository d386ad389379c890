"""The posterior mean of a Bernoulli-Gaussian x: a soft H_K that knows its input's noise."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.problem import Problem
from ..._core.structure import NonNegative
from ..._support.numerics import abs2, real_dtype

FLOOR = 1e-12
"""The least variance, relative to the signal's, that single precision can resolve."""
SURE = math.log(200)
"""The log-odds from which a unit counts as nonzero. Lower odds let noise complete a support."""


class Denoised(NamedTuple):
    x: Array
    slopes: Array
    """∂x/∂z, whose sum gives the Onsager term."""
    log_odds: Array
    """That each unit is nonzero."""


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
    structure, real = problem.structure, real_dtype(z.dtype)
    density = jnp.minimum(jnp.asarray(problem.budget, real) / structure.units(z.shape[-1]), 0.5)
    prior = jnp.log(density / (1 - density)) + bias
    if isinstance(structure, NonNegative):
        prior += math.log(2)
    half = 1.0 if jnp.iscomplexobj(z) else 0.5  # half the real dimensions of an entry
    z, noise = structure.project(z), jnp.maximum(noise, FLOOR * signal)
    shrink = signal / (signal + noise)
    snr = abs2(z) * (shrink / noise)
    log_odds = structure.pool(half * (snr + jnp.log(noise / (signal + noise)))) + prior
    p = structure.broadcast_to_columns(jax.nn.sigmoid(log_odds))
    # The `where` keeps these terms out of the CPU's fused sum, which takes three times as long.
    slopes = jnp.where(p == 0, 0, p * shrink * (1 + (1 - p) * snr))
    return Denoised(p * shrink * z, slopes, log_odds)
