"""Trim: k is a ceiling, so leave out a column that buys a trifle with a huge coefficient."""

import jax.numpy as jnp
from jax import Array

from ..._core.problem import Problem, column_mask
from ..._core.structure import NonNegative
from ..._linalg.table import Regression, Table, eliminate, least
from ..._linalg.threshold import count, positions
from ..._support.indexing import put, take
from ..._support.numerics import abs2, divide, times
from ...operators._stored import Dense
from ..significance import faint_and_huge, significance

HUGE = 3.0
"""For unit columns and a unit y. Larger entries must cancel, which ordinary fits hardly need."""
_MOST_COLUMNS = 256
"""Of an operator, whose columns must be written out."""


def is_suspect(problem: Problem, scale: Array, x: Array) -> Array:
    """A quick test, which a well-conditioned fit on columns of similar length passes."""
    faint = faint_and_huge(problem, x, scale, jnp.bool_(True))
    return (jnp.max(jnp.abs(x)) > HUGE) | jnp.any(faint)


def can_trim(problem: Problem) -> bool:
    return isinstance(problem.A, Dense) or problem.width() <= _MOST_COLUMNS


def trim(problem: Problem, scale: Array, x: Array) -> tuple[Array, Array]:
    """The fit on x's support without its wild columns, and its residual."""
    (m, n), channels = problem.A.shape, len(jnp.atleast_2d(x))
    indices, used = positions(column_mask(x), problem.width())
    table = Table.of(problem.A, scale, problem.y, jnp.where(used, indices, n))

    def worst(fit: Regression) -> Array:
        spare = jnp.maximum(m - problem.real(count(fit.used)), 1)
        chance = fit.misfit / spare * (1 + significance(problem) / channels)
        merit = divide(fit.losses, chance, jnp.inf)
        # A column that stands far above the noise may have a coefficient as far above the usual.
        wild = jnp.sum(abs2(fit.coefficients), axis=0) > (HUGE * jnp.maximum(merit, 1)) ** 2
        weak = put(jnp.zeros(n, bool), table.indices, merit < 1)
        faint = faint_and_huge(problem, table.scatter(fit.coefficients, x), scale, weak)
        wild |= take(faint, indices)
        if isinstance(problem.structure, NonNegative):
            wild |= fit.coefficients[0] < 0
        # Of two that cancel, the fainter goes, or else the one that explains less.
        return least(fit.losses / take(scale, indices), wild & fit.used)

    x = table.scatter(eliminate(table, used, worst).coefficients, x)
    return x, problem.residual(times(x, jnp.broadcast_to(scale, x.shape)))
