"""Stepwise regression: fill the support greedily, then swap single units while the fit improves."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._core.loop import Loop
from ..._core.problem import Problem, column_mask
from ..._core.structure import Groups, NonNegative
from ..._linalg.table import Table
from ..._linalg.threshold import positions
from ..._support.batching import Pieces
from ..._support.control import when
from ..._support.indexing import take_or_zero
from ..._support.pytrees import pytree, select, static
from ...operators._stored import Dense
from .cascade import Stage
from .elimination import MOST_COLUMNS
from .fit import is_exact
from .forward import Forward
from .stage import Candidate, Search
from .tableau import (
    Tableau,
    gains_of_adding,
    gains_of_swapping,
    refit,
    tableau_of,
    with_unit,
    without,
)
from .units import Scaled
from .walk import BEST, NOTHING, Attempt

_MOST_ENTRIES = 2**25
"""In the array of all swaps. Beyond it, and on an operator, a working set stands in for A."""


@pytree
class Stepwise(Stage):
    """Forward selection with swaps (Miller): each step makes the move that gains most.

    It ends where no exchange of one column, group or joint row improves the fit. With no k, it
    selects on top of a ridge regression, and y chooses both the count and the penalty.

    Attributes:
        restart: in a `Cascade`, start from no columns, and not from the best answer so far.

    >>> A = jnp.array([[1, 0, 0.7], [0, 1, 0.7], [0, 0, 0.1]])  # OMP keeps the last column
    >>> cj.solve(A, jnp.array([1.0, 1, 0]), 2, solver=cj.Stepwise()).support.tolist()
    [True, True, False]
    """

    restart: bool = static(default=False)

    needs_k = False

    def attempts(self, problem: Problem) -> list[Attempt]:
        # Where it starts is the walk's affair, so both kinds share one program.
        return [Attempt(Stepwise(), 0, BEST if problem.has_k and not self.restart else NOTHING)]

    def uses_noise(self, problem: Problem) -> bool:
        return not problem.has_k

    def takes_a_start(self, problem: Problem) -> bool:
        return problem.has_k

    def search(self, scaled: Scaled, loop: Loop) -> Search:
        return _Swaps(scaled) if scaled.unit.has_k else Forward(scaled)


def is_affordable(problem: Problem) -> bool:
    """Each column of a working set costs two products with A."""
    small = _entries(problem, 2 * problem.k + 16) <= _MOST_ENTRIES
    return _takes_all(problem) or (small and problem.width() <= MOST_COLUMNS)


def _takes_all(problem: Problem) -> bool:
    units = problem.structure.units(problem.A.shape[1])
    return isinstance(problem.A, Dense) and _entries(problem, units) <= _MOST_ENTRIES


def _entries(problem: Problem, units: int) -> int:
    size = problem.width(1)
    return problem.k * size**2 * (size + problem.channels) * units


class _State(NamedTuple):
    x: Array
    """The best allowed fit so far, on the table's columns."""
    misfit: Array
    tableau: Tableau
    table: Table | None
    """The working set."""
    before: Array
    """The misfit when the working set was drawn up."""
    stalled: Array
    steps: Array
    ended: Array


class _Swaps(Search):
    def __init__(self, scaled: Scaled) -> None:
        self.scaled, self.problem = scaled, scaled.unit
        problem, n = scaled.unit, scaled.unit.A.shape[1]
        self.size, self.members = problem.width(1), problem.structure.members(n)
        self.positive = isinstance(problem.structure, NonNegative)
        self.count, self.table = problem.structure.units(n), None
        if not _takes_all(scaled.fitting):
            self.count = min(2 * problem.k + 16, self.count)
        elif isinstance(problem.structure, Groups):
            self.table = self._table(self.members)
        else:
            self.table = Table.whole(scaled.matrix, scaled.A.scale, problem.y)
        self.most_steps = 4 * problem.k + 16  # to fill each slot, and swap it thrice
        # A piece's tableaux fit the cache, or else match the matrix whose products they share.
        room = max(2**19, 0 if self.table is None else self.table.matrix.size)
        self.pieces = Pieces(min(max(room // _entries(problem, self.count), 4), 128), 32)

    def start(self, x0: Array | None, key: Array | None = None) -> _State:
        problem, structure = self.problem, self.problem.structure
        x = problem.zeros() if x0 is None else x0
        chosen, own = jnp.any(take_or_zero(column_mask(x), self.members), axis=0), None
        if self.table is None:
            match = structure.scores(problem.adjoint(problem.residual(x))).astype(jnp.float32)
            units = lax.top_k(jnp.where(chosen, jnp.inf, match), self.count)[1]
            chosen, own = chosen[units], self._table(self.members[:, units])
        table = own or self.table
        assert table is not None
        units, used = positions(chosen, problem.k)
        tableau = tableau_of(table, self.size, jnp.where(used, units, self.count))
        x, none = tableau.spread(tableau.coefficients), jnp.int32(0)
        misfit = jnp.where(self._is_allowed(tableau), tableau.misfit, jnp.inf)
        return _State(x, misfit, tableau, own, misfit, none, none, jnp.bool_(False))

    def step(self, state: _State) -> _State:
        """Make the best move: drop a negative entry, or fill an empty slot, or swap."""
        old, table = state.tableau, state.table or self.table
        assert table is not None
        slots = jnp.arange(len(old.units), dtype=jnp.int32)
        free = (old.units == self.count) & (slots < self.problem.budget)
        gains = gains_of_adding(old, self.positive)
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

        least = jnp.where(filling, 1, 1 - 1e-4) * state.misfit  # a run could cycle on rounding
        better = hopeful & self._is_allowed(new) & (new.misfit < least)
        x, misfit = select(
            better, (new.spread(new.coefficients), new.misfit), (state.x, state.misfit)
        )
        stalled = jnp.where(better, 0, state.stalled + 1)
        # Under `NonNegative` a swap may need drops and refills before it gains.
        ended = ~hopeful | is_exact(4 * misfit) | (stalled >= (4 if self.positive else 1))
        state = _State(x, misfit, new, state.table, state.before, stalled, state.steps + 1, ended)
        if state.table is None:
            return state
        # A better fit leaves another residual, which points to other columns.
        again = ended & (misfit < 0.99 * state.before) & ~is_exact(4 * misfit)
        return when(again, lambda: self.start(self._x(state))._replace(steps=state.steps), state)

    def estimate(self, state: _State) -> Array:
        return self._x(state)

    def candidate(self, state: _State) -> Candidate:
        return Candidate.of(self._x(state), state.ended)

    def _x(self, state: _State) -> Array:
        if state.table is None and not isinstance(self.problem.structure, Groups):
            return state.x.reshape(self.problem.zeros().shape)
        table = state.table or self.table
        assert table is not None
        return table.scatter(state.x, self.problem.zeros())

    def _table(self, members: Array) -> Table:
        return Table.of(self.scaled.A.A, self.scaled.A.scale, self.problem.y, members.ravel())

    def _is_allowed(self, tableau: Tableau) -> Array:
        return jnp.all(tableau.coefficients >= 0) if self.positive else jnp.bool_(True)


def _argmax(values: Array) -> Array:
    return jnp.argmax(values).astype(jnp.int32)
