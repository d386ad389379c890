"""Condition: the work that depends on A alone."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._support.control import when
from .._support.numerics import abs2, divide, epsilon, matmul, norm, real_dtype
from ..operators._algebra import Diagonal, Product
from ..operators._base import Operator
from ..operators._stored import Dense
from .scaling import column_norms, stored_if_small


class Whitening(NamedTuple):
    """With unit columns, `left @ A = rows`, which are orthonormal or zero.

    White noise in y has variance `noise_gain` times its own in each entry of `left @ y`.
    """

    left: Array
    rows: Array
    noise_gain: Array
    even: Array
    """Whether all columns keep about the same length, as those of a sensing matrix do."""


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

    def with_gram(self) -> "Conditioning":
        if not isinstance(self.A, Dense):
            return self
        unit = lax.optimization_barrier(lax.stop_gradient(self.A.matrix * self.scale))
        return self._replace(gram=matmul(unit.conj().T, unit))


def single(dtype: Any) -> Any:
    return jnp.complex64 if jnp.issubdtype(dtype, jnp.complexfloating) else jnp.float32


def condition(A: Operator, dtype: Any) -> Conditioning:
    A = stored_if_small(A, dtype)
    norms = column_norms(A, dtype)
    scale = jnp.where(jnp.isfinite(norms), divide(1, norms), jnp.nan)
    if not isinstance(A, Dense) or real_dtype(dtype) == jnp.float32:
        return Conditioning(A, scale, None)
    # A search needs few digits, and half the bytes make its products twice as fast.
    return Conditioning(A, scale, _rounded(A.matrix, scale))


def _rounded(matrix: Array, scale: Array) -> Array:
    return (matrix * scale).astype(single(matrix.dtype))


def whiten(matrix: Array, scale: Array) -> Whitening:
    """An SVD by way of the smaller Gram matrix, which is faster and leaves a sharded A in place."""
    unit = lax.stop_gradient(matrix * scale)
    m, n = unit.shape
    if m <= n:
        left = jnp.linalg.eigh(matmul(unit, unit.conj().T))[1].conj().T
    else:
        left = matmul(unit, jnp.linalg.eigh(matmul(unit.conj().T, unit))[1]).conj().T
        left *= divide(1, norm(left, axis=1))[:, None]
    rows = matmul(left, unit)
    values = norm(rows, axis=1)
    # What is left of a dependent row is rounding, and must not be blown up.
    rounding = 30 * epsilon(unit.dtype) * matmul(jnp.abs(left), norm(unit, axis=1))
    gain = jnp.where(values > rounding, divide(1, values), 0)
    left, rows = left * gain[:, None], rows * gain[:, None]

    # The Gram matrix squares the condition number, so the weakest rows may still overlap.
    overlap = matmul(rows, rows.conj().T)

    def separate() -> tuple[Array, Array]:
        values, vectors = jnp.linalg.eigh(overlap)
        roots = jnp.where(values > 1e-3, lax.rsqrt(jnp.maximum(values, 1e-3)), 0)
        mix = matmul(vectors * roots, vectors.conj().T)
        return matmul(mix, left), matmul(mix, rows)

    left, rows = when(jnp.max(jnp.sum(abs2(overlap), axis=1)) > 1.01, separate, (left, rows))
    noise_gain = jnp.sum(abs2(left), axis=1).astype(jnp.float32)
    leverage = jnp.sum(abs2(rows), axis=0)
    even = jnp.std(leverage) < 0.25 * jnp.mean(leverage)
    return Whitening(left, rows.astype(single(rows.dtype)), noise_gain, even)


@partial(jax.jit, static_argnums=1)
def condition_fully(operator: Operator, dtype: Any) -> Conditioning:
    found = condition(lax.stop_gradient(operator), dtype)
    if not isinstance(found.A, Dense):
        return found
    return found.with_copies()._replace(whitening=whiten(found.A.matrix, found.scale))
