"""The operator protocol, its algebra, and stored matrices."""

from collections.abc import Callable
from functools import reduce
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._checks import as_count, as_numbers
from .._numerics import abs2, divide, matmul, norm, sqrt
from .._tracing import packs, when

_FLOATS = frozenset(map(np.dtype, ("float32", "float64", "complex64", "complex128")))
_BEYOND_CACHE = 2**21
"""Entries."""


class Operator:
    """An M×N linear map, and a pytree. Wrap your own with `from_function`."""

    shape: tuple[int, int]
    _leaves: ClassVar[tuple[str, ...]] = ()
    """The attributes that hold arrays or operators. All others are static."""

    __array_ufunc__ = None  # so that `ndarray @ operator` reaches __rmatmul__

    def __init_subclass__(cls) -> None:
        # Constructors validate, so JAX rebuilds instances without calling them.
        def flatten(self: Operator) -> tuple[list[Any], tuple[Any, ...]]:
            fixed = sorted(item for item in vars(self).items() if item[0] not in cls._leaves)
            return [getattr(self, name) for name in cls._leaves], tuple(fixed)

        def unflatten(fixed: tuple[Any, ...], leaves: Any) -> Operator:
            self = object.__new__(cls)
            vars(self).update(fixed, **dict(zip(cls._leaves, leaves, strict=True)))
            return self

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def _forward(self, x: Array) -> Array:
        raise NotImplementedError

    def _adjoint(self, r: Array) -> Array:
        raise NotImplementedError

    def _parts(self) -> list["Operator"]:
        leaves = (getattr(self, name) for name in self._leaves)
        return [leaf for leaf in leaves if isinstance(leaf, Operator)]

    def _is_linear(self) -> Array:
        return jnp.all(jnp.array([part._is_linear() for part in self._parts()], dtype=bool))

    def _column_norms(self, dtype: Any) -> Array | None:
        """The exact column norms, where they cost no more than a product."""
        return None

    def _matrix(self, dtype: Any) -> Array:
        """The dense matrix. Only for small operators."""
        m, n = self.shape
        if m < n:
            return jax.vmap(self._adjoint)(jnp.eye(m, dtype=dtype)).conj().astype(dtype)
        return jax.vmap(self._forward, out_axes=1)(jnp.eye(n, dtype=dtype)).astype(dtype)

    @property
    def H(self) -> "Operator":
        """The adjoint, or conjugate transpose."""
        return Adjoint(self)

    def __matmul__(self, other: Any) -> Any:
        """Compose with an operator, or apply to a vector or to the columns of a matrix."""
        if isinstance(other, Operator) or is_sparse(other):
            return Product(self, as_operator(other))
        x = as_numbers(other, "The operand")
        if x.ndim not in (1, 2) or len(x) != self.shape[1]:
            raise ValueError(
                f"An operator of shape {self.shape} cannot act on shape {x.shape}. "
                f"Pass a flat vector of length {self.shape[1]}, such as image.ravel()."
            )
        x = x.astype(working_dtype(x))
        return self._forward(x) if x.ndim == 1 else jax.vmap(self._forward, 1, 1)(x)

    def __rmatmul__(self, other: Any) -> "Operator":
        return Product(as_operator(other), self)

    def __repr__(self) -> str:
        return f"{type(self).__name__.lstrip('_')}({self.shape[0]}×{self.shape[1]})"


class Adjoint(Operator):
    _leaves = ("inner",)

    def __init__(self, inner: Operator) -> None:
        self.inner, self.shape = inner, (inner.shape[1], inner.shape[0])

    def _forward(self, x: Array) -> Array:
        return self.inner._adjoint(x)

    def _adjoint(self, r: Array) -> Array:
        return self.inner._forward(r)

    @property
    def H(self) -> Operator:
        return self.inner


class Product(Operator):
    _leaves = ("left", "right")

    def __init__(self, left: Operator, right: Operator) -> None:
        if left.shape[1] != right.shape[0]:
            raise ValueError(
                f"Cannot compose shapes {left.shape} and {right.shape}. "
                "The right operator acts first, so its rows must match the left one's columns."
            )
        self.left, self.right, self.shape = left, right, (left.shape[0], right.shape[1])

    def _forward(self, x: Array) -> Array:
        return self.left._forward(self.right._forward(x))

    def _adjoint(self, r: Array) -> Array:
        return self.right._adjoint(self.left._adjoint(r))


class Diagonal(Operator):
    """Multiplication by a real vector."""

    _leaves = ("values",)

    def __init__(self, values: Array) -> None:
        self.values, self.shape = values, (len(values), len(values))

    def _forward(self, x: Array) -> Array:
        return self.values * x

    def _adjoint(self, r: Array) -> Array:
        return self.values * r


class RealParts(Operator):
    """A complex operator on real vectors, with the real and imaginary outputs stacked."""

    _leaves = ("inner",)

    def __init__(self, inner: Operator) -> None:
        self.inner, self.shape = inner, (2 * inner.shape[0], inner.shape[1])

    def _forward(self, x: Array) -> Array:
        image = self.inner._forward(x)
        return jnp.concatenate([image.real, image.imag])

    def _adjoint(self, r: Array) -> Array:
        return self.inner._adjoint(lax.complex(*jnp.split(r, 2))).real


