"""Some columns of a problem, written out, and backward elimination among them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array, lax

from .._support.indexing import put, scatter, take, take_or_zero
from .._support.numerics import abs2, energy, epsilon, matmul, times
from .._support.pytrees import zeros_like_result
from ..operators._base import Operator
from ..operators._stored import Dense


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
        ridge = 4 * epsilon(y.dtype) * jnp.maximum(jnp.max(jnp.sum(jnp.abs(gram), axis=1)), 1)
        lower = jnp.linalg.cholesky(
            gram + (ridge * jnp.eye(len(gram), dtype=ridge.dtype)).astype(y.dtype)
        )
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


class Regression(NamedTuple):
    used: Array
    coefficients: Array
    losses: Array
    """How much the misfit grows without each column."""
    misfit: Array


def eliminate(table: Table, used: Array, worst: Callable[[Regression], Array]) -> Regression:
    """Fit, and drop the columns that `worst` marks, until it marks none.

    Each fit is a new QR factorisation. An update would keep the rounding of the worst of them.
    """
    width, dtype = len(used), table.y.dtype
    # Constants from NumPy need no compiling.
    identity = np.eye(width, width + len(table.y), dtype=dtype)
    upper = np.triu(np.ones(table.y.T.shape, bool))

    def fit(used: Array) -> Regression:
        below = jnp.where(used[:, None], 10 * epsilon(dtype) * identity, identity)
        above = jnp.concatenate([jnp.where(used[None], table.matrix, 0), table.y.T], axis=1)
        # Below its diagonal R holds the reflectors, which nothing here reads.
        R = jnp.linalg.qr(jnp.concatenate([above, below]), mode="raw")[0].T
        inverse = jax.scipy.linalg.solve_triangular(R[:width, :width], identity[:, :width])
        coefficients = jnp.where(used[None], matmul(inverse, R[:width, width:]).T, 0)
        losses = jnp.sum(abs2(coefficients), axis=0) / jnp.sum(abs2(inverse), axis=1)
        left = jnp.where(upper, R[width:, width:], 0)
        return Regression(used, coefficients, losses, energy(left) + table.rest)

    def step(old: tuple[Array, Regression]) -> tuple[Array, Regression]:
        new = fit(old[0])
        return new.used & ~worst(new), new

    first = (used, zeros_like_result(partial(fit, used))._replace(used=~used))
    return lax.while_loop(lambda old: jnp.any(old[0] != old[1].used), step, first)[1]


def least(values: Array, among: Array) -> Array:
    """A mask of the one least value `among` the marked, if there is any."""
    return among & (jnp.arange(len(values)) == jnp.argmin(jnp.where(among, values, jnp.inf)))
