"""The default for a likelihood: expectation propagation, with a site for each measurement too."""

from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.likelihood import Marginals, Normal
from ..._core.loop import Loop, Solution, Step, iterate
from ..._core.problem import Problem
from ..._core.result import CONVERGED, DIVERGED, RUNNING, Posterior
from ..._core.solver import Solver
from ..._linalg.regression import Effort, GaussianModel, Regression, Sites, stored_if_it_fits
from ..._support.batching import run_if
from ..._support.indexing import scatter
from ..._support.numerics import abs2, divide, epsilon, norm, sqrt, sums
from ..._support.pytrees import pytree, select
from ...operators._base import Operator
from ..priors.mixture import Components
from .copies import Copies
from .design import Design
from .plug_in import Fitted, plug_in_estimate
from .sites import FLAT, cavities, matched, std_along, typical_variance, with_typical_units
from .stopping import MOST_ROUNDS, Progress

KEPT_VARIANCE = 25.0
"""Of a kept column's prior, in the likelihood's units. With much more, one that separates the
labels takes long to converge; with much less, a rate that is never seen is not small."""
_WIDEST, _NARROWEST, _COMPONENTS = 6.0**4, 3e-6, 19
"""The mixture's variances, in the same units. They are fixed, or separable labels would widen them
without end."""
_PRICE = 0.6
"""In log-likelihood, of as much variance in z as the likelihood deems usual. With less, separable
labels get huge effects and noise passes for many small ones; with more, real ones are shrunk."""
_RIDGE_ROUNDS = 3
"""The prior is Gaussian until the measurements' sites are near their place. Then it is learned."""
_MOST_DAMPING, _LEAST_DAMPING = 0.5, 0.05
"""The share of each step that is taken. It falls while steps reverse, as on correlated columns."""
_BETWEEN = 0.3
"""The share of the variance between components that a site matches. With all of it, hundreds of
correlated genes widen one another without end; with none, the first column to enter stays."""
_EFFORT = Effort(draws=8, steps=60, rtol=1e-3)


@pytree
class ExpectationPropagation(Solver):
    """The posterior mean under any likelihood, or with a k, its nearest fit by k columns."""

    accepted_options: ClassVar = frozenset({"no k", "keep", "noise", "posterior", "likelihood"})

    def precompute(self, problem: Problem, signals: int) -> Operator:
        return stored_if_it_fits(problem.A.source, problem.y.dtype)

    def solve_signal(self, problem: Problem, x0: Array | None, loop: Loop) -> Solution:
        if loop.implicit:
            raise ValueError("A likelihood's default has no implicit derivative. Drop gradient=.")
        most = None if loop.rtol is not None else MOST_ROUNDS
        loop = replace(loop, max_steps=most, can_diverge=False)

        def run() -> Solution:
            rounds = _Rounds(problem)
            state, solution = iterate(rounds, problem, rounds.first(), loop)
            return rounds.postprocess(problem, state, solution, loop)

        m, n = problem.A.shape
        return run_if(loop.active, run, matrix=problem.A.common, workspace=m * n)


class _State(NamedTuple):
    x: Array
    """In the caller's units."""
    mean: Array
    move: Array
    """The last change of the mean."""
    sites: Sites
    targets: Array
    precisions: Array
    """With `targets`, the sites of the measurements."""
    parameters: Any
    weights: Array
    """Of the mixture."""
    are_real: Array
    """Whether the weights' copies are evidence. Once a fit has denied that, it stays so."""
    damping: Array
    solutions: Array | None
    progress: Progress


