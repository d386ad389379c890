"""A tableau of regression coefficients, which gives the exact gain of every swap of two units.

Dropping or adding a column changes it by rank one, so a swap costs a few products, and no new
factorisation. A unit has p columns, and 1 without groups. Column j of unit u is number j·U + u of
the table, and that of slot i is number i·p + j of the support.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array, lax

from ..._linalg.columns import gram_factor
from ..._linalg.table import Table
from ..._support.indexing import put, scatter, take_or_zero
from ..._support.numerics import abs2, divide, energy, epsilon, matmul, real_dtype, times
from ...operators._stored import Dense

_NOVEL = 100
"""In roundings. A column with less of its squared length outside the support is in its span."""


class Tableau(NamedTuple):
    units: Array
    """The unit in each slot, or U for none."""
    inverse: Array
    """(A_SᴴA_S)⁻¹. A column that is spare, or depends on others, has zeros."""
    shares: Array
    """(A_SᴴA_S)⁻¹A_SᴴA: how the support explains each column."""
    novelty: Array
    """(p, p, U): the Gram matrix of each unit's parts outside the span of A_S."""
    coefficients: Array
    match: Array
    """Aᴴr."""
    misfit: Array

    @property
    def size(self) -> int:
        return len(self.novelty)

    @property
    def candidates(self) -> int:
        return self.novelty.shape[-1]

    @property
    def columns(self) -> Array:
        """The table's column for each of the support's. One of an empty slot is out of range."""
        columns = (
            self.units[:, None] + self.candidates * jnp.arange(self.size, dtype=jnp.int32)[None]
        )
        return jnp.where(
            self.units[:, None] < self.candidates, columns, self.size * self.candidates
        ).ravel()

    def spread(self, values: Array) -> Array:
        """Rows of values for the support, as rows for the whole table."""
        return scatter(values, self.columns, self.size * self.candidates)


def tableau_of(table: Table, size: int, units: Array) -> Tableau:
    """The tableau of the `units` in the slots."""
    A, dtype, width = table.matrix, table.y.dtype, len(units) * size
    grams = _unit_grams(A, A, size)
    square = jnp.zeros((width, width), dtype)
    old = Tableau(
        units,
        square,
        A,
        grams,
        square[:1] * table.y[:, :1],
        _match(table, table.y),
        energy(table.y),
    )

    block = take_or_zero(A, old.columns)
    overlaps = matmul(block.conj().T, A)
    gram = take_or_zero(overlaps, old.columns)
    used = jnp.diagonal(gram).real > 0
    factor = gram_factor(gram, used)
    inverse = jax.scipy.linalg.cho_solve((factor, True), jnp.diag(used.astype(dtype)))
    shares = matmul(inverse, overlaps)
    novelty = grams - _unit_grams(overlaps, shares, size)
    new = old._replace(inverse=inverse, shares=shares, novelty=novelty)
    return lax.fori_loop(0, 2, lambda _, now: refit(table, now), new)


def gains_of_adding(old: Tableau, positive: bool) -> Array:
    """What each unit would take from the misfit."""
    match = old.match.reshape(len(old.match), old.size, 1, -1)
    return _outside(old, _gains(old.novelty[:, :, None], match, positive)[0])


def gains_of_swapping(old: Tableau, positive: bool) -> Array:
    """The same for each slot and unit. Emptying a slot hands its part of each column back to r."""
    slots, p = len(old.units), old.size
    weights = _block_inverses(old)
    shares = old.shares.reshape(slots, p, p, -1)
    values = old.coefficients.reshape(-1, slots, p)
    pulls = jnp.sum(weights[None] * values[:, :, None], axis=-1)
    losses = jnp.sum(values.conj() * pulls, axis=(0, 2)).real

    weighted = jnp.sum(weights[..., None, None] * shares[:, None], axis=2)
    returned = jnp.sum(shares.conj()[:, :, :, None] * weighted[:, :, None], axis=1)
    novelty = old.novelty[:, :, None] + jnp.moveaxis(returned, 0, 2)
    returned = jnp.sum(shares.conj()[None] * pulls[..., None, None], axis=2)
    match = old.match.reshape(len(values), p, 1, -1) + jnp.moveaxis(returned, 1, 2)
    gains = _gains(novelty, match, positive)
    return _outside(old, jnp.where(gains > 0, gains - losses[:, None], 0))


def without(old: Tableau, slot: Array) -> Tableau:
    def drop(j: Array, old: Tableau) -> Tableau:
        i = slot * old.size + j
        weight = divide(1, old.inverse[i, i].real).astype(old.inverse.dtype)
        pull, row, value = old.inverse[:, i] * weight, old.shares[i], old.coefficients[:, i]
        other = jnp.arange(len(pull), dtype=jnp.int32) != i
        return old._replace(
            inverse=jnp.where(
                other[None] & other[:, None], old.inverse - jnp.outer(pull, old.inverse[i]), 0
            ),
            shares=jnp.where(other[:, None], old.shares - jnp.outer(pull, row), 0),
            novelty=old.novelty + _unit_products(old, row) * weight,
            coefficients=jnp.where(other[None], old.coefficients - jnp.outer(value, pull), 0),
            match=old.match + jnp.outer(value * weight, row.conj()),
        )

    return _each_column(drop, old)._replace(units=_with_entry(old.units, slot, old.candidates))


