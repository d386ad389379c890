"""Stepwise with no k: forward selection on top of a ridge regression, for each of its penalties.

A Gaussian background in x is noise of covariance I + δAAᴴ. So for each δ the columns are whitened,
and taken in turn by Gram-Schmidt. No column at all is ridge regression, and δ = 0 is best subset.
The background may have a mean. It is one more column, the sum of all, and starts half the paths.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array, lax

from ..._core.loop import Loop, Solution
from ..._core.problem import Problem
from ..._core.structure import Groups
from ..._linalg.least_squares import Columns
from ..._linalg.regression import Effort
from ..._support.control import when
from ..._support.indexing import put, scatter, take
from ..._support.numerics import abs2, divide, energy, epsilon, matmul, sums, with_derivative_of
from ..._support.pytrees import pytree, select
from ..normalised import NormalisedProblem
from ..priors.collinear import Effects, share_effects
from .best import is_exact
from .evidence import RATIOS, mixed_deviance, parts, price_of_choice, ridge_deviances
from .stage import NormalisedSolver, Stage, with_verdict

_EFFORT = Effort(draws=1, steps=256, rtol=1e-6)


def forward_selection(problem: Problem) -> Stage:
    most = _longest_path(problem)
    return Stage(
        _ForwardSelection(), most, 2 * len(RATIOS) * most, needs_model=True, starts_from=None
    )


def _longest_path(problem: Problem) -> int:
    """On more columns than these, message passing and SBL do better than a greedy search."""
    m, n = problem.A.shape
    return min(n, (m + 1) // 2, 128)


class _Background(NamedTuple):
    ratio: Array
    """δ."""
    has_mean: Array
    whitening: Array
    """The factor on each of the model's rows."""
    log_determinant: Array
    squared_norms: Array
    """Of the whitened columns."""


class _Path(NamedTuple):
    columns: Array
    """N stands for the mean, and N + 1 for none."""
    basis: Array
    gains: Array
    residual: Array
    orthogonal_norm2: Array
    """Each column's squared length outside the basis."""
    deviance: Array
    """The lowest so far."""
    size: Array
    """The number of columns that had it."""


class _State(NamedTuple):
    x: Array
    """Zero, since the paths give their answer only at the end."""
    backgrounds: _Background
    paths: _Path
    steps: Array
    ended: Array


@pytree
class _ForwardSelection(NormalisedSolver):
    def init(self, problem: Any, x0: Array | None, key: Array) -> _State:
        problem = lax.stop_gradient(problem)
        ratios, whitening, log_determinants, squared_norms = problem.model.whitenings(
            np.repeat(RATIOS, 2)
        )
        has_mean = jnp.asarray(np.arange(len(ratios)) % 2 == 1)
        backgrounds = _Background(ratios, has_mean, whitening, log_determinants, squared_norms)

        def first(background: _Background) -> _Path:
            y, width = (
                background.whitening * jnp.atleast_2d(problem.model.y),
                _longest_path(problem),
            )
            columns = jnp.full(width, problem.A.shape[1] + 1, jnp.int32)
            basis, gains = jnp.zeros((width, y.shape[1]), y.dtype), jnp.zeros(width, y.real.dtype)
            deviance = _deviance(problem, background, energy(y), gains[:1], 0)
            return _Path(columns, basis, gains, y, background.squared_norms, deviance, jnp.int32(0))

        paths = jax.vmap(first)(backgrounds)
        return _State(problem.zeros(), backgrounds, paths, jnp.int32(0), jnp.bool_(False))

    def step(self, problem: Any, state: _State) -> _State:
        problem, steps = lax.stop_gradient(problem), state.steps + 1
        grow = jax.vmap(_grown, (None, 0, 0, None))
        paths, misfits = grow(problem, state.backgrounds, state.paths, state.steps)
        # Entries of like size gain little until most are found, so the deviance may first rise.
        hopeless = steps >= 2 * paths.size[jnp.argmin(paths.deviance)] + 16 * problem.width(1)
        ended = is_exact(misfits[0] + problem.model.outside) | hopeless
        return state._replace(
            paths=paths, steps=steps, ended=ended | (steps >= _longest_path(problem))
        )

    def postprocess(self, problem: Any, state: _State, solution: Solution, loop: Loop) -> Solution:
        best, n = jnp.argmin(state.paths.deviance), problem.A.shape[1]
        background, path = jax.tree.map(lambda a: a[best], (state.backgrounds, state.paths))
        ratio, size, deviance = background.ratio, path.size, path.deviance
        if not problem.model.has_svd:  # its paths have no background, so ridge regression competes
            ridges = ridge_deviances(problem)
            ridge = problem.real(RATIOS)[jnp.argmin(ridges)], 0, jnp.min(ridges)
            ratio, size, deviance = select(ridge[2] < deviance, ridge, (ratio, size, deviance))
        used = (jnp.arange(len(path.gains)) < size) & (path.gains > 0)
        x, misfit = _posterior_mean(problem, background.whitening, ratio, path, used)
        noise = lax.stop_gradient(misfit) / jnp.maximum(problem.count - problem.channels * size, 1)
        allowed = problem.structure.project(x)
        if allowed is not x:  # it pays for entries of the wrong sign
            lost = lax.stop_gradient(energy(problem.forward(x - allowed)))
            deviance += parts(problem) * divide(lost, noise)
        x = allowed.reshape(state.x.shape)
        # One column for each effect errs half as much again on `linked_markers` in the benchmarks.
        alone = Effects(x, 0 * x.real, 0 * x.real)
        is_shared = (ratio == 0) & (problem.coherence.collinear_share > 0)
        x = when(is_shared, lambda: share_effects(problem, noise + 1e-30, alone).x, x)
        found = solution._replace(x=x, noise=noise, deviance=deviance)
        return with_verdict(found, state, state.ended & ((size < len(used)) | (size == n)))


