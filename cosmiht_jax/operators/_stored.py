"""Stored matrices, and what may stand for one."""

from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.dtypes import canonicalize_dtype

from .._support.checks import as_numbers
from .._support.control import when_cheap
from .._support.indexing import take
from .._support.numerics import abs2, all_finite, divide, matmul, norm, sqrt
from ._base import Operator, is_sparse, working_dtype

_BEYOND_CACHE = 2**21
"""Entries."""


class Dense(Operator):
    """A stored matrix. With its transpose stored too, columns are gathered six times as fast."""

    _leaves = ("matrix", "transposed")

    def __init__(self, matrix: Array, transposed: Array | None = None) -> None:
        self.matrix, self.transposed = matrix, transposed
        self.shape = (matrix.shape[0], matrix.shape[1])

    def matvec(self, x: Array) -> Array:
        if self.matrix.size <= _BEYOND_CACHE:  # a batch then comes out in rows, as it went in
            return matmul(x, self.matrix, transposed=True)
        # Under `vmap` the compiler would swap the factors, and then repack a large A each time.
        return lax.optimization_barrier(matmul(self.matrix, x))

    def rmatvec(self, r: Array) -> Array:
        if self.transposed is not None and self.matrix.size > _BEYOND_CACHE:
            return Dense(self.transposed).matvec(r.conj()).conj()  # which needs no repacking
        # Inside a loop, `matrix.T @ r` would transpose the matrix every time.
        return matmul(r.conj(), self.matrix).conj()

    def to_matrix(self, dtype: Any) -> Array:
        return self.matrix

    def columns(self, indices: Array) -> Array:
        if self.transposed is not None:
            return take(self.transposed, indices)
        # Gathered as rows, since a transpose would be redone in each pass of a loop.
        return jax.vmap(lambda j: take(self.matrix, j, 1))(indices)

    def with_transpose(self) -> "Dense":
        # The barrier keeps the compiler from transposing again inside a loop.
        return Dense(self.matrix, lax.optimization_barrier(self.matrix.T))

    def corner(self, m: int, n: int) -> Array:
        return lax.slice(self.matrix, (0, 0), (min(self.shape[0], m), min(self.shape[1], n)))

    def with_rows(self, rows: Array) -> "Dense":
        return Dense(self.matrix[rows])

    def is_finite(self, dtype: Any) -> Array:
        n = self.shape[1]  # the adjoint would transpose a stack of matrices
        return all_finite(self.matvec(jnp.full(n, 1 / n, dtype)))

    def column_norms(self, dtype: Any) -> Array:
        squares = _column_energies(self.matrix)
        # The careful norm reads the matrix twice more, so it is kept for extreme scales.
        extreme = jnp.any((squares < 1e-25) | (squares > 1e25))
        return when_cheap(extreme, lambda: norm(self.matrix, axis=0), sqrt(squares))


def _column_energies(matrix: Array) -> Array:
    if len(matrix) < 16:
        return jnp.sum(abs2(matrix), axis=0)
    # A CPU would first store all the squares, which can take five times as long.
    rows = len(matrix) // 16
    folded = reduce(jnp.add, (abs2(matrix[i * rows : (i + 1) * rows]) for i in range(16)))
    rest = jnp.sum(abs2(matrix[16 * rows :]), axis=0)
    return matmul(jnp.ones(rows, rest.dtype), folded) + rest