def with_unit(table: Table, old: Tableau, slot: Array, unit: Array) -> Tableau:
    """`unit` in the empty `slot`. Unit U adds nothing."""

    def add(j: Array, old: Tableau) -> Tableau:
        column = j * old.candidates + unit
        recipe = _with_entry(-old.shares[:, column], slot * old.size + j, 1)
        novel = Dense(table.matrix).matvec(old.spread(recipe))
        is_novel = (unit < old.candidates) & (energy(novel) > _NOVEL / 2 * epsilon(novel.dtype))
        weight = jnp.where(is_novel, divide(1, energy(novel)), 0).astype(novel.dtype)
        row, value = Dense(table.matrix).rmatvec(novel).conj(), old.match[:, column] * weight
        return old._replace(
            inverse=old.inverse + jnp.outer(recipe * weight, recipe.conj()),
            shares=old.shares + jnp.outer(recipe * weight, row),
            novelty=old.novelty - _unit_products(old, row) * weight,
            coefficients=old.coefficients + jnp.outer(value, recipe),
            match=old.match - jnp.outer(value, row.conj()),
        )

    return _each_column(add, old._replace(units=_with_entry(old.units, slot, unit)))


def refit(table: Table, old: Tableau) -> Tableau:
    """Correct the drift of the updates against the true residual."""
    match = take_or_zero(old.match, old.columns)
    coefficients = old.coefficients + matmul(match, old.inverse.T)
    r = table.y - jax.vmap(Dense(table.matrix).matvec)(old.spread(coefficients))
    return old._replace(
        coefficients=coefficients, match=_match(table, r), misfit=energy(r) + table.rest
    )


def _unit_grams(a: Array, b: Array, size: int) -> Array:
    """(p, p, U): the blocks of aᴴb that belong to one unit."""
    if size == 1:  # axes of length 1 make a CPU's sum ten times as slow
        return lax.optimization_barrier(jnp.sum(a.conj() * b, axis=0))[None, None]
    return jnp.sum(a.reshape(len(a), size, 1, -1).conj() * b.reshape(len(b), 1, size, -1), axis=0)


def _with_entry(values: Array, place: Array, new: Array | int) -> Array:
    """Unlike a scatter, this merges with the arithmetic around it."""
    return jnp.where(jnp.arange(len(values), dtype=jnp.int32) == place, new, values)


def _match(table: Table, r: Array) -> Array:
    return jax.vmap(Dense(table.matrix).rmatvec)(r)


def _each_column(change: Callable[[Array, Tableau], Tableau], old: Tableau) -> Tableau:
    if old.size == 1:
        return change(jnp.int32(0), old)
    return lax.fori_loop(jnp.int32(0), jnp.int32(old.size), change, old)


def _unit_products(old: Tableau, row: Array) -> Array:
    row = row.reshape(old.size, -1)
    return row.conj()[:, None] * row[None]


def _outside(old: Tableau, gains: Array) -> Array:
    free = put(jnp.ones(old.candidates, bool), old.units, False)
    return jnp.where(jnp.broadcast_to(free, gains.shape), gains, 0)


def _block_inverses(old: Tableau) -> Array:
    slots, p = len(old.units), old.size
    blocks = jnp.moveaxis(
        jnp.diagonal(old.inverse.reshape(slots, p, slots, p), axis1=0, axis2=2), 2, 0
    )
    if p == 1:
        return divide(1, blocks)
    spare = jnp.diagonal(blocks, axis1=1, axis2=2) == 0
    return jnp.linalg.inv(blocks + jax.vmap(jnp.diag)(spare.astype(blocks.dtype)))


def _gains(novelty: Array, match: Array, positive: bool) -> Array:
    """The sum over channels of matchᴴ novelty⁻¹ match, by elimination along the unit's columns."""

    def take(j: Array | int, old: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        gains, novelty, match = old
        pivot, own = novelty[j, j].real, match[:, j]
        allowed = (pivot > _NOVEL * epsilon(pivot.dtype)) & (own[0] > 0 if positive else True)
        weight = jnp.where(allowed, 1 / jnp.where(allowed, pivot, 1), 0)
        factors = times(novelty[:, j], weight[None])
        gains += jnp.sum(abs2(own), axis=0) * weight
        return (
            gains,
            novelty - factors[:, None] * novelty[j][None],
            match - factors[None] * own[:, None],
        )

    first = (jnp.zeros(novelty.shape[2:], real_dtype(novelty.dtype)), novelty, match)
    return (take(0, first) if len(novelty) == 1 else lax.fori_loop(0, len(novelty), take, first))[0]
