"""The operator protocol."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._support.checks import as_count, as_numbers
from .._support.modes import in_usual_modes, wrap_methods
from .._support.numerics import all_finite
from .._support.programs import largest_array

_FLOATS = frozenset(map(np.dtype, ("float32", "float64", "complex64", "complex128")))


class Layout(NamedTuple):
    """How a run of entries lies: on a grid, in the subbands of so many wavelet levels."""

    grid: tuple[int, ...]
    levels: int = 0
    whole: tuple[int, ...] = ()
    """The axes that no level halves."""

    def corner(self, halvings: int) -> tuple[int, ...]:
        """The shape of the approximation after so many levels."""
        return tuple(n if i in self.whole else -(-n >> halvings) for i, n in enumerate(self.grid))


class Operator:
    """An M×N linear map, and a pytree. Wrap your own with `from_function`.

    It has `shape`, `.H` and `.T`, and the operations `@`, `+`, `-`, and `*` and `/` by a number.
    """

    shape: tuple[int, int]
    _leaves: ClassVar[tuple[str, ...]] = ()
    """The attributes that hold arrays or operators. All others are static."""

    __array_ufunc__ = None  # so that `ndarray @ operator` reaches __rmatmul__

    def __init_subclass__(cls) -> None:
        wrap_methods(cls, "__init__")

        # Constructors validate, so JAX rebuilds instances without calling them.
        def flatten(self: Operator) -> tuple[list[Any], tuple[Any, ...]]:
            fixed = sorted(item for item in vars(self).items() if item[0] not in cls._leaves)
            return [getattr(self, name) for name in cls._leaves], tuple(fixed)

        def unflatten(fixed: tuple[Any, ...], leaves: Any) -> Operator:
            self = object.__new__(cls)
            vars(self).update(fixed, **dict(zip(cls._leaves, leaves, strict=True)))
            return self

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def matvec(self, x: Array) -> Array:
        raise NotImplementedError

    def rmatvec(self, r: Array) -> Array:
        raise NotImplementedError

    def _parts(self) -> list["Operator"]:
        leaves = [getattr(self, name) for name in self._leaves]
        leaves = jax.tree.leaves(leaves, is_leaf=lambda leaf: isinstance(leaf, Operator))
        return [leaf for leaf in leaves if isinstance(leaf, Operator)]

    @property
    def common(self) -> "Operator":
        """The part that all signals of a batch share."""
        return self

    @property
    def source(self) -> "Operator":
        """The operator without any work that was precomputed on it."""
        return self

    def columns(self, indices: Array) -> Array | None:
        """These columns as rows, where they can be copied without a product."""
        return None

    def with_transpose(self) -> "Operator":
        """The same operator, with any copy that makes `columns` quicker."""
        return self

    def corner(self, m: int, n: int) -> Array | None:
        """The first rows and columns, where they are at hand."""
        return None

    def with_rows(self, rows: Array) -> "Operator":
        from ._transforms import Subsample  # it derives from Operator

        return _algebra().Product(Subsample(rows, self.shape[0]), self)

    def is_finite(self, dtype: Any) -> Array:
        """Whether its entries are finite. One product meets them all."""
        m = self.shape[0]
        return all_finite(self.rmatvec(jnp.full(m, 1 / m, dtype)))

    def layouts(self, of_output: bool = False) -> tuple[Layout, ...] | None:
        """How the entries of the input lie, which tells a solver their neighbours."""
        return next(filter(None, (part.layouts(of_output) for part in self._parts())), None)

    def takes_real(self) -> bool:
        """Whether it is meant for real vectors, though its output is complex."""
        return any(part.takes_real() for part in self._parts())

    def is_sound(self, key: Array | None = None) -> Array:
        """Whether it is linear and its indices are in range, where tracing hid that till now."""
        return jnp.all(jnp.array([part.is_sound(key) for part in self._parts()], dtype=bool))

    def column_norms(self, dtype: Any) -> Array | None:
        """The exact column norms, where they cost no more than a product."""
        return None

    def to_matrix(self, dtype: Any) -> Array:
        """The dense matrix. Only for small operators."""
        m, n = self.shape
        # A few at a time, since an operator can be far longer inside than at its ends.
        product, size = (self.rmatvec, m) if m < n else (self.matvec, n)
        traced = jax.make_jaxpr(product)(jax.ShapeDtypeStruct((size,), dtype))
        most = min(max(2**22 // largest_array(traced.jaxpr), 1), 32)
        batch = max(count for count in range(1, most + 1) if size % count == 0)
        rows = lax.map(product, jnp.eye(size, dtype=dtype), batch_size=batch).astype(dtype)
        return rows.conj() if m < n else rows.T

    @property
    def H(self) -> "Operator":
        """The adjoint, or conjugate transpose."""
        return _algebra().Adjoint(self)

    @property
    def T(self) -> "Operator":
        """The transpose."""
        return _algebra().Conjugate(self.H)

    @in_usual_modes
    def __matmul__(self, other: Any) -> Any:
        """Compose with an operator, or apply to a vector or to the columns of a matrix."""
        if isinstance(other, Operator) or is_sparse(other):
            return _algebra().compose(self, other)
        x = as_numbers(other, "The operand")
        if x.ndim not in (1, 2) or len(x) != self.shape[1]:
            raise ValueError(
                f"An operator of shape {self.shape} cannot act on shape {x.shape}. "
                f"Pass a flat vector of length {self.shape[1]}, such as image.ravel()."
            )
        x = x.astype(working_dtype(x))
        return self.matvec(x) if x.ndim == 1 else jax.vmap(self.matvec, 1, 1)(x)

    def __rmatmul__(self, other: Any) -> "Operator":
        return _algebra().compose(other, self)

    def __mul__(self, factor: Any) -> "Operator":
        return _algebra().Multiple(factor, self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Operator":
        return _algebra().Multiple(divisor, self, invert=True)

    def __neg__(self) -> "Operator":
        return self * -1

    def __add__(self, other: Any) -> "Operator":
        return _algebra().Sum(self, other)

    __radd__ = __add__

    def __sub__(self, other: Any) -> "Operator":
        return -(-self + other)

    def __rsub__(self, other: Any) -> "Operator":
        return -self + other

    def __repr__(self) -> str:
        return f"{type(self).__name__.lstrip('_')}({self.shape[0]}×{self.shape[1]})"


class Precomputed(Operator):
    """An operator, and work on it that a subclass adds."""

    _leaves = ("operator",)

    def __init__(self, operator: Operator) -> None:
        self.operator, self.shape = operator, operator.shape

    @property
    def source(self) -> Operator:
        return self.operator

    @property
    def common(self) -> Operator:
        return self.operator.common

    def matvec(self, x: Array) -> Array:
        return self.operator.matvec(x)

    def rmatvec(self, r: Array) -> Array:
        return self.operator.rmatvec(r)

    def columns(self, indices: Array) -> Array | None:
        return self.operator.columns(indices)

    def is_finite(self, dtype: Any) -> Array:
        return self.operator.is_finite(dtype)

    def is_sound(self, key: Array | None = None) -> Array:
        return self.operator.is_sound(key)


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


def is_sparse(A: Any) -> bool:
    # By their methods, since JAX's sparse module is experimental and may move.
    return hasattr(A, "tocoo") or (hasattr(A, "nse") and hasattr(A, "todense"))


def _algebra() -> Any:
    from . import _algebra  # its classes derive from Operator

    return _algebra
