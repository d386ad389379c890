"""From a posterior mean that is nearly sparse to the sparse x that fits y exactly."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..._core.problem import Problem, column_mask
from ..._linalg.columns import Columns, Fit, NormalEquations
from ..._linalg.threshold import count
from ..._support.control import when
from ..._support.numerics import abs2, divide, energy
from .fit import is_exact, rounding_in_a_fit
from .units import Scaled

_SHARE = 0.75
"""Of the independent rows. No method finds more nonzeros, and as many as rows would fit any y."""
_TAIL = 1e-6
"""The share of x's energy that may be left over. Pictures and noisy data leave more."""


def _most_units(problem: Problem) -> int:
    m, n = problem.A.shape
    units = problem.structure.units(n)
    return units if m > n else max(int(_SHARE * m * units / n), 1)


def most_columns(problem: Problem) -> int:
    return min(problem.width(_most_units(problem)), problem.A.shape[0])


def sparse_part(scaled: Scaled, x: Array, misfit: Array) -> tuple[Array, Array]:
    """x on few enough columns for a fit, and whether that leaves so little as to be worth one."""
    most = _most_units(scaled.unit)
    kept = scaled.strongest(x, most, most)
    return kept, energy(x - kept) + misfit <= _TAIL * energy(x)


def exact_fit(scaled: Scaled, x: Array) -> tuple[Array, Array, Array]:
    """Whether an x near a `sparse_part` fits y exactly, whether no sparser one can, and that x."""
    problem, structure, A = scaled.fitting, scaled.fitting.structure, scaled.A

    def above(z: Array, level: Array | float) -> Array:
        return structure.spread(structure.pool(abs2(structure.project(z))) > level)

    def least_squares(columns: Columns) -> Fit:
        equations = NormalEquations.of(columns, x.dtype, A.scale)
        return equations.fit(problem.y, columns.gather(x * A.scale), limit=jnp.int32(100))

    def attempt(old: tuple[Array, Array, Array], _: None) -> tuple[Any, None]:
        def fit() -> tuple[Array, Array, Array]:
            found, r, _ = problem.fit(old[2], most_columns(problem), least_squares)
            found, match = divide(found, A.scale), problem.adjoint(r) * A.scale
            exact = is_exact(energy(r))
            # Spare entries of an exact fit are rounding. An inexact one lacks its smallest.
            kept = above(found, rounding_in_a_fit(x) ** 2 * energy(found))
            lacking = above(match, jnp.max(structure.pool(abs2(match))) / 4) & ~exact
            clean = jnp.all(kept == column_mask(found))
            return jnp.where(exact & clean, 2, exact).astype(jnp.int32), found, kept | lacking

        return when(old[0] < 2, fit, old), None

    # Each of three fits mends the last one's support.
    support = above(x, _TAIL / 100 * jnp.max(abs2(x)))
    (quality, x, support), _ = lax.scan(attempt, (jnp.int32(0), x, support), length=3)
    n = problem.A.shape[1]
    rank = (
        jnp.minimum(problem.rows, n) if A.whitening is None else count(A.whitening.noise_gain > 0)
    )
    share, injective = (
        problem.real(count(support)) / problem.real(rank),
        (rank == n) & (problem.rows > n),
    )
    # On nearly equal columns, many of them can stand in for a few others to within rounding.
    unique = scaled.seen.incoherent | injective | (share <= _SHARE / 3)
    return (quality > 0) & ((share <= _SHARE) | injective), unique, jnp.where(support, x, 0)
