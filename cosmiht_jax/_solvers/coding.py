"""OMP for many small problems on one dictionary, by way of its Gram matrix.

With unit columns, Aᴴr = Aᴴy − Σ xᵢGᵢ: k rows of G in place of a product with A (Rubinstein,
Zibulevsky and Elad). That sum is written out, so that it compiles into one pass.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.loop import Iteration, Loop, Progress, status_of
from .._core.problem import Problem
from .._core.structure import Real, Structure
from .._linalg.threshold import positions
from .._support.batching import Pieces, in_pieces
from .._support.control import when
from .._support.indexing import scatter, take
from .._support.numerics import all_finite, divide, energy, epsilon, matmul, norm, sqrt
from ..operators._stored import Dense

_MOST_SLOTS, _MOST_COLUMNS = 32, 2048
"""With more slots a product with A is as quick. With more columns G leaves the cache."""
_FREE_GRAM = 2**23
"""M·N². So small a Gram matrix costs less than one signal's refits."""
_WIDTHS = (4, 8, 16)
"""Under a bound, the signals that still run are packed together after so many columns."""
_PIECES = Pieces(1024, 8192)
"""Fewer spend their time starting loops, and more leave the cache."""


class Atoms(NamedTuple):
    """The unit columns as rows, their Gram matrix, and the reciprocal norms."""

    rows: Array
    gram: Array
    scale: Array

    @staticmethod
    def of(problem: Problem, signals: int) -> "Atoms | None":
        """`None` where they would not pay."""
        A, (m, n) = lax.stop_gradient(problem.A), problem.A.shape
        plain = type(problem.structure) in (Structure, Real) and not jnp.iscomplexobj(problem.y)
        small = problem.k <= _MOST_SLOTS and n <= _MOST_COLUMNS
        pays = m * n * n <= _FREE_GRAM or 8 * signals * problem.k >= n
        if not (isinstance(A, Dense) and plain and small and pays):
            return None
        scale = divide(1, A.column_norms(problem.y.dtype))
        rows = lax.optimization_barrier((A.matrix * scale).T)
        return Atoms(rows, matmul(rows, rows.T), scale)


class _Code(NamedTuple):
    """A fit of the unit y. Its x is the coefficients of the slots, and an empty slot has 0."""

    slots: Array
    x: Array
    factor: Array
    """The inverse of the Cholesky factor of the slots' Gram matrix."""
    misfit: Array
    growth: Array
    """About the size of the terms that make up the fit, by which rounding goes."""
    complete: Array
    doubtful: Array
    """Whether it met a column too near the span of the others for the Gram matrix to resolve."""


def code(
    problem: Problem, bound: Array | None, loop: Loop, careful: Callable[[], Progress]
) -> Progress:
    """One signal's run. `careful` takes over where the columns are nearly dependent."""
    atoms, k, no = problem.shared, problem.k, jnp.bool_(False)
    size, empty, one = norm(problem.y), jnp.zeros(0, problem.y.dtype), problem.real(1)
    state = _Code(empty.astype(jnp.int32), empty, empty.reshape(0, 0), one, one, no, no)
    progress = loop.start(problem, state)
    if bound is not None:
        state = state._replace(complete=size <= bound)
        progress = progress._replace(iterations=state.complete.astype(jnp.int32))

    for width in (*(w for w in _WIDTHS if w < k and bound is not None), k):
        first = (_widened(state, width, factor=width < k), progress._replace(x=empty))
        needed = loop.running(progress) & ~state.complete
        run = partial(_fill, problem, size, bound, loop, width, state, first[1])
        state, progress = in_pieces(needed, run, first, matrix=problem.A, pieces=_PIECES)

    status = jnp.where(loop.valid, status_of(converged=state.complete), progress.status)
    x = state.x * take(atoms.scale, state.slots) * size
    count = jnp.sum(state.x != 0, dtype=jnp.int32)
    residual = jnp.where(all_finite(x), size * sqrt(state.misfit), jnp.nan)
    found = (state.slots, progress._replace(x=x, status=status, lock_in=count, residual=residual))

    def again() -> tuple[Array, Progress]:
        progress = careful()
        slots, used = positions(progress.x != 0, k)
        x, residual = jnp.where(used, progress.x[slots], 0), norm(problem.residual(progress.x))
        return slots, progress._replace(x=x, residual=residual)

    slots, progress = in_pieces(
        state.doubtful, again, found, matrix=problem.A, pieces=Pieces(64, 64)
    )
    return progress._replace(x=scatter(progress.x, slots, problem.A.shape[1]))


