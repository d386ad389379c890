"""Operators made of others."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._support.checks import as_numbers
from .._support.numerics import promoted, times
from .._support.pytrees import is_traced
from ._base import Layout, Operator, is_sparse
from ._diagonal import Diagonal, Identity
from ._stored import as_operator, natural_dtype


class Adjoint(Operator):
    _leaves = ("inner",)

    def __init__(self, inner: Operator) -> None:
        self.inner, self.shape = inner, (inner.shape[1], inner.shape[0])

    def matvec(self, x: Array) -> Array:
        return self.inner.rmatvec(x)

    def rmatvec(self, r: Array) -> Array:
        return self.inner.matvec(r)

    def layouts(self, of_output: bool = False) -> tuple[Layout, ...] | None:
        return self.inner.layouts(not of_output)

    def takes_real(self) -> bool:
        return False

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

    def matvec(self, x: Array) -> Array:
        return self.left.matvec(self.right.matvec(x))

    def rmatvec(self, r: Array) -> Array:
        return self.right.rmatvec(self.left.rmatvec(r))

    def layouts(self, of_output: bool = False) -> tuple[Layout, ...] | None:
        near, far = (self.left, self.right) if of_output else (self.right, self.left)
        return (far if isinstance(near, Diagonal | Identity) else near).layouts(of_output)

    def takes_real(self) -> bool:
        passes = self.left.takes_real() and natural_dtype(self.right).kind != "c"
        return passes or self.right.takes_real()


class Conjugate(Operator):
    _leaves = ("inner",)

    def __init__(self, inner: Operator) -> None:
        self.inner, self.shape = inner, inner.shape

    def matvec(self, x: Array) -> Array:
        return self.inner.matvec(x.conj()).conj()

    def rmatvec(self, r: Array) -> Array:
        return self.inner.rmatvec(r.conj()).conj()


class Multiple(Operator):
    _leaves = ("factor", "inner")

    def __init__(self, factor: Any, inner: Operator, invert: bool = False) -> None:
        if isinstance(factor, Operator) or is_sparse(factor) or np.ndim(factor):
            raise TypeError(
                "An operator is multiplied or divided by one number. Use @ to compose or apply, "
                "and Diagonal(values) to scale its rows or columns."
            )
        checked = as_numbers(factor, "The factor")
        if not is_traced(factor):
            # A Python number has no precision of its own, so the data keep theirs.
            factor = factor if isinstance(factor, int | float) else jax.device_get(checked).item()
            if invert and not factor:
                raise ValueError("An operator was divided by zero. Check the divisor.")
        self.factor = jnp.asarray(1 / factor if invert else 1.0 * factor)
        self.inner, self.shape = inner, inner.shape

    def matvec(self, x: Array) -> Array:
        return times(self.factor, self.inner.matvec(x))

    def rmatvec(self, r: Array) -> Array:
        return times(self.factor.conj(), self.inner.rmatvec(r))

    def column_norms(self, dtype: Any) -> Array | None:
        norms = self.inner.column_norms(dtype)
        return None if norms is None else jnp.abs(self.factor).astype(norms.dtype) * norms


class Sum(Operator):
    _leaves = ("left", "right")

    def __init__(self, left: Operator, right: Any) -> None:
        self.left, self.right, self.shape = left, as_operator(right, "The term"), left.shape
        if left.shape != self.right.shape:
            raise ValueError(
                f"Cannot add shapes {left.shape} and {self.right.shape}. Make them equal."
            )

    def matvec(self, x: Array) -> Array:
        return jnp.add(*promoted(self.left.matvec(x), self.right.matvec(x)))

    def rmatvec(self, r: Array) -> Array:
        return jnp.add(*promoted(self.left.rmatvec(r), self.right.rmatvec(r)))


class RealParts(Operator):
    """A complex operator on real vectors, with the real and imaginary outputs stacked."""

    _leaves = ("inner",)

    def __init__(self, inner: Operator) -> None:
        self.inner, self.shape = inner, (2 * inner.shape[0], inner.shape[1])

    def matvec(self, x: Array) -> Array:
        image = self.inner.matvec(x)
        return jnp.concatenate([image.real, image.imag])

    def rmatvec(self, r: Array) -> Array:
        return self.inner.rmatvec(lax.complex(*jnp.split(r, 2))).real


def compose(left: Any, right: Any) -> Operator:
    return Product(as_operator(left), as_operator(right))
