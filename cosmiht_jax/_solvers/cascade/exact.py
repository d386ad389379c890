"""Least squares on a support, and from a nearly sparse mean to the x that fits y exactly."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..._core.problem import Problem, column_mask
from ..._linalg.columns import Columns, Fit, NormalEquations
from ..._linalg.threshold import count
from ..._support.control import when
from ..._support.numerics import abs2, divide, energy, epsilon
from ...operators._stored import Dense
from .normalised import NormalisedProblem

_SHARE = 0.75
"""Of the independent rows. No method finds more nonzeros, and as many as rows would fit any y."""
_TAIL = 1e-6
"""The share of x's energy that may be left over. Pictures and noisy data leave more."""
_PLAIN_STEPS = 60
"""On a hundred random columns, conjugate gradients need about 40 steps for single precision."""


def rounding_in_a_fit(like: Array) -> float:
    """Against ‖y‖. A sum of K terms leaves several roundings."""
    return 20 * epsilon(like.dtype)


def is_exact(misfit: Array) -> Array:
    return misfit <= rounding_in_a_fit(misfit) ** 2


def fit_size(problem: NormalisedProblem, width: int) -> int:
    """Return the workspace of a fit, which copies its columns of a stored matrix."""
    is_stored = isinstance(problem.operator.common, Dense)
    return max(problem.A.shape) + width * problem.A.shape[0] * is_stored


def least_squares(
    problem: NormalisedProblem, z: Array, factored: bool
) -> tuple[Array, Array, Array]:
    """Return the fit on z's k largest units, its residual, and whether the solve converged.

    Unless it is `factored`, conjugate gradients start from z, and expect nearly orthogonal columns.
    """
    z = problem.strongest(z)

    def method(columns: Columns) -> Fit:
        start = columns.gather(z * problem.scale)
        if columns.block is None:
            return NormalEquations.of(columns, z.dtype, problem.scale).fit(problem.y, start)
        if factored:
            return NormalEquations.of(columns, z.dtype, problem.scale).fit(problem.y)
        if problem.scale.dtype == jnp.float64:  # a rough factor saves most of the many steps
            return NormalEquations.of(columns, jnp.float32, problem.scale).fit(problem.y, limit=8)
        equations = NormalEquations(columns, columns.gather(problem.scale), None)
        return equations.fit(problem.y, start, limit=_PLAIN_STEPS)

    x, r, converged = problem.unscaled.fit(column_mask(z), problem.width(), method)
    return divide(x, problem.scale), r, converged


def _most_units(problem: Problem) -> int:
    m, n = problem.A.shape
    units = problem.structure.units(n)
    return units if m > n else max(int(_SHARE * m * units / n), 1)


def most_columns(problem: Problem) -> int:
    return min(problem.width(_most_units(problem)), problem.A.shape[0])


def sparse_part(problem: NormalisedProblem, x: Array, misfit: Array) -> tuple[Array, Array]:
    """x on few enough columns for a fit, and whether that leaves so little as to be worth one."""
    most = _most_units(problem)
    kept = problem.strongest(x, most, most)
    return kept, energy(x - kept) + misfit <= _TAIL * energy(x)


def exact_fit(problem: NormalisedProblem, x: Array) -> tuple[Array, Array, Array]:
    """Whether an x near a `sparse_part` fits y exactly, whether no sparser one can, and that x."""
    structure, info = problem.structure, problem.matrix_info

    def above(z: Array, level: Array | float) -> Array:
        return structure.spread(structure.pool(abs2(structure.project(z))) > level)

    def from_the_mean(columns: Columns) -> Fit:
        equations = NormalEquations.of(columns, x.dtype, problem.scale)
        return equations.fit(problem.y, columns.gather(x * problem.scale), limit=100)

    def attempt(old: tuple[Array, Array, Array], _: None) -> tuple[Any, None]:
        def fit() -> tuple[Array, Array, Array]:
            found, r, _ = problem.unscaled.fit(old[2], most_columns(problem), from_the_mean)
            found = divide(found, problem.scale)
            match, exact = problem.adjoint(r), is_exact(energy(r))
            # Spare entries of an exact fit are rounding. An inexact one lacks its smallest.
            kept = above(found, rounding_in_a_fit(x) ** 2 * energy(found))
            lacking = above(match, jnp.max(structure.pool(abs2(match))) / 4) & ~exact
            clean = jnp.all(kept == column_mask(found))
            return jnp.where(exact & clean, 2, exact).astype(jnp.int32), found, kept | lacking

        return when(old[0] < 2, fit, old), None

    # Each of three fits mends the last one's support.
    support = above(x, _TAIL / 100 * jnp.max(abs2(x)))
    (quality, x, support), _ = lax.scan(attempt, (jnp.int32(0), x, support), length=3)
    n, whitening = problem.A.shape[1], info.whitening
    rank = jnp.minimum(problem.rows, n) if whitening is None else count(whitening.noise_gain > 0)
    share = problem.real(count(support)) / problem.real(rank)
    injective = (rank == n) & (problem.rows > n)
    # On nearly equal columns, many of them can stand in for a few others to within rounding.
    unique = info.incoherent | injective | (share <= _SHARE / 3)
    return (quality > 0) & ((share <= _SHARE) | injective), unique, jnp.where(support, x, 0)
