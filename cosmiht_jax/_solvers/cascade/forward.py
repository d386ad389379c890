"""Stepwise with no k: forward selection on top of a ridge regression, for each of its penalties.

A Gaussian background in x is noise of covariance I + δAAᴴ. So for each δ the columns are whitened,
and taken in turn by Gram-Schmidt. No column at all is ridge regression, and δ = 0 is best subset.
The background may have a mean. It is one more column, the sum of all, and starts half the paths.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array, lax

from ..._core.structure import Groups
from ..._linalg.ridge import StoredRidge, ridge_solve
from ..._linalg.threshold import count
from ..._support.control import when
from ..._support.indexing import put, scatter, take
from ..._support.numerics import abs2, divide, energy, epsilon, matmul, with_derivative_of
from ..._support.pytrees import pytree, select
from ...operators._stored import Dense
from .evidence import RATIOS, Evidence, choice, parts
from .exact import is_exact
from .normalised import NormalisedProblem
from .stage import Candidate, Stage
from .twins import Shared, share_among_twins


class _Metric(NamedTuple):
    """One δ. The whitened matrix is `weights` times the rows."""

    has_mean: Array
    ratio: Array
    weights: Array
    target: Array
    lengths: Array
    """Of the whitened columns, squared."""


class _Path(NamedTuple):
    columns: Array
    basis: Array
    factor: Array
    """The chosen columns are `factor @ basis`."""
    gains: Array
    residual: Array
    novelty: Array
    """Each column's squared length outside the basis."""
    score: Array
    """The lowest so far."""
    size: Array
    """The number of columns that had it."""


class _State(NamedTuple):
    x: Array
    """The best answer of the earlier stages, since the paths give theirs only at the end."""
    paths: _Path
    steps: Array
    ended: Array


@pytree
class ForwardSelection(Stage):
    """`problem.shared` has the whitened problem of each path."""

    takes_a_start = False

    def most_steps(self, problem: NormalisedProblem) -> int:
        return _longest_path(problem)

    def workspace_size(self, problem: Any) -> int:
        m, n = problem.A.shape
        return 2 * len(RATIOS) * (n + m * _longest_path(problem))

    def share_work(self, problem: Any, signals: int) -> "_Paths":
        return _Paths(problem)

    def init(self, problem: Any, x0: Array | None, key: Array) -> _State:
        paths = jax.vmap(problem.shared.first)(problem.shared.metrics)
        return _State(problem.zeros() if x0 is None else x0, paths, jnp.int32(0), jnp.bool_(False))

    def step(self, problem: Any, state: _State) -> _State:
        shared, steps = problem.shared, state.steps + 1
        paths = jax.vmap(shared.grown, (0, 0, None))(shared.metrics, state.paths, state.steps)
        exact = is_exact(energy(paths.residual[0]) + shared.outside)
        # Entries of like size each gain little until most are found, so the score may first rise.
        hopeless = steps >= 2 * paths.size[jnp.argmin(paths.score)] + 16 * problem.width(1)
        return _State(state.x, paths, steps, exact | hopeless | (steps >= shared.most_steps))

    def candidate(self, problem: NormalisedProblem, state: _State) -> Candidate:
        return problem.shared.best(state)


