"""Some columns of a problem, written out."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array, lax

from .._support.indexing import put, scatter, take, take_or_zero
from .._support.numerics import energy, times
from ..operators._base import Operator
from ..operators._stored import Dense
from .columns import gram_factor


class Table(NamedTuple):
    """A least-squares problem with the same fits as unit columns `indices` of a larger one."""

    matrix: Array
    y: Array
    """A row for each channel."""
    indices: Array
    """N for a spare place, whose column is zero."""
    rest: Array
    """The part of every misfit that the table leaves out."""

    @staticmethod
    def of(A: Operator, scale: Array, y: Array, indices: Array) -> "Table":
        """Of an operator it takes a factor of the Gram matrix, which has no axis of length M."""
        y, scale = jnp.atleast_2d(y), take_or_zero(scale, indices)
        if isinstance(A, Dense):
            matrix = take(A.matrix, indices, 1)
            return Table(times(matrix, scale[None]).astype(y.dtype), y, indices, 0 * energy(y))

        def overlaps(r: Array) -> Array:
            return times(take(A.rmatvec(r), indices), scale).astype(y.dtype)

        def row(place: Array) -> Array:
            column = put(
                jnp.zeros(A.shape[1], y.dtype), indices[place], scale[place].astype(y.dtype)
            )
            return overlaps(A.matvec(column))

        gram = lax.map(row, jnp.arange(len(indices))).T
        lower = gram_factor(gram, scale > 0)
        inside = jax.scipy.linalg.solve_triangular(lower, jax.vmap(overlaps)(y).T, lower=True).T
        matrix = jnp.where(scale[None] > 0, lower.conj().T, 0)
        return Table(matrix, inside, indices, jnp.maximum(energy(y) - energy(inside), 0))

    @staticmethod
    def whole(matrix: Any, scale: Array, y: Array) -> "Table":
        """All the columns in their order, with no gather, which would undo their sharding."""
        unit, indices = times(matrix, scale[None]), jnp.arange(len(scale), dtype=jnp.int32)
        return Table(unit.astype(y.dtype), jnp.atleast_2d(y), indices, 0 * energy(y))

    def scatter(self, values: Array, like: Array) -> Array:
        """Rows of values for the table's columns, as an x of the larger problem."""
        x = scatter(values.astype(like.dtype), self.indices, like.shape[-1])
        return x[0] if like.ndim == 1 else jnp.broadcast_to(x, like.shape)
