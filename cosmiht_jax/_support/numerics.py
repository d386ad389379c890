"""Arithmetic that stays finite, in value and in derivative, at zero and at extreme scales."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike, DTypeLike

from .modes import in_usual_modes

T = TypeVar("T")


def matmul(a: Any, b: Any, transposed: bool = False) -> Array:
    """`a @ b`, or `a @ b.T`, at full precision: accelerators otherwise round the factors."""
    # Promoting a real matrix to complex would copy it and double the work.
    if jnp.iscomplexobj(b) and not jnp.iscomplexobj(a):
        return lax.complex(matmul(a, b.real, transposed), matmul(a, b.imag, transposed))
    if jnp.iscomplexobj(a) and not jnp.iscomplexobj(b):
        return lax.complex(matmul(a.real, b, transposed), matmul(a.imag, b, transposed))
    if transposed:
        return jnp.tensordot(a, b, (-1, -1), precision=lax.Precision.HIGHEST)
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def at_full_precision(function: Callable[[Array], T]) -> Callable[[Array], T]:
    """For a factorisation of JAX's. The products in its derivative are only traced later."""

    def precisely(call: Callable[..., Any], *arguments: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return call(*arguments)

    wrapped = jax.custom_jvp(lambda matrix: precisely(function, matrix))
    wrapped.defjvp(partial(precisely, jax.jvp, function))
    return wrapped


def real_dtype(dtype: DTypeLike) -> np.dtype:
    return np.dtype(jnp.finfo(dtype).dtype)


def single_precision(dtype: DTypeLike) -> np.dtype:
    return np.dtype("complex64" if jnp.issubdtype(dtype, jnp.complexfloating) else "float32")


def epsilon(dtype: DTypeLike) -> float:
    return float(jnp.finfo(dtype).eps)


def abs2(z: Array) -> Array:
    return z.real**2 + z.imag**2 if jnp.iscomplexobj(z) else z * z


def energy(z: Array) -> Array:
    return jnp.sum(abs2(z))


def sums(*terms: Array) -> tuple[Array, ...]:
    """The sum of each real or boolean array. As one product they compile to two kernels in all."""
    rows = _as_rows(terms, jnp.result_type(*terms, jnp.float32), 0)
    return tuple(matmul(rows, jnp.ones(rows.shape[1], rows.dtype)))


def maxima(*terms: Array) -> tuple[Array, ...]:
    """The largest entry of each real array, by one reduction."""
    return tuple(jnp.max(_as_rows(terms, jnp.result_type(*terms), -np.inf), axis=1))


def _as_rows(terms: tuple[Array, ...], dtype: DTypeLike, filler: float) -> Array:
    size = max(term.size for term in terms)
    rows = [term.ravel().astype(dtype) for term in terms]
    return jnp.stack([jnp.pad(row, (0, size - len(row)), constant_values=filler) for row in rows])


def inner(a: Array, b: Array) -> Array:
    """The terms of the real inner product, for `sums`."""
    return (a.conj() * b).real


def reciprocal_scale(size: Array) -> Array:
    """A factor that brings numbers of this size near 1, and is itself a normal number."""
    tiny = float(jnp.finfo(size.dtype).tiny)
    return 1 / jnp.clip(lax.stop_gradient(size), tiny, 0.25 / tiny)


def divide(top: ArrayLike, bottom: ArrayLike, otherwise: ArrayLike = 0) -> Array:
    """`top / bottom`, and `otherwise` where `bottom` is zero."""
    zero = jnp.equal(bottom, 0)
    return jnp.where(zero, otherwise, _quotient(top, jnp.where(zero, 1, bottom)))


@jax.custom_jvp
def _quotient(top: Any, bottom: Any) -> Array:
    return top / bottom


@partial(_quotient.defjvp, symbolic_zeros=True)
@in_usual_modes
def _quotient_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # JAX's own rule squares the bottom, which overflows in units where the quotient does not.
    value, (of_top, of_bottom) = _quotient(*primals), tangents
    change = jnp.zeros_like(value)
    if not isinstance(of_top, SymbolicZero):
        change += of_top
    if not isinstance(of_bottom, SymbolicZero):
        change -= value * of_bottom
    return value, change / primals[1]


def sqrt(value: Array) -> Array:
    """A square root whose derivative at zero is zero."""
    zero = value <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, value)))


def norm(z: Array, axis: int | None = None) -> Array:
    """The Euclidean norm, without overflow or underflow in the squares."""
    scale = reciprocal_scale(jnp.max(jnp.abs(lax.stop_gradient(z)), axis=axis, keepdims=True))
    return sqrt(jnp.sum(abs2(z * scale), axis=axis)) / jnp.squeeze(scale, axis)


@jax.custom_jvp
def with_derivative_of(formula: Array, value: Array) -> Array:
    """`value`, which is `formula` found more cheaply. Only a derivative computes the formula."""
    return value


with_derivative_of.defjvps(lambda change, *_: change, None)


def all_finite(tree: object) -> Array:
    checks = (jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(tree))
    return reduce(jnp.logical_and, checks, jnp.bool_(True))


def promoted(*arrays: Array) -> list[Array]:
    """The arrays in their common type, which strict promotion wants spelled out."""
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(*arrays)
    return [array.astype(dtype) for array in arrays]


def times(a: Array, b: Array) -> Array:
    return jnp.multiply(*promoted(a, b))
