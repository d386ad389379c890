"""OMP from nothing, with a factor that grows by one row for each column."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.loop import Loop, Progress, status_of
from .._core.problem import Problem, column_mask
from .._core.structure import Groups, NonNegative
from .._linalg.threshold import first_largest, positions
from .._support.batching import Pieces, in_pieces
from .._support.control import anywhere, scan_while, when
from .._support.indexing import put, take
from .._support.numerics import all_finite, divide, energy, epsilon, matmul, norm, sqrt

_CACHE = 2**18
"""Entries that the signals of a piece hold between them."""


class _Code(NamedTuple):
    """A fit of the unit y. Its x is the coefficients of the slots, and an empty slot has 0."""

    slots: Array
    """Their columns; N for an empty one."""
    x: Array
    factor: Array
    """Each row combines the slots' columns into one of an orthonormal basis."""
    misfit: Array
    growth: Array
    """About the size of the terms that make up the fit, by which rounding goes."""
    filled: Array
    steps: Array
    taken: Array
    """The steps that added something."""
    complete: Array
    doubtful: Array
    """Whether it met a column too near the span of the others for inner products to resolve."""
    block: Array | None = None


def code(
    problem: Problem, bound: Array | None, loop: Loop, careful: Callable[[], Progress]
) -> Progress:
    """One signal's run, with x in slots. `careful` takes over on nearly dependent columns."""
    atoms, (m, n), most = problem.shared, problem.A.shape, problem.width()
    size, one, zero, no = norm(problem.y), problem.real(1), jnp.int32(0), jnp.bool_(False)
    none, x = jnp.zeros(0, jnp.int32), problem.y[..., :0]
    state = _Code(none, x, x.reshape(0, 0), one, one, zero, zero, zero, no, no)
    if bound is not None:
        state = state._replace(complete=size <= bound, steps=(size <= bound).astype(jnp.int32))

    # Under a bound, the signals that still run are packed together each time the slots double.
    rounds = [2**i for i in range(2, most.bit_length()) if 2**i < most and bound is not None]
    for width in (*([] if isinstance(problem.structure, Groups) else rounds[-4:]), most):
        needed = loop.valid & ~state.complete & (state.steps < loop.limit)
        run = partial(_fill, problem, size, bound, loop.limit, width, state)
        held = n * problem.channels + width * (width + m * atoms.has_block)
        # A product needs a few dozen signals for each pass over A.
        pieces = Pieces(max(_CACHE // held, 128), max(2**8 * _CACHE // held, 128))
        first = _widened(state, width, n, factor=width < most)
        state = in_pieces(needed, run, first, matrix=problem.A, pieces=pieces)

    x = state.x * take(atoms.scale, state.slots) * size
    residual = jnp.where(all_finite(x), size * sqrt(state.misfit), jnp.nan)
    found = Progress(x, status_of(converged=state.complete), state.steps, state.taken)

    def again() -> Progress:
        progress = careful()
        slots, used = positions(column_mask(progress.x), most)
        x, residual = jnp.where(used, progress.x[..., slots], 0), norm(problem.residual(progress.x))
        return progress._replace(x=x, residual=residual, slots=jnp.where(used, slots, n))

    found = found._replace(residual=residual, slots=state.slots)
    return in_pieces(state.doubtful, again, found, matrix=problem.A, pieces=Pieces(64, 64))


def _widened(old: _Code, width: int, n: int, factor: bool = True) -> _Code:
    """A factor is k² numbers for each signal, so none is kept after the last round."""
    more, square = (0, width - len(old.slots)), old.factor if factor else old.factor[:0, :0]
    return old._replace(
        slots=jnp.pad(old.slots, more, constant_values=n),
        x=jnp.pad(old.x, [(0, 0)] * (old.x.ndim - 1) + [more]),
        factor=jnp.pad(square, more) if factor else square,
        block=None,
    )


def _fill(
    problem: Problem, size: Array, bound: Array | None, limit: int, width: int, first: _Code
) -> _Code:
    """Take columns until the slots are full or the signal is complete."""
    atoms, structure, (m, n) = problem.shared, problem.structure, problem.A.shape
    y, is_first, first = divide(problem.y, size), not len(first.slots), _widened(first, width, n)
    if atoms.has_block:
        empty = jnp.zeros((width, m), atoms.A.common.matrix.dtype)
        first = first._replace(block=empty if is_first else atoms.block(first.slots, y.dtype))
    rounding, members = epsilon(y.dtype), structure.members(n)
    overlaps = None if atoms.gram is None else atoms.overlaps(y)

    def residual(code: _Code) -> Array:
        return y - atoms.combined(code.slots, code.block, code.x)

    def going(code: _Code) -> Array:
        return ~code.complete & (code.filled < width) & (code.steps < limit)

    def step(old: _Code) -> _Code:
        r = residual(old) if overlaps is None else None
        match = (
            atoms.overlaps(r) if overlaps is None else atoms.less_rows(overlaps, old.x, old.slots)
        )
        best, top = first_largest(structure.scores(match))
        if not isinstance(structure, Groups):
            match = take(match, best, -1)
            useful = going(old) & (top > 0) & (energy(match) > (4 * rounding * old.growth) ** 2)
            new = _added(problem, old, best, match, useful)
        else:
            columns = take(members, best, 1)
            largest = jnp.max(jnp.where(columns < n, jnp.abs(take(match, columns)), 0))
            useful = going(old) & (largest > 4 * rounding * old.growth)

            def add(code: _Code, column: Array) -> tuple[_Code, None]:
                match = jnp.sum(atoms.column(column, y.dtype).conj() * residual(code))
                is_real = (column < n) & (take(atoms.scale, column) > 0)
                return _added(problem, code, column, match, useful & is_real), None

            new = lax.scan(add, old, columns)[0]
        adds = new.filled > old.filled
        new = _without_negatives(new, n) if isinstance(structure, NonNegative) else new
        units = old.taken + 1 if isinstance(structure, Groups) else new.filled
        ends = ~adds | new.doubtful | (units >= problem.budget)
        if bound is not None:
            enough = divide(bound, size) ** 2
            close = (
                going(old) & ~ends & (jnp.abs(new.misfit - enough) < 2 * rounding * new.growth**2)
            )
            ends |= when(close, lambda: energy(residual(new)), new.misfit) <= enough
        complete, steps = jnp.where(going(old), ends, old.complete), old.steps + going(old)
        return new._replace(complete=complete, steps=steps, taken=old.taken + adds)

    def four_steps(_: Array, code: _Code) -> tuple[_Code, None]:
        """A finished signal's step changes nothing, and a test for the end copies the state."""
        return lax.scan(lambda code, _: (step(code), None), code, length=min(4, most))[0], None

    # Dropped columns need more steps. A signal that needs still more may be cycling.
    most = min(width * (2 if isinstance(structure, NonNegative) else 1), limit)
    last = scan_while(going, four_steps, first, -(-most // 4))[0]
    last = last._replace(doubtful=last.doubtful | going(last), complete=last.complete | going(last))
    # One step of refinement wins back the digits that inner products lost.
    slope = matmul(atoms.at(last.slots, last.block, residual(last)), last.factor.conj().T)
    last = last._replace(x=structure.project(last.x + matmul(slope, last.factor)))
    last = last._replace(misfit=energy(residual(last)))
    return _widened(last, width, n, factor=width < problem.width())


def _added(problem: Problem, old: _Code, column: Array, match: Array, wanted: Array) -> _Code:
    """With a column whose inner product with the residual is `match`, by Gram and Schmidt."""
    atoms, n, width = problem.shared, problem.A.shape[1], len(old.slots)
    place = jnp.argmax(old.slots == n) if isinstance(problem.structure, NonNegative) else old.filled
    block = old.block
    if atoms.gram is None:
        atom = atoms.column(column, old.x.dtype)
        block = None if block is None else put(block, jnp.where(wanted, place, width), atom)
        inner = atoms.at(old.slots, block, atom)
    else:
        inner = take(atoms.gram.ravel(), column * n + old.slots)
    along = matmul(old.factor.conj(), inner)
    novelty = 1 - matmul(along.conj(), along).real
    adds = wanted & (novelty > epsilon(along.dtype) ** 0.5)
    weight, here = jnp.where(adds, lax.rsqrt(novelty), 0), adds & (jnp.arange(width) == place)
    row, gain = (here - matmul(along, old.factor)) * weight, match * weight
    return old._replace(
        slots=jnp.where(here, column, old.slots),
        x=old.x + gain[..., None] * row,
        factor=jnp.where(here[:, None], row, old.factor),
        misfit=old.misfit - energy(gain),
        growth=old.growth + sqrt(energy(gain)) * weight,
        filled=old.filled + adds,
        doubtful=old.doubtful | (wanted & ~adds),
        block=block,
    )


def _without_negatives(code: _Code, n: int) -> _Code:
    """Drop all the negative columns, and then those that are negative in the new fit."""

    def drop(pair: tuple[_Code, Array]) -> tuple[_Code, Array]:
        old, doomed = pair
        here = (jnp.arange(len(doomed)) == jnp.argmax(doomed)) & doomed
        column = matmul(old.factor, here.astype(old.x.dtype))
        length = sqrt(energy(column))
        # A reflection gathers the column's part in the basis into its own row, which then goes.
        normal = column + here * jnp.where(jnp.sum(here * column) < 0, -length, length)
        factor = old.factor - jnp.outer(
            divide(2 * normal, energy(normal)), matmul(normal, old.factor)
        )
        loss = divide(jnp.sum(here * old.x), length)
        new = old._replace(
            slots=jnp.where(here, n, old.slots),
            x=jnp.where(here, 0, old.x - divide(loss, length) * matmul(column, old.factor)),
            factor=jnp.where(here | here[:, None], 0, factor),
            misfit=old.misfit + loss**2,
            filled=old.filled - jnp.any(here),
        )
        return new, jnp.where(jnp.any(doomed & ~here), doomed & ~here, new.x < 0)

    first = (code._replace(block=None), code.x < 0)
    last = lax.while_loop(lambda pair: anywhere(jnp.any(pair[1])), drop, first)[0]
    return last._replace(block=code.block)
