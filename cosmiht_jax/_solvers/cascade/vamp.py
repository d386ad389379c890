"""Vector approximate message passing: a ridge regression and a denoiser, in turn."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._core.loop import Loop
from ..._linalg.ridge import ProbedRidge, Ridged, StoredRidge
from ..._linalg.threshold import count
from ..._support.batching import Pieces
from ..._support.numerics import abs2, energy, sqrt
from ..._support.pytrees import pytree, select
from ...operators._stored import Dense
from ..gate import FLOOR, gate, signal_variance, sure_units
from . import mixture
from .amp import CLEAR, MOST_MOMENTUM, track_stall
from .cascade import Stage
from .elimination import significance
from .evidence import PARAMETER, Evidence, parts
from .stage import Candidate, Search
from .units import Scaled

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
class VAMP(Stage):
    """Vector approximate message passing (Rangan, Schniter and Fletcher).

    It suits sensing matrices, however badly conditioned, and learns the noise. Given a k, its prior
    is that k entries are Gaussian, and it ends in least squares. With none, EM learns a mixture of
    Gaussians (Vila and Schniter), and it gives the posterior mean.

    Attributes:
        damping: the share of each step that is taken. More oscillates on correlated columns.
        boldness: with a k, the denoiser takes the noise to be this share of what was measured.
            Below 1 it passes the hard stretch near the limit of recovery, and can oscillate.

    >>> A, x, y = cj.experiments.gaussian_problem(jax.random.key(0), 60, 150, 7)
    >>> bool(jnp.allclose(cj.solve(A + 1, y + x.sum(), solver=cj.VAMP()).x, x, atol=1e-4))
    True
    """

    damping: ArrayLike = 0.6
    boldness: ArrayLike = 0.8

    needs_k, has_posterior = False, True

    def search(self, scaled: Scaled, loop: Loop) -> Search:
        return (_Counted if scaled.unit.has_k else _Learned)(self, scaled)


class _State(NamedTuple):
    x: Array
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


class _Search(Search):
    """The iteration. The two priors differ in the denoiser, and in how they follow the error."""

    def __init__(self, settings: VAMP, scaled: Scaled) -> None:
        self.scaled, self.problem, self.settings = scaled, scaled.unit, settings
        self.known, rows = scaled.known_noise, scaled.unit.rows
        self.stored = None if scaled.A.whitening is None else StoredRidge.of(scaled.A, rows)
        self.floor = 1e-14 / self.problem.y.size

    def first(self, x0: Array | None, key: Array, noise: float, prior: Any) -> _State:
        problem, no, mu = self.problem, jnp.bool_(False), self.problem.real(self.settings.damping)
        guess = problem.zeros() if x0 is None else x0
        size = jnp.maximum(energy(problem.y if x0 is None else problem.residual(x0)), EXACT)
        variances = size / guess.size, self._noise(noise * size / problem.count)
        return _State(guess, guess, *variances, prior, key, mu, 0 * mu, jnp.int32(0), no, no)

    def _noise(self, learned: Array) -> Array:
        return learned if self.known is None else self.known

    def _ridge(self, key: Array) -> StoredRidge | ProbedRidge:
        return self.stored or ProbedRidge(self.problem.A, key, self.problem.rows)

    def measured(self, old: _State, r: Array) -> _State:
        return old

    def denoise(self, old: _State, fit: Ridged, error: Array, noise: Array) -> tuple[Array, _State]:
        """The denoiser's input z, and the state with its x, its slope β and its verdict."""
        raise NotImplementedError

    def step(self, old: _State) -> _State:
        r = self.problem.residual(old.guess)
        now = self.measured(old, r)._replace(steps=old.steps + 1)
        fit = self._ridge(old.key)(r, now.noise / now.error)
        # EM's variances, which make this fit and its residual as large as expected.
        error = energy(fit.x) / (self.problem.channels * fit.seen)
        noise = energy(r - self.problem.forward(fit.x)) / (self.problem.channels * fit.spare)
        z, new = self.denoise(now, fit, error, noise)
        # The Onsager term takes z out of the next guess, so that its error is independent.
        guess = old.guess + old.mu * ((new.x - new.beta * z) / (1 - new.beta) - old.guess)
        blown = old._replace(settled=jnp.bool_(False), ended=jnp.bool_(True))
        return select(energy(guess) < 1e12, new._replace(guess=guess), blown)


