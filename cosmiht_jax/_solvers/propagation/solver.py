"""The default for a likelihood: expectation propagation, with a site for each measurement too.

The prior is VAMP's mixture, learned by EM. With a k, the weakest entries are then dropped a few at
a time, and the rest are refitted under one wide Gaussian, which keeps separable labels finite.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.likelihood import Normal
from ..._core.loop import Iteration, Loop, Progress
from ..._core.problem import Problem
from ..._core.result import Posterior
from ..._core.solver import Method
from ..._linalg.threshold import count
from ..._support.indexing import scatter
from ..._support.numerics import abs2, divide, energy, epsilon, norm, sqrt
from ..._support.pytrees import pytree, select
from ...operators._stored import Dense
from ..cascade import mixture
from .model import Model
from .sites import FLAT, Gaussian, Sites, stores

_RIDGE_ROUNDS, _MOST_ROUNDS = 3, 100
"""The prior is Gaussian until the measurements' sites are near their place. Then it is learned."""
_PRUNING, _REFITTING = 8, 30
_SLAB = 2
"""The variance of the refit's prior, over the mean square of the entries."""
_AT_REST, _NEARLY_AT_REST = 1e-4, 0.05
"""The squared step over the posterior variance."""


class _State(NamedTuple):
    x: Array
    mean: Array
    sites: Sites
    targets: Array
    precisions: Array
    """With `targets`, the sites of the measurements."""
    noise: Any
    weights: mixture.Weights
    cavity: Sites
    """Of the entries, in the last round that learned the prior."""
    allowed: Array
    steps: Array
    refits: Array
    """The rounds since the prior came to rest."""
    settled: Array
    ended: Array


@pytree
class ExpectationPropagation(Method):
    """The posterior mean under any likelihood, or with a k, a refit of its strongest entries."""

    needs_k, has_posterior, can_stall, takes_likelihood = False, True, False, True

    def uses_noise(self, problem: Problem) -> bool:
        return True

    def share_work(self, problem: Problem, signals: int) -> Dense | None:
        is_new = stores(problem) and not isinstance(problem.A, Dense)
        return Dense(problem.A.to_matrix(problem.y.dtype)) if is_new else None

    def workspace_size(self, problem: Problem) -> int:
        m, n = problem.A.shape
        return m * n if stores(problem) else 32 * max(m, n)

    def run_loop(self, problem: Problem, x0: Array | None, key: Array, loop: Loop) -> Progress:
        run = _Run(problem, key, loop.limit)

        def verdict(previous: Array, state: _State) -> tuple[Array, Array]:
            ended, x = state.ended & state.settled, lax.stop_gradient(state.x)
            if loop.rtol is not None or loop.atol is not None:
                tolerance = loop.tolerance(norm(x), 0.0)
                ended = (ended & (tolerance >= 0)) | (norm(x - previous) <= tolerance)
            return ended, ~jnp.isfinite(norm(x))

        first, most = run.first(), _MOST_ROUNDS + (_PRUNING + _REFITTING) * problem.has_k
        body = Iteration(run.step, verdict, most=None if loop.rtol is not None else most)
        last, progress = loop.run(problem, body, first, loop.start(problem, first))
        return progress._replace(posterior=run.posterior(last))

    def conclude(self, problem: Problem, progress: Progress, implicit: bool) -> Progress:
        if implicit:
            raise ValueError("A likelihood's default has no implicit derivative. Drop gradient=.")
        return progress


