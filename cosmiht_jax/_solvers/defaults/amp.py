"""Approximate message passing, as momentum iterations that look for the support."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.loop import Loop, Solution
from ..._core.problem import Problem
from ..._support.numerics import abs2, energy, sums
from ..._support.pytrees import pytree, select
from ..priors.bernoulli_gaussian import FLOOR, SURE, bernoulli_gaussian_denoiser, signal_variance
from .cascade import Staged
from .stage import NormalisedSolver, Stage, with_verdict

MOST_MOMENTUM = 0.95
"""At 1 the iteration never forgets. Past the phase transition the Onsager term asks for more."""
CLEAR = 1e-2
"""With the noise below this share of the signal, what stands above it is no accident."""
_RISE = 4
"""Momentum alone can lift the noise level this much after a warm start. More is a blow-up."""
_PATIENCE = 6
"""Steps without a lower noise. Fewer give up near the phase transition, and more waste time."""
_MOST_STEPS = 96
"""Near the phase transition AMP converges slowly, and VAMP does better."""


@pytree
class AMP(Staged):
    """Approximate message passing (Donoho, Maleki and Montanari), then least squares on k columns.

    It is MIHT with μ = 1, the posterior mean of a sparse Gaussian entry in place of H_K, and the
    Onsager term for β. It scales the columns, and expects them to be like random ones.

    >>> A, x, y = cj.experiments.gaussian_problem(jax.random.key(0), 60, 150, 7)
    >>> bool(jnp.allclose(cj.solve(A, y, 7, solver=cj.AMP()).x, x, atol=1e-4))
    True
    """

    accepted_options: ClassVar = frozenset({"keep"})

    def stages(self, problem: Problem) -> list[Stage]:
        return [Stage(_AMP(), _MOST_STEPS, expects_random_columns=True)]


class _State(NamedTuple):
    """Only z has a number for each column, since a batch pays for each such array in each step."""

    z: Array
    """x plus noise."""
    r: Array
    """The momentum v = Aᴴr is kept as r, whose size then measures the noise in z."""
    sure: Array
    """The columns of at most k units that are almost surely nonzero."""
    beta: Array
    noise: Array
    lowest: Array
    """The lowest noise so far."""
    stalled: Array
    """The steps since."""
    complete: Array
    """Whether k units stand far above the noise."""
    ended: Array

    @property
    def x(self) -> Array:
        return jnp.where(self.sure, self.z, 0)

    @property
    def mu(self) -> float:
        return 1.0


@pytree
class _AMP(NormalisedSolver):
    def init(self, problem: Any, x0: Array | None, key: Array) -> _State:
        problem, no = problem.in_single_precision, jnp.bool_(False)
        x = None if x0 is None else x0.astype(problem.y.dtype)
        r = problem.y if x is None else problem.residual(x)
        z = problem.structure.project(problem.adjoint(r) if x is None else x + problem.adjoint(r))
        noise, sure = energy(r) / problem.count, jnp.zeros(z.shape[-1], bool)
        return _State(z, r, sure, jnp.zeros_like(noise), noise, noise, jnp.int32(0), no, no)

    def step(self, problem: Any, state: _State) -> _State:
        """It ends when k units stand far above the noise, or the noise stalls or blows up."""
        problem, old, structure = problem.in_single_precision, state, problem.structure
        signal = signal_variance(problem, jnp.ones_like(old.beta))
        x, slopes, _ = bernoulli_gaussian_denoiser(problem, old.z, old.noise, signal)
        beta = jnp.minimum(jnp.sum(slopes) / problem.count, MOST_MOMENTUM)
        r = problem.residual(x) + beta * old.r
        z, noise = structure.project(x + problem.adjoint(r)), jnp.sum(abs2(r)) / problem.count

        sure = bernoulli_gaussian_denoiser(problem, z, noise, signal).log_odds > SURE
        size, clear, stable = sums(sure)[0], noise < CLEAR * signal, noise <= _RISE * old.lowest
        complete = stable & clear & (size == problem.budget)
        fell = noise < 0.98 * old.lowest  # runs that end well fall by over 2%
        stalled = jnp.where(fell, 0, old.stalled + 1)
        # A step leaves about β of the error, so one that leaves far more has met the noise in y.
        floored = clear & (noise > jnp.maximum(3 * old.beta, 0.9) * old.lowest)
        floored |= noise < 10 * FLOOR * signal
        sure = select(
            stable & (size <= problem.budget), structure.broadcast_to_columns(sure), old.sure
        )
        ended = complete | ~stable | floored | (stalled >= _PATIENCE)
        lowest = jnp.where(fell, noise, old.lowest)
        return _State(
            select(stable, z, old.z), r, sure, beta, noise, lowest, stalled, complete, ended
        )

    def postprocess(
        self, problem: Problem, state: _State, solution: Solution, loop: Loop
    ) -> Solution:
        z = jnp.where(state.complete, state.x, state.z).astype(problem.y.dtype)
        stable = state.noise <= _RISE * state.lowest
        return with_verdict(solution._replace(x=z, trusted=stable), state, state.ended & stable)
