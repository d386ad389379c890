"""Least squares on a candidate's support, by whichever method is cheapest there."""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
from jax import Array

from ..._linalg.columns import Columns, Fit, NormalEquations
from ..._linalg.krylov import conjugate_gradients
from ..._support.batching import Pieces, in_pieces
from ..._support.control import when
from ..._support.numerics import abs2, divide, energy, epsilon, matmul
from .units import Scaled

_QUICK_STEPS = 40
"""Steps of conjugate gradients, for each 32 bits, after which a factorisation is cheaper."""


def rounding_in_a_fit(like: Array) -> float:
    """Against ‖y‖. A sum of K terms leaves several roundings."""
    return 20 * epsilon(like.dtype)


def is_exact(misfit: Array) -> Array:
    return misfit <= rounding_in_a_fit(misfit) ** 2


def fit(scaled: Scaled, support: Array, z: Array, easy: Array) -> tuple[Array, Array, Array]:
    """x, its residual, and whether the solve converged. It starts from z.

    Unless it is `easy`, A_S is taken to be badly conditioned.
    """
    problem, A = scaled.fitting, scaled.A
    solve = partial(problem.fit, support, problem.width())
    if A.gram is None:
        found = solve(partial(_on_columns, problem.y, A.scale, z, easy))
    else:
        found = solve(partial(_on_gram, problem.y, A.scale, z, easy, A.gram))
        factored = partial(solve, partial(_factored, problem.y, A.scale))
        pieces = pieces_for_fits(replace(scaled, A=A._replace(gram=None)))
        found = in_pieces(~found[2], factored, found, matrix=problem.A, pieces=pieces)
    return divide(found[0], A.scale), *found[1:]


def pieces_for_fits(scaled: Scaled) -> Pieces:
    """As many signals as can have their own A_S, or K×K Gram matrix, in 2 MiB of cache."""
    if scaled.matrix is None or scaled.A.gram is not None:
        return Pieces(16 if scaled.matrix is None else 128)
    block = len(scaled.matrix) * scaled.unit.width() * scaled.unit.y.dtype.itemsize
    return Pieces(min(max(2**21 // block, 1), 64), 128)


def _factored(y: Array, scale: Array, columns: Columns) -> Fit:
    return NormalEquations.of(columns, y.dtype, scale).fit(y)


def _on_columns(y: Array, scale: Array, z: Array, easy: Array, columns: Columns) -> Fit:
    """Tuned momentum on the k columns; a factorisation if that lags."""
    plain = NormalEquations(columns, columns.gather(scale), None)
    start = columns.gather(z * scale)
    if columns.block is None:
        return plain.fit(y, start)

    factored = partial(_factored, y, scale, columns)
    if scale.dtype != jnp.float64:
        found = plain.fit(y, start, limit=jnp.where(easy, _QUICK_STEPS, 0))
    elif columns.block.size > 2**17:  # a single-precision factor then halves the time
        found = NormalEquations.of(columns, jnp.float32, scale).fit(y, limit=jnp.int32(8))
    else:  # three times the steps cost more than the factorisation
        return factored()
    return when(~found.settled, factored, found)


def _on_gram(y: Array, scale: Array, z: Array, easy: Array, gram: Array, columns: Columns) -> Fit:
    """Conjugate gradients on K×K entries of a batch's shared Gram matrix, with no copy of A_S.

    The Gram matrix squares the condition number, so the solve gives up at any sign of a high one.
    """
    columns = replace(columns, block=None)
    indices, used, scale = columns.indices, columns.used, columns.gather(scale)
    gram = gram.at[indices[:, None], indices].get(mode="clip", wrap_negative_indices=False)
    apply, start = partial(matmul, jnp.where(used & used[:, None], gram, 0)), columns.gather(z)
    # Two columns can be so alike that the gradient along their difference is lost in rounding.
    pairs = used & used[:, None] & ~jnp.eye(len(used), dtype=bool)
    easy &= jnp.max(jnp.where(pairs, abs2(gram), 0)) < 0.8
    most = jnp.where(easy, _QUICK_STEPS * scale.dtype.itemsize // 4, 0)
    gradient = columns.adjoint(y) * scale - apply(start)
    found = conjugate_gradients(apply, None, start, gradient, most=most, size=energy(y))
    c = found.x * scale
    return Fit(c, y - columns.forward(c), found.settled & (found.longest < 20))