class Sparse(Operator):
    """A matrix in coordinate form. No two nonzeros share a place."""

    _leaves = ("values", "row_indices", "column_indices")

    def __init__(self, values: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> None:
        self.values, self.row_indices, self.column_indices = values, rows, columns
        self.shape = shape

    def matvec(self, x: Array) -> Array:
        terms = self.values * x.at[self.column_indices].get(mode="fill", fill_value=0)
        return jax.ops.segment_sum(terms, self.row_indices, self.shape[0])

    def rmatvec(self, r: Array) -> Array:
        terms = self.values.conj() * r.at[self.row_indices].get(mode="fill", fill_value=0)
        return jax.ops.segment_sum(terms, self.column_indices, self.shape[1])

    def to_matrix(self, dtype: Any) -> Array:
        return (
            jnp.zeros(self.shape, self.values.dtype)
            .at[self.row_indices, self.column_indices]
            .add(self.values)
        )

    def column_norms(self, dtype: Any) -> Array:
        sizes = jnp.abs(self.values.astype(dtype))
        peaks = jnp.maximum(jax.ops.segment_max(sizes, self.column_indices, self.shape[1]), 0)
        peaks = lax.stop_gradient(peaks)
        squares = divide(sizes, peaks[self.column_indices]) ** 2
        return peaks * sqrt(jax.ops.segment_sum(squares, self.column_indices, self.shape[1]))


def as_operator(A: Any, name: str = "A") -> Operator:
    """Anything that stands for a matrix, as an operator."""
    if isinstance(A, Operator):
        return A
    if callable(A) or any(hasattr(A, method) for method in ("matvec", "mv")):
        raise TypeError(
            f"{name} is a {type(A).__name__}, not a matrix. Wrap a linear JAX function, or the "
            "product method of another library's operator, in cj.operators.from_function(f, n)."
        )
    if not is_sparse(A):
        A = as_numbers(A, name)
    if len(A.shape) != 2 or 0 in A.shape:
        raise ValueError(
            f"{name} must be a non-empty (M, N) matrix, got shape {A.shape}. "
            "Use jax.vmap for a stack of matrices."
        )
    return _as_sparse(A, name) if is_sparse(A) else Dense(A)


def _as_sparse(A: Any, name: str) -> Sparse:
    shape = (int(A.shape[0]), int(A.shape[1]))
    if hasattr(A, "tocoo"):
        A = A.tocsr(copy=True).tocoo()  # by way of CSR, which sums repeated entries
        return Sparse(as_numbers(A.data, name), jnp.asarray(A.row), jnp.asarray(A.col), shape)
    A = A.to_bcoo() if hasattr(A, "to_bcoo") else A
    if getattr(A, "n_sparse", 2) != 2 and hasattr(A, "update_layout"):
        A = A.update_layout(n_batch=0, n_dense=0)
    if getattr(A, "n_sparse", 0) != 2:
        raise TypeError(f"{name} must be a BCOO or BCSR with two sparse axes. Convert it to one.")
    data, rows, columns = _summed(A.data, A.indices, shape)
    return Sparse(data, rows, columns, shape)


@partial(jax.jit, static_argnums=2)
def _summed(values: Array, indices: Array, shape: tuple[int, int]) -> tuple[Array, Array, Array]:
    """BCOO's entries, each once. It adds repeats, counts negative indices from the end, and takes
    an index beyond the shape as padding, whatever its value. Its flags are promises only."""
    if not len(values):
        return values, *indices.astype(jnp.int32).T
    sides = np.array([shape], np.int32)
    if indices.dtype.itemsize >= 4:  # or a wide index would wrap around into the shape
        indices = jnp.minimum(indices, jnp.asarray(sides, indices.dtype))
        indices = (
            jnp.maximum(indices, -sides.astype(indices.dtype) - 1)
            if indices.dtype.kind == "i"
            else indices
        )
    indices = indices.astype(jnp.int32)
    indices = jnp.where(indices < 0, indices + sides, indices)
    inside = jnp.all((indices >= 0) & (indices < sides), axis=1)
    rows, columns = jnp.where(inside[:, None], indices, 0).T
    order = jnp.lexsort((columns, rows))
    rows, columns, values = (
        rows[order],
        columns[order],
        jnp.where(inside, values, jnp.zeros_like(values))[order],
    )
    new = (jnp.diff(rows, prepend=-1) != 0) | (jnp.diff(columns, prepend=-1) != 0)
    places = jnp.arange(len(new), dtype=jnp.int32)
    first = lax.cummax(jnp.where(new, places, 0))
    return jnp.zeros_like(values).at[first].add(values), rows, columns


def natural_dtype(operator: Operator, *data: Array) -> np.dtype:
    """The type of x: the precision of the operator's values and the data, and complex if any is.

    Integers and transforms have no precision of their own, so with no data they get JAX's float.
    """
    stored = [leaf for leaf in jax.tree.leaves(operator) if jnp.issubdtype(leaf.dtype, jnp.inexact)]
    # `prepare` may have kept float64 values, which a caller's `jit` has to round.
    rounded = (leaf.dtype for leaf in stored if leaf.dtype != canonicalize_dtype(leaf.dtype))
    dtype = working_dtype(*([*map(canonicalize_dtype, rounded)] or stored), *data)
    if isinstance(operator, Dense | Sparse):
        return dtype
    image = jax.eval_shape(operator.matvec, jax.ShapeDtypeStruct(operator.shape[1:], dtype))
    return working_dtype(dtype, jnp.complex64) if image.dtype.kind == "c" else dtype


def with_precision(operator: Operator, dtype: Any) -> Operator:
    """Give a stored matrix the precision of `dtype`. A real one stays real."""

    def cast(values: Array) -> Array:
        if values.dtype == dtype:
            return values
        real = jnp.finfo(dtype).dtype
        return values.astype(
            working_dtype(real, jnp.complex64) if values.dtype.kind == "c" else real
        )

    if isinstance(operator, Sparse):
        return Sparse(
            cast(operator.values), operator.row_indices, operator.column_indices, operator.shape
        )
    return Dense(cast(operator.matrix)) if isinstance(operator, Dense) else operator
