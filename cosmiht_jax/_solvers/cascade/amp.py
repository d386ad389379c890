"""Approximate message passing, as momentum iterations that look for the support."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.problem import Problem
from ..._linalg.threshold import count
from ..._support.numerics import energy
from ..._support.pytrees import pytree, select
from ..denoiser import FLOOR, bernoulli_gaussian_denoiser, signal_variance, sure_units
from .cascade import Staged
from .normalised import NormalisedProblem
from .stage import Candidate, Needs, Stage

MOST_MOMENTUM = 0.95
"""At 1 the iteration never forgets. Past the phase transition the Onsager term asks for more."""
CLEAR = 1e-2
"""With the noise below this share of the signal, what stands above it is no accident."""
_RISE = 4
"""Momentum alone can lift the noise level this much after a warm start. More is a blow-up."""
_PATIENCE = 6
"""Steps without a lower noise. Fewer give up near the phase transition, and more waste time."""


@pytree
class AMP(Staged):
    """Approximate message passing (Donoho, Maleki and Montanari), then least squares on k columns.

    It is MIHT with μ = 1, the posterior mean of a sparse Gaussian entry in place of H_K, and the
    Onsager term for β. It scales the columns, and expects them to be like random ones.

    >>> A, x, y = cj.experiments.gaussian_problem(jax.random.key(0), 60, 150, 7)
    >>> bool(jnp.allclose(cj.solve(A, y, 7, solver=cj.AMP()).x, x, atol=1e-4))
    True
    """

    trims = False  # the columns that it expects have no such fits

    def uses_noise(self, problem: Problem) -> bool:
        return False

    def list_stages(self, problem: Problem) -> list[Stage]:
        return [_AMP(needs=Needs.NORMS)]


class _State(NamedTuple):
    """Only z has a number for each column, since a batch pays for each such array in each step."""

    z: Array
    """x plus noise."""
    r: Array
    """The momentum v = Aᴴr is kept as r, whose size then measures the noise in z."""
    beta: Array
    sure: Array
    """The columns of at most k units that are almost surely nonzero."""
    complete: Array
    """Whether there are k of them, far above the noise."""
    lowest: Array
    """The lowest noise so far."""
    stalled: Array
    ended: Array
    stable: Array

    @property
    def x(self) -> Array:
        return jnp.where(self.sure, self.z, 0)

    @property
    def mu(self) -> float:
        return 1.0


@pytree
class _AMP(Stage):
    def most_steps(self, problem: NormalisedProblem) -> int:
        return 121  # near the phase transition AMP converges slowly, so VAMP takes over

    def init(self, problem: Any, x0: Array | None, key: Array) -> _State:
        problem, no = problem.in_single_precision, jnp.bool_(False)
        x = None if x0 is None else x0.astype(problem.y.dtype)
        r = problem.y if x is None else problem.residual(x)
        z = problem.structure.project(problem.adjoint(r) if x is None else x + problem.adjoint(r))
        noise, sure = energy(r) / problem.count, jnp.zeros(z.shape[-1], bool)
        return _State(z, r, jnp.zeros_like(noise), sure, no, noise, jnp.int32(0), no, ~no)

    def step(self, problem: Any, state: _State) -> _State:
        """It ends when k units stand far above the noise, or the noise stalls or blows up."""
        problem, old = problem.in_single_precision, state
        signal = signal_variance(problem, jnp.ones_like(old.beta))
        x, divergence = bernoulli_gaussian_denoiser(
            problem, old.z, energy(old.r) / problem.count, signal
        )
        beta = jnp.minimum(divergence / problem.rows, MOST_MOMENTUM)
        r = problem.residual(x) + beta * old.r
        z, noise = problem.structure.project(x + problem.adjoint(r)), energy(r) / problem.count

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
            sure=select(
                stable & (size <= problem.budget), problem.structure.spread(sure), old.sure
            ),
            complete=complete,
            lowest=lowest,
            stalled=stalled,
            ended=complete | ~stable | floored | (stalled >= _PATIENCE),
            stable=stable,
        )

    def candidate(self, problem: NormalisedProblem, state: _State) -> Candidate:
        z = jnp.where(state.complete, state.x, state.z).astype(problem.y.dtype)
        return Candidate.of(z, state.ended & state.stable, state.stable)


def track_stall(level: Array, lowest: Array, stalled: Array) -> tuple[Array, Array]:
    """The lowest level so far, and the steps since. Runs that end well fall by over 2%."""
    fell = level < 0.98 * lowest
    return jnp.where(fell, level, lowest), jnp.where(fell, 0, stalled + 1)
