"""From a posterior mean that is nearly sparse to the sparse x that fits y exactly."""

import bisect
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..._core.problem import Problem, column_mask
from ..._linalg.columns import Columns, Fit, NormalEquations
from ..._linalg.threshold import count
from ..._support.control import when
from ..._support.numerics import abs2, divide, energy, epsilon
from ..significance import EXACT_ROUNDINGS
from ..units import Scaled

_SHARE = 0.75
"""Of the independent rows. No method finds more nonzeros, and as many as rows would fit any y."""
_NEGLIGIBLE = 1e-4
"""Against the largest entry. Iterations leave less than this of a zero."""
_TAIL = 1e-6
"""The share of x's energy that may be left over. Pictures and noisy data leave more."""
_TRIES, _STEPS = 3, 100
"""Fits, each of which mends the last one's support, and steps of conjugate gradients in each."""


def most_nonzeros(problem: Problem) -> int:
    """In units."""
    m, n = problem.A.shape
    units = problem.structure.units(n)
    if m >= n:
        return units
    sizes = range(1, units + 1)
    return max(bisect.bisect_right(sizes, _SHARE * m, key=lambda k: k * n / units), 1)


def is_nearly_sparse(problem: Problem, x: Array) -> Array:
    """Whether x is worth a fit: it lies on few enough columns, and leaves little of y."""
    kept = jnp.where(problem.structure.select(x, most_nonzeros(problem)), x, 0)
    return energy(x - kept) + energy(problem.residual(x)) <= _TAIL * energy(x)


def exact_fit(scaled: Scaled, x: Array) -> tuple[Array, Array]:
    """Whether a sparse x near this one fits y to rounding, and that x."""
    problem, structure, A = scaled.fitting, scaled.fitting.structure, scaled.A
    most, rounding = most_nonzeros(problem), epsilon(x.dtype)
    width = min(problem.width(most), problem.A.shape[0])

    def above(z: Array, level: Array | float) -> Array:
        return structure.spread(structure.pool(abs2(structure.project(z))) > level)

    def least_squares(columns: Columns) -> Fit:
        equations = NormalEquations.of(columns, x.dtype, A.scale)
        return equations.fit(problem.y, columns.gather(x * A.scale), limit=jnp.int32(_STEPS))

    def attempt(old: tuple[Array, Array, Array], _: None) -> tuple[Any, None]:
        def fit() -> tuple[Array, Array, Array]:
            found, r, _ = problem.fit(old[2], width, least_squares)
            found, match = divide(found, A.scale), problem.adjoint(r) * A.scale
            exact = energy(r) <= (EXACT_ROUNDINGS * rounding) ** 2
            # Spare entries of an exact fit are rounding. An inexact one lacks its smallest.
            kept = above(found, (EXACT_ROUNDINGS * rounding) ** 2 * energy(found))
            lacking = above(match, jnp.max(structure.pool(abs2(match))) / 4) & ~exact
            clean = jnp.all(kept == column_mask(found))
            return jnp.where(exact & clean, 2, exact).astype(jnp.int32), found, kept | lacking

        return when(old[0] < 2, fit, old), None

    support = structure.select(x, most) & above(x, _NEGLIGIBLE**2 * jnp.max(abs2(x)))
    (quality, x, support), _ = lax.scan(attempt, (jnp.int32(0), x, support), length=_TRIES)
    rank = min(problem.A.shape) if A.whitening is None else count(A.whitening.noise_gain > 0)
    n = problem.A.shape[1]
    few = (problem.real(count(support)) <= _SHARE * problem.real(rank)) | (rank == n)
    return (quality > 0) & few, jnp.where(support, x, 0)
