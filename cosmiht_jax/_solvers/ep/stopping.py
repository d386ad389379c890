"""When expectation propagation has converged."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_WINDOW, MOST_ROUNDS = 20, 100
_STEP, _DRIFT, _LAST_DRIFT = 1e-4, 0.02, 0.5
"""A run has converged once its squared move in z, over the posterior variance, is below these: in
one round at full damping, in a window of rounds, or in the last window. Nearly collinear columns
can take turns for ever, but then the fit wanders only within its error bars."""


class Progress(NamedTuple):
    rounds: Array
    anchor: Array
    """The mean at the start of this window."""
    motion: Array
    """Below 1 it has converged."""

    def after(self, mean: Array, step: Array, drift: Array, variance: Array) -> "Progress":
        """`step` and `drift` are the squared moves of z in this round, and from the anchor."""
        rounds = self.rounds + 1
        drift /= jnp.where(rounds < MOST_ROUNDS, _DRIFT, _LAST_DRIFT)
        ends = rounds % _WINDOW == 0
        motion = jnp.minimum(step / _STEP, jnp.where(ends & (rounds > _WINDOW), drift, jnp.inf))
        return Progress(rounds, jnp.where(ends, mean, self.anchor), motion / (variance + 1e-30))
