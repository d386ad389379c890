"""Exchange: fill the support greedily, then swap single columns while the fit improves.

A tableau of regression coefficients gives the exact gain of every swap. Dropping or adding a
column changes it by rank one, so a step costs a few products, not a new factorisation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.problem import Problem
from ..._core.structure import NonNegative
from ..._linalg.columns import Columns, NormalEquations
from ..._support.batching import Pieces
from ..._support.numerics import abs2, divide, energy, epsilon, matmul
from ..._support.pytrees import select
from ...operators._stored import Dense
from ..stage import Stage
from ..units import Scaled
from .lock import FEW, NEARLY, Best, Candidate

EARLY, FROM_BEST, IN_OMP_ORDER, IN_GAIN_ORDER = range(4)


class Tableau(NamedTuple):
    """For unit columns, of which those in the used slots form A_S."""

    indices: Array
    used: Array
    inverse: Array
    """(A_SᴴA_S)⁻¹."""
    shares: Array
    """(A_SᴴA_S)⁻¹A_SᴴA: how the support explains each column."""
    novelty: Array
    """The squared distance of each column from the span of A_S."""
    coefficients: Array
    match: Array
    """Aᴴr."""


class _State(NamedTuple):
    x: Array
    tableau: Tableau
    misfit: Array
    ended: Array
    plain: Array | None = None


def _start(problem: Problem, matrix: Array, scale: Array, support: Array) -> _State:
    """The tableau of a support. `problem` has unit columns: `matrix` times `scale`."""
    dtype = problem.y.dtype
    columns = Columns.of(Dense(matrix), support, problem.width())
    equations = NormalEquations.of(columns, dtype, scale)
    assert columns.block is not None
    both = columns.used & columns.used[:, None]
    inverse = jnp.where(both, equations.unit_inverse(), 0).astype(dtype)
    block = (columns.block * equations.scale[:, None]).conj()
    overlaps = matmul(block, matrix) * scale
    shares = matmul(inverse, overlaps)
    novelty = (scale > 0) - jnp.sum(overlaps.conj() * shares, axis=0).real
    zero = jnp.zeros(len(inverse), dtype)
    match = problem.adjoint(problem.y)
    tableau = Tableau(columns.indices, columns.used, inverse, shares, novelty, zero, match)
    return _refit(problem, _refit(problem, tableau).tableau)


def _step(problem: Problem, plain: Array, state: _State) -> _State:
    """Make the best move. With `plain`, empty slots are filled in OMP's order."""
    old = state.tableau
    free = ~old.used & (jnp.arange(len(old.used)) < problem.budget)
    filling = jnp.any(free)

    # Dropping slot i hands its part of each column and of y back to the residual.
    weight = divide(1, jnp.diagonal(old.inverse).real)
    loss = abs2(old.coefficients) * weight
    match = old.match + old.shares.conj() * (old.coefficients * weight)[:, None]
    novelty = old.novelty + abs2(old.shares) * weight[:, None]
    outside = jnp.ones(len(old.novelty), bool).at[old.indices].min(~old.used)
    allowed = outside & (novelty > 100 * epsilon(novelty.dtype)) & (old.used | free)[:, None]
    if isinstance(problem.structure, NonNegative):
        allowed &= match > 0
    gains = abs2(match) / jnp.where(allowed & ~(plain & filling), novelty, 1) - loss[:, None]
    gains = jnp.where(allowed, gains, 0)
    best = jnp.max(gains, axis=1)
    slot = jnp.where(filling, jnp.argmax(free), jnp.argmax(best))
    column = jnp.argmax(gains[slot])

    moved = _add(problem, _drop(old, slot), slot, column)
    new = _refit(problem, moved)
    least = jnp.where(filling, 0, 1e-4) * state.misfit
    better = (best[slot] > 0) & (new.misfit < state.misfit - least)
    # The tableau of a failed move is never read, so only x needs to be put back.
    x = select(better, new.x, state.x)
    return new._replace(x=x, ended=new.ended | ~better)


def is_coherent(state: _State, m: int) -> Array:
    """Whether some column is much nearer to the span of the others than a random one would be."""
    tableau = state.tableau
    own = divide(1, jnp.diagonal(tableau.inverse).real)
    slots = jnp.where(tableau.used, tableau.indices, len(tableau.novelty))
    novelty = tableau.novelty.at[slots].set(own, mode="drop")
    return ~(jnp.min(novelty) > 0.45 * (1 - len(own) / m))


def _drop(old: Tableau, slot: Array) -> Tableau:
    weight = divide(1, old.inverse[slot, slot].real)
    pull, row, value = old.inverse[:, slot] * weight, old.shares[slot], old.coefficients[slot]
    return old._replace(
        inverse=old.inverse - jnp.outer(pull, old.inverse[slot]),
        shares=old.shares - jnp.outer(pull, row),
        novelty=old.novelty + abs2(row) * weight,
        coefficients=old.coefficients - pull * value,
        match=old.match + row.conj() * value * weight,
    )


def _add(problem: Problem, old: Tableau, slot: Array, column: Array) -> Tableau:
    old = old._replace(indices=old.indices.at[slot].set(column.astype(old.indices.dtype)))
    old = old._replace(used=old.used.at[slot].set(True))
    recipe = (-old.shares[:, column]).at[slot].set(1)
    novel = problem.forward(_scatter(old, recipe))
    weight = divide(1, energy(novel))
    row = problem.adjoint(novel).conj()
    return old._replace(
        inverse=old.inverse + jnp.outer(recipe * weight, recipe.conj()),
        shares=old.shares + jnp.outer(recipe * weight, row),
        novelty=old.novelty - abs2(row) * weight,
        coefficients=old.coefficients + recipe * old.match[column] * weight,
        match=old.match - row.conj() * old.match[column] * weight,
    )


def _refit(problem: Problem, old: Tableau) -> _State:
    """Correct the drift of the updates against the true residual."""
    coefficients = old.coefficients + matmul(old.inverse, old.match[old.indices])
    x = _scatter(old, coefficients)
    r = problem.residual(x)
    new = old._replace(coefficients=coefficients, match=problem.adjoint(r))
    return _State(x, new, energy(r), energy(r) < (10 * epsilon(r.dtype)) ** 2)


def _scatter(tableau: Tableau, values: Array) -> Array:
    x = jnp.zeros(len(tableau.novelty), values.dtype)
    return x.at[tableau.indices].add(jnp.where(tableau.used, values, 0))


class Exchange(Stage):
    pieces = Pieces(4, 32)

    def __init__(self, scaled: Scaled) -> None:
        self.scaled, self.problem = scaled, scaled.unit

    def is_wanted(self, best: Best, variant: Array, room: Array) -> Array:
        k = self.problem.budget
        hopeful = ~best.trusted | best.coherent | (k <= FEW)
        wanted = (variant != EARLY) | (best.verdict == NEARLY)
        return wanted & ((variant < IN_OMP_ORDER) | (hopeful & (2 * k < room)))

    def start(self, best: Best, variant: Array) -> _State:
        support = (best.x != 0) & (variant < IN_OMP_ORDER)
        assert self.scaled.matrix is not None
        first = _start(self.problem, self.scaled.matrix, self.scaled.A.scale, support)
        return first._replace(plain=variant == IN_OMP_ORDER, ended=jnp.bool_(False))

    def step(self, state: _State) -> _State:
        return _step(self.problem, state.plain, state)._replace(plain=state.plain)

    def candidate(self, state: _State) -> Candidate:
        coherent = is_coherent(state, self.problem.A.shape[0])
        return Candidate.of(state.x, greedy=True, coherent=coherent)
