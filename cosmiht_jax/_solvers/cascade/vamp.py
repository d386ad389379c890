"""Vector approximate message passing: a ridge regression and a denoiser, in turn."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._core.problem import Problem
from ..._linalg.ridge import ProbedRidge, Ridged, StoredRidge
from ..._linalg.threshold import count
from ..._support.numerics import abs2, energy, sqrt
from ..._support.pytrees import pytree, select
from ...operators._stored import Dense
from ..denoiser import FLOOR, bernoulli_gaussian_denoiser, signal_variance, sure_units
from . import mixture
from .amp import CLEAR, MOST_MOMENTUM, track_stall
from .cascade import Staged
from .elimination import significance
from .evidence import PARAMETER, Evidence, parts
from .normalised import NormalisedProblem
from .stage import Candidate, Stage

_PATIENCE, _LONG_PATIENCE, _NEAR_LIMIT = 15, 80, 0.4
"""Steps without a lower noise. Shorter waits lose signals that would come. With more nonzeros for
each row than the last figure, the noise can stand still for dozens of steps and then fall."""
_RISE = 30
"""Damping lets the noise swing widely and still come back. More than this is a blow-up."""
_AT_REST, _SUPPORT_AT_REST, _NEARLY_AT_REST = 1e-5, 1e-3, 0.05
"""The squared step over the posterior variance. Above the first, EM still gains tenths of a dB.
The second serves where only the order of the largest entries is kept."""
EXACT = 1e-9
"""The posterior variance, against ‖y‖², at which a least-squares fit can take over."""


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

    damping: ArrayLike = 0.6
    boldness: ArrayLike = 0.8

    needs_k, has_posterior = False, True

    def list_stages(self, problem: Problem) -> list[Stage]:
        kind = _BernoulliGaussianVAMP if problem.has_k else _MixtureVAMP
        return [kind(self.damping, self.boldness)]


class _State(NamedTuple):
    x: Array
    denoised: Array
    """The denoiser's output. With a k, x has only its entries that are almost surely nonzero."""
    guess: Array
    error: Array
    """The variance of an entry of x − guess."""
    noise: Array
    prior: Any
    key: Array
    """It draws the probe of an operator's trace, which serves every step."""
    mu: Array
    beta: Array
    steps: Array
    settled: Array
    ended: Array


class _Shared(NamedTuple):
    ridge: StoredRidge
    row_powers: Dense
    """The squared entries of the whitened matrix."""


@pytree
class _VAMP(Stage):
    """The iteration. The two priors differ in the denoiser, and in how they follow the error."""

    damping: ArrayLike
    boldness: ArrayLike

    def share_work(self, problem: Any, signals: int) -> _Shared | None:
        if (whitening := problem.matrix_info.whitening) is None:
            return None
        ridge = StoredRidge.of(problem.A, problem.matrix * problem.scale, whitening, problem.rows)
        return _Shared(ridge, Dense(abs2(ridge.white.matrix)))

    def first(self, problem: Any, x0: Array | None, key: Array, noise: float, prior: Any) -> _State:
        no, mu = jnp.bool_(False), problem.real(self.damping)
        guess = problem.zeros() if x0 is None else x0
        size = jnp.maximum(energy(problem.y if x0 is None else problem.residual(x0)), EXACT)
        variances = size / guess.size, _known_or(problem, noise * size / problem.count)
        return _State(guess, guess, guess, *variances, prior, key, mu, 0 * mu, jnp.int32(0), no, no)

    def measured(self, problem: NormalisedProblem, old: _State, r: Array) -> _State:
        return old

    def denoise(
        self, problem: NormalisedProblem, old: _State, fit: Ridged, error: Array, noise: Array
    ) -> tuple[Array, _State]:
        """Return the denoiser's input z, and the state with its output, β and the verdict."""
        raise NotImplementedError

    def step(self, problem: Any, state: _State) -> _State:
        old, r = state, problem.residual(state.guess)
        now = self.measured(problem, old, r)._replace(steps=old.steps + 1)
        fit = _ridge(problem, old.key)(r, now.noise / now.error)
        # EM's variances, which make this fit and its residual as large as expected.
        error = energy(fit.x) / (problem.channels * fit.seen)
        noise = energy(r - problem.forward(fit.x)) / (problem.channels * fit.spare)
        z, new = self.denoise(problem, now, fit, error, noise)
        # The Onsager term takes z out of the next guess, so that its error is independent.
        guess = old.guess + old.mu * ((new.denoised - new.beta * z) / (1 - new.beta) - old.guess)
        blown = old._replace(settled=jnp.bool_(False), ended=jnp.bool_(True))
        return select(energy(guess) < 1e12, new._replace(guess=guess), blown)


