"""Operators that keep each entry in its place."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._support.checks import as_count, as_numbers
from .._support.numerics import real_dtype, times
from ._base import Operator


class Diagonal(Operator):
    """Multiplication by `values`, entry by entry. An image of values is flattened in C order."""

    _leaves = ("values",)

    def __init__(self, values: ArrayLike) -> None:
        values = as_numbers(values, "values")
        if not values.ndim or not values.size:
            raise ValueError("values is empty or one number. For a number c, use c * Identity(n).")
        self.values, self.shape = values.ravel(), (values.size, values.size)

    def matvec(self, x: Array) -> Array:
        return times(self.values, x)

    def rmatvec(self, r: Array) -> Array:
        return times(self.values.conj(), r)

    def column_norms(self, dtype: Any) -> Array:
        return jnp.abs(self.values).astype(real_dtype(dtype))


class Identity(Operator):
    """The n×n identity."""

    def __init__(self, n: int) -> None:
        n = as_count(n, "n")
        self.shape = (n, n)

    def matvec(self, x: Array) -> Array:
        return x

    def rmatvec(self, r: Array) -> Array:
        return r

    def column_norms(self, dtype: Any) -> Array:
        return jnp.ones(self.shape[1], real_dtype(dtype))
