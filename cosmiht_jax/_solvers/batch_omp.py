"""OMP from nothing, with a factor that grows by one row for each column."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.loop import Progress
from .._core.problem import Problem
from .._core.structure import Groups, NonNegative
from .._linalg.columns import Columns, along_rows
from .._linalg.threshold import first_largest
from .._support.control import anywhere, scan_while
from .._support.indexing import take
from .._support.numerics import all_finite, divide, energy, epsilon, matmul, norm, sqrt
from ..operators._base import Operator


class Dictionary(NamedTuple):
    """OMP's work on A."""

    A: Operator
    scale: Array
    """The reciprocal column norms. Those of a large operator are estimates."""

    def columns(self, indices: Array) -> Columns:
        return Columns.at(self.A, indices, indices < len(self.scale))


class _Fit(NamedTuple):
    """A fit of the unit y by unit columns, in slots. An empty slot has the coefficient 0."""

    indices: Array
    """The columns in the slots; N for an empty one."""
    x: Array
    factor: Array
    """Each row combines the slots' columns into one of an orthonormal basis."""
    residual: Array
    growth: Array
    """About the size of the terms that make up the fit, by which rounding goes."""
    filled: Array
    steps: Array
    taken: Array
    """The steps that added something."""
    complete: Array
    doubtful: Array
    """Whether it met a column too near the span of the others for inner products to resolve."""


def pursue(problem: Problem, bound: Array | None, limit: int) -> tuple[Progress, Array]:
    """Return one signal's run, with x in slots, and whether the factor failed it."""
    dictionary, structure, n, width = (
        problem.shared,
        problem.structure,
        problem.A.shape[1],
        problem.width(),
    )
    size, zero, no = norm(problem.y), jnp.int32(0), jnp.bool_(False)
    y, rounding, members = divide(problem.y, size), epsilon(size.dtype), structure.members(n)
    ends = no if bound is None else size <= bound
    x, factor = jnp.zeros((*y.shape[:-1], width), y.dtype), jnp.zeros((width, width), y.dtype)
    first = _Fit(
        jnp.full(width, n, jnp.int32),
        x,
        factor,
        y,
        problem.real(1),
        zero,
        jnp.int32(ends),
        zero,
        ends,
        no,
    )

    def updated(fit: _Fit) -> _Fit:
        x = fit.x * take(dictionary.scale, fit.indices)
        return fit._replace(residual=y - dictionary.columns(fit.indices).forward(x))

    def is_going(fit: _Fit) -> Array:
        return ~fit.complete & (fit.steps < limit)

    def step(going: Array, old: _Fit) -> tuple[tuple[Array, _Fit], None]:
        match = along_rows(problem.A.rmatvec, old.residual).astype(y.dtype) * dictionary.scale
        best, top = first_largest(structure.scores(match))
        if not isinstance(structure, Groups):
            match = take(match, best, -1)
            useful = going & (top > 0) & (energy(match) > (4 * rounding * old.growth) ** 2)
            new = _added(problem, old, best, useful)
        else:
            columns = take(members, best, 1)
            largest = jnp.max(jnp.where(columns < n, jnp.abs(take(match, columns)), 0))
            useful = going & (largest > 4 * rounding * old.growth)

            def add(fit: _Fit, column: Array) -> tuple[_Fit, None]:
                is_real = (column < n) & (take(dictionary.scale, column) > 0)
                return updated(_added(problem, fit, column, useful & is_real)), None

            new = lax.scan(add, old, columns)[0]
        adds = new.filled > old.filled
        new = updated(_without_negatives(new, n) if isinstance(structure, NonNegative) else new)
        units = old.taken + 1 if isinstance(structure, Groups) else new.filled
        ends = ~adds | new.doubtful | (units >= problem.budget)
        if bound is not None:
            ends |= energy(new.residual) <= divide(bound, size) ** 2
        new = new._replace(
            complete=jnp.where(going, ends, old.complete),
            steps=old.steps + going,
            taken=old.taken + adds,
        )
        return (is_going(new), new), None

    # Dropped columns need more steps. A signal that needs still more may be cycling.
    most = min(problem.k * (2 if isinstance(structure, NonNegative) else 1), limit)
    # A finished signal's step changes nothing, and each test for the end copies the state.
    last = scan_while(step, is_going(first), first, most, cpu_stride=4)[0]
    # One step of refinement wins back the digits that inner products lost.
    scale = take(dictionary.scale, last.indices)
    slope = dictionary.columns(last.indices).adjoint(last.residual) * scale
    change = matmul(matmul(slope, last.factor.conj().T), last.factor)
    last = updated(last._replace(x=structure.project(last.x + change)))
    x = last.x * scale * size
    residual = jnp.where(all_finite(x), size * sqrt(energy(last.residual)), jnp.nan)
    found = Progress(
        x, last.complete, no, last.steps, last.taken, residual=residual, indices=last.indices
    )
    return found, last.doubtful | is_going(last)


def _added(problem: Problem, old: _Fit, column: Array, wanted: Array) -> _Fit:
    """Return the fit with one more column, by Gram and Schmidt. Its residual is out of date."""
    dictionary, n, width = problem.shared, problem.A.shape[1], len(old.indices)
    place = (
        jnp.argmax(old.indices == n) if isinstance(problem.structure, NonNegative) else old.filled
    )
    atom = dictionary.columns(column[None]).forward(
        take(dictionary.scale, column)[None].astype(old.x.dtype)
    )
    inner = dictionary.columns(old.indices).adjoint(atom) * take(dictionary.scale, old.indices)
    along = matmul(old.factor.conj(), inner)
    novelty = energy(atom) - energy(along)
    adds = wanted & (novelty > epsilon(along.dtype) ** 0.5 * energy(atom))
    weight, here = jnp.where(adds, lax.rsqrt(novelty), 0), adds & (jnp.arange(width) == place)
    row = (here - matmul(along, old.factor)) * weight
    gain = jnp.sum(atom.conj() * old.residual, axis=-1) * weight
    return old._replace(
        indices=jnp.where(here, column, old.indices),
        x=old.x + gain[..., None] * row,
        factor=jnp.where(here[:, None], row, old.factor),
        growth=old.growth + sqrt(energy(gain)) * weight,
        filled=old.filled + adds,
        doubtful=old.doubtful | (wanted & ~adds),
    )


def _without_negatives(fit: _Fit, n: int) -> _Fit:
    """Drop all the negative columns, and then those that are negative in the new fit."""

    def drop(pair: tuple[_Fit, Array]) -> tuple[_Fit, Array]:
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
            indices=jnp.where(here, n, old.indices),
            x=jnp.where(here, 0, old.x - divide(loss, length) * matmul(column, old.factor)),
            factor=jnp.where(here | here[:, None], 0, factor),
            filled=old.filled - jnp.any(here),
        )
        return new, jnp.where(jnp.any(doomed & ~here), doomed & ~here, new.x < 0)

    first = (fit, fit.x < 0)
    return lax.while_loop(lambda pair: anywhere(jnp.any(pair[1])), drop, first)[0]
