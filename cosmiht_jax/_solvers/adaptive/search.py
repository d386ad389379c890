"""Search: momentum iterations that look for the support, with unit columns and a unit y."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._linalg.threshold import count
from ..._support.numerics import energy
from ..._support.pytrees import select
from ..gate import FLOOR, gate, signal_variance, sure_units
from ..stage import Regrouped
from ..units import Scaled
from .fits import Best, Candidate

_RISE = 4
"""Momentum alone can lift the noise level this much after a warm start. More is a blow-up."""
MOST_MOMENTUM = 0.95
"""At 1 a search never forgets, and past the limit of recovery the gate's slope asks for more."""
CLEAR = 1e-2
"""With the noise below this share of an entry's variance, k sure entries are no accident."""
_FALL = 0.98
"""A smaller fall of the noise counts as a stall. The slowest passages that end well are faster."""
_LOW, _PATIENCE_IF_LOW, _PATIENCE = 3e-3, 2, 6
"""Far below the signal a stall is the noise in y. Nearer, it may be a slow passage."""
_QUICK, _SMALL_FALL = 0.3, 0.9
"""A step leaves about β of the error. Below this β, one small fall already shows the noise in y."""


class _State(NamedTuple):
    """Only z has a number for each column, since a batch pays for each such array in each step."""

    z: Array
    """x plus noise."""
    r: Array
    """The momentum v = Aᴴr is kept as r, whose size then measures the noise in z."""
    beta: Array
    sure: Array
    """At most k units that are almost surely nonzero."""
    complete: Array
    """Whether there are k of them, far above the noise."""
    lowest: Array
    """The lowest noise so far."""
    stalled: Array
    ended: Array
    stable: Array

    @property
    def mu(self) -> float:
        return 1.0


class Search(Regrouped):
    most_steps = 121  # a slower passage is the whitened search's to finish

    def __init__(self, scaled: Scaled, warm: bool) -> None:
        self.problem, self.dtype, self.warm = scaled.searching, scaled.unit.y.dtype, warm

    def start(self, best: Best, variant: Array) -> _State:
        problem = self.problem
        x = best.x.astype(problem.y.dtype) if self.warm else None
        r = problem.y if x is None else problem.residual(x)
        z = problem.adjoint(r) if x is None else x + problem.adjoint(r)
        noise, no = _noise(r), jnp.bool_(False)
        sure = jnp.zeros(problem.structure.units(z.shape[-1]), bool)
        return _State(z, r, jnp.zeros_like(noise), sure, no, noise, jnp.int32(0), no, ~no)

    def step(self, old: _State) -> _State:
        """MIHT with μ = 1, a gate for H_K, and the β that keeps the error in z Gaussian.

        This β is the Onsager term of approximate message passing. The search ends when k units
        stand far above the noise, or when the noise reaches rounding, stops falling or blows up.
        """
        problem = self.problem
        signal = signal_variance(problem, jnp.ones_like(old.beta))
        gated = gate(problem, old.z, _noise(old.r), signal)
        beta = jnp.minimum(gated.slope / old.r.shape[-1], MOST_MOMENTUM)
        r = problem.residual(gated.x) + beta * old.r
        z, noise = gated.x + problem.adjoint(r), _noise(r)

        stable = noise <= _RISE * old.lowest
        sure = sure_units(problem, z, noise, signal)
        size = count(sure)
        complete = stable & (size == problem.budget) & (noise < CLEAR * signal)
        lowest, stalled = track_stall(noise, old.lowest, old.stalled)
        braked = (old.beta < _QUICK) & (noise >= _SMALL_FALL * old.lowest)
        floored = (noise < _LOW * signal) & (braked | (stalled >= _PATIENCE_IF_LOW))
        floored |= noise < 10 * FLOOR * signal
        return _State(
            z=select(stable, z, old.z),
            r=r,
            beta=beta,
            sure=select(stable & (size <= problem.budget), sure, old.sure),
            complete=complete,
            lowest=lowest,
            stalled=stalled,
            ended=complete | ~stable | floored | (stalled >= _PATIENCE),
            stable=stable,
        )

    def estimate(self, state: _State) -> Array:
        """The entries that the search is sure of."""
        return jnp.where(
            self.problem.structure.spread(state.sure), self.problem.structure.project(state.z), 0
        )

    def candidate(self, state: _State) -> Candidate:
        z = jnp.where(state.complete, self.estimate(state), state.z)
        return Candidate.of(z.astype(self.dtype), trusted=state.stable)


def track_stall(level: Array, lowest: Array, stalled: Array) -> tuple[Array, Array]:
    """The lowest level so far and the steps since."""
    fell = level < _FALL * lowest
    return jnp.where(fell, level, lowest), jnp.where(fell, 0, stalled + 1)


def _noise(r: Array) -> Array:
    return energy(r) / r.size