def _known_or(problem: NormalisedProblem, learned: Array) -> Array:
    return learned if problem.noise_variance is None else problem.noise_variance


def _least_variance(problem: Problem) -> float:
    return 1e-14 / problem.y.size


def _ridge(problem: NormalisedProblem, key: Array) -> StoredRidge | ProbedRidge:
    return problem.shared.ridge if problem.shared else ProbedRidge(problem.A, key, problem.rows)


class _Belief(NamedTuple):
    z: Array
    """The last at about the lowest noise."""
    sure: Array
    signal: Array
    lowest: Array
    stalled: Array


@pytree
class _BernoulliGaussianVAMP(_VAMP):
    """k entries are Gaussian. That may be far from true, so each step measures the error anew."""

    def init(self, problem: Any, x0: Array | None, key: Array) -> _State:
        x, zero = problem.zeros(), problem.real(0)
        sure = jnp.zeros(problem.structure.units(x.shape[-1]), bool)
        belief = _Belief(x, sure, zero, zero + jnp.inf, jnp.int32(0))
        return self.first(problem, x0, key, 0.01, belief)

    def measured(self, problem: NormalisedProblem, old: _State, r: Array) -> _State:
        if problem.shared is None:
            return old
        variances = jnp.stack([old.error, old.noise])
        error, noise = problem.shared.ridge.likeliest(r, variances, _least_variance(problem))
        return old._replace(error=error, noise=_known_or(problem, noise))

    def denoise(
        self, problem: NormalisedProblem, old: _State, fit: Ridged, error: Array, noise: Array
    ) -> tuple[Array, _State]:
        """It ends when two consecutive supports match far above the noise, or it goes nowhere."""
        m, n, before = problem.rows, problem.A.shape[1], old.prior
        if (shared := problem.shared) is None:
            leverage, least = fit.seen / n, _least_variance(problem)
            old = old._replace(error=error + least, noise=_known_or(problem, noise + least))
        else:  # a column that the trusted rows hardly see is noisier than the rest
            leverage = shared.row_powers.rmatvec(shared.ridge.trust(old.noise / old.error))
        leverage = jnp.clip(leverage, 1e-6, 1)
        z = old.guess + fit.x / leverage
        input_variance = old.error * jnp.where(leverage > 1e-6, 1 / leverage - 1, 1)
        signal = signal_variance(problem, energy(old.guess) + old.error * z.size)
        signal = jnp.where(before.signal > 0, before.signal, signal)
        assumed = problem.real(self.boldness) * input_variance
        level = jnp.mean(input_variance) / signal
        denoised, divergence = bernoulli_gaussian_denoiser(problem, z, assumed, signal)
        sure = sure_units(problem, z, assumed, signal)

        lowest, stalled = track_stall(level, before.lowest, before.stalled)
        size, stable = count(sure), level < _RISE * before.lowest
        matched = (size == problem.budget) & (count(sure != before.sure) == 0) & (level < CLEAR)
        near = problem.budget > _NEAR_LIMIT * m * (problem.structure.units(n) / n)
        doubt = problem.channels * divergence * jnp.min(input_variance)
        rests = energy(denoised - old.denoised) < _SUPPORT_AT_REST * doubt
        patience = jnp.where(near, _LONG_PATIENCE, _PATIENCE * ~rests)
        # Both presume random columns. Among similar ones, x can creep from one to its neighbour.
        patience = jnp.where(problem.matrix_info.incoherent, patience, _PATIENCE)
        ended = matched | ~stable | (level < 10 * FLOOR) | (stalled >= patience)
        sure = jnp.where(size <= problem.budget, sure, before.sure)
        # Later steps are better scaled, so z is kept while the noise is near its lowest.
        kept = select(level < 1.5 * before.lowest, z, before.z)
        x = jnp.where(problem.structure.spread(sure), denoised, 0)
        new = old._replace(
            x=x, denoised=denoised, prior=_Belief(kept, sure, signal, lowest, stalled)
        )
        beta = jnp.minimum(divergence / n, MOST_MOMENTUM)
        return z, new._replace(beta=beta, settled=ended & stable, ended=ended)

    def candidate(self, problem: NormalisedProblem, state: _State) -> Candidate:
        m, n = problem.A.shape  # on an operator, a few inner steps prove nothing
        suits = problem.matrix_info.incoherent & (problem.shared is not None and m < n)
        return Candidate.of(state.prior.z, state.settled, state.settled & suits)


