"""How a least-squares fit changes when a column enters or leaves it, from a fresh QR factorisation.

An update would keep the rounding of the worst support so far. A unit is what k counts, and has p
columns; p is 1 without groups.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array, lax

from .._support.indexing import put, scatter, take, take_or_zero
from .._support.numerics import abs2, divide, energy, epsilon, matmul, sums
from ..operators._base import Operator
from ..operators._stored import Dense
from .least_squares import gram_factor

_MOST_ENTRIES = 2**25
"""In the array of all swaps. Beyond it, and on an operator, a working set stands in for A."""


class Table(NamedTuple):
    """A stored problem with the same fits as some unit columns of a larger one."""

    columns: Dense
    scale: Array
    """Gives them unit length."""
    y: Array
    """A row for each channel."""
    indices: Array | None
    """Their places in the larger problem, with N for a spare one. `None` is all, in order."""
    rest: Array | float = 0.0
    """The part of every misfit that the table leaves out."""

    @staticmethod
    def holds_all(A: Operator, swaps: int) -> bool:
        """Whether A itself can be the table, beside an array with so many entries."""
        return isinstance(A, Dense) and swaps <= _MOST_ENTRIES

    @staticmethod
    def of(A: Operator, scale: Array, y: Array, indices: Array) -> "Table":
        """Of an operator it takes a factor of the Gram matrix, which has no axis of length M."""
        y, scale = jnp.atleast_2d(y), take_or_zero(scale, indices)
        if (block := A.columns(indices)) is not None:
            return Table(Dense(block.T, block), scale, y, indices)

        def overlaps(r: Array) -> Array:
            return (take(A.rmatvec(r), indices) * scale).astype(y.dtype)

        def row(place: Array) -> Array:
            column = put(jnp.zeros(A.shape[1], scale.dtype), indices[place], scale[place])
            return overlaps(A.matvec(column.astype(y.dtype)))

        lower = gram_factor(lax.map(row, jnp.arange(len(indices))).T, scale > 0)
        inside = jax.scipy.linalg.solve_triangular(lower, jax.vmap(overlaps)(y).T, lower=True).T
        rest = jnp.maximum(energy(y) - energy(inside), 0)
        return Table(Dense(lower.conj().T), jnp.sign(scale), inside, indices, rest)

    def scatter(self, values: Array, places: Array, like: Array) -> Array:
        """Rows of values for the columns at `places`, as an x of the larger problem."""
        n = like.shape[-1]
        if self.indices is not None:
            places = jnp.where(places < len(self.indices), take(self.indices, places), n)
        return scatter(values.astype(like.dtype), places, n).reshape(like.shape)


class Subset(NamedTuple):
    """The fit on some columns of a table. An empty slot has the coefficient 0."""

    block: Array
    """The unit columns, as rows."""
    inverse: Array
    """R⁻¹, for their triangular factor R."""
    coefficients: Array
    residual: Array
    losses: Array
    """How much the misfit grows without each column."""

    @staticmethod
    def of(table: Table, block: Array) -> "Subset":
        """`block` has unit columns as its rows, and zeros for an empty slot."""
        width, dtype = len(block), table.y.dtype
        identity = np.eye(width + len(table.y), width, dtype=dtype)  # from NumPy, it is no kernel
        # A faint ridge gives dependent columns a finite fit, and an empty slot a zero.
        rows = jnp.concatenate([block.astype(dtype), table.y])
        rows = jnp.concatenate([rows, 10 * epsilon(dtype) * identity], axis=1)
        # Below its diagonal R holds the reflectors, which nothing here reads.
        R = jnp.linalg.qr(rows.T, mode="raw")[0].T
        inverse = jax.scipy.linalg.solve_triangular(R[:width, :width], identity[:width])
        coefficients = matmul(inverse, R[:width, width:]).T
        losses = jnp.sum(abs2(coefficients), axis=0) / jnp.sum(abs2(inverse), axis=1)
        return Subset(block, inverse, coefficients, table.y - matmul(coefficients, block), losses)

    def misfit(self, table: Table) -> Array:
        return sums(abs2(self.residual))[0] + table.rest


def unit_columns(table: Table, places: Array) -> Array:
    """As rows. A place beyond the table gives zeros."""
    return table.columns.columns(places) * take_or_zero(table.scale, places)[:, None]


def gains_of_swaps(
    table: Table, fit: Subset, members: Array, nonnegative: bool, reordered: bool
) -> Array:
    """For each slot and unit, what the misfit loses if that unit takes that slot.

    `members` has each unit's columns down a column. Emptying a slot hands its part of y, and of
    every column, back to the residual.
    """
    A, p, width = table.columns.matrix, len(members), len(fit.block)
    rows = jnp.concatenate([matmul(fit.inverse.T, fit.block), fit.residual]).conj()
    products = matmul(rows, A) * table.scale
    inside, match = products[:width], products[width:].conj()
    shares, floor = matmul(fit.inverse, inside), 100 * epsilon(rows.dtype)
    if p == 1:
        variances = jnp.sum(abs2(fit.inverse), axis=1, keepdims=True)
        outside = 1 - jnp.sum(abs2(inside), axis=0) + abs2(shares) / variances
        match = match[:, None] + shares.conj() * (fit.coefficients[..., None] / variances)
        match = jnp.maximum(match, 0) if nonnegative else match
        # Where rounding hides how much of a column is new, it is ranked as OMP would rank it.
        gains = jnp.sum(abs2(match), axis=0) / jnp.maximum(outside, floor) - fit.losses[:, None]
        return take(gains, members[0], 1) if reordered else gains

    def of_unit(places: Array) -> tuple[Array, ...]:
        block, along = unit_columns(table, places), take_or_zero(inside, places)
        outside = matmul(block.conj(), block.T) - matmul(along.conj().T, along)
        return outside, take_or_zero(match, places), take_or_zero(shares, places)

    def swap(inverse: Array, c: Array, shares: Array, outside: Array, match: Array) -> Array:
        scale = divide(1, jnp.sqrt(jnp.sum(abs2(inverse), axis=1, keepdims=True)))
        lower = gram_factor(matmul(inverse * scale, (inverse * scale).conj().T), scale[:, 0] > 0)
        whiten = jax.tree_util.Partial(jax.scipy.linalg.solve_triangular, lower=True)
        shares, c = whiten(lower, shares * scale), whiten(lower, c.T * scale)
        outside += matmul(shares.conj().T, shares) + floor * np.eye(p, dtype=outside.dtype)
        lower = lax.linalg.cholesky(outside, symmetrize_input=False)
        gain = energy(whiten(lower, match.T + matmul(shares.conj().T, c))) - energy(c)
        return jnp.where(jnp.isnan(gain), 0, gain)

    outside, match, shares = jax.vmap(of_unit, 1)(members)
    slots = fit.inverse.reshape(-1, p, width), fit.coefficients.reshape(len(table.y), -1, p)
    for_units = jax.vmap(swap, (None, None, 0, 0, 0))
    shares = shares.reshape(len(shares), -1, p, p)
    return jax.vmap(for_units, (0, 1, 1, None, None))(*slots, shares, outside, match)
