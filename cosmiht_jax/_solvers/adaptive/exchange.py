"""Exchange: fill the support greedily, then swap single units while the fit improves."""

import copy
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._core.problem import column_mask
from ..._core.structure import Groups, NonNegative
from ..._linalg.table import Table
from ..._linalg.threshold import positions
from ..._support.batching import Pieces
from ..._support.control import when
from ..._support.indexing import take_or_zero
from ..._support.numerics import epsilon
from ..._support.pytrees import select
from ..significance import EXACT_ROUNDINGS
from ..stage import Stage
from ..units import Scaled
from .fits import FEW, NEARLY, Best, Candidate
from .tableau import (
    Tableau,
    gains_of_adding,
    gains_of_swapping,
    is_coherent,
    refit,
    tableau_of,
    with_unit,
    without,
)

EARLY, FROM_BEST, IN_OMP_ORDER, IN_GAIN_ORDER, CODING, FROM_SHORTLIST = range(6)
"""Where it starts: a nearly verified fit, the best fit, nothing (three ways), or the last fit."""

_LEAST_GAIN = 1e-4
"""Of the misfit. Smaller gains can be rounding, and a run could cycle on them."""
_PATIENCE = 4
"""Under `NonNegative`, steps without a better fit. A swap may need drops and refills."""
_COHERENT = 0.45
"""Random columns keep more than this share of their expected distance from the support's span."""
_MOST_ENTRIES = 2**24
"""In the array of all swaps. Beyond it, and on an operator, a working set stands in for A."""
_SPARE_UNITS, _MOST_COLUMNS = 16, 512
"""A working set has 2k and so many units. Each of its columns costs two products with A."""


class _State(NamedTuple):
    x: Array
    """The best allowed fit so far, on the table's columns."""
    misfit: Array
    tableau: Tableau
    table: Table | None
    """The working set."""
    plain: Array
    stalled: Array
    ended: Array