class _Mixture(NamedTuple):
    weights: mixture.Weights
    terms: Array
    """Of the score."""


@pytree
class _MixtureVAMP(_VAMP):
    """A mixture that fits x predicts the next error, and so tells it from noise on any A."""

    def init(self, problem: Any, x0: Array | None, key: Array) -> _State:
        # From a noise much below 30% of ‖y‖², a regression first fits its noise, and stays there.
        prior = _Mixture(mixture.first_weights(problem), problem.real(np.ones(4)))
        first = self.first(problem, x0, key, 0.3, prior)
        # On coherent columns an entry's error is shared by its neighbours, so full steps overshoot.
        return first._replace(mu=first.mu * jnp.where(problem.matrix_info.incoherent, 1, 0.75))

    def denoise(
        self, problem: NormalisedProblem, old: _State, fit: Ridged, error: Array, noise: Array
    ) -> tuple[Array, _State]:
        (m, n), least = problem.A.shape, _least_variance(problem)
        square = problem.channels * (noise * fit.spare / old.noise + error * fit.seen / old.error)
        # Both variances move halfway, in logarithms.
        error = jnp.maximum(sqrt(old.error * error), least)
        noise = _known_or(problem, jnp.maximum(sqrt(old.noise * noise), least))
        z = old.guess + fit.x * (n / fit.seen)
        unseen = n - problem.rows + fit.spare if m >= n else n - fit.seen
        input_variance = jnp.maximum(error * unseen / fit.seen, old.noise / n)
        found = mixture.denoise(problem, z, input_variance, old.prior.weights)
        beta = jnp.clip(found.variance / input_variance, 1e-4, MOST_MOMENTUM)

        # The evidence is that of y given the guess and of z under the prior, less their overlap.
        both = input_variance + error
        apart = energy(z - old.guess) / both + z.size * jnp.log(both)
        rest = -2 * found.log_likelihood - parts(problem) * apart
        x, step, doubt = found.x, energy(found.x - old.x), found.variance * found.x.size
        exact = (doubt < EXACT) & (step < EXACT)
        # On nearly equal columns it never settles. Near the phase transition it creeps on.
        lost = (old.steps >= 40) & ~(step < doubt) & ~(step < 1e-4 * energy(x))
        predicted = sqrt(input_variance * beta / (1 - beta))
        return z, old._replace(
            x=x,
            denoised=x,
            error=(sqrt(error) + old.mu * (predicted - sqrt(error))) ** 2,
            noise=noise,
            prior=_Mixture(found.weights, jnp.stack([square, old.error, old.noise, rest])),
            beta=beta,
            settled=exact | (step < _NEARLY_AT_REST * doubt),
            ended=exact | (step < _AT_REST * doubt) | lost,
        )

    def candidate(self, problem: NormalisedProblem, state: _State) -> Candidate:
        """At rest, and only there, the free energy is the evidence (Opper and Winther)."""
        square, error, noise, rest = state.prior.terms
        log_determinant = problem.matrix_info.spectrum.log_determinant(noise, error)
        log_determinant -= (problem.A.shape[0] - problem.rows) * jnp.log(noise)
        score = Evidence(problem).gaussian(square, log_determinant, noise) + rest
        (m, n), over = problem.A.shape, state.ended | (state.steps >= self.most_steps(problem))
        # Where A is invertible, a mixture can call part of any y noise, so its weights pay.
        # And entries that are taken one by one count an effect once for each of its twins.
        score += PARAMETER * (3 * (m >= n) + 8 * problem.matrix_info.twin_share)
        score = jnp.where(state.settled, score, jnp.inf)
        # At rest both halves agree, but only the regression fits A's strongest rows closely.
        ridge = _ridge(problem, state.key)
        x = state.guess + ridge(problem.residual(state.guess), state.noise / state.error).x
        x = jnp.where(state.settled & over, problem.structure.project(x), state.x)
        # If it has taken part of the signal for noise, whitening the residual brings that out.
        match = problem.structure.pool(abs2(ridge(problem.residual(x), problem.real(1e-6)).x))
        quiet = jnp.max(match) <= 2 * significance(problem) * jnp.mean(match)
        # On coherent columns, short of twins, the score must also bear the model out.
        info = problem.matrix_info
        suits = info.incoherent | ((info.twin_share == 0) & Evidence(problem).is_decisive(score))
        trusted = state.settled & over & quiet & suits & (m < n)
        return Candidate.of(x, state.settled & over, trusted, score, noise=state.noise)