def _deviance(
    problem: NormalisedProblem, background: _Background, misfit: Array, gains: Array, units: Any
) -> Array:
    misfit, among = misfit + problem.model.outside, problem.structure.units(problem.A.shape[1])
    deviance = mixed_deviance(problem, background.ratio, background.log_determinant, misfit, gains)
    return deviance + price_of_choice(among, problem.real(units))


def _columns(problem: NormalisedProblem, indices: Array) -> Array:
    """The model's columns as rows. N gives the sum of all."""
    model, n = problem.model, problem.A.shape[1]
    columns = Columns.at(model.A, indices, indices < n).as_rows(model.y.dtype)
    return jnp.where((indices == n)[:, None], model.forward(jnp.ones(n, model.y.dtype)), columns)


def _grown(
    problem: NormalisedProblem, background: _Background, old: _Path, place: Array
) -> tuple[_Path, Array]:
    """Return the path with the column that gains most, and its misfit."""
    structure, model, n = problem.structure, problem.model, problem.A.shape[1]
    floor = 100 * epsilon(old.basis.dtype)
    match = structure.project(model.adjoint(background.whitening * old.residual))
    is_new = old.orthogonal_norm2 > floor * background.squared_norms
    gains = jnp.where(is_new, divide(jnp.sum(abs2(match), axis=0), old.orthogonal_norm2), 0)
    is_mean, units = background.has_mean & (place == 0), place + ~background.has_mean
    whole = jnp.bool_(True)
    if isinstance(structure, Groups):  # a group that is begun is finished first
        begun = structure.pool(put(jnp.zeros(n, int), old.columns, 1)) > 0
        due, sizes = (
            structure.broadcast_to_columns(begun) & is_new,
            structure.pool(jnp.ones_like(gains)),
        )
        gains = structure.broadcast_to_columns(structure.pool(gains) / jnp.sqrt(sizes)) * is_new
        gains, units = jnp.where(jnp.any(due), due, gains), jnp.sum(begun) + ~jnp.any(due)
        alone = structure.broadcast_to_columns(sizes)[jnp.argmax(gains)] == 1
        whole = jnp.where(jnp.any(due), jnp.sum(due) == 1, alone)
    best = jnp.argmax(gains).astype(jnp.int32)
    column = jnp.where(is_mean, n, jnp.where(take(gains, best) > 0, best, n + 1))

    atom = q = background.whitening * _columns(problem, column[None])[0]
    for _ in range(2):  # once leaves the rounding of a nearly dependent column
        q -= matmul(matmul(old.basis.conj(), q), old.basis)
    before, after = sums(abs2(atom), abs2(q))
    q *= jnp.where(after > floor * before, lax.rsqrt(after), 0)
    along, here = matmul(old.residual, q.conj()), jnp.arange(len(old.gains)) == place
    r, gains = old.residual - jnp.outer(along, q), jnp.where(here, energy(along), old.gains)
    # An operator's column norms are estimates, from which nothing can be subtracted.
    taken = abs2(model.adjoint(background.whitening * q)) if model.has_svd else 0
    orthogonal_norm2 = jnp.where(jnp.arange(n) == column, 0, old.orthogonal_norm2 - taken)

    misfit = energy(r)
    deviance = _deviance(problem, background, misfit, gains, jnp.where(is_mean, 0, units))
    better = (is_mean | whole) & (deviance < old.deviance)
    if problem.measured is not None:  # nearly as many columns as rows would fit any y
        better &= 2 * place < problem.measured
    best = select(better, (deviance, place + 1), (old.deviance, old.size))
    columns, basis = jnp.where(here, column, old.columns), old.basis.at[place].set(q)
    return _Path(columns, basis, gains, r, orthogonal_norm2, *best), misfit


def _posterior_mean(
    problem: NormalisedProblem, whitening: Array, ratio: Array, path: _Path, used: Array
) -> tuple[Array, Array]:
    """Return x, with the free entries that the path has `used`, and its whitened misfit."""
    model, frozen, n = problem.model, lax.stop_gradient(problem), problem.A.shape[1]
    basis, y = path.basis * used[:, None], whitening * jnp.atleast_2d(frozen.model.y)
    factor = matmul(basis.conj(), whitening * _columns(frozen, path.columns), transposed=True)
    factor = jnp.where(used & used[:, None], factor, np.eye(len(used), dtype=factor.dtype))

    def free_entries(along: Array) -> Array:
        values = jax.scipy.linalg.solve_triangular(factor, along.T).T
        values = scatter(values, path.columns, n + 1)
        return (values[:, :-1] + values[:, -1:]).reshape(problem.zeros().shape)

    # A penalty below the rounding of AᴴA would let conjugate gradients drift where A sees nothing.
    least = 0 if model.has_svd else 10 * epsilon(ratio.dtype) * jnp.max(frozen.model.spectrum.nodes)
    variance = jnp.maximum(ratio / (1 + least * ratio), 1e-10)
    free = free_entries(matmul(y, basis.conj(), transposed=True))

    # A Newton step from the answer goes nowhere, and has the answer's derivative.
    slopes = jnp.atleast_2d(
        model.regress(free, variance, problem.real(1), _EFFORT).shift / variance
    )
    slopes = take(jnp.c_[slopes, jnp.sum(slopes, axis=1)], path.columns, 1) * used
    along = jax.scipy.linalg.solve_triangular(factor, slopes.T, trans="C").T
    free = with_derivative_of(free_entries(along), free)
    fit = model.regress(free, variance, problem.real(1), _EFFORT)
    return free + jnp.where(ratio > 0, fit.shift, 0), fit.quadratic
