"""Backward elimination to k columns, or fewer if some buy a trifle with a huge entry."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array, lax

from ..._core.problem import Problem, column_mask
from ..._core.structure import NonNegative
from ..._linalg.columns import Columns, NormalEquations
from ..._linalg.table import Table
from ..._linalg.threshold import count, positions
from ..._support.indexing import put, take
from ..._support.numerics import abs2, divide, energy, epsilon, matmul
from .normalised import NormalisedProblem

_HUGE = 3.0
"""For unit columns and a unit y. Larger entries must cancel, which ordinary fits hardly need."""
MOST_COLUMNS = 256
"""Each column that goes costs a factorisation, so more than these are left as they are."""


def significance(problem: Problem) -> float:
    """The most, in variances of the noise, that the best of N useless columns takes from ‖r‖²."""
    return 2 * math.log(problem.A.shape[1]) + 4


def large_on_weak_columns(problem: NormalisedProblem, x: Array, weak: Array | bool = True) -> Array:
    """The `weak` columns that A hardly sees, and whose entries dwarf the rest in its own units."""
    (m, n), scale = problem.A.shape, problem.scale
    sizes = jnp.max(jnp.abs(jnp.atleast_2d(x)), axis=0) * scale
    doubted = weak & (scale > 10 * jnp.min(jnp.where(scale > 0, scale, jnp.inf)))
    # The columns of a tall table have units of their own, so its entries may differ far more.
    return doubted & (sizes > (1e3 if m > n else 1) * jnp.max(jnp.where(doubted, 0, sizes)))


def has_large_coefficients(problem: NormalisedProblem, x: Array) -> Array:
    """A quick test, which a well-conditioned fit on columns of similar length passes."""
    return (jnp.max(jnp.abs(x)) > _HUGE) | jnp.any(large_on_weak_columns(problem, x))


def longest_list(problem: Problem) -> int:
    """The most units that elimination starts from."""
    listed = min(2 * problem.k + 2, problem.structure.units(problem.A.shape[1]))
    return listed if problem.width(listed) <= MOST_COLUMNS else problem.k


def shortlist(problem: NormalisedProblem, z: Array) -> Array:
    """Return z on about twice its k largest units."""
    n, k = problem.A.shape[1], jnp.asarray(problem.budget, jnp.int32)
    # Nearly as many columns as rows would fit any y, and leave nothing to choose by.
    rows = jnp.int32(problem.rows * (problem.structure.units(n) / n))
    more = jnp.minimum(2 * k + 2, (rows + k) // 2)
    return problem.strongest(z, jnp.maximum(more, k), longest_list(problem))


def without_strays(problem: NormalisedProblem, z: Array) -> Array:
    """A long posterior mean, less the entries that least squares moves by more than their size."""

    def check(_: Array, z: Array) -> Array:
        columns = Columns.of(problem.A, column_mask(z), problem.width())
        equations = NormalEquations.of(columns, z.dtype)
        found = equations.fit(problem.y, columns.gather(z), limit=jnp.int32(100))
        return jnp.where(jnp.abs(columns.scatter(found.coefficients) - z) > jnp.abs(z), 0, z)

    return lax.fori_loop(0, 4, check, problem.strongest(z))  # later rounds drop few


class _Regression(NamedTuple):
    coefficients: Array
    losses: Array
    """How much the misfit grows without each column."""
    misfit: Array


def eliminate(problem: NormalisedProblem, x: Array) -> Array:
    """Return the fit on what is left of x's support."""
    structure, n = problem.structure, problem.A.shape[1]
    width = problem.width(longest_list(problem))
    if width > MOST_COLUMNS and problem.matrix is None:
        return x
    indices, used = positions(column_mask(x), width)
    table = Table.of(problem.operator, problem.scale, problem.y, jnp.where(used, indices, n))

    def pooled(values: Array) -> Array:
        return structure.pool(table.scatter(values[None], x.real))

    def worst(used: Array, fit: _Regression) -> Array:
        present = pooled(used) > 0
        surplus = take(structure.spread(_least(pooled(fit.losses), present)), indices)
        spare = jnp.maximum(problem.rows - problem.real(count(used)), 1)
        chance = fit.misfit / spare * (1 + significance(problem) / len(table.y))
        merit = divide(fit.losses, chance, jnp.inf)
        # A column that stands far above the noise may have a coefficient as far above the usual.
        large = jnp.sum(abs2(fit.coefficients), axis=0) > (_HUGE * jnp.maximum(merit, 1)) ** 2
        weak = put(jnp.zeros(n, bool), table.indices, merit < 1)
        unseen = large_on_weak_columns(problem, table.scatter(fit.coefficients, x), weak)
        large |= take(unseen, indices)
        # Of two that cancel, the fainter goes, or else the one that explains less.
        large = _least(fit.losses / take(problem.scale, indices), large & used)
        found = jnp.where(count(present) > problem.budget, surplus, large)
        if not isinstance(structure, NonNegative):
            return found
        negative = _least(fit.coefficients[0], fit.coefficients[0] < 0)
        return jnp.where(jnp.any(negative), negative, found)

    def step(old: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        fit = _regression(table, old[0])
        return old[0] & ~worst(old[0], fit), old[0], fit.coefficients

    first = (used, ~used, jnp.zeros((len(table.y), width), x.dtype))
    return table.scatter(lax.while_loop(lambda s: jnp.any(s[0] != s[1]), step, first)[2], x)


def _regression(table: Table, used: Array) -> _Regression:
    """By a new QR factorisation. An update would keep the rounding of the worst one so far."""
    width, dtype = len(used), table.y.dtype
    identity = np.eye(width, width + len(table.y), dtype=dtype)  # from NumPy it needs no compiling
    below = jnp.where(used[:, None], 10 * epsilon(dtype) * identity, identity)
    above = jnp.concatenate([jnp.where(used[None], table.matrix, 0), table.y.T], axis=1)
    # Below its diagonal R holds the reflectors, which nothing here reads.
    R = jnp.linalg.qr(jnp.concatenate([above, below]), mode="raw")[0].T
    inverse = jax.scipy.linalg.solve_triangular(R[:width, :width], identity[:, :width])
    coefficients = jnp.where(used[None], matmul(inverse, R[:width, width:]).T, 0)
    losses = jnp.sum(abs2(coefficients), axis=0) / jnp.sum(abs2(inverse), axis=1)
    left = jnp.where(np.triu(np.ones(table.y.T.shape, bool)), R[width:, width:], 0)
    return _Regression(coefficients, losses, energy(left) + table.rest)


def _least(values: Array, among: Array) -> Array:
    """A mask of the one least value `among` the marked, if there is any."""
    return among & (jnp.arange(len(values)) == jnp.argmin(jnp.where(among, values, jnp.inf)))
