"""Least squares on a candidate's support, by whichever method is cheapest there."""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
from jax import Array

from ..._linalg.columns import Columns, Fit, NormalEquations
from ..._linalg.krylov import conjugate_gradients
from ..._support.batching import Pieces
from ..._support.numerics import abs2, divide, energy, epsilon, matmul
from .units import Scaled


def rounding_in_a_fit(like: Array) -> float:
    """Against ‖y‖. A sum of K terms leaves several roundings."""
    return 20 * epsilon(like.dtype)


def is_exact(misfit: Array) -> Array:
    return misfit <= rounding_in_a_fit(misfit) ** 2


def fit(scaled: Scaled, support: Array, z: Array, easy: Array) -> tuple[Array, Array, Array]:
    """x, its residual, and whether the solve converged.

    A cascade's first fit tries conjugate gradients from z, in the hope of an `easy` A_S.
    """
    problem, A = scaled.fitting, scaled.A
    # On a hundred random columns they need about 40 steps for each 32 bits.
    most = jnp.where(easy, 25 * A.scale.dtype.itemsize, 10)

    def on_columns(columns: Columns) -> Fit:
        if columns.block is None or not (scaled.thorough or A.scale.dtype == jnp.float64):
            equations = NormalEquations(columns, columns.gather(A.scale), None)
            limit = most if columns.block is not None else None
            return equations.fit(problem.y, columns.gather(z * A.scale), limit=limit)
        if columns.block.size > 2**17 and not scaled.thorough:  # it then halves the time
            return NormalEquations.of(columns, jnp.float32, A.scale).fit(problem.y, limit=8)
        return NormalEquations.of(columns, z.dtype, A.scale).fit(problem.y)

    shared = A.gram is not None and not scaled.thorough
    method = partial(_on_gram, scaled, z, most) if shared else on_columns
    x, r, converged = problem.fit(support, problem.width(), method)
    return divide(x, A.scale), r, converged


def pieces_for_fits(scaled: Scaled) -> Pieces:
    """As many signals as can have their own A_S, or K×K Gram matrix, in 2 MiB of cache."""
    if scaled.matrix is None or (scaled.A.gram is not None and not scaled.thorough):
        return Pieces(16 if scaled.matrix is None else 128)
    block = len(scaled.matrix) * scaled.unit.width() * scaled.unit.y.dtype.itemsize
    return Pieces(min(max(2**21 // block, 1), 64), 128)


def _on_gram(scaled: Scaled, z: Array, most: Array, columns: Columns) -> Fit:
    """On K×K entries of a batch's shared Gram matrix, with no copy of A_S.

    The Gram matrix squares the condition number, so the solve fails at any sign of a high one.
    """
    assert scaled.A.gram is not None
    columns, y, indices = replace(columns, block=None), scaled.unit.y, columns.indices
    gram = scaled.A.gram.at[indices[:, None], indices].get(mode="clip", wrap_negative_indices=False)
    gram = jnp.where(columns.used & columns.used[:, None], gram, 0)
    apply, start, scale = partial(matmul, gram), columns.gather(z), columns.gather(scaled.A.scale)
    gradient = columns.adjoint(y) * scale - apply(start)
    found = conjugate_gradients(apply, None, start, gradient, most=most, size=energy(y))
    # Two columns can be so alike that the gradient along their difference is lost in rounding.
    distinct = jnp.max(jnp.where(jnp.eye(len(gram), dtype=bool), 0, abs2(gram))) < 0.8
    c = found.x * scale
    return Fit(c, y - columns.forward(c), found.settled & distinct & (found.longest < 20))