class _Rounds(Solver):
    """The rounds for one signal. They hold its `Design`, so they live only inside its trace."""

    def __init__(self, problem: Problem) -> None:
        assert problem.likelihood is not None and problem.weights is not None
        self.problem, self.design = problem, Design(problem)
        self.likelihood, self.given_weights = problem.likelihood, problem.weights
        design, narrowest = self.design, _NARROWEST
        if self.likelihood.unit is None:
            # A few wild values can make up the typical size, and hide the effects below it.
            sizes = jnp.abs(lax.stop_gradient(design.guess - jnp.median(design.guess)))
            bulk = jnp.nan_to_num(
                jnp.nanmedian(jnp.where(design.used & (sizes > 0), sizes, jnp.nan)), nan=jnp.inf
            )
            narrowest *= jnp.minimum(bulk / design.unit, 1) ** 2
        steps = problem.real(np.linspace(0, 1, _COMPONENTS))
        self.variances = jnp.append(problem.real(0), _WIDEST * (narrowest / _WIDEST) ** steps)
        self.is_free = design.scale > 0
        # A learned noise needs true cavities, which are safe on unrelated columns.
        self.between = problem.real(_BETWEEN)
        if self.likelihood.has_noise:
            self.between = jnp.where(design.is_incoherent(problem.key), 1, self.between)
        self.copies = None if self.likelihood.has_noise else Copies.of(problem, design)

    def first(self) -> _State:
        problem, design, x = self.problem, self.design, self.problem.zeros()
        free = jnp.maximum(jnp.sum(self.is_free, dtype=x.dtype), 1)
        variance = self.likelihood.usual_variance
        sites = self._pinned(Sites(x, x + variance / free), Sites(x, x + KEPT_VARIANCE))
        # From a noise much below 30% of its target, a regression first fits that noise.
        precisions = design.relative_weights / (
            0.3 * jnp.maximum(design.typical / design.unit, 1) ** 2
        )
        precisions *= 1 if self.copies is None else self.copies.distinct
        targets = design.used * (design.guess - design.offset) / design.unit
        # Each wide component adds a variance of 1 to z. Many small effects add any that is left.
        distances = jnp.abs(jnp.log(self.variances[1:] * free / (15 * variance)))
        dense = (distances == jnp.min(distances)) * free / 10 * (variance > _COMPONENTS)
        weights = jnp.append(free, 1 / jnp.maximum(self.variances[1:], 0.25) + dense)
        solutions = (
            None if self._model(targets).is_exact(_EFFORT) else jnp.stack([x] * (1 + _EFFORT.draws))
        )
        parameters = self.likelihood.first_parameters(design.typical)
        progress = Progress(jnp.int32(0), x, problem.real(jnp.inf))
        rest = jnp.bool_(True), problem.real(_MOST_DAMPING), solutions, progress
        return _State(
            x, x, x, sites, targets, precisions, parameters, weights / jnp.sum(weights), *rest
        )

    def step(self, problem: Problem, state: _State) -> _State:
        old, fit = state, self._regress(state)
        mean = old.sites.mean + fit.shift
        cavity, components = self._cavities(old, fit)
        weights = old.weights
        for _ in range(3):  # a round costs far more than a step of EM
            weights = self._renewed(components.responsibilities(weights)[0])
        shares = components.responsibilities(weights)[0]
        target = Sites(*components.moments(problem, shares, self.between))
        sites = self._pinned(
            matched(old.sites, fit, cavity, target, old.damping), self._kept(old, fit)
        )
        sites, weights = select(
            old.progress.rounds >= _RIDGE_ROUNDS, (sites, weights), (old.sites, old.weights)
        )

        move = self._change(mean, old.mean)
        step, last, turn = sums(move**2, old.move**2, move * old.move)
        reverses = (turn < 0) & (step > 0.25 * last)
        damping = jnp.clip(
            old.damping * jnp.where(reverses, 0.75, 1.02), _LEAST_DAMPING, _MOST_DAMPING
        )
        new = old._replace(x=self._answer(self._allowed(mean)), mean=mean, move=move, sites=sites)
        new = new._replace(weights=weights, damping=damping, solutions=fit.solutions)
        new = self._with_progress(new, old, fit)
        new = self._with_measurement_sites(new, old, self._marginals(old, fit))
        failed = old._replace(progress=old.progress._replace(motion=problem.real(jnp.nan)))
        return select(jnp.isfinite(step), new, failed)

    def terminate(self, problem: Problem, state: _State, step: Step) -> Array:
        ended = ~(state.progress.motion >= 1)
        if not step.loop.has_tolerance:
            return ended
        tolerance = step.loop.tolerance(step.size, 0.0)
        return (ended & (tolerance >= 0)) | (step.norm <= tolerance)

    def postprocess(
        self, problem: Problem, state: _State, solution: Solution, loop: Loop
    ) -> Solution:
        design, fit = self.design, self._regress(state)
        z = self._marginals(state, fit)
        mean = self._allowed(state.sites.mean + fit.shift)
        weights = self._weights(state.are_real)
        held_out = self.copies and self.copies.held_out(z.leverage, weights, state.are_real)
        fitted = Fitted(mean, z, held_out, weights, state.precisions, state.parameters)
        found, beats_kept = plug_in_estimate(problem, design, fitted, KEPT_VARIANCE)
        converged = solution.status == CONVERGED
        status = jnp.where(converged & beats_kept, CONVERGED, RUNNING)
        status = jnp.where(jnp.isnan(state.progress.motion), DIVERGED, status).astype(jnp.int32)
        found = jnp.where(jnp.isfinite(found), found, 0)
        x = self._answer(found)
        solution = loop.amend(problem, solution._replace(status=status), state._replace(x=x))
        misfit = sqrt(self.given_weights) * (
            problem.y - self.likelihood.predict(design.predictor(found))
        )
        return solution._replace(
            residual_norm=norm(misfit), posterior=self._posterior(state, fit, found)
        )

    def _change(self, new: Array, old: Array) -> Array:
        growth = divide(norm(new), norm(old)) if self.likelihood.fixes_length else 1
        return lax.stop_gradient(new - growth * old)

    def _with_progress(self, new: _State, old: _State, fit: Regression) -> _State:
        vectors = jnp.stack([new.mean, new.move, self._change(new.mean, old.progress.anchor)])
        z, step, drift = old.precisions * jax.vmap(self.design.A.matvec)(vectors) ** 2
        rounding = (100 * epsilon(z.dtype)) ** 2 * (z + old.precisions)
        step, drift, variance = lax.stop_gradient(
            sums(step, drift, fit.prediction_variance + rounding)
        )
        is_early = old.progress.rounds <= 2 * _RIDGE_ROUNDS
        step = jnp.where(is_early, jnp.inf, step * (_MOST_DAMPING / old.damping) ** 2)
        return new._replace(progress=old.progress.after(new.mean, step, drift, variance))

    def _weights(self, are_real: Array) -> Array:
        if self.copies is None:
            return self.given_weights
        return self.design.relative_weights * self.copies.weight_scale(self.design, are_real)

    def _model(self, targets: Array) -> GaussianModel:
        rows = self.design.rows
        return GaussianModel(
            self.design.A,
            targets,
            rows,
            squared_norms=self.problem.A.shape[0],
            key=self.problem.key,
        )

    def _regress(self, state: _State) -> Regression:
        noise = 1 / (state.precisions + 1e-12)
        return self._model(state.targets).regress(*state.sites, noise, _EFFORT, state.solutions)

    def _marginals(self, state: _State, fit: Regression) -> Marginals:
        design, z = self.design, self.design.A.matvec(state.sites.mean + fit.shift)
        leverage = jnp.clip(fit.prediction_variance, 1e-12, 1 - 1e-4)
        std = sqrt(leverage / (state.precisions + 1e-12)) * design.unit
        std = jnp.where(design.used, std, design.unit)
        held_out = z - leverage / (1 - leverage) * (state.targets - z)
        posterior = Normal(design.offset + design.unit * z, std)
        cavity = Normal(design.offset + design.unit * held_out, std * lax.rsqrt(1 - leverage))
        return Marginals(posterior, cavity, leverage)

    def _with_measurement_sites(self, new: _State, old: _State, z: Marginals) -> _State:
        problem, design, parameters = self.problem, self.design, old.parameters
        if problem.noise is not None:
            length = norm(design.restore(new.mean)) if self.likelihood.fixes_length else 1
            parameters = (problem.noise * length,)
        if self.copies is not None:
            real = old.are_real & self.copies.are_real(problem, design, z.posterior.mean)
            before, now = (self.copies.weight_scale(design, flag) for flag in (old.are_real, real))
            new = new._replace(are_real=real)
            old = old._replace(
                precisions=old.precisions
                * jnp.where(old.progress.rounds > 0, divide(now, before, 1), 1)
            )
        at, slope, precisions, parameters = self.likelihood.site(
            problem.y, self._weights(new.are_real), z, design.guess, parameters
        )
        if self.likelihood.has_noise:
            least = 10 * epsilon(at.dtype) * jnp.median(jnp.abs(z.posterior.mean))
            parameters = (jnp.maximum(parameters[0], least), *parameters[1:])
        # A site must have some precision, or it could not carry its slope.
        precisions = jnp.where(design.used, precisions * design.unit * design.unit, 0)
        precisions = jnp.maximum(
            precisions, 1e-4 * design.relative_weights * jnp.sum(jnp.abs(precisions)) / design.rows
        )
        pulls = design.used * (
            precisions * (at - design.offset) / design.unit + slope * design.unit
        )
        share = jnp.sqrt(_MOST_DAMPING * old.damping)
        pulls = share * pulls + (1 - share) * old.precisions * old.targets
        precisions = share * precisions + (1 - share) * old.precisions
        return new._replace(
            targets=divide(pulls, precisions), precisions=precisions, parameters=parameters
        )

    def _cavities(self, state: _State, fit: Regression) -> tuple[Sites, Components]:
        cavity = cavities(state.sites, fit, self.is_free)
        return cavity, Components.of(self.problem, *cavity, self.variances)

    def _renewed(self, responsibilities: Array) -> Array:
        is_free = self.problem.structure.pool(1 * self.is_free) > 0
        counts = jnp.sum(responsibilities * is_free, axis=1) + 1e-3
        price = _PRICE / self.likelihood.usual_variance * (not self.likelihood.fixes_length)
        weights = counts / (1 + price * self.variances)
        return weights / jnp.sum(weights)

    def _kept(self, old: _State, fit: Regression) -> Sites:
        """Their prior is Gaussian, but a site far wider than it need be would cancel in rounding.

        Without one row, the free columns can stand in for a kept one, so it is as wide as those.
        """
        cavity = cavities(old.sites, fit, self.design.is_kept)
        variance = FLAT * cavity.variance + jnp.sum(old.sites.variance * self.is_free)
        variance = jnp.minimum(variance, KEPT_VARIANCE)
        return Sites((old.sites.mean + fit.shift) * (1 - variance / KEPT_VARIANCE), variance)

    def _pinned(self, free: Sites, kept: Sites) -> Sites:
        unseen = Sites(0 * free.mean, 0 * free.variance + 1e-20)
        return select(self.is_free, free, select(self.design.is_kept, kept, unseen))

    def _allowed(self, mean: Array) -> Array:
        """The entries' own means obey the structure, and those of the Gaussian need not."""
        return jnp.where(
            self.design.is_kept, mean, self.problem.structure.project(mean) * self.is_free
        )

    def _answer(self, x: Array) -> Array:
        x = self.design.restore(x)
        return divide(x, norm(x)) if self.likelihood.fixes_length else x

    def _posterior(self, state: _State, fit: Regression, x: Array) -> Posterior:
        problem, design = self.problem, self.design
        cavity, components = self._cavities(state, fit)
        shares = components.responsibilities(state.weights)[0]
        mean, variance = components.moments(problem, shares)
        std = sqrt(variance + abs2(mean - x)) * with_typical_units(design.scale) * design.unit
        probability = components.probability(problem, shares, typical_variance(cavity))
        if design.kept is not None:
            units = jax.nn.one_hot(design.indices, len(x), dtype=x.dtype)
            rows = jax.vmap(jax.vjp(design.restore, x)[1])(units)[0]
            if problem.has_k:  # which rules out many small effects, but not a swap
                rows *= jnp.where((x != 0) | design.is_kept, 1, sqrt(probability))
            along = std_along(rows, self._model(state.targets), fit, state.sites)
            std = jnp.where(design.is_kept, scatter(along, design.indices, len(x)), std)
        length = norm(design.restore(x)) if self.likelihood.fixes_length else 1
        noise = (
            divide(state.parameters[0], length)
            if self.likelihood.has_noise
            else problem.real(jnp.nan)
        )
        probability = jnp.where(design.is_kept, 1, probability)
        return Posterior(
            noise if problem.noise is None else problem.noise, divide(std, length), probability
        )
