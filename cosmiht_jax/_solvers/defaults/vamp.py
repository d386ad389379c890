"""Vector approximate message passing: a regression on sites of one variance, and a denoiser."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ..._core.loop import Loop, Solution
from ..._core.problem import Problem
from ..._linalg.regression import Effort, Sites
from ..._support.checks import POSITIVE, setting
from ..._support.numerics import abs2, energy, sqrt, sums
from ..._support.pytrees import pytree, select
from ..normalised import NormalisedProblem
from ..priors import mixture
from ..priors.bernoulli_gaussian import FLOOR, SURE, bernoulli_gaussian_denoiser, signal_variance
from .amp import CLEAR, MOST_MOMENTUM
from .cascade import Staged
from .evidence import gaussian_deviance, parts
from .stage import NormalisedSolver, Stage, with_verdict

EXACT = 1e-9
"""The posterior variance, against ‖y‖², at which a least-squares fit can take over."""
_CONVERGED, _SUPPORT_CONVERGED, _NEARLY_CONVERGED = 1e-5, 1e-3, 0.05
"""The squared step over the posterior variance. Above the first, EM still gains tenths of a dB.
The second serves where only the order of the largest entries is kept."""
_MOST_STEPS, _OSCILLATING = 256, 40
"""A run whose steps still exceed its posterior's standard deviation after the second oscillates."""
_PATIENCE, _LONG_PATIENCE, _NEAR_LIMIT = 15, 80, 0.4
"""Steps without a lower noise. With more nonzeros for each row than the last figure, the noise can
stand still for dozens of steps and then fall."""
_RISE = 30
"""Damping lets the noise swing widely and still come back. More than this is a blow-up."""
_EFFORT = Effort(draws=1, steps=8, rtol=1e-2)


@pytree
class VAMP(Staged):
    """Vector approximate message passing (Rangan, Schniter and Fletcher).

    It suits sensing matrices, however badly conditioned, and learns the noise. Given a k, its prior
    is that k entries are Gaussian, and it ends in least squares. With none, EM learns a mixture of
    Gaussians (Vila and Schniter), and it gives the posterior mean.

    Attributes:
        damping: the share of each step that is taken. More oscillates on correlated columns.
        boldness: with a k, the denoiser takes the noise to be this share of what was measured.
            Below 1 it gets further near the phase transition, and can oscillate.

    >>> A, x, y = cj.experiments.gaussian_problem(jax.random.key(0), 60, 150, 7)
    >>> bool(jnp.allclose(cj.solve(A + 1, y + x.sum(), solver=cj.VAMP()).x, x, atol=1e-4))
    True
    """

    damping: ArrayLike = setting(POSITIVE, default=0.6)
    boldness: ArrayLike = setting(POSITIVE, default=0.8)

    accepted_options: ClassVar = frozenset({"no k", "keep", "noise", "posterior"})

    def stages(self, problem: Problem) -> list[Stage]:
        rule = _BernoulliGaussian if problem.has_k else _Mixture
        return [Stage(rule(self.damping, self.boldness), _MOST_STEPS, 4, needs_model=True)]


def _first_sites(problem: NormalisedProblem, x0: Array | None, noise: float) -> tuple[Sites, Array]:
    """Return them with the noise, which starts at that share of what x0 leaves of ‖y‖²."""
    size = problem.real(1) if x0 is None else jnp.maximum(energy(problem.residual(x0)), EXACT)
    x = problem.zeros() if x0 is None else x0
    return Sites(x, size / x.size), _known_or(problem, noise * size / problem.count)


def _known_or(problem: NormalisedProblem, learned: Array) -> Array:
    return _at_least_rounding(problem, learned) if problem.noise is None else problem.noise_variance  # pyright: ignore[reportReturnType]


def _at_least_rounding(problem: Problem, variance: Array) -> Array:
    return jnp.maximum(variance, 1e-14 / problem.y.size)


def _next_mean(mean: Array, z: Array, x: Array, beta: Array, damping: Array) -> Array:
    """The Onsager term takes z out of the next sites, so that their error is independent."""
    return mean + damping * ((x - beta * z) / (1 - beta) - mean)


class _Search(NamedTuple):
    x: Array
    """The entries that are almost surely nonzero."""
    z: Array
    """The denoiser's last input at about the lowest noise."""
    denoised: Array
    sites: Sites
    noise: Array
    signal: Array
    mu: Array
    beta: Array
    lowest: Array
    stalled: Array
    """The steps since the lowest noise; negative after a blow-up."""
    ended: Array