class Exchange(Stage):
    pieces = Pieces(4, 32)  # each signal has K×N numbers

    def __init__(self, scaled: Scaled) -> None:
        self.scaled, self.problem = scaled, scaled.unit
        problem, n = scaled.unit, scaled.unit.A.shape[1]
        self.size, units = problem.width(1), problem.structure.units(n)
        self.positive = isinstance(problem.structure, NonNegative)
        for_each_unit = problem.k * self.size**2 * (self.size + len(jnp.atleast_2d(problem.y)))
        self.whole = scaled.matrix is not None and for_each_unit * units <= 2 * _MOST_ENTRIES
        self.count = units if self.whole else min(2 * problem.k + _SPARE_UNITS, units)
        small = (
            self.count * self.size <= _MOST_COLUMNS and for_each_unit * self.count <= _MOST_ENTRIES
        )
        self.is_possible = self.whole or small
        self.table: Table | None = None
        self.most_steps = 4 * problem.k + 16  # to fill each slot, and swap it thrice
        if self.whole:
            self.pieces = Pieces(min(max(2**19 // (for_each_unit * units), 4), 128), 32)

    def is_wanted(self, best: Best, variant: Array, room: Array) -> Array:
        k = self.problem.budget
        if not self.whole:  # which is dear, and finds little where a search has behaved
            return ~best.trusted
        # On a random sensing matrix a fresh start costs most of the solve, and does not win.
        hopeful = (~best.trusted | best.coherent | (k <= FEW)) & (2 * k < room)
        fresh = (hopeful, hopeful & ~best.coding, hopeful & best.coding)
        wishes = [best.verdict == NEARLY, True, *fresh, best.shortlisted]
        return jnp.stack([jnp.asarray(wish) for wish in wishes])[variant]

    def prepared(self) -> "Exchange":
        stage = copy.copy(self)
        if self.whole and not isinstance(self.problem.structure, Groups):
            stage.table = Table.whole(self.scaled.matrix, self.scaled.A.scale, self.problem.y)
        elif self.whole:
            stage.table = self._table(self._members)
        return stage

    def start(self, best: Best, variant: Array) -> _State:
        problem, structure = self.problem, self.problem.structure
        support = jnp.where(variant == FROM_SHORTLIST, best.latest, column_mask(best.x))
        support &= (variant < IN_OMP_ORDER) | (variant == FROM_SHORTLIST)
        chosen, own = jnp.any(take_or_zero(support, self._members), axis=0), None
        if not self.whole:
            x = problem.fit(support, problem.width())[0]
            match = structure.scores(problem.adjoint(problem.residual(x))).astype(jnp.float32)
            units = lax.top_k(jnp.where(chosen, jnp.inf, match), self.count)[1]
            chosen, own = chosen[units], self._table(self._members[:, units])
        table = own or self.table
        assert table is not None
        units, used = positions(chosen, problem.k)
        tableau = tableau_of(table, self.size, jnp.where(used, units, self.count))
        x, no = tableau.spread(tableau.coefficients), jnp.bool_(False)
        misfit = jnp.where(self._is_allowed(tableau), tableau.misfit, jnp.inf)
        return _State(x, misfit, tableau, own, variant == IN_OMP_ORDER, jnp.int32(0), no)

    def step(self, state: _State) -> _State:
        """Make the best move: drop a negative entry, or fill an empty slot, or swap."""
        old, table = state.tableau, state.table or self.table
        assert table is not None
        slots = jnp.arange(len(old.units), dtype=jnp.int32)
        free = (old.units == self.count) & (slots < self.problem.budget)
        gains = gains_of_adding(old, self.positive, state.plain)
        filling = jnp.any(free) & (jnp.max(gains) > 0)

        def best_swap() -> tuple[Array, Array]:
            gains = gains_of_swapping(old, self.positive)
            slot = _argmax(jnp.where(old.units < self.count, jnp.max(gains, axis=1), 0))
            return slot, gains[slot]

        slot, gains = when(~filling, best_swap, (_argmax(free), gains))
        unit, hopeful = _argmax(gains), jnp.max(gains) > 0
        if self.positive:
            negative = ~self._is_allowed(old)
            slot = jnp.where(negative, _argmax(-old.coefficients[0]), slot)
            unit, hopeful = jnp.where(negative, self.count, unit), hopeful | negative
        new = refit(table, with_unit(table, without(old, slot), slot, unit))

        least = jnp.where(filling, 1, 1 - _LEAST_GAIN) * state.misfit
        better = hopeful & self._is_allowed(new) & (new.misfit < least)
        x, misfit = select(
            better, (new.spread(new.coefficients), new.misfit), (state.x, state.misfit)
        )
        stalled = jnp.where(better, 0, state.stalled + 1)
        exact = misfit < (EXACT_ROUNDINGS / 2 * epsilon(misfit.dtype)) ** 2
        ended = ~hopeful | exact | (stalled >= (_PATIENCE if self.positive else 1))
        return state._replace(x=x, misfit=misfit, tableau=new, stalled=stalled, ended=ended)

    def candidate(self, state: _State) -> Candidate:
        table = state.table or self.table
        assert table is not None
        coherent = is_coherent(state.tableau, self.problem.A.shape[0], _COHERENT)
        return Candidate.of(
            table.scatter(state.x, self.problem.zeros()), greedy=True, coherent=coherent
        )

    @property
    def _members(self) -> Array:
        return self.problem.structure.members(self.problem.A.shape[1])

    def _table(self, members: Array) -> Table:
        return Table.of(self.scaled.A.A, self.scaled.A.scale, self.problem.y, members.ravel())

    def _is_allowed(self, tableau: Tableau) -> Array:
        return jnp.all(tableau.coefficients >= 0) if self.positive else jnp.bool_(True)


def _argmax(values: Array) -> Array:
    return jnp.argmax(values).astype(jnp.int32)
