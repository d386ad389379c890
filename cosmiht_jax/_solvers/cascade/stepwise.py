"""Stepwise regression: fill the support greedily, then swap single units while the fit improves."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._core.problem import Problem, column_mask
from ..._core.structure import Groups, NonNegative
from ..._linalg.table import Table
from ..._linalg.threshold import positions
from ..._support.control import when
from ..._support.indexing import take_or_zero
from ..._support.pytrees import pytree, select, static
from ...operators._stored import Dense
from .cascade import Staged
from .elimination import MOST_COLUMNS
from .exact import is_exact
from .forward import ForwardSelection
from .normalised import NormalisedProblem
from .stage import Candidate, Stage, Start
from .tableau import (
    Tableau,
    gains_of_adding,
    gains_of_swapping,
    refit,
    tableau_of,
    with_unit,
    without,
)

_MOST_ENTRIES = 2**25
"""In the array of all swaps. Beyond it, and on an operator, a working set stands in for A."""


@pytree
class Stepwise(Staged):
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

    def uses_noise(self, problem: Problem) -> bool:
        return not problem.has_k

    def list_stages(self, problem: Problem) -> list[Stage]:
        if not problem.has_k:
            return [ForwardSelection(start=Start.BEST)]
        return [_Swaps(start=Start.ZERO if self.restart else Start.BEST)]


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
    """The best allowed fit so far."""
    misfit: Array
    tableau: Tableau
    table: Table | None
    """The working set."""
    before: Array
    """The misfit when the working set was drawn up."""
    stalled: Array
    ended: Array


@pytree
class _Swaps(Stage):
    """`problem.shared` is the table of all the columns, or `None` where a working set stands in."""

    def most_steps(self, problem: NormalisedProblem) -> int:
        return 4 * problem.k + 16  # to fill each slot, and swap it thrice

    def workspace_size(self, problem: Any) -> int:
        return max(_entries(problem, _candidates(problem)) // 2, *problem.A.shape)

    def share_work(self, problem: Any, signals: int) -> Table | None:
        if not _takes_all(problem.unscaled):
            return None
        if isinstance(problem.structure, Groups):
            return _table(problem, problem.structure.members(problem.A.shape[1]))
        return Table.whole(problem.matrix, problem.scale, problem.y)

    def init(self, problem: Any, x0: Array | None, key: Array | None = None) -> _State:
        structure, members = problem.structure, problem.structure.members(problem.A.shape[1])
        x, count = problem.zeros() if x0 is None else x0, _candidates(problem)
        chosen, own = jnp.any(take_or_zero(column_mask(x), members), axis=0), None
        if problem.shared is None:
            match = structure.scores(problem.adjoint(problem.residual(x))).astype(jnp.float32)
            units = lax.top_k(jnp.where(chosen, jnp.inf, match), count)[1]
            chosen, own = chosen[units], _table(problem, members[:, units])
        units, used = positions(chosen, problem.k)
        table: Any = own or problem.shared
        tableau = tableau_of(table, problem.width(1), jnp.where(used, units, count))
        misfit = jnp.where(_is_allowed(problem, tableau), tableau.misfit, jnp.inf)
        x = _fit_of(problem, own, tableau)
        return _State(x, misfit, tableau, own, misfit, jnp.int32(0), jnp.bool_(False))

    def step(self, problem: Any, state: _State) -> _State:
        """Make the best move: drop a negative entry, or fill an empty slot, or swap."""
        old, table = state.tableau, state.table or problem.shared
        positive = isinstance(problem.structure, NonNegative)
        slots = jnp.arange(len(old.units), dtype=jnp.int32)
        free = (old.units == old.candidates) & (slots < problem.budget)
        gains = gains_of_adding(old, positive)
        filling = jnp.any(free) & (jnp.max(gains) > 0)

        def best_swap() -> tuple[Array, Array]:
            gains = gains_of_swapping(old, positive)
            slot = _argmax(jnp.where(old.units < old.candidates, jnp.max(gains, axis=1), 0))
            return slot, gains[slot]

        slot, gains = when(~filling, best_swap, (_argmax(free), gains))
        unit, hopeful = _argmax(gains), jnp.max(gains) > 0
        if positive:
            negative = ~_is_allowed(problem, old)
            slot = jnp.where(negative, _argmax(-old.coefficients[0]), slot)
            unit, hopeful = jnp.where(negative, old.candidates, unit), hopeful | negative
        new = refit(table, with_unit(table, without(old, slot), slot, unit))

        least = jnp.where(filling, 1, 1 - 1e-4) * state.misfit  # a run could cycle on rounding
        better = hopeful & _is_allowed(problem, new) & (new.misfit < least)
        fit = (_fit_of(problem, state.table, new), new.misfit)
        x, misfit = select(better, fit, (state.x, state.misfit))
        stalled = jnp.where(better, 0, state.stalled + 1)
        # Under `NonNegative` a swap may need drops and refills before it gains.
        ended = ~hopeful | is_exact(4 * misfit) | (stalled >= (4 if positive else 1))
        state = _State(x, misfit, new, state.table, state.before, stalled, ended)
        if state.table is None:
            return state
        # A better fit leaves another residual, which points to other columns.
        again = ended & (misfit < 0.99 * state.before) & ~is_exact(4 * misfit)
        return when(again, lambda: self.init(problem, x), state)

    def candidate(self, problem: NormalisedProblem, state: _State) -> Candidate:
        return Candidate.of(state.x, state.ended)


def _candidates(problem: NormalisedProblem) -> int:
    """The units in the table."""
    units = problem.structure.units(problem.A.shape[1])
    return units if _takes_all(problem.unscaled) else min(2 * problem.k + 16, units)


def _table(problem: NormalisedProblem, members: Array) -> Table:
    return Table.of(problem.operator, problem.scale, problem.y, members.ravel())


def _fit_of(problem: NormalisedProblem, working_set: Table | None, tableau: Tableau) -> Array:
    values = tableau.spread(tableau.coefficients)
    if working_set is None and not isinstance(problem.structure, Groups):
        return values.reshape(problem.zeros().shape)
    return (working_set or problem.shared).scatter(values, problem.zeros())


def _is_allowed(problem: Problem, tableau: Tableau) -> Array:
    positive = isinstance(problem.structure, NonNegative)
    return jnp.all(tableau.coefficients >= 0) if positive else jnp.bool_(True)


def _argmax(values: Array) -> Array:
    return jnp.argmax(values).astype(jnp.int32)
