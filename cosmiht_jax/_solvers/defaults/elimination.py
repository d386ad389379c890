"""Backward elimination to k columns, and then of those with large coefficients and little use."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..._core.problem import Problem
from ..._core.structure import Groups, NonNegative
from ..._linalg.least_squares import Columns, solve_normal_equations
from ..._linalg.subsets import Subset, Table, unit_columns
from ..._support.control import while_loop
from ..._support.indexing import take, take_or_zero
from ..._support.numerics import abs2, divide, sums
from ..normalised import NormalisedProblem
from .evidence import significance

LARGE = 3.0
"""For unit columns and a unit y. Larger entries must cancel, which ordinary fits hardly need."""
MOST_COLUMNS = 256
"""Each column that goes costs a factorisation, so more than these are left as they are."""


def longest_list(problem: Problem) -> int:
    """The most units that elimination starts from."""
    listed = min(2 * problem.k + 2, problem.structure.units(problem.A.shape[1]))
    return listed if problem.width(listed) <= MOST_COLUMNS else problem.k


def with_spares(problem: Problem) -> Array:
    """About 2k. Nearly as many columns as rows would fit any y, and leave nothing to choose by."""
    n, k = problem.A.shape[1], jnp.asarray(problem.budget, jnp.int32)
    rows = jnp.int32(problem.rows * (problem.structure.units(n) / n))
    return jnp.clip((rows + k) // 2, k, jnp.minimum(2 * k + 2, longest_list(problem)))


def on_faint_columns(problem: NormalisedProblem, x: Array, scale: Array, weak: Any = True) -> Array:
    """Which `weak` entries, on columns that A hardly sees, dwarf the rest in the caller's units.

    `scale` has their reciprocal column norms. The features of a tall table have units of their own.
    """
    (m, n), sizes = problem.A.shape, jnp.max(jnp.abs(jnp.atleast_2d(x)), axis=0) * scale
    if m > n:
        return jnp.zeros(sizes.shape, bool)
    faint = weak & (scale > 10 * jnp.min(jnp.where(problem.scale > 0, problem.scale, jnp.inf)))
    return faint & (sizes > jnp.max(jnp.where(faint, 0, sizes)))


def without_unstable_entries(problem: NormalisedProblem, z: Array) -> Array:
    """Return z's k strongest entries, less those that least squares moves by more than their size.

    It stands in for elimination on an image. Without it, the camera with k=2,400 in
    `benchmarks/recovery.py` loses 2 dB.
    """

    def check(_: Array, z: Array) -> Array:
        columns = problem.strongest(z, problem.budget, problem.k)
        scale, old = columns.gather(problem.scale), columns.gather(z)
        fit = solve_normal_equations(columns, scale, None, problem.y, old * scale, most=100)
        moved = jnp.abs(divide(fit.coefficients, scale) - old)
        return columns.scatter(jnp.where(moved > jnp.abs(old), 0, old))

    return lax.fori_loop(0, 4, check, z)  # later rounds drop few


def eliminate(problem: NormalisedProblem, columns: Columns) -> Array:
    """Return the fit on those of the caller's `columns` that are left."""
    structure, n, width = problem.structure, problem.A.shape[1], len(columns.indices)
    indices, places = jnp.where(columns.used, columns.indices, n), jnp.arange(width)
    table = Table.of(problem.prepared, problem.scale, problem.y, indices)
    block, scale = unit_columns(table, places), take_or_zero(problem.scale, indices)

    def by_unit(values: Array) -> Array:
        """Give each column the total of its group."""
        if not isinstance(structure, Groups):
            return values
        totals = structure.pool(table.scatter(values[None], places, problem.scale))
        return take(structure.broadcast_to_columns(totals), indices)

    def drop_one(old: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        used = old[1]
        fit = Subset.of(table, block * used[:, None])
        misfit, size, units = sums(abs2(fit.residual), used, divide(used, by_unit(1.0 * used)))
        chance = (misfit + table.rest) / jnp.maximum(problem.rows - size, 1)
        merit = divide(fit.losses, chance * (1 + significance(problem) / len(table.y)), jnp.inf)
        # A column that stands far above the noise may have a coefficient as far above the usual.
        large = jnp.sum(abs2(fit.coefficients), axis=0) > (LARGE * jnp.maximum(merit, 1)) ** 2
        large |= on_faint_columns(problem, fit.coefficients, scale, used & (merit < 1))
        # Of two that cancel, the fainter goes, or else the one that explains less.
        surplus = units > problem.budget + 0.5
        cost = jnp.where(
            surplus, by_unit(fit.losses), jnp.where(large, fit.losses / scale, jnp.inf)
        )
        if isinstance(structure, NonNegative):
            cost = jnp.where(fit.coefficients[0] < 0, fit.coefficients[0], cost)
        cost = jnp.where(used, cost, jnp.inf)
        dropped = (places == jnp.argmin(cost)) & (cost < jnp.inf)
        dropped = jnp.where(surplus, by_unit(1.0 * dropped) > 0, dropped)
        return jnp.any(dropped), used & ~dropped, fit.coefficients * used

    first = jnp.bool_(True), columns.used, jnp.zeros((len(table.y), width), table.y.dtype)
    coefficients = while_loop(lambda now: now[0], drop_one, first)[2]
    return table.scatter(coefficients, places, problem.zeros())
