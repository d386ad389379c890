"""Least squares on a search's support, by whichever method is cheapest there."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._core.problem import Problem
from ..._linalg.columns import Columns, Fit, NormalEquations
from ..._linalg.conditioning import Conditioning
from ..._support.batching import Pieces, in_pieces
from ..._support.control import when
from ..._support.numerics import abs2, divide, energy, epsilon, matmul
from ...operators._stored import Dense

_QUICK_STEPS = 40
"""Steps of conjugate gradients, for each 32 bits, after which a factorisation is cheaper."""
_LARGE_BLOCK, _ROUGH_STEPS = 2**17, 8
"""From so many entries a single-precision factor halves the time, and needs so many steps."""
_LONGEST_STEP, _DISTINCT = 20, 0.8
"""Signs of a high condition number: a step this long, or two columns with this squared cosine."""
_CACHE_BYTES = 2**21
"""About what the second-level caches of a small CPU hold."""


def fit(
    problem: Problem, A: Conditioning, support: Array, z: Array, trusted: Array, factor: bool
) -> tuple[Array, Array, Array]:
    """x, its residual, and whether the solve settled. It starts from z, in unit columns.

    Without `trusted`, A_S is taken to be badly conditioned. Without `factor`, a solve that lags
    is left unsettled, which saves compiling the factorisation.
    """
    solve = partial(problem.fit, support, problem.width())
    if A.gram is None:
        return solve(partial(_on_columns, problem.y, A.scale, z, trusted, factor))
    found = solve(partial(_on_gram, problem.y, A.scale, z, trusted, A.gram))
    factored = partial(solve, partial(_factored, problem.y, A.scale))
    pieces = pieces_for_fits(problem, A._replace(gram=None))
    return in_pieces(~found[2], factored, found, matrix=problem.A, pieces=pieces)


def pieces_for_fits(problem: Problem, A: Conditioning) -> Pieces:
    """As many signals as can have their own A_S, or K×K Gram matrix, in the cache."""
    if A.gram is not None:
        return Pieces(128)
    if not isinstance(problem.A, Dense):
        return Pieces(16)
    block = problem.A.shape[0] * problem.width() * problem.y.dtype.itemsize
    return Pieces(min(max(_CACHE_BYTES // block, 1), 64), 128)


def _factored(y: Array, scale: Array, columns: Columns) -> Fit:
    return NormalEquations.of(columns, y.dtype, scale).fit(y)


def _on_columns(
    y: Array, scale: Array, z: Array, trusted: Array, factor: bool, columns: Columns
) -> Fit:
    """Tuned momentum on the k columns; a factorisation if that lags."""
    plain = NormalEquations(columns, columns.gather(scale), None)
    start = columns.gather(z * scale)
    if columns.block is None:
        return plain.fit(y, start)

    factored = partial(_factored, y, scale, columns)
    if scale.dtype != jnp.float64:
        found = plain.fit(y, start, limit=jnp.where(trusted, _QUICK_STEPS, 0))
    elif columns.block.size > _LARGE_BLOCK:
        found = NormalEquations.of(columns, jnp.float32, scale).fit(
            y, limit=jnp.int32(_ROUGH_STEPS)
        )
    else:  # three times the steps cost more than the factorisation
        return factored()
    return when(~found.settled, factored, found) if factor else found


class _Descent(NamedTuple):
    steps: Array
    c: Array
    gradient: Array
    direction: Array
    slope: Array
    safe: Array


def _on_gram(
    y: Array, scale: Array, z: Array, trusted: Array, gram: Array, columns: Columns
) -> Fit:
    """Conjugate gradients on K×K entries of a batch's shared Gram matrix, with no copy of A_S.

    The Gram matrix squares the condition number, so the solve gives up at any sign of a high one.
    """
    columns = dataclasses.replace(columns, block=None)
    indices, used, scale = columns.indices, columns.used, columns.gather(scale)
    gram = gram.at[indices[:, None], indices].get(mode="clip", wrap_negative_indices=False)
    gram = jnp.where(used & used[:, None], gram, 0)
    target, start = columns.adjoint(y) * scale, columns.gather(z)
    enough = epsilon(y.dtype) ** 2 * energy(target)
    limit = _QUICK_STEPS * scale.dtype.itemsize // 4

    def step(old: _Descent) -> _Descent:
        image = matmul(gram, old.direction)
        curvature = jnp.sum(old.direction.conj() * image).real
        length = divide(old.slope, curvature)
        gradient = old.gradient - length * image
        slope = energy(gradient)
        direction = gradient + divide(slope, old.slope) * old.direction
        # The step length is at most the reciprocal of the smallest eigenvalue.
        safe = (length > 0) & (length < _LONGEST_STEP)
        return _Descent(
            old.steps + 1, old.c + length * old.direction, gradient, direction, slope, safe
        )

    # Two columns can be so alike that the gradient along their difference is lost in rounding.
    distinct = jnp.max(jnp.where(jnp.eye(len(used), dtype=bool), 0, abs2(gram))) < _DISTINCT
    gradient = target - matmul(gram, start)
    first = _Descent(jnp.int32(0), start, gradient, gradient, energy(gradient), trusted & distinct)
    last = lax.while_loop(lambda s: s.safe & (s.slope > enough) & (s.steps < limit), step, first)
    c = last.c * scale
    return Fit(c, y - columns.forward(c), last.safe & (last.slope <= enough))
