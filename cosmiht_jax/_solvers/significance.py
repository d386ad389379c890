"""When an entry stands above the noise, and when it is the noise magnified."""

import math

import jax.numpy as jnp
from jax import Array, lax

from .._core.problem import Problem
from .._support.numerics import divide

LEAST_RATIO = 0.05
"""A variance falls by at most this in a round, so that a column can come back."""
_FAINT = 0.1
"""A column is faint below this share of the longest. Ordinary columns differ by less."""
_TABLE = 1e3
"""The columns of a tall table have units of their own, so its entries may differ by this more."""


def significance(problem: Problem) -> float:
    """The most, in variances of the noise, that the best of N useless columns takes from ‖r‖²."""
    return 2 * math.log(problem.A.shape[1]) + 4


def strictness(problem: Problem, level: float) -> Array:
    """How far above its expectation a unit's match with the residual must be, to be kept.

    `level` is for a single entry. A sum over more entries strays less.
    """
    sizes = problem.structure.spread(problem.structure.pool(jnp.ones_like(problem.zeros().real)))
    return 1 + (level - 1) * lax.rsqrt(sizes)


def pooled_ratio(problem: Problem, top: Array, bottom: Array) -> Array:
    """For each column, the ratio of two sums over its unit."""
    structure = problem.structure
    return structure.spread(divide(structure.pool(top), structure.pool(bottom)))


def faint_and_huge(problem: Problem, x: Array, scale: Array, weak: Array) -> Array:
    """The `weak` columns that A hardly sees, and whose entries dwarf the rest in its own units.

    x is in the units of unit columns, and `scale` holds the reciprocal norms.
    """
    m, n = problem.A.shape
    sizes = jnp.max(jnp.abs(jnp.atleast_2d(x)), axis=0) * scale
    doubted = weak & (_FAINT * scale > jnp.min(jnp.where(scale > 0, scale, jnp.inf)))
    return doubted & (sizes > (_TABLE if m > n else 1) * jnp.max(jnp.where(doubted, 0, sizes)))


EXACT_ROUNDINGS = 20
"""A residual within this many roundings of ‖y‖ is exact. A sum of K terms leaves several."""
