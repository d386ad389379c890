"""Messages: vector approximate message passing, with a learned prior and noise.

It alternates a ridge regression with the prior's denoiser (Rangan, Schniter and Fletcher), and
learns the prior by EM (Vila and Schniter). It suits sensing matrices, however badly conditioned.
On nearly equal columns it does not come to rest, which is how it shows that it failed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg.ridge import ProbedRidge, StoredRidge
from ..._support.numerics import energy, sqrt
from ..._support.pytrees import select
from ..stage import Stage
from ..units import Scaled
from .estimate import Estimate
from .exact import is_nearly_sparse
from .mixture import Weights, denoise, first_weights

_DAMPING = 0.6
"""Larger steps oscillate on small or correlated matrices, and smaller ones only take longer."""
_FIRST_NOISE = 0.3
"""The share of ‖y‖². From much less, a noisy regression first fits its noise, and stays there."""
_AT_REST, _NEARLY_AT_REST = 1e-5, 0.05
"""The squared step over the posterior variance. Above the first, EM still gains tenths of a dB."""
_GRACE, _MOST = 40, 250
"""Steps after which a run must have calmed, and end. Near the limit of recovery it takes 150."""
_EXACT = 1e-9
"""The posterior variance, against ‖y‖², at which a least-squares fit can take over."""


class _State(NamedTuple):
    x: Array
    guess: Array
    error: Array
    """The variance of an entry of x − guess."""
    noise: Array
    weights: Weights
    beta: Array
    steps: Array
    calm: Array
    ended: Array

    @property
    def mu(self) -> float:
        return _DAMPING


class Messages(Stage):
    def __init__(self, scaled: Scaled, x0: Array | None) -> None:
        self.scaled, self.problem, self.x0 = scaled, scaled.unit, x0
        stored = scaled.A.whitening is not None
        self.ridge = StoredRidge.of(scaled.A) if stored else ProbedRidge(scaled.unit.A)

    def is_wanted(self, best: Estimate, variant: Array, room: Array) -> Array:
        return ~best.settled | is_nearly_sparse(self.problem, best.x)

    def start(self, best: Estimate, variant: Array) -> _State:
        problem, no = self.problem, jnp.bool_(False)
        guess = problem.zeros() if self.x0 is None else self.x0
        size = jnp.maximum(energy(problem.residual(guess)), _EXACT)
        error, noise = size / guess.size, _FIRST_NOISE * size / problem.y.size
        weights, zero = first_weights(problem), problem.real(0)
        return _State(guess, guess, error, noise, weights, zero, jnp.int32(0), no, no)

    def step(self, old: _State) -> _State:
        problem, (m, n) = self.problem, self.problem.A.shape
        channels, floor = problem.y.size // m, 1e-5 * _EXACT / problem.y.size
        r = problem.residual(old.guess)
        found = self.ridge(r, old.noise / old.error)
        seen = jnp.maximum(found.seen, 1e-6)
        # Both variances move halfway, in logarithms, to what makes this fit as large as expected.
        misfit = energy(r - problem.forward(found.x)) / (channels * found.spare)
        noise = jnp.maximum(sqrt(old.noise * misfit), floor)
        error = jnp.maximum(sqrt(old.error * energy(found.x) / (channels * seen)), floor)

        z = old.guess + found.x * (n / seen)
        blur = error * (n - m + found.spare) / seen if m >= n else error * (n / seen - 1)
        blur = jnp.maximum(blur, old.noise / n)
        x, variance, weights = denoise(problem, z, blur, old.weights)
        # The next guess leaves out the denoiser's echo of z, so that its error is independent.
        beta = jnp.clip(variance / blur, 1e-4, 0.95)
        guess = old.guess + _DAMPING * ((x - beta * z) / (1 - beta) - old.guess)
        error = (sqrt(error) + _DAMPING * (sqrt(blur * beta / (1 - beta)) - sqrt(error))) ** 2

        steps, step, doubt = old.steps + 1, energy(x - old.x), variance * x.size
        exact = (doubt < _EXACT) & (step < _EXACT)
        calm = exact | (step < _NEARLY_AT_REST * doubt)
        lost = (steps >= _GRACE) & ~(step < doubt) & ~(step < 1e-4 * energy(x))
        ended = exact | (step < _AT_REST * doubt) | lost | (steps >= _MOST)
        new = _State(x, guess, error, noise, weights, beta, steps, calm, ended)
        return select(
            energy(guess) < 1e12, new, old._replace(calm=calm & False, ended=ended | True)
        )

    def estimate(self, state: _State) -> Array:
        return state.x

    def candidate(self, state: _State) -> Estimate:
        whitening = self.scaled.A.whitening
        suited = True if whitening is None else whitening.even & (whitening.twins == 0)
        return Estimate(state.x, state.calm, state.calm & suited, state.ended)
