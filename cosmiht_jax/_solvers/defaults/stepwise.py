"""Stepwise regression: fill the support greedily, then swap single units while the fit improves."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._core.loop import Loop, Solution
from ..._core.problem import Problem, column_mask, with_least_squares_derivative
from ..._core.structure import Groups, NonNegative
from ..._linalg.subsets import Subset, Table, gains_of_swaps, unit_columns
from ..._linalg.threshold import first_largest, positions
from ..._support.control import when
from ..._support.indexing import take
from ..._support.pytrees import pytree, select, static
from ..normalised import NormalisedProblem
from .best import is_exact
from .cascade import Staged
from .elimination import MOST_COLUMNS
from .forward import forward_selection
from .stage import NormalisedSolver, Stage, with_verdict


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

    def check_problem(self, problem: Problem) -> None:
        if problem.has_k and problem.noise is not None:
            raise ValueError("Stepwise with a k has no use for noise=. Drop it, or use a default.")

    def stages(self, problem: Problem) -> list[Stage]:
        if not problem.has_k:
            return [forward_selection(problem)]
        most = 4 * problem.k + 16  # to fill each slot, and swap it thrice
        starts_from = "x0" if self.restart else "best"
        return [
            Stage(_Swaps(), most, 3 * problem.width() * problem.width(1), starts_from=starts_from)
        ]


def is_affordable(problem: Problem) -> bool:
    """Each column of a working set costs two products with A."""
    A, stored = problem.original.A.source, Table.holds_all
    return problem.width() <= MOST_COLUMNS or stored(A, _swap_count(problem))


def _swap_count(problem: Problem) -> int:
    size, units = problem.width(1), problem.structure.units(problem.A.shape[1])
    return problem.k * size**2 * (size + problem.channels) * units


class _WorkingSet(NamedTuple):
    """Where A is not stored, the support and the units most like its residual stand in for it."""

    table: Table
    misfit: Array
    """When it was drawn up."""


class _State(NamedTuple):
    x: Array
    """The best allowed fit so far."""
    misfit: Array
    slots: Array
    """The units to fit next. One past the last is none."""
    stalled: Array
    ended: Array
    working_set: _WorkingSet | None


@pytree
class _Swaps(NormalisedSolver):
    def init(self, problem: Any, x0: Array | None, key: Array | None = None) -> _State:
        problem, x0 = lax.stop_gradient((problem, x0))
        structure, members = problem.structure, problem.structure.members(problem.A.shape[1])
        x, working_set, never = problem.zeros() if x0 is None else x0, None, problem.real(jnp.inf)
        chosen = structure.pool(jnp.abs(x)) > 0
        if not Table.holds_all(problem.prepared.quickest, _swap_count(problem)):
            r = problem.residual(x)
            match = jnp.where(chosen, jnp.inf, structure.scores(problem.adjoint(r)))
            units = positions(match, 2 * problem.k + 16)[0]
            table = Table.of(problem.prepared, problem.scale, problem.y, members[:, units].ravel())
            chosen, working_set = chosen[units], _WorkingSet(table, jnp.sum(jnp.abs(r) ** 2))
        units, used = positions(chosen, problem.k)
        slots = jnp.where(used, units, len(chosen))
        return _State(x, never, slots, jnp.int32(0), jnp.bool_(False), working_set)

    def step(self, problem: Any, state: _State) -> _State:
        new = self._move(*lax.stop_gradient((problem, state)))
        x = with_least_squares_derivative(problem, new.x, column_mask(new.x), 0.0, problem.width())
        return new._replace(x=x)

    def _move(self, problem: Any, state: _State) -> _State:
        """Fit the slots. Then drop a negative entry, or else make the best swap."""
        old, nonnegative = state, isinstance(problem.structure, NonNegative)
        table, members = _table(problem, old.working_set)
        units, slots = members.shape[1], jnp.arange(len(old.slots))
        places = jnp.where(old.slots < units, take(members, old.slots, 1), len(table.scale))
        places = places.T.ravel()
        fit = Subset.of(table, unit_columns(table, places))
        misfit = fit.misfit(table)
        allowed = jnp.all(fit.coefficients >= 0) if nonnegative else jnp.bool_(True)
        better = allowed & (misfit < old.misfit)
        new = table.scatter(fit.coefficients, places, old.x), misfit
        x, lowest = select(better, new, (old.x, old.misfit))

        gains = gains_of_swaps(
            table, fit, members, nonnegative, isinstance(problem.structure, Groups)
        )
        taken = jnp.any(old.slots[:, None] == jnp.arange(units), axis=0)
        # Rounding could make a run of swaps cycle, so those must gain more than an addition.
        least = jnp.where(old.slots < units, 1e-4 * misfit, 0)[:, None]
        gains = jnp.where((slots < problem.budget)[:, None] & ~taken & (gains > least), gains, 0)
        move, gain = first_largest(gains.ravel())
        slot, unit, hopeful = move // units, move % units, gain > 0
        if nonnegative:
            drop = jnp.argmin(fit.coefficients[0]).astype(slot.dtype), units
            (slot, unit), hopeful = select(~allowed, drop, (slot, unit)), hopeful | ~allowed
        stalled = jnp.where(better, 0, old.stalled + 1)
        # Under `NonNegative` a swap may need drops and refills before it gains.
        ended = ~hopeful | is_exact(4 * lowest) | (stalled >= (4 if nonnegative else 1))
        slots = jnp.where(slots == slot, unit, old.slots)
        new = _State(x, lowest, slots, stalled, ended, old.working_set)
        if old.working_set is None:
            return new
        # A better fit leaves another residual, which points to other columns.
        again = ended & (lowest < 0.99 * old.working_set.misfit) & ~is_exact(4 * lowest)
        return when(again, lambda: self.init(problem, x), new)

    def postprocess(self, problem: Any, state: _State, solution: Solution, loop: Loop) -> Solution:
        return with_verdict(solution, state, state.ended)


def _table(problem: NormalisedProblem, working_set: _WorkingSet | None) -> tuple[Table, Array]:
    """Return the table, and the places in it of each unit's columns."""
    if working_set is None:
        table = Table(problem.prepared.quickest, problem.scale, jnp.atleast_2d(problem.y), None)  # pyright: ignore[reportArgumentType]
        return table, problem.structure.members(problem.A.shape[1])
    places = jnp.arange(len(working_set.table.scale), dtype=jnp.int32)
    return working_set.table, places.reshape(problem.width(1), -1)