def _widened(old: _Code, width: int, factor: bool = True) -> _Code:
    """A factor is k² numbers for each signal, so none is kept after the last round."""
    slots, x, square = (jnp.pad(leaf, (0, width - len(old.x))) for leaf in old[:3])
    return old._replace(slots=slots, x=x, factor=square if factor else square[:0, :0])


def _fill(
    problem: Problem,
    size: Array,
    bound: Array | None,
    loop: Loop,
    width: int,
    first: _Code,
    start: Progress,
) -> tuple[_Code, Progress]:
    """Take columns until the slots are full or the signal is complete."""
    atoms, first, y = problem.shared, _widened(first, width), divide(problem.y, size)
    overlaps, rounding = matmul(y, atoms.rows.T), epsilon(y.dtype)
    places, n = jnp.arange(width, dtype=jnp.int32), len(overlaps)

    def residual(code: _Code) -> Array:
        return y - matmul(code.x, take(atoms.rows, code.slots))

    def step(pair: tuple[_Code, Array]) -> tuple[_Code, Array]:
        old, place = pair
        best = _argmax(jnp.abs(overlaps - _combined(old.x, atoms.gram, old.slots)))
        inner = take(atoms.gram.ravel(), best * n + old.slots)
        along = matmul(old.factor, inner)
        match, novelty = take(overlaps, best) - matmul(old.x, inner), 1 - matmul(along, along)
        useful = jnp.abs(match) > 4 * rounding * old.growth
        adds = useful & (novelty > rounding**0.5)
        weight = jnp.where(adds, lax.rsqrt(novelty), 0)
        row, gain = ((places == place) - matmul(along, old.factor)) * weight, match * weight
        new = _Code(
            slots=jnp.where(places == place, best, old.slots),
            x=old.x + gain * row,
            factor=jnp.where(places[:, None] == place, row, old.factor),
            misfit=old.misfit - gain**2,
            growth=old.growth + jnp.abs(gain) * weight,
            complete=~adds | (place + 1 >= problem.budget),
            doubtful=useful & ~adds,
        )
        if bound is not None:
            enough = divide(bound, size) ** 2
            close = ~old.complete & (jnp.abs(new.misfit - enough) < 2 * rounding * new.growth**2)
            misfit = when(close, lambda: energy(residual(new)), new.misfit)
            new = new._replace(complete=new.complete | (misfit <= enough))
        return new, place + 1

    def ended(pair: tuple[_Code, Array], _: Progress) -> Array:
        return pair[0].complete | (pair[1] >= width)

    iteration = Iteration(step, None, lambda pair: pair[0], ended, most=width)
    (last, _), progress = loop.run(problem, iteration, (first, start.iterations), start)
    # One step of refinement wins back the digits that the Gram matrix lost.
    slope = matmul(last.factor, matmul(take(atoms.rows, last.slots), residual(last)))
    last = last._replace(x=last.x + matmul(slope, last.factor))
    last = last._replace(misfit=energy(residual(last)))
    return _widened(last, width, factor=width < problem.k), progress


def _combined(weights: Array, table: Array, slots: Array) -> Array:
    """Σ weights[i]·table[slots[i]]."""
    return reduce(jnp.add, (weights[i] * take(table, slots[i]) for i in range(len(slots))))


def _argmax(scores: Array) -> Array:
    """A plain maximum, with each index in its score's last bits, is several times as fast."""
    n, integer = len(scores), jnp.dtype(f"int{8 * scores.dtype.itemsize}")
    mask = (1 << (n - 1).bit_length()) - 1
    bits = lax.bitcast_convert_type(scores, integer) & ~mask
    packed = lax.bitcast_convert_type(bits | jnp.arange(n - 1, -1, -1, dtype=integer), scores.dtype)
    return (n - 1 - (lax.bitcast_convert_type(jnp.max(packed), integer) & mask)).astype(jnp.int32)
