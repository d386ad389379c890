"""OMP from nothing, with a factor that grows by one row for each column."""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.loop import Loop, Solution
from .._core.problem import Problem
from .._core.result import CONVERGED, RUNNING
from .._core.structure import Groups, NonNegative
from .._linalg.least_squares import Columns, along_rows
from .._linalg.scaling import exact_column_norms, lazily_stored
from .._linalg.threshold import first_largest
from .._support.batching import run_if
from .._support.control import anywhere, scan_while, when_cheap
from .._support.indexing import take
from .._support.numerics import all_finite, divide, energy, epsilon, matmul, norm, sqrt
from ..operators._base import Precomputed
from ..operators._stored import Dense

_FUSED = 16
"""Rows of the Gram matrix that are summed in one pass. More take long to compile."""


class Dictionary(Precomputed):
    """A with OMP's work on it."""

    _leaves = ("operator", "quickest", "scale", "gram")
    scale: Array
    """The reciprocal column norms. Those of an operator too large to store are estimates."""
    gram: Array | None
    """With it, Aᴴr = Aᴴy − Σ xᵢGᵢ needs no product (Rubinstein, Zibulevsky and Elad)."""

    def __init__(self, problem: Problem, signals: int) -> None:
        super().__init__(problem.A)
        A, (m, n), dtype = lax.stop_gradient(problem.A), problem.A.shape, problem.y.dtype
        A, width = A if isinstance(A, Dense) else lazily_stored(A, dtype), problem.width()
        self.scale, steps = divide(1, exact_column_norms(A, dtype, problem.key)), signals * width
        self.quickest, self.gram = A, None
        if isinstance(A, Dense) and steps * width >= n:  # each step gathers A_S
            self.quickest = A.with_transpose()
            # G costs N products to form, and pays if reading K of its rows is quicker than one.
            if steps * problem.channels >= 2 * n and 4 * width <= m and n <= 8 * m + 2048:
                unit = lax.optimization_barrier((A.matrix * self.scale).T)
                self.gram = matmul(unit, unit.conj().T)

    def combine(self, indices: Array, x: Array) -> Array:
        """Return A_S x, for unit columns."""
        return self._columns(indices).forward(x * take(self.scale, indices))

    def correlate(self, indices: Array, r: Array) -> Array:
        """Return A_Sᴴr, for unit columns."""
        return self._columns(indices).adjoint(r) * take(self.scale, indices)

    def _columns(self, indices: Array) -> Columns:
        return Columns.at(self.quickest, indices, indices < len(self.scale))


class _Fit(NamedTuple):
    """A fit of the unit y by unit columns, in slots. An empty slot has the coefficient 0."""

    indices: Array
    """The columns in the slots; N for an empty one."""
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


def pursue(problem: Problem, bound: Array | None, loop: Loop) -> tuple[Solution, Array]:
    """Return one signal's run, with x in slots, and whether the factor failed it."""
    (m, n), most, size = problem.A.shape, problem.width(), norm(problem.y)
    none, x, one, zero = jnp.zeros(0, jnp.int32), problem.y[..., :0], problem.real(1), jnp.int32(0)
    ends, no = jnp.bool_(bound is not None and size <= bound), jnp.bool_(False)
    fit = _Fit(none, x, x.reshape(0, 0), one, one, zero, jnp.int32(ends), zero, ends, no)

    # Under a bound most signals need few columns, so the slots double as they fill.
    doubles = bound is not None and not isinstance(problem.structure, Groups)
    narrower = [2**i for i in range(2, most.bit_length()) if doubles and 2**i < most]
    workspace = problem.channels * max(m, n) // 2
    for width in (*narrower[-4:], most):
        needed = loop.active & ~fit.complete & (fit.steps < loop.max_iterations)
        run = partial(_fill, problem, bound, loop.max_iterations, width, fit)
        wider = _widened(problem, fit, width)
        fit = run_if(needed, run, wider, matrix=problem.A.common, workspace=workspace)

    x = fit.x * take(_dictionary(problem).scale, fit.indices) * size
    residual = jnp.where(all_finite(x), size * sqrt(fit.misfit), jnp.nan)
    status = jnp.where(fit.complete, CONVERGED, RUNNING).astype(jnp.int32)
    counts: Any = None, status, fit.steps, fit.taken
    return Solution(*counts, residual_norm=residual, nonzeros=(fit.indices, x)), fit.doubtful


def _dictionary(problem: Problem) -> Dictionary:
    assert isinstance(problem.A, Dictionary)
    return problem.A


def _widened(problem: Problem, old: _Fit, width: int, running: bool = False) -> _Fit:
    """A factor is k² numbers for each signal, so none is kept after the last round."""
    more, keeps_factor = (0, width - len(old.indices)), running or width < problem.width()
    return old._replace(
        indices=jnp.pad(old.indices, more, constant_values=problem.A.shape[1]),
        x=jnp.pad(old.x, [(0, 0)] * (old.x.ndim - 1) + [more]),
        factor=jnp.pad(old.factor, more) if keeps_factor else old.factor[:0, :0],
    )