@pytree
class _BernoulliGaussian(NormalisedSolver):
    """k entries are Gaussian. That may be far from true, so each step measures the error anew.

    The mixture in its place loses 11 points on ±1 at K=65 in `benchmarks/recovery.py`.
    """

    damping: ArrayLike
    boldness: ArrayLike

    def init(self, problem: Any, x0: Array | None, key: Array) -> _Search:
        x, zero, mu = problem.zeros(), problem.real(0), problem.real(self.damping)
        rest = zero, mu, zero, zero + jnp.inf, jnp.int32(0), jnp.bool_(False)
        return _Search(x, x, x, *_first_sites(problem, x0, 0.01), *rest)

    def step(self, problem: Any, state: _Search) -> _Search:
        """It ends when two consecutive supports match far above the noise, or it goes nowhere."""
        old, mean, structure, n = state, state.sites.mean, problem.structure, problem.A.shape[1]

        def likelier(_: Any, both: Array) -> Array:
            """MacKay's step on the sites' variance and the noise."""
            fit = problem.model.regress(mean, *both, _EFFORT)
            variance = fit.shift_norm2 / (problem.channels * jnp.maximum(fit.model_dof, 1e-6))
            noise = both[1] * fit.misfit / (problem.channels * fit.residual_dof)
            return jnp.stack([_at_least_rounding(problem, variance), _known_or(problem, noise)])

        both = jnp.stack([old.sites.variance, old.noise])
        if problem.model.has_svd:  # where these steps need no product
            both = lax.fori_loop(0, 3, likelier, both)
        fit = problem.model.regress(mean, *both, _EFFORT)
        variance, noise = both if problem.model.has_svd else likelier(0, both)

        # A column that the strong rows hardly see has a wider cavity than the rest.
        determined = jnp.clip(fit.determined, 1e-6, 1)
        z, cavity = (
            mean + fit.shift / determined,
            jnp.where(determined > 1e-6, 1 / determined - 1, 1),
        )
        signal = signal_variance(problem, energy(mean) + variance * z.size)
        signal, cavity = jnp.where(old.signal > 0, old.signal, signal), variance * cavity
        assumed = problem.real(self.boldness) * cavity
        denoised, slopes, log_odds = bernoulli_gaussian_denoiser(problem, z, assumed, signal)
        x = jnp.where(structure.broadcast_to_columns(log_odds > SURE), denoised, 0)
        slope, level, size, changes, step = sums(
            slopes,
            cavity / n / signal,
            log_odds > SURE,
            (x != 0) != (old.x != 0),
            abs2(denoised - old.denoised),
        )

        fell, stable = level < 0.98 * old.lowest, level < _RISE * old.lowest
        stalled = jnp.where(stable, jnp.where(fell, 0, old.stalled + 1), -1)
        matched = (size == problem.budget) & (changes == 0) & (level < CLEAR)
        near = problem.budget > _NEAR_LIMIT * problem.rows * (structure.units(n) / n)
        rests = step < _SUPPORT_CONVERGED * slope * jnp.min(cavity)
        patience = jnp.where(near, _LONG_PATIENCE, _PATIENCE * ~rests)
        # Both presume random columns. Among similar ones, x can creep from one to its neighbour.
        patience = jnp.where(problem.coherence.incoherent, patience, _PATIENCE)
        ended = matched | ~stable | (level < 10 * FLOOR) | (stalled >= patience)
        beta = jnp.minimum(slope / z.size, MOST_MOMENTUM)
        return _Search(
            select(stable & (size <= problem.budget), x, old.x),
            select(level < 1.5 * old.lowest, z, old.z),  # later steps are better scaled
            denoised,
            Sites(_next_mean(mean, z, denoised, beta, old.mu), variance),
            noise,
            signal,
            old.mu,
            beta,
            jnp.where(fell, level, old.lowest),
            stalled,
            ended,
        )

    def postprocess(self, problem: Any, state: _Search, solution: Solution, loop: Loop) -> Solution:
        (m, n), converged = problem.A.shape, state.ended & (state.stalled >= 0)
        # On an operator, a few inner steps prove nothing of a support.
        trusted = converged & problem.coherence.incoherent & (problem.model.has_svd and m < n)
        return with_verdict(solution._replace(x=state.z, trusted=trusted), state, converged)