class _Run:
    """The rounds for one signal."""

    def __init__(self, problem: Problem, key: Array, limit: int) -> None:
        self.problem, self.key, self.model = problem, key, Model(problem)
        self.likelihood: Any = problem.likelihood
        self.rounds = min(_MOST_ROUNDS, limit * 2 // 3) if problem.has_k else _MOST_ROUNDS
        self.is_exact = isinstance(self.model.A, Dense)

    def first(self) -> _State:
        problem, model, no, zero = self.problem, self.model, jnp.bool_(False), jnp.int32(0)
        allowed = model.scale > 0
        ridge = 1 / jnp.maximum(jnp.sum(allowed, dtype=model.rows.dtype), 1)
        sites = self._pinned(Sites(0 * model.start, ridge + 0 * model.start), allowed)
        # From a noise much below 30% of ‖y‖², a regression first fits its noise, and stays there.
        precisions = jnp.where(model.used | (not self.is_exact), model.rows / 0.3, 0)
        noise, weights = self.likelihood.first_noise(model.typical), mixture.first_weights(problem)
        rest = noise, weights, sites, allowed, zero, zero, no, no
        return _State(problem.zeros(), model.start, sites, model.guess, precisions, *rest)

    def step(self, old: _State) -> _State:
        problem, model, found = self.problem, self.model, self._gaussian(old)
        shift = found.shift((old.targets - model.A.matvec(old.sites.means))[None])[0]
        mean = old.sites.means + shift
        new = self._move_measurements(old, found, mean)

        cavity = found.cavity(old.sites, shift, old.allowed)
        variances = mixture.variances_for(mean * old.allowed)
        belief = mixture.denoise(problem, *cavity, old.weights, variances)
        ratio = self._pooled(belief.variances / cavity.variances, old.allowed)
        sites = found.moved(mean, cavity, belief.x, ratio, problem.A.shape)
        learns = (old.steps >= _RIDGE_ROUNDS) & (old.refits == 0)
        new = new._replace(
            sites=select(old.steps >= _RIDGE_ROUNDS, sites, old.sites),
            weights=select(learns, belief.weights, old.weights),
            cavity=select(old.refits == 0, cavity, old.cavity),
            mean=mean,
            steps=old.steps + 1,
        )

        doubt = jnp.sum(old.allowed * found.left * old.sites.variances)
        doubt += (100 * epsilon(mean.dtype)) ** 2 * (1 + energy(mean))
        growth = divide(norm(mean), norm(old.mean)) if self.likelihood.fixes_length else 1
        step = lax.stop_gradient(energy(mean - growth * old.mean) / doubt)
        rests = (step < _AT_REST) & (old.steps > 2 * _RIDGE_ROUNDS)
        new = new._replace(settled=step < _NEARLY_AT_REST, ended=rests | (new.steps >= self.rounds))
        # The entries' own means obey the structure, and those of the Gaussian need not.
        x = jnp.where(model.is_kept, mean, problem.structure.project(mean) * old.allowed)
        if problem.has_k:
            new, x = self._prune(old, new, x, rests, doubt)
        return new._replace(x=self._restore(x), sites=self._pinned(new.sites, new.allowed))

    def _move_measurements(self, old: _State, found: Gaussian, mean: Array) -> _State:
        problem, model, noise = self.problem, self.model, old.noise
        z, h = model.A.matvec(mean), jnp.clip(found.leverage, 1e-7, 1 - 1e-4)
        odds = h / (1 - h)
        std, centre = sqrt(divide(odds, old.precisions, 1)), z - odds * (old.targets - z)
        cavity, last = (
            Normal(a * model.to_z, b * model.to_z)
            for a, b in ((centre, std), (z, std * sqrt(1 - h)))
        )
        if problem.noise is not None:
            length = norm(model.restore(mean)) if self.likelihood.fixes_length else 1
            noise = (problem.noise * length,)
        shift, gain, noise = self.likelihood.tilt(problem.y, problem.weights, cavity, last, noise)
        if noise:
            noise = (jnp.maximum(noise[0], 10 * epsilon(z.dtype) * model.typical), *noise[1:])

        # A site must have some precision, or its cavity could not be found again.
        h = self._pooled(jnp.where(model.used, gain / (1 + gain), 0), model.used)
        h = jnp.clip(
            h, 1e-3 * divide(jnp.sum(jnp.abs(h) * model.used), model.rows) + 1e-7, 1 - 1e-4
        )
        precisions, targets = h / (1 - h) / std**2, centre + std * shift * model.used / h
        precisions = jnp.where(old.precisions > 0, precisions, 0)
        targets += divide(old.precisions, old.precisions + precisions) * (old.targets - targets)
        precisions = (old.precisions + precisions) / 2
        return old._replace(targets=targets * model.used, precisions=precisions, noise=noise)

    def _prune(
        self, old: _State, new: _State, x: Array, rests: Array, doubt: Array
    ) -> tuple[_State, Array]:
        """Go from thrice k entries down to k, so that twins can merge. Then refit those."""
        problem, model = self.problem, self.model
        refits, others = old.refits + (new.ended | (old.refits > 0)), x * old.allowed
        spare = 3.0 ** jnp.maximum(1 - problem.real(refits) / _PRUNING, 0)
        size = jnp.round(problem.real(problem.budget) * spare).astype(jnp.int32)
        size = jnp.minimum(size, problem.structure.units(len(x)))
        chosen = problem.structure.select(others, size) & old.allowed
        allowed = jnp.where(refits > 0, chosen & ((others != 0) | (refits < _PRUNING)), old.allowed)
        power = divide(energy(others) + doubt, problem.real(count(allowed)), 1)
        slab = Sites(0 * x, _SLAB * power + 0 * x)
        ended = (rests & (refits > _PRUNING + 3)) | (refits >= _PRUNING + _REFITTING)
        sites = select(refits < _PRUNING, new.sites, select(refits == _PRUNING, slab, old.sites))
        new = new._replace(sites=sites, allowed=allowed, refits=refits, ended=ended)
        return new, jnp.where(
            model.is_kept | problem.structure.select(others, problem.budget), x, 0
        )

    def _gaussian(self, state: _State) -> Gaussian:
        A, variances = self.model.A, state.sites.variances
        if isinstance(A, Dense):
            return Gaussian.exact(A.matrix, variances, state.precisions)
        precision = state.precisions[0]
        return Gaussian.shared(A, self.key, state.allowed, self.model.rows, variances, precision)

    def _pooled(self, values: Array, mask: Array) -> Array:
        """On an operator the sites share their variances, as in generalised VAMP."""
        if self.is_exact:
            return values
        return divide(jnp.sum(values * mask), jnp.sum(mask, dtype=values.dtype)) + 0 * values

    def _pinned(self, sites: Sites, allowed: Array) -> Sites:
        """A kept entry has a flat prior, and one that is dropped or unseen is zero."""
        model = self.model
        fixed = jnp.where(model.is_kept, FLAT, 1e-20).astype(model.start.dtype)
        return select(allowed, sites, Sites(model.start, fixed))

    def _restore(self, x: Array) -> Array:
        x = self.model.restore(x)
        return divide(x, norm(x)) if self.likelihood.fixes_length else x

    def posterior(self, state: _State) -> Posterior:
        problem, model = self.problem, self.model
        variances = mixture.variances_for(state.mean * state.allowed)
        belief = mixture.denoise(problem, *state.cavity, state.weights, variances)
        mean = jnp.where(state.allowed, state.mean, 0)
        std = sqrt(belief.variances + abs2(belief.x - mean))
        std *= mixture.units_of(model.scale) * model.size
        if model.kept is not None:
            units = jax.nn.one_hot(model.kept.indices, len(mean), dtype=mean.dtype)
            rows = jax.vmap(jax.vjp(model.restore, mean)[1])(units)[0]
            along = self._gaussian(state).std_along(rows, model.A, state.sites.variances)
            std = jnp.where(model.is_kept, scatter(along, model.kept.indices, len(mean)), std)
        length = norm(model.restore(state.mean)) if self.likelihood.fixes_length else 1
        noise = divide(state.noise[0], length) if state.noise else problem.real(jnp.nan)
        noise = noise if problem.noise is None else problem.noise
        probability = jnp.where(model.is_kept, 1, jnp.clip(belief.probability, 0, 1))
        return Posterior(noise, divide(std, length), probability)
