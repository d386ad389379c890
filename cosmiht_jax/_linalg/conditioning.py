"""The work on A alone that the staged solvers share: unit columns and orthonormal rows."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._support.control import when
from .._support.numerics import abs2, divide, epsilon, matmul, real_dtype, sqrt
from ..operators._algebra import Product
from ..operators._base import Operator
from ..operators._diagonal import Diagonal
from ..operators._stored import Dense
from .scaling import column_norms, stored_if_small

_TWIN, _SURE_TWIN = 0.7, 0.9
"""From the first cosine, a column's two neighbours can stand in for it. In a few rows chance
reaches that too, and then a higher one is asked, up to the second."""
_REDUNDANT, _CLOSE = 5, 0.85
"""With up to so many columns a row, as in a dictionary for coding, only such twins mislead."""
_STRAYS = 0.1
"""So small a share of twins, none of them sure, is chance."""
_SAMPLE = 128
"""Columns that are compared with all the others."""
_OVERLAP = 1e-3
"""A row with less of its squared length outside the others is rounding."""


class Whitening(NamedTuple):
    """With unit columns, `left @ A = rows`, which are orthonormal or zero.

    White noise in y has variance `noise_gain` times its own in each entry of `left @ y`.
    """

    left: Array
    rows: Array
    noise_gain: Array
    even: Array
    """Whether all columns keep about the same length, as those of a sensing matrix do."""
    twins: Array
    """The share of the columns that are nearly equal to another."""
    crowded: Array
    """Whether so many are, and so nearly, that greedy searches go astray."""
    distinct: Array
    """Whether none is, but for the few loose pairs that chance makes where few rows are strong."""


class Conditioning(NamedTuple):
    A: Operator
    scale: Array
    """The reciprocal column norms; 0 for a zero column, NaN for one that is not finite."""
    rounded: Array | None
    """A with unit columns in single precision, where such a copy pays."""
    whitening: Whitening | None = None
    gram: Array | None = None
    """AᴴA for unit columns, where a large batch shares it."""

    def unit(self) -> Operator:
        """A with unit columns. Scaling the vectors saves a copy of the matrix."""
        return Product(self.A, Diagonal(self.scale))

    def for_search(self) -> Operator:
        return self.unit() if self.rounded is None else Dense(self.rounded)

    def with_copies(self) -> "Conditioning":
        """With a stored matrix also kept transposed, and with unit columns."""
        if not isinstance(self.A, Dense) or self.A.transposed is not None:
            return self
        matrix = self.A.matrix
        # The barrier keeps the compiler from redoing either inside a loop.
        transposed, rounded = lax.optimization_barrier((matrix.T, _rounded(matrix, self.scale)))
        return self._replace(A=Dense(matrix, transposed), rounded=rounded)

    def with_whitening(self) -> "Conditioning":
        if not isinstance(self.A, Dense) or self.whitening is not None:
            return self
        return self._replace(whitening=_whiten(self.A.matrix, self.scale))

    def with_gram(self) -> "Conditioning":
        if not isinstance(self.A, Dense):
            return self
        unit = lax.optimization_barrier(lax.stop_gradient(self.A.matrix * self.scale))
        return self._replace(gram=matmul(unit.conj().T, unit))


def single(dtype: Any) -> Any:
    return jnp.complex64 if jnp.issubdtype(dtype, jnp.complexfloating) else jnp.float32


def condition(A: Operator, dtype: Any) -> Conditioning:
    # If the caller's `jit` closes over A, the compiler would spend seconds on folding this work.
    A = stored_if_small(lax.optimization_barrier(A), dtype)
    norms = column_norms(A, dtype)
    scale = jnp.where(jnp.isfinite(norms), divide(1, norms), jnp.nan)
    if not isinstance(A, Dense) or real_dtype(dtype) == jnp.float32:
        return Conditioning(A, scale, None)
    # A search needs few digits, and half the bytes make its products twice as fast.
    return Conditioning(A, scale, _rounded(A.matrix, scale))


def _rounded(matrix: Array, scale: Array) -> Array:
    return (matrix * scale).astype(single(matrix.dtype))


@jax.jit  # traced once for all the stages that need it
def _whiten(matrix: Array, scale: Array) -> Whitening:
    """An SVD by way of the smaller Gram matrix, which is faster and leaves a sharded A in place."""
    unit = lax.stop_gradient(matrix * scale)
    if len(unit) > unit.shape[1]:
        basis, square = jnp.linalg.qr(unit)
        found = _whiten(square, jnp.ones_like(scale))
        return found._replace(left=matmul(found.left, basis.conj().T))
    left = jnp.linalg.eigh(matmul(unit, unit.conj().T), symmetrize_input=False)[1].conj().T
    rows = matmul(left, unit)
    twins = _twins(rows[:-1])  # without the strongest row, which is often a common offset
    values = _lengths(rows, 1)
    # What is left of a dependent row is rounding, and must not be blown up.
    rounding = 30 * epsilon(unit.dtype) * matmul(jnp.abs(left), _lengths(unit, 1))
    gain = jnp.where(values > rounding, divide(1, values), 0)
    rows = rows * gain[:, None]

    # The Gram matrix squares the condition number, so the weakest rows may still overlap.
    overlap = matmul(rows, rows.conj().T)

    def separate() -> tuple[Array, Array]:
        squares, vectors = jnp.linalg.eigh(overlap, symmetrize_input=False)
        roots = jnp.where(squares > _OVERLAP, sqrt(squares), 0)
        orthonormal = matmul((vectors * divide(1, roots)).conj().T, rows)
        U, singular, Vh = jnp.linalg.svd(values[:, None] * vectors * roots)
        kept = (singular > 10 * epsilon(unit.dtype) * singular[0])[:, None]
        turned = matmul(U.conj().T, left) * divide(1, singular)[:, None]
        return jnp.where(kept, turned, 0), jnp.where(kept, matmul(Vh, orthonormal), 0)

    overlaps = jnp.max(jnp.sum(abs2(overlap), axis=1)) > 1.01
    left, rows = when(overlaps, separate, (left * gain[:, None], rows))
    leverage = jnp.sum(abs2(rows), axis=0)
    even = jnp.std(leverage) < 0.25 * jnp.mean(leverage)
    return Whitening(left, rows, jnp.sum(abs2(left), axis=1), even, *twins)


def _lengths(matrix: Array, axis: int) -> Array:
    """Of unit columns, or of mixtures of their rows, whose squares cannot overflow."""
    return jnp.sqrt(jnp.sum(abs2(matrix), axis=axis))


def _twins(matrix: Array) -> tuple[Array, Array, Array]:
    n = matrix.shape[1]
    if not matrix.size:
        return jnp.zeros((), real_dtype(matrix.dtype)), jnp.bool_(False), jnp.bool_(True)
    unit = matrix * divide(1, _lengths(matrix, 0))
    sample = np.arange(0, n, -(-n // _SAMPLE) | 1)
    cosines = abs2(matmul(unit[:, sample].conj().T, unit))
    cosines = jnp.where(sample[:, None] == jnp.arange(n), 0, cosines)
    chance = 1 - math.exp(-(2 * math.log(len(sample) * n) + 6) / len(matrix))
    least = min(max(chance, _TWIN**2), _SURE_TWIN**2)
    nearest = jnp.max(cosines, axis=1)
    close = least if n > _REDUNDANT * len(matrix) else max(least, _CLOSE**2)
    share = jnp.mean(nearest > least, dtype=cosines.dtype)
    distinct = (share < _STRAYS) & (jnp.max(nearest) <= _SURE_TWIN**2)
    return share, jnp.mean(nearest > close) > 0.5, distinct


@partial(jax.jit, static_argnums=1)
def condition_fully(operator: Operator, dtype: Any) -> Conditioning:
    return condition(operator, dtype).with_copies().with_whitening()