class Dense(Operator):
    """A stored matrix. With its transpose stored too, columns are gathered six times as fast."""

    _leaves = ("matrix", "transposed")

    def __init__(self, matrix: Array, transposed: Array | None = None) -> None:
        self.matrix, self.transposed = matrix, transposed
        self.shape = (matrix.shape[0], matrix.shape[1])

    def _forward(self, x: Array) -> Array:
        y = matmul(self.matrix, x)
        # Under `vmap` the compiler would swap the factors, and then repack a large A each time.
        return lax.optimization_barrier(y) if self.matrix.size > _BEYOND_CACHE else y

    def _adjoint(self, r: Array) -> Array:
        # Inside a loop, `matrix.T @ r` would transpose the matrix every time.
        return matmul(r.conj(), self.matrix).conj()

    def _matrix(self, dtype: Any) -> Array:
        return self.matrix

    def _column_norms(self, dtype: Any) -> Array:
        squares = _column_energies(self.matrix)
        # The careful norm reads the matrix twice more, so it is kept for extreme scales.
        extreme = jnp.any((squares < 1e-25) | (squares > 1e25))
        return when(extreme, lambda: norm(self.matrix, axis=0), sqrt(squares))


def _column_energies(matrix: Array) -> Array:
    if matrix.size <= _BEYOND_CACHE or len(matrix) < 16 or not packs():
        return jnp.sum(abs2(matrix), axis=0)
    # In double precision a CPU would first store all the squares, which takes five times as long.
    rows = len(matrix) // 16
    folded = reduce(jnp.add, (abs2(matrix[i * rows : (i + 1) * rows]) for i in range(16)))
    rest = jnp.sum(abs2(matrix[16 * rows :]), axis=0)
    return matmul(jnp.ones(rows, rest.dtype), folded) + rest


class Sparse(Operator):
    """A matrix in coordinate form. Entries outside the shape are padding, as in BCOO."""

    _leaves = ("values", "rows", "columns")

    def __init__(self, values: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> None:
        self.values, self.rows, self.columns, self.shape = values, rows, columns, shape

    def _forward(self, x: Array) -> Array:
        terms = self.values * x.at[self.columns].get(mode="fill", fill_value=0)
        return jax.ops.segment_sum(terms, self.rows, self.shape[0])

    def _adjoint(self, r: Array) -> Array:
        terms = self.values.conj() * r.at[self.rows].get(mode="fill", fill_value=0)
        return jax.ops.segment_sum(terms, self.columns, self.shape[1])

    def _column_norms(self, dtype: Any) -> Array:
        sizes = jnp.abs(self.values.astype(dtype))
        peaks = jnp.maximum(jax.ops.segment_max(sizes, self.columns, self.shape[1]), 0)
        peaks = lax.stop_gradient(peaks)
        squares = divide(sizes, peaks[self.columns]) ** 2
        return peaks * sqrt(jax.ops.segment_sum(squares, self.columns, self.shape[1]))


def is_sparse(A: Any) -> bool:
    # By their methods, since JAX's sparse module is experimental and may move.
    return hasattr(A, "tocoo") or (hasattr(A, "nse") and hasattr(A, "todense"))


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
    if getattr(A, "n_sparse", 0) != 2:
        raise TypeError(f"{name} must be a BCOO or BCSR with two sparse axes. Convert it to one.")
    return Sparse(A.data, A.indices[:, 0], A.indices[:, 1], shape)


def working_dtype(*arrays: Any) -> np.dtype:
    """The floating type for these arrays: theirs, but at least single precision."""
    dtypes = {getattr(array, "dtype", None) for array in arrays}
    if len(dtypes) == 1 and (only := dtypes.pop()) in _FLOATS:
        return np.dtype(only)  # the usual case, at a tenth of the cost
    dtype = jnp.result_type(*arrays, float)
    return np.dtype(jnp.promote_types(dtype, jnp.float32))


def as_shape(shape: Any) -> tuple[int, ...]:
    sizes = shape if isinstance(shape, tuple | list) else (shape,)
    return tuple(as_count(size, "shape") for size in sizes)


def by_parts(apply: Callable[[Array], Array], x: Array) -> Array:
    """Extend a real linear map to complex vectors."""
    return lax.complex(apply(x.real), apply(x.imag)) if jnp.iscomplexobj(x) else apply(x)


def natural_dtype(operator: Operator, *data: Array) -> np.dtype:
    """The type of x: the precision of the operator's values and the data, and complex if any is.

    Integers and transforms have no precision of their own, so with no data they get JAX's float.
    """
    stored = [leaf for leaf in jax.tree.leaves(operator) if jnp.issubdtype(leaf.dtype, jnp.inexact)]
    dtype = working_dtype(*stored, *data)
    if isinstance(operator, Dense | Sparse):
        return dtype
    image = jax.eval_shape(operator._forward, jax.ShapeDtypeStruct(operator.shape[1:], dtype))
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
        return Sparse(cast(operator.values), operator.rows, operator.columns, operator.shape)
    return Dense(cast(operator.matrix)) if isinstance(operator, Dense) else operator