class _State(NamedTuple):
    x: Array
    denoised: Array
    sites: Sites
    noise: Array
    weights: Array
    mu: Array
    beta: Array
    steps: Array
    deviance: Array
    """Infinite unless it has converged, since only there is the free energy the evidence."""
    ended: Array


@pytree
class _Mixture(NormalisedSolver):
    """A mixture that fits x predicts the next error, and so tells it from noise on any A."""

    damping: ArrayLike
    boldness: ArrayLike

    def init(self, problem: Any, x0: Array | None, key: Array) -> _State:
        # From a noise much below 30% of ‖y‖², a regression first fits its noise, and stays there.
        sites, noise = _first_sites(problem, x0, 0.3)
        weights = jnp.asarray(mixture.Neighbourhood.first_weights(problem))
        # On coherent columns an entry's error is shared by its neighbours, so full steps overshoot.
        mu = problem.real(self.damping) * jnp.where(problem.coherence.incoherent, 1, 0.75)
        rest = 0 * mu, jnp.int32(0), mu + jnp.inf, jnp.bool_(False)
        return _State(sites.mean, sites.mean, sites, noise, weights, mu, *rest)

    def step(self, problem: Any, state: _State) -> _State:
        old, mean, (m, n), channels = state, state.sites.mean, problem.A.shape, problem.channels
        fit = problem.model.regress(*old.sites, old.noise, _EFFORT)
        # Both variances move halfway, in logarithms, to those under which this fit is typical.
        model_dof = jnp.maximum(fit.model_dof, 1e-6)
        variance = sqrt(old.sites.variance * fit.shift_norm2 / (channels * model_dof))
        variance = _at_least_rounding(problem, variance)
        noise = _known_or(problem, old.noise * sqrt(fit.misfit / (channels * fit.residual_dof)))

        # The cavity: what y and the other sites say of each entry.
        unseen = n - problem.rows + fit.residual_dof if m >= n else n - model_dof
        z = mean + fit.shift * (n / model_dof)
        cavity = jnp.maximum(variance * unseen / model_dof, old.noise / n)
        components = mixture.Components.of(problem, z, cavity, mixture.VARIANCES)
        near = mixture.Neighbourhood.of(problem, z, cavity)
        shares, log_likelihood = components.responsibilities(near.prior(old.weights))
        x, variances = components.moments(problem, shares)
        total, step, size, apart, log_likelihood = sums(
            variances, abs2(x - old.denoised), abs2(x), abs2(z - mean), log_likelihood
        )
        beta = jnp.clip(total / cavity / z.size, 1e-4, MOST_MOMENTUM)
        std = sqrt(variance) + old.mu * (sqrt(cavity * beta / (1 - beta)) - sqrt(variance))
        sites = Sites(_next_mean(mean, z, x, beta, old.mu), std**2)

        exact = (total < EXACT) & (step < EXACT)
        converged = exact | (step < _NEARLY_CONVERGED * total)
        oscillates = (old.steps >= _OSCILLATING) & ~(step < total) & ~(step < 1e-4 * size)
        ended = exact | (step < _CONVERGED * total) | oscillates | ~(size < 1e12)
        ended |= old.steps + 1 >= _MOST_STEPS

        # The free energy (Opper and Winther): y given the sites and z under the prior, less their
        # overlap.
        both = cavity + variance
        deviance = gaussian_deviance(problem, fit.quadratic, fit.log_determinant, old.noise)
        deviance -= 2 * log_likelihood + parts(problem) * (apart / both + z.size * jnp.log(both))
        # At a fixed point both halves agree, but only the regression fits A's strongest rows.
        shown = select(ended & converged, problem.structure.project(mean + fit.shift), x)
        rest = old.mu, beta, old.steps + 1, jnp.where(converged, deviance, jnp.inf), ended
        weights = near.renewed(problem, shares)
        return _State(select(size < 1e12, shown, old.x), x, sites, noise, weights, *rest)

    def postprocess(self, problem: Any, state: _State, solution: Solution, loop: Loop) -> Solution:
        (m, n), converged = problem.A.shape, state.ended & (state.deviance < jnp.inf)
        # Entries that are taken one by one count an effect once for each nearly collinear column,
        # so where most are, the free energy is not the evidence.
        collinear = problem.coherence.collinear_share
        deviance = jnp.where(collinear > 0.5, jnp.inf, state.deviance)
        trusted = converged & (collinear == 0) & (m < n)
        found = solution._replace(noise=state.noise, deviance=deviance, trusted=trusted)
        return with_verdict(found, state, converged)
