"""A cascade within `Bounds`. It solves a relaxed problem, and that answer is made feasible.

The relaxed problem keeps the sign, and has the sum as one more measurement (Heinz and Chang).
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.loop import Loop, Solution
from ..._core.solver import Solver
from ..._linalg.prepared import Prepared, with_norms
from ..._linalg.scaling import fits_in_memory
from ..._linalg.subsets import Subset, Table
from ..._linalg.threshold import first_largest, positions
from ..._support.batching import run_if
from ..._support.control import while_loop
from ..._support.numerics import divide, norm, sqrt
from ..._support.pytrees import select
from ...operators._reduced import has_own_view
from ...operators._stacks import vstack
from ...operators._stored import Dense
from ..convex import Lasso
from .best import rounding_in_a_fit
from .elimination import MOST_COLUMNS

_PATIENCE = 24
"""Swaps that fail in a row. Their ranking leaves out the refit, so the first is seldom the best."""


def solve_within_bounds(solver: Solver, problem: Any, x0: Array | None, loop: Loop) -> Solution:
    def run() -> Solution:
        own, relaxed = replace(loop, active=jnp.bool_(True)), _relaxed(problem)
        found = solver.solve_signal(relaxed, x0, own)
        if not problem.has_k:
            return _made_feasible(problem, found, own)
        support = lax.stop_gradient(problem.feasible_support(found.x))
        if problem.k <= MOST_COLUMNS:
            support = _swapped(_shrunk(*lax.stop_gradient((problem, found.x))), support)
        return found._replace(x=problem.least_squares(support))

    (m, n), k = problem.A.shape, problem.k * problem.has_k
    workspace = m * n if has_own_view(problem.A) or m > n else k * n
    return run_if(loop.active, run, matrix=problem.A.common, workspace=workspace)


def _relaxed(problem: Any) -> Any:
    bounds, dtype = problem.structure, problem.y.dtype
    relaxed = replace(
        problem, structure=bounds.relaxed(), A=with_norms(problem.A, dtype, problem.key)
    )
    if bounds.total is None:
        return relaxed
    # As long as a typical column. A heavier row would make all the columns nearly collinear.
    A, scale = relaxed.A.quickest, relaxed.A.work.scale
    logs = jnp.log(jnp.where(scale > 0, scale, 1))
    weight = jnp.exp(-divide(jnp.sum(logs), jnp.sum(scale > 0, dtype=dtype)))
    row = weight * jnp.less(*bounds.limits(scale))[None]
    A = Dense(jnp.concatenate([A.matrix, row])) if isinstance(A, Dense) else vstack([A, row])
    y = jnp.append(problem.y, weight * problem.real(bounds.total))
    measured = None if problem.measured is None else problem.measured + 1
    return replace(relaxed, A=with_norms(A, dtype, problem.key), y=y, measured=measured)


def _shrunk(problem: Any, x: Array) -> Any:
    """Return the problem on which to compare supports, given the relaxed answer.

    Where a tall table needs all its columns, k of them only stand in for the rest, and a search
    exploits chance correlations among the rows. So the distance to the full fit is measured with
    the covariance shrunk to its diagonal (Ledoit and Wolf).
    """
    (m, n), A = problem.A.shape, with_norms(problem.A, problem.y.dtype, problem.key)
    if 5 * m < 6 * n + 10 or not fits_in_memory(A):
        return problem
    matrix, scale, size = A.to_matrix(x.dtype), A.work.scale, norm(problem.y)
    table = Table(Dense(matrix), scale, divide(problem.y, size)[None], None)
    full, spare = Subset.of(table, (matrix * scale).T), jnp.maximum(problem.rows - n, 1)
    noise, misfit = full.misfit(table) / spare, divide(norm(problem.residual(x)), size) ** 2
    share = jnp.maximum(1 - divide(3 * noise * problem.rows, misfit, 1), 0)
    # What each column has outside the span of the others, on new rows.
    own = jnp.minimum(problem.rows / spare / jnp.sum(full.inverse**2, axis=1), 1)
    root = sqrt(1.5 * share * own)
    A = Dense(jnp.concatenate([matrix, jnp.diag(divide(root, scale))]))
    return replace(problem, A=A, y=jnp.append(problem.y, root * full.coefficients[0] * size))


class _Swaps(NamedTuple):
    x: Array
    residual_norm: Array
    next: Array
    """The support to fit."""
    tried: Array
    """For each slot and column, since x last changed."""
    failures: Array
    steps: Array


def _swapped(problem: Any, support: Array) -> Array:
    """Return the support after exchanges, each of which is judged by its constrained fit."""
    relaxed: Prepared = _relaxed(problem).A
    bounds, k, n, scale = problem.structure, problem.k, len(support), relaxed.work.scale
    limits, size = bounds.limits(scale), norm(problem.y)

    def step(old: _Swaps) -> _Swaps:
        x = problem.least_squares(old.next)
        left = jnp.where(bounds.reaches_total(old.next, x), norm(problem.residual(x)), jnp.inf)
        better = (old.steps == 0) | (left < (1 - 1e-5) * old.residual_norm)
        x, left = select(better, (x, left), (old.x, old.residual_norm))
        slots, used = positions(divide(jnp.abs(x), jnp.max(jnp.abs(x))), k)

        # For unit columns, the fall in misfit if one entry goes and another takes its best value.
        slope, unit = -problem.gradient(x), size + left
        slope = divide((slope - bounds.multiplier(x, slope, bounds.is_free(x))) * scale, unit)
        values, A = divide(divide(x, unit), scale)[slots, None], relaxed.unit
        cosines = jax.vmap(lambda j: A.rmatvec(A.matvec(jnp.zeros_like(x).at[j].set(1))))(slots)
        pull = slope + values * cosines
        new = jnp.clip(pull, *(divide(bound / unit, scale) for bound in limits))
        gains = new * (2 * pull - new) - values * (values + 2 * slope[slots, None])

        tried = old.tried & ~better
        is_open = jnp.arange(k) <= jnp.minimum(jnp.sum(used), problem.budget - 1)
        is_open = is_open[:, None] & (x == 0) & (new != 0) & ~tried
        move, gain = first_largest(jnp.where(is_open, gains, -jnp.inf).ravel())
        slot, column = move // n, move % n
        support = ((x != 0) & (jnp.arange(n) != slots[slot])).at[column].set(True)
        ends = ~(gain > -jnp.inf) | (left <= rounding_in_a_fit(x) * size)
        failures = jnp.where(ends, _PATIENCE, jnp.where(better, 0, old.failures + 1))
        return _Swaps(x, left, support, tried.at[slot, column].set(True), failures, old.steps + 1)

    def goes_on(now: _Swaps) -> Array:
        return (now.failures < _PATIENCE) & (now.steps < _PATIENCE * (k + 1))

    zero = jnp.int32(0)
    first = _Swaps(problem.zeros(), size, support, jnp.zeros((k, n), bool), zero, zero)
    return while_loop(goes_on, step, first).x != 0


def _made_feasible(problem: Any, found: Solution, loop: Loop) -> Solution:
    """Project the mean. If that moves its fit by more than noise would, descend on the misfit."""
    x = problem.within_bounds(found.x)
    moved, left = norm(problem.forward(x - found.x)), norm(problem.residual(found.x))
    needed = moved > left / 2 + 2 * rounding_in_a_fit(x) * norm(problem.y)
    loop = Loop(loop.rtol, loop.atol, needed, loop.max_iterations)
    descended = Lasso(0.0).solve_signal(problem, x, loop)
    status = jnp.where(needed, descended.status, found.status)
    return found._replace(x=jnp.where(needed, descended.x, x), status=status)
