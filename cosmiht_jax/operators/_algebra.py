"""Operators made of others."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ._base import Operator
from ._stored import as_operator


class Adjoint(Operator):
    _leaves = ("inner",)

    def __init__(self, inner: Operator) -> None:
        self.inner, self.shape = inner, (inner.shape[1], inner.shape[0])

    def matvec(self, x: Array) -> Array:
        return self.inner.rmatvec(x)

    def rmatvec(self, r: Array) -> Array:
        return self.inner.matvec(r)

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


class Diagonal(Operator):
    """Multiplication by a real vector."""

    _leaves = ("values",)

    def __init__(self, values: Array) -> None:
        self.values, self.shape = values, (len(values), len(values))

    def matvec(self, x: Array) -> Array:
        return self.values * x

    def rmatvec(self, r: Array) -> Array:
        return self.values * r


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
