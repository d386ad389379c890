"""With no k: the lower deviance wins. A mean that is nearly sparse first becomes an exact fit."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..._core.loop import Solution
from ..._core.result import CONVERGED
from ..._core.structure import NonNegative
from ..._linalg.least_squares import Columns, least_squares
from ..._support.batching import run_if
from ..._support.control import repeat_while
from ..._support.numerics import abs2, divide, maxima, sums
from ..._support.pytrees import select
from ..normalised import NormalisedProblem
from .best import EXACT_SHARE, Best, is_exact, most_units, rounding_in_a_fit
from .elimination import on_faint_columns
from .evidence import parts, ridge_deviances, significance

_TAIL = 1e-6
"""The share of a nearly sparse x's energy that may be left over. Images and noise leave more."""
_FITS = 3
"""Each mends the last one's support. More seldom find an exact fit."""


def judge(problem: NormalisedProblem, needed: Array, found: Solution, best: Best) -> Best:
    """Return the better of the two."""
    frozen, converged = lax.stop_gradient(problem), found.status == CONVERGED
    x, (m, n) = divide(lax.stop_gradient(found.x), frozen.scale), problem.A.shape
    powers = frozen.structure.pool(abs2(x))
    tail = powers < _TAIL / 100 * jnp.max(powers)
    misfit, total, small, size = sums(abs2(frozen.residual(x)), powers, powers * tail, ~tail)
    sparse = needed & converged & (misfit + small <= _TAIL * total) & (size <= 1.2 * m)
    width = min(problem.width(most_units(problem)), m)
    fit = partial(
        _exact_fit, frozen, jnp.where(frozen.structure.broadcast_to_columns(tail), 0, x), width
    )
    size, fit = run_if(
        sparse, fit, (frozen.real(jnp.inf), x), workspace=Columns.workspace(frozen.prepared, width)
    )

    model = frozen.model
    rank = jnp.minimum(frozen.rows - model.spare_rows, n)
    injective = (rank == n) & (frozen.rows > n)
    exact = size <= jnp.where(injective, n, EXACT_SHARE * rank)
    # On nearly collinear columns, many of them can stand in for a few others to within rounding.
    unique = frozen.coherence.incoherent | injective | (size <= EXACT_SHARE / 3 * rank)
    # An exact fit is likelier than any other, and the more so the sparser it is.
    score = jnp.where(exact, -1e30 / (1 + size), found.deviance)
    # A model is decisive if it predicts each measurement e times as well as any ridge regression.
    decisive = score + parts(problem) * problem.count <= jnp.min(ridge_deviances(frozen))
    trusted = found.trusted & (frozen.coherence.incoherent | decisive)

    # Large entries on columns that A hardly sees go, if all together they explain only noise.
    level = significance(frozen) * misfit / frozen.count
    faint = on_faint_columns(frozen, x, frozen.scale, jnp.all(jnp.atleast_2d(abs2(x) < level), 0))
    faint &= sums(abs2(frozen.forward(jnp.where(faint, x, 0))))[0] < level
    new = best._replace(
        x=jnp.where(exact, fit * frozen.scale, jnp.where(faint, 0, found.x)),
        score=score,
        noise=jnp.where(exact, 0, found.noise),
        converged=converged,
        verified=jnp.where(sparse, exact & unique, trusted & decisive),
    )
    new = select(needed & (score <= best.score) & jnp.isfinite(total), new, best)
    return new._replace(trusted=best.trusted | (needed & trusted))


def _exact_fit(problem: NormalisedProblem, z: Array, width: int) -> tuple[Array, Array]:
    """Return the nonzeros of an x near z that fits y exactly, or infinity; and that x."""
    structure, rounding = problem.structure, rounding_in_a_fit(z)

    def fit(old: Any) -> Any:
        columns = Columns.of(problem.prepared, old[2], width)
        scale = columns.gather(problem.scale)
        options: Any = {"scale": scale, "start": columns.gather(z) * scale}
        found = least_squares(
            columns, problem.y, nonnegative=isinstance(structure, NonNegative), **options
        )
        x = columns.scatter(divide(found.coefficients, scale))
        powers = structure.pool(abs2(x))
        match = structure.pool(abs2(structure.project(problem.adjoint(found.residual))))
        misfit, total = sums(abs2(found.residual), powers)
        # Spare entries of an exact fit are rounding. An inexact one lacks its smallest.
        kept, exact = powers > rounding**2 * total, is_exact(misfit)
        lacking = (match > maxima(match)[0] / 4) & ~exact
        priority = structure.broadcast_to_columns(jnp.where(lacking, 1, powers * kept))
        spare, size = sums(~kept & (powers > 0), structure.broadcast_to_columns(kept))
        fits = jnp.where(exact & (spare == 0), _FITS, old[0] + 1)
        x = jnp.where(structure.broadcast_to_columns(kept), x, 0)
        return fits, jnp.where(exact, problem.real(size), jnp.inf), priority, x

    priority = structure.broadcast_to_columns(structure.pool(abs2(z)))
    first = jnp.int32(0), problem.real(jnp.inf), priority, z
    _, size, _, x = repeat_while(lambda now: now[0] < _FITS, fit, first, _FITS)
    return size, x