def _fill(problem: Problem, bound: Array | None, limit: int, width: int, first: _Fit) -> _Fit:
    """Take columns until the slots are full or the signal is complete."""
    dictionary, structure = _dictionary(problem), problem.structure
    n, size = problem.A.shape[1], norm(problem.y)
    y, rounding, members = divide(problem.y, size), epsilon(size.dtype), structure.members(n)

    def residual(fit: _Fit) -> Array:
        return y - dictionary.combine(fit.indices, fit.x)

    def correlations(r: Array) -> Array:
        return along_rows(problem.A.rmatvec, r).astype(y.dtype) * dictionary.scale

    def is_going(fit: _Fit) -> Array:
        return ~fit.complete & (fit.filled < width) & (fit.steps < limit)

    with_y = None if dictionary.gram is None else correlations(y)

    def step(going: Array, old: _Fit) -> tuple[tuple[Array, _Fit], None]:
        if with_y is None or dictionary.gram is None:
            match = correlations(residual(old))
        else:
            match = _less_rows(with_y, dictionary.gram, old)
        best, top = first_largest(structure.scores(match))
        if not isinstance(structure, Groups):
            match = take(match, best, -1)
            useful = going & (top > 0) & (energy(match) > (4 * rounding * old.growth) ** 2)
            new = _added(problem, old, best, match, useful)
        else:
            columns = take(members, best, 1)
            largest = jnp.max(jnp.where(columns < n, jnp.abs(take(match, columns)), 0))
            useful = going & (largest > 4 * rounding * old.growth)

            def add(fit: _Fit, column: Array) -> tuple[_Fit, None]:
                match = dictionary.correlate(column[None], residual(fit))[0]
                is_real = (column < n) & (take(dictionary.scale, column) > 0)
                return _added(problem, fit, column, match, useful & is_real), None

            new = lax.scan(add, old, columns)[0]
        adds = new.filled > old.filled
        new = _without_negatives(new, n) if isinstance(structure, NonNegative) else new
        units = old.taken + 1 if isinstance(structure, Groups) else new.filled
        ends = ~adds | new.doubtful | (units >= problem.budget)
        if bound is not None:  # the misfit is a running difference, so near the bound it is redone
            enough = divide(jnp.maximum(bound, 0), size) ** 2
            close = going & ~ends & (jnp.abs(new.misfit - enough) < 2 * rounding * new.growth**2)
            ends |= when_cheap(close, lambda: energy(residual(new)), new.misfit) <= enough
        complete, steps = jnp.where(going, ends, old.complete), old.steps + going
        new = new._replace(complete=complete, steps=steps, taken=old.taken + adds)
        return (is_going(new), new), None

    # Dropped columns need more steps. A signal that needs still more may be cycling.
    most = min(width * (2 if isinstance(structure, NonNegative) else 1), limit)
    first = _widened(problem, first, width, running=True)
    # A finished signal's step changes nothing, and each test for the end copies the state.
    last = scan_while(step, is_going(first), first, most, cpu_stride=4)[0]
    cycling = is_going(last)
    last = last._replace(doubtful=last.doubtful | cycling, complete=last.complete | cycling)
    # One step of refinement wins back the digits that inner products lost.
    slope = matmul(dictionary.correlate(last.indices, residual(last)), last.factor.conj().T)
    last = last._replace(x=structure.project(last.x + matmul(slope, last.factor)))
    return _widened(problem, last._replace(misfit=energy(residual(last))), width)


def _less_rows(correlations: Array, gram: Array, fit: _Fit) -> Array:
    """Subtract Σ xᵢGᵢ. The sum is written out, so that it compiles into one pass."""
    count = -(-len(fit.indices) // _FUSED)
    size = -(-len(fit.indices) // count)
    x, indices = (jnp.concatenate([v, 0 * v[..., :count]], axis=-1) for v in (fit.x, fit.indices))

    def one_pass(number: Array | int, left: Array) -> Array:
        values, rows = (lax.dynamic_slice_in_dim(v, number * size, size, -1) for v in (x, indices))
        return left - reduce(
            jnp.add, (values[..., i, None] * take(gram, rows[i]) for i in range(size))
        )

    def unless_empty(number: Array, left: Array) -> Array:
        used = jnp.any((fit.indices < len(gram)) & (jnp.arange(len(fit.indices)) >= number * size))
        return when_cheap(used, partial(one_pass, number, left), left)

    first = one_pass(0, correlations)
    return first if count == 1 else lax.fori_loop(1, count, unless_empty, first)


def _added(problem: Problem, old: _Fit, column: Array, match: Array, wanted: Array) -> _Fit:
    """Add a column whose inner product with the residual is `match`, by Gram and Schmidt."""
    dictionary, n, width = _dictionary(problem), problem.A.shape[1], len(old.indices)
    place = (
        jnp.argmax(old.indices == n) if isinstance(problem.structure, NonNegative) else old.filled
    )
    if dictionary.gram is None:
        atom = dictionary.combine(column[None], jnp.ones(1, old.x.dtype))
        inner, length = dictionary.correlate(old.indices, atom), energy(atom)
    else:
        inner, length = take(dictionary.gram.ravel(), column * n + old.indices), 1
    along = matmul(old.factor.conj(), inner)
    orthogonal_norm2 = length - matmul(along.conj(), along).real
    adds = wanted & (orthogonal_norm2 > epsilon(along.dtype) ** 0.5 * length)
    weight, here = (
        jnp.where(adds, lax.rsqrt(orthogonal_norm2), 0),
        adds & (jnp.arange(width) == place),
    )
    row, gain = (here - matmul(along, old.factor)) * weight, match * weight
    return old._replace(
        indices=jnp.where(here, column, old.indices),
        x=old.x + gain[..., None] * row,
        factor=jnp.where(here[:, None], row, old.factor),
        misfit=old.misfit - energy(gain),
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
            misfit=old.misfit + loss**2,
            filled=old.filled - jnp.any(here),
        )
        return new, jnp.where(jnp.any(doomed & ~here), doomed & ~here, new.x < 0)

    first = (fit, fit.x < 0)
    return lax.while_loop(lambda pair: anywhere(jnp.any(pair[1])), drop, first)[0]
