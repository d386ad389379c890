"""Approximate message passing, as momentum iterations that look for the support."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.loop import Loop
from ..._core.problem import Problem
from ..._linalg.threshold import count
from ..._support.numerics import energy
from ..._support.pytrees import pytree, select
from ..gate import FLOOR, gate, signal_variance, sure_units
from .cascade import Stage
from .stage import Candidate, Regrouped, Search
from .units import Scaled

MOST_MOMENTUM = 0.95
"""At 1 a search never forgets, and past the limit of recovery the slope asks for more."""
CLEAR = 1e-2
"""With the noise below this share of the signal, what stands above it is no accident."""
_RISE = 4
"""Momentum alone can lift the noise level this much after a warm start. More is a blow-up."""
_PATIENCE = 6
"""Steps without a lower noise. Fewer give up on slow passages, and more waste time in noise."""


@pytree
class AMP(Stage):
    """Approximate message passing (Donoho, Maleki and Montanari), then least squares on k columns.

    It is MIHT with μ = 1, the posterior mean of a sparse Gaussian entry in place of H_K, and the
    Onsager term for β. It scales the columns, and expects them to be like random ones.

    >>> A, x, y = cj.experiments.gaussian_problem(jax.random.key(0), 60, 150, 7)
    >>> bool(jnp.allclose(cj.solve(A, y, 7, solver=cj.AMP()).x, x, atol=1e-4))
    True
    """

    examines = False

    def uses_noise(self, problem: Problem) -> bool:
        return False

    def search(self, scaled: Scaled, loop: Loop) -> Search:
        return _Search(scaled)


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
    steps: Array
    ended: Array
    stable: Array

    @property
    def mu(self) -> float:
        return 1.0


class _Search(Regrouped):
    most_steps = 121  # a slower passage is for VAMP to finish

    def __init__(self, scaled: Scaled) -> None:
        self.dtype, self.problem = scaled.unit.y.dtype, scaled.rounded

    def start(self, x0: Array | None, key: Array) -> _State:
        problem, none, no = self.problem, jnp.int32(0), jnp.bool_(False)
        x = None if x0 is None else x0.astype(problem.y.dtype)
        r = problem.y if x is None else problem.residual(x)
        z = problem.adjoint(r) if x is None else x + problem.adjoint(r)
        noise = energy(r) / problem.count
        sure = jnp.zeros(problem.structure.units(z.shape[-1]), bool)
        return _State(z, r, jnp.zeros_like(noise), sure, no, noise, none, none, no, ~no)

    def step(self, old: _State) -> _State:
        """It ends when k units stand far above the noise, or the noise stalls or blows up."""
        problem = self.problem
        signal = signal_variance(problem, jnp.ones_like(old.beta))
        gated = gate(problem, old.z, energy(old.r) / problem.count, signal)
        beta = jnp.minimum(gated.slope / problem.rows, MOST_MOMENTUM)
        r = problem.residual(gated.x) + beta * old.r
        z, noise = gated.x + problem.adjoint(r), energy(r) / problem.count

        stable = noise <= _RISE * old.lowest
        sure = sure_units(problem, z, noise, signal)
        size, clear = count(sure), noise < CLEAR * signal
        complete = stable & (size == problem.budget) & clear
        lowest, stalled = track_stall(noise, old.lowest, old.stalled)
        # A step leaves about β of the error, so one that leaves far more has met the noise in y.
        floored = clear & (noise > jnp.maximum(3 * old.beta, 0.9) * old.lowest)
        floored |= noise < 10 * FLOOR * signal
        return _State(
            z=select(stable, z, old.z),
            r=r,
            beta=beta,
            sure=select(stable & (size <= problem.budget), sure, old.sure),
            complete=complete,
            lowest=lowest,
            stalled=stalled,
            steps=old.steps + 1,
            ended=complete | ~stable | floored | (stalled >= _PATIENCE),
            stable=stable,
        )

    def estimate(self, state: _State) -> Array:
        """The entries that the search is sure of."""
        structure = self.problem.structure
        return jnp.where(structure.spread(state.sure), structure.project(state.z), 0)

    def candidate(self, state: _State) -> Candidate:
        z = jnp.where(state.complete, self.estimate(state), state.z)
        return Candidate.of(z.astype(self.dtype), state.ended & state.stable, state.stable)


def track_stall(level: Array, lowest: Array, stalled: Array) -> tuple[Array, Array]:
    """The lowest level so far, and the steps since. Passages that end well fall by over 2%."""
    fell = level < 0.98 * lowest
    return jnp.where(fell, level, lowest), jnp.where(fell, 0, stalled + 1)