class _Belief(NamedTuple):
    z: Array
    """The last at about the lowest noise."""
    sure: Array
    signal: Array
    lowest: Array
    stalled: Array


class _Counted(_Search):
    """k entries are Gaussian. That may be far from true, so each step measures the error anew."""

    def __init__(self, settings: VAMP, scaled: Scaled) -> None:
        super().__init__(settings, scaled)
        self.pieces = Pieces(max(2**15 // scaled.unit.A.shape[1], self.pieces.packed))
        self.squares = self.stored and Dense.for_many_products(abs2(self.stored.white.matrix))

    def start(self, x0: Array | None, key: Array) -> _State:
        x, zero = self.problem.zeros(), self.problem.real(0)
        sure = jnp.zeros(self.problem.structure.units(x.shape[-1]), bool)
        return self.first(x0, key, 0.01, _Belief(x, sure, zero, zero + jnp.inf, jnp.int32(0)))

    def measured(self, old: _State, r: Array) -> _State:
        if self.stored is None:
            return old
        error, noise = self.stored.likeliest(r, jnp.stack([old.error, old.noise]), self.floor)
        return old._replace(error=error, noise=self._noise(noise))

    def denoise(self, old: _State, fit: Ridged, error: Array, noise: Array) -> tuple[Array, _State]:
        """It ends when two consecutive supports match far above the noise, or it goes nowhere."""
        problem, m, n, before = self.problem, self.problem.rows, len(old.x.T), old.prior
        if self.stored is None or self.squares is None:
            leverage = fit.seen / n
            old = old._replace(error=error + self.floor, noise=self._noise(noise + self.floor))
        else:  # a column that the trusted rows hardly see is noisier than the rest
            leverage = self.squares.rmatvec(self.stored.trust(old.noise / old.error))
        leverage = jnp.clip(leverage, 1e-6, 1)
        z = old.guess + fit.x / leverage
        blur = old.error * jnp.where(leverage > 1e-6, 1 / leverage - 1, 1)
        signal = signal_variance(problem, energy(old.guess) + old.error * z.size)
        signal = jnp.where(before.signal > 0, before.signal, signal)
        assumed, level = problem.real(self.settings.boldness) * blur, jnp.mean(blur) / signal
        gated, sure = gate(problem, z, assumed, signal), sure_units(problem, z, assumed, signal)

        lowest, stalled = track_stall(level, before.lowest, before.stalled)
        size, stable = count(sure), level < _RISE * before.lowest
        matched = (size == problem.budget) & (count(sure != before.sure) == 0) & (level < CLEAR)
        near = problem.budget > _NEAR_LIMIT * m * (problem.structure.units(n) / n)
        doubt = problem.channels * gated.slope * jnp.min(blur)
        rests = energy(gated.x - old.x) < _SUPPORT_AT_REST * doubt
        patience = jnp.where(near, _LONG_PATIENCE, _PATIENCE * ~rests)
        # Both presume random columns. Among similar ones, x can creep from one to its neighbour.
        patience = jnp.where(self.scaled.seen.incoherent, patience, _PATIENCE)
        ended = matched | ~stable | (level < 10 * FLOOR) | (stalled >= patience)
        sure = jnp.where(size <= problem.budget, sure, before.sure)
        # Later steps are better scaled, so z is kept while the noise is near its lowest.
        kept = select(level < 1.5 * before.lowest, z, before.z)
        new = old._replace(x=gated.x, prior=_Belief(kept, sure, signal, lowest, stalled))
        beta = jnp.minimum(gated.slope / n, MOST_MOMENTUM)
        return z, new._replace(beta=beta, settled=ended & stable, ended=ended)

    def estimate(self, state: _State) -> Array:
        return jnp.where(self.problem.structure.spread(state.prior.sure), state.x, 0)

    def candidate(self, state: _State) -> Candidate:
        m, n = self.problem.A.shape  # on an operator, a few inner steps prove nothing
        trusted = state.settled & self.scaled.seen.incoherent & (self.stored is not None and m < n)
        return Candidate.of(state.prior.z, state.settled, trusted)


class _Mixture(NamedTuple):
    weights: mixture.Weights
    terms: Array
    """Of the score."""


class _Learned(_Search):
    """A mixture that fits x predicts the next error, and so tells it from noise on any A."""

    def start(self, x0: Array | None, key: Array) -> _State:
        # From a noise much below 30% of ‖y‖², a regression first fits its noise, and stays there.
        prior = _Mixture(mixture.first_weights(self.problem), self.problem.real(np.ones(4)))
        first = self.first(x0, key, 0.3, prior)
        # On coherent columns an entry's error is shared by its neighbours, so full steps overshoot.
        return first._replace(mu=first.mu * jnp.where(self.scaled.seen.incoherent, 1, 0.75))

    def denoise(self, old: _State, fit: Ridged, error: Array, noise: Array) -> tuple[Array, _State]:
        problem, (m, n) = self.problem, self.problem.A.shape
        square = problem.channels * (noise * fit.spare / old.noise + error * fit.seen / old.error)
        # Both variances move halfway, in logarithms.
        error = jnp.maximum(sqrt(old.error * error), self.floor)
        noise = self._noise(jnp.maximum(sqrt(old.noise * noise), self.floor))
        z = old.guess + fit.x * (n / fit.seen)
        blur = error * (n - problem.rows + fit.spare if m >= n else n - fit.seen) / fit.seen
        blur = jnp.maximum(blur, old.noise / n)
        found = mixture.denoise(problem, z, blur, old.prior.weights)
        beta = jnp.clip(found.variance / blur, 1e-4, MOST_MOMENTUM)

        # The evidence is that of y given the guess and of z under the prior, less their overlap.
        apart = energy(z - old.guess) / (blur + error) + z.size * jnp.log(blur + error)
        rest = -2 * found.log_likelihood - parts(problem) * apart
        x, step, doubt = found.x, energy(found.x - old.x), found.variance * found.x.size
        exact = (doubt < EXACT) & (step < EXACT)
        # On nearly equal columns it never calms. Near the limit of recovery it does, and creeps on.
        lost = (old.steps >= 40) & ~(step < doubt) & ~(step < 1e-4 * energy(x))
        return z, old._replace(
            x=x,
            error=(sqrt(error) + old.mu * (sqrt(blur * beta / (1 - beta)) - sqrt(error))) ** 2,
            noise=noise,
            prior=_Mixture(found.weights, jnp.stack([square, old.error, old.noise, rest])),
            beta=beta,
            settled=exact | (step < _NEARLY_AT_REST * doubt),
            ended=exact | (step < _AT_REST * doubt) | lost,
        )

    def estimate(self, state: _State) -> Array:
        return state.x

    def candidate(self, state: _State) -> Candidate:
        """At rest, and only there, the free energy is the evidence (Opper and Winther)."""
        square, error, noise, rest = state.prior.terms
        log_determinant = self.scaled.seen.spectrum.log_determinant(noise, error)
        log_determinant -= (self.problem.A.shape[0] - self.problem.rows) * jnp.log(noise)
        score = Evidence(self.scaled).gaussian(square, log_determinant, noise) + rest
        (m, n), over = self.problem.A.shape, state.ended | (state.steps >= self.most_steps)
        # Where A is invertible, a mixture can call part of any y noise, so its weights pay.
        score = jnp.where(state.settled, score + 3 * PARAMETER * (m >= n), jnp.inf)
        # At rest both halves agree, but only the regression fits A's strongest rows closely.
        problem, ridge = self.problem, self._ridge(state.key)
        x = state.guess + ridge(problem.residual(state.guess), state.noise / state.error).x
        x = jnp.where(state.settled & over, problem.structure.project(x), state.x)
        # If it has taken part of the signal for noise, whitening the residual brings that out.
        match = problem.structure.pool(abs2(ridge(problem.residual(x), problem.real(1e-6)).x))
        quiet = jnp.max(match) <= 2 * significance(problem) * jnp.mean(match)
        # On coherent columns, short of twins, the score must also bear the model out.
        seen = self.scaled.seen
        suits = seen.incoherent | (~seen.has_twins & Evidence(self.scaled).is_decisive(score))
        trusted = state.settled & over & quiet & suits & (m < n)
        return Candidate.of(x, state.settled & over, trusted, score, noise=state.noise)