def _longest_path(problem: NormalisedProblem) -> int:
    """On more columns than these, message passing and SBL do better than a greedy search."""
    m, n = problem.A.shape
    return min(n, (m + 1) // 2, 128)


class _Paths:
    """One signal's forward selections, one for each δ with and without a mean."""

    def __init__(self, problem: NormalisedProblem) -> None:
        self.live, self.problem = problem, (problem := lax.stop_gradient(problem))
        (m, n), self.most_steps = problem.A.shape, _longest_path(problem)
        self.evidence, ratios = Evidence(problem), self.problem.real(RATIOS)
        y, self.outside = self.evidence.inside, self.evidence.outside
        whitening = problem.matrix_info.whitening
        if whitening is None:  # with no SVD, only the two ends are cheap
            self.rows, ratios = self.problem.A, ratios[:1]
            shrink = weights = jnp.ones((1, m), ratios.dtype)
            lengths = jnp.sign(problem.scale)[None]
        else:
            squares = problem.matrix_info.spectrum.nodes[:-1]
            shrink = lax.rsqrt(1 + ratios[:, None] * squares)
            self.rows, weights = Dense(whitening.rows), shrink * jnp.sqrt(squares)
            lengths = matmul(weights**2, abs2(whitening.rows))
        self.sum = self.rows.matvec(jnp.ones(n, y.dtype)).astype(y.dtype)
        twice = (jnp.repeat(a, 2, axis=0) for a in (ratios, weights, shrink[:, None] * y, lengths))
        self.metrics = _Metric(jnp.arange(2 * len(ratios)) % 2 == 1, *twice)

    def first(self, metric: _Metric) -> _Path:
        y, width, none = metric.target, self.most_steps, jnp.int32(0)
        basis, factor = jnp.zeros((width, y.shape[1]), y.dtype), jnp.eye(width, dtype=y.dtype)
        columns = jnp.full(width, len(metric.lengths), jnp.int32)
        gains = jnp.zeros(width, metric.ratio.dtype)
        score = self._score(metric, y, gains, none)
        return _Path(columns, basis, factor, gains, y, metric.lengths, score, none)

    def grown(self, metric: _Metric, old: _Path, place: Array) -> _Path:
        structure, n, dtype = self.problem.structure, len(old.novelty), old.basis.dtype

        def overlaps(r: Array) -> Array:
            return self.rows.rmatvec(metric.weights * r).astype(dtype)

        match = structure.project(jax.vmap(overlaps)(old.residual))
        taken = put(jnp.zeros(n, bool), old.columns, True)
        novel = ~taken & (old.novelty > 100 * epsilon(dtype) * metric.lengths)
        gains = jnp.where(novel, divide(jnp.sum(abs2(match), axis=0), old.novelty), 0)
        mean, units = metric.has_mean & (place == 0), place + ~metric.has_mean
        whole = jnp.bool_(True)
        if isinstance(structure, Groups):  # a group that is begun is finished first
            begun = structure.spread(structure.pool(1 * taken) > 0)
            due, sizes = begun & novel, structure.pool(jnp.ones_like(gains))
            units, whole = count(structure.pool(1 * taken) > 0) + ~jnp.any(due), count(due) == 1
            gains = jnp.where(novel, structure.spread(structure.pool(gains) / jnp.sqrt(sizes)), 0)
            gains = jnp.where(jnp.any(due), due, gains)
            whole |= ~jnp.any(due) & (structure.spread(sizes)[jnp.argmax(gains)] == 1)
        j = jnp.argmax(gains).astype(jnp.int32)

        column = self.rows.matrix[:, j] if isinstance(self.rows, Dense) else self._column(j)
        q, row = metric.weights * jnp.where(mean, self.sum, column), jnp.zeros_like(old.factor[0])
        least = 100 * epsilon(dtype) * energy(q)
        for _ in range(2):  # once leaves the rounding of a nearly dependent column
            along = matmul(old.basis.conj(), q)
            q, row = q - matmul(along, old.basis), row + along
        useful = (mean | (gains[j] > 0)) & (energy(q) > least)
        length = jnp.where(useful, jnp.sqrt(energy(q)), 1)
        q, row = jnp.where(useful, q / length, 0), jnp.where(useful, row, 0).at[place].set(length)
        along = matmul(old.residual, q.conj())
        r, gains = old.residual - jnp.outer(along, q), old.gains.at[place].set(energy(along))
        # An operator's column norms are estimates, from which nothing can be subtracted.
        novelty = old.novelty - abs2(overlaps(q)) if isinstance(self.rows, Dense) else old.novelty
        score = self._score(metric, r, gains, jnp.where(mean, 0, units))
        better = (mean | whole) & (score < old.score)
        if self.problem.measured is not None:  # nearly as many columns as rows would fit any y
            better &= 2 * place < self.problem.measured
        best = select(better, (score, place + 1), (old.score, old.size))
        columns = old.columns.at[place].set(jnp.where(mean, n, j))
        basis = old.basis.at[place].set(q)
        return _Path(columns, basis, old.factor.at[place].set(row), gains, r, novelty, *best)

    def _column(self, j: Array) -> Array:
        return self.problem.forward(put(jnp.zeros(self.rows.shape[1], self.problem.y.dtype), j, 1))

    def _score(self, metric: _Metric, r: Array, gains: Array, units: Array) -> Array:
        among = self.problem.structure.units(self.problem.A.shape[1])
        score = self.evidence.mixed(metric.ratio, energy(r) + self.outside, gains)
        return score + choice(among, self.problem.real(units))

    def best(self, state: _State) -> Candidate:
        problem, n = self.problem, self.problem.A.shape[1]
        best = jnp.argmin(state.paths.score)
        metric, path = jax.tree.map(lambda leaf: leaf[best], (self.metrics, state.paths))
        used = (jnp.arange(self.most_steps) < path.size) & (path.gains > 0)
        along = jnp.where(used, matmul(metric.target, path.basis.conj().T), 0)
        free, r = self._free(path, along), metric.target - matmul(along, path.basis)
        x = free + metric.ratio * jax.vmap(self.rows.rmatvec)(metric.weights * r)
        x = with_derivative_of(self._newton(path, used, metric.ratio, free), x.astype(free.dtype))
        found = x, path.score, (path.size < self.most_steps) | (path.size == n)
        if self.problem.matrix_info.whitening is None:
            scores = self.evidence.of_ridge()
            found = when(jnp.min(scores) < path.score, partial(self._ridge, scores), found)
        x, score, complete = found
        # Entries of the wrong sign are dropped, and the score pays for what they explained.
        kept, noise = problem.structure.project(x), (energy(r) + self.outside) / problem.count
        score += parts(problem) * divide(energy(problem.forward(x - kept)), noise)
        x = kept.reshape(problem.zeros().shape)
        noise *= problem.rows / jnp.maximum(problem.real(problem.rows - path.size), 1)
        if problem.matrix_info.whitening is not None:  # a background has spread x already
            plain = Shared(x, 0 * x.real, 0 * x.real)
            shared = partial(
                share_among_twins, self.live, self.live.residual(x), noise + 1e-30, plain
            )
            x = when((metric.ratio == 0) & (problem.matrix_info.twin_share > 0), shared, plain).x
        return Candidate.of(x, state.ended & complete, score=score, noise=noise)

    def _free(self, path: _Path, along: Array) -> Array:
        """The free entries and the mean that make up this much of each vector of the basis."""
        values = jax.scipy.linalg.solve_triangular(path.factor.T, along.T).T
        values = scatter(values, path.columns, len(path.novelty) + 1)
        return values[:, :-1] + values[:, -1:]

    def _newton(self, path: _Path, used: Array, ratio: Array, free: Array) -> Array:
        """A Newton step from the answer goes nowhere, and has the answer's derivative."""
        problem: Any = self.live
        whitening = problem.matrix_info.whitening

        def pull(x: Array) -> Array:
            """Aᴴ(I + δAAᴴ)⁻¹r, by a form that does not divide rounding by a tiny penalty."""
            r, ridge = problem.residual(x), divide(1, ratio, 1)
            if whitening is None:
                return problem.adjoint(r)
            unit = problem.matrix * problem.scale
            solve = StoredRidge.of(problem.A, unit, whitening, problem.rows)
            return jnp.where(ratio > 0, solve(r, ridge).x * ridge, problem.adjoint(r))

        slopes = pull(free)
        slopes = take(jnp.c_[slopes, jnp.sum(slopes, axis=1)], path.columns, 1)
        along = jax.scipy.linalg.solve_triangular(path.factor.conj(), slopes.T, lower=True).T
        free += self._free(path, jnp.where(used, along - lax.stop_gradient(along), 0))
        return free + ratio * pull(free)

    def _ridge(self, scores: Array) -> tuple[Array, Array, Array]:
        problem, ratio = self.live, self.problem.real(RATIOS)[jnp.argmin(scores)]
        # A penalty below the rounding of AᴴA would let x drift where A sees nothing.
        largest = jnp.max(self.problem.matrix_info.spectrum.nodes)
        ridge = divide(1, ratio, 1e10) + 10 * epsilon(ratio.dtype) * largest
        solve = jax.vmap(lambda b: ridge_solve(problem.A, ridge, 1.0, b, 256, 1e-6))
        return solve(problem.adjoint(jnp.atleast_2d(problem.y))), jnp.min(scores), jnp.bool_(True)
