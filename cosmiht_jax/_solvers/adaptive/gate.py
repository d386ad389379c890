"""The gate: a soft form of H_K that knows how noisy its input is."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics import abs2, real_dtype
from ..._problem import Problem
from ..._structure import NonNegative

FLOOR = 1e-12
"""The least variance, relative to the signal's, that single precision can resolve."""
_SURE = 0.995


class Gated(NamedTuple):
    x: Array
    slope: Array
    """The sum of ∂x/∂z over a channel, from which the searches tune their momentum."""
    sure: Array
    """A mask of the units that are almost surely nonzero."""


def gate(
    problem: Problem, z: Array, noise: Array, signal: Array, bias: Array | float = 0.0
) -> Gated:
    """The mean of x given z = x + Gaussian noise, if k units of x are Gaussian and the rest zero.

    `noise` and `signal` are variances. `noise` may differ from column to column. `bias` is
    added to the prior log-odds of a nonzero.
    """
    structure, real = problem._structure, real_dtype(z.dtype)
    units = structure._units(z.shape[-1])
    density = jnp.minimum(jnp.asarray(problem._budget, real) / units, 0.5)
    half = 1.0 if jnp.iscomplexobj(z) else 0.5  # half the real dimensions of an entry
    noise = jnp.maximum(noise, FLOOR * signal)
    shrink = signal / (signal + noise)
    prior = jnp.log(density / (1 - density)) + bias
    if isinstance(structure, NonNegative):
        z, prior = structure._project(z), prior + jnp.log(2.0).astype(real)

    evidence = abs2(z) * (half * shrink / noise)
    chance = jax.nn.sigmoid(
        structure._pool(evidence + half * jnp.log(noise / (signal + noise))) + prior
    )
    p = structure._spread(chance)
    slope = jnp.sum(p * shrink * (1 + (1 - p) * evidence / half)) * (z.shape[-1] / z.size)

    return Gated(p * shrink * z, slope, chance > _SURE)
