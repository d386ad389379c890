"""Descent: the local search where exchange does not apply, as on an operator or with groups."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.problem import column_mask
from ..._support.numerics import divide, energy
from ..._support.pytrees import select
from ..gate import FLOOR
from ..stage import Stage
from ..units import Scaled
from .exchange import EARLY
from .lock import NEARLY, Best, Candidate
from .search import track_stall


class _State(NamedTuple):
    x: Array
    r: Array
    direction: Array
    slope: Array
    mu: Array
    beta: Array
    mark: Array
    """The misfit at the last real gain."""
    stalled: Array
    ended: Array


class Descent(Stage):
    def __init__(self, scaled: Scaled) -> None:
        self.problem = scaled.unit

    def is_wanted(self, best: Best, variant: Array, room: Array) -> Array:
        return (variant != EARLY) | (best.verdict == NEARLY)

    def start(self, best: Best, variant: Array) -> _State:
        problem, x = self.problem, best.x
        r = problem.residual(x)
        zero = 0 * energy(r)
        return _State(x, r, 0 * x, zero, zero, zero, energy(r), jnp.int32(0), jnp.bool_(False))

    def step(self, old: _State) -> _State:
        """Momentum hard thresholding that never lets the residual grow, so it is safe on any matrix.

        Step and momentum are those of conjugate gradients on the support and its best challengers.
        The step starts twice as long, which lets columns in, and halves for as long as it fails.
        """
        problem = self.problem
        downhill, support = problem.adjoint(old.r), column_mask(old.x)
        probe = support | problem.select(jnp.where(support, 0, downhill))
        slope = energy(jnp.where(probe, downhill, 0))
        beta = jnp.minimum(divide(slope, old.slope), 0.95)
        direction = downhill + beta * old.direction
        image = problem.forward(jnp.where(probe, direction, 0))
        mu = divide(jnp.sum(image.conj() * old.r).real, energy(image))
        mu *= jnp.exp2(1 - old.stalled.astype(mu.dtype))
        x = problem.threshold(old.x + mu * direction)
        r = problem.residual(x)
        misfit = energy(r)
        x, r, slope = select(misfit < energy(old.r), (x, r, slope), (old.x, old.r, 0 * slope))
        mark, stalled = track_stall(misfit, old.mark, old.stalled, share=0.995)
        ended = (stalled >= 6) | (misfit < FLOOR)
        return _State(x, r, direction, slope, mu, beta, mark, stalled, ended)

    def candidate(self, state: _State) -> Candidate:
        return Candidate.of(state.x, greedy=True)
