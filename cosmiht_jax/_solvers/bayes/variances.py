"""Variances: sparse Bayesian learning on a stored matrix (Tipping; Wipf and Rao).

Each unit has a Gaussian prior with a variance γ of its own. With C = σ²I + AΓAᴴ, a round sets
γ ← γ|aᴴC⁻¹y|²/aᴴC⁻¹a. Every column sees all the others exactly, so nearly equal ones compete and
the best wins. A round costs M²N.
"""

import copy
from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array, lax

from ..._support.batching import Pieces
from ..._support.numerics import abs2, all_finite, energy, epsilon, matmul, real_dtype, sqrt
from ..._support.pytrees import select
from ..significance import LEAST_RATIO, faint_and_huge, pooled_ratio, significance, strictness
from ..stage import Stage
from ..units import Scaled
from .estimate import Estimate

_FIRST_NOISE = 0.01
"""The share of ‖y‖². The noise falls slowly, and from much more it hides weak columns."""
_STRICTNESS = 3.0
"""At 1, nearly M columns stay and fit the noise. Much more drops weak features of a regression."""
_MOST_WORK = 2**31
"""M²N. Beyond it a round takes longer than the whole of `Probed`."""


class _State(NamedTuple):
    x: Array
    variances: Array
    noise: Array
    determined: Array
    """For each entry, the share of its prior variance that y removes."""
    steps: Array
    ended: Array


def suits_variances(scaled: Scaled) -> bool:
    m, n = scaled.unit.A.shape
    return scaled.matrix is not None and min(m, n) ** 2 * n <= _MOST_WORK


class Variances(Stage):
    """After `rounds`, `strict_rounds` more ask of a column that it stand above the noise."""

    pieces = Pieces(1, 8)  # each signal has a matrix of A's size

    def __init__(self, scaled: Scaled, rounds: int, strict_rounds: int = 0) -> None:
        self.scaled, self.problem = scaled, scaled.unit
        self.rounds, self.strict_rounds = rounds, strict_rounds
        self.most_steps = rounds + strict_rounds

    def prepared(self) -> "Variances":
        stage, A = copy.copy(self), self.scaled.A.with_whitening()
        assert A.whitening is not None and self.scaled.matrix is not None
        # Any fixed mixing of the rows leaves the result alone. This one keeps C well scaled.
        stage.left = left = lax.stop_gradient(A.whitening.left)
        stage.rows = matmul(left, self.scaled.matrix * A.scale)
        stage.noise_gain = lax.stop_gradient(A.whitening.noise_gain)
        return stage

    left: Array
    rows: Array
    noise_gain: Array

    def start(self, best: Any, variant: Array) -> _State:
        problem, x = self.problem, self.problem.zeros()
        variances = jnp.full(x.shape[-1], 1 / x.size, real_dtype(x.dtype))
        noise = problem.real(_FIRST_NOISE / problem.y.size)
        return _State(x, variances, noise, 0 * variances, jnp.int32(0), jnp.bool_(False))

    def step(self, old: _State) -> _State:
        problem, rows, m = self.problem, self.rows, self.problem.A.shape[0]
        channels, rounding = problem.y.size // m, epsilon(rows.dtype)
        C = matmul(rows * old.variances, rows.conj().T)
        # The jitter exceeds the rounding in C. A row that depends on others is zero, and gets 1.
        diagonal = jnp.diagonal(C).real
        diagonal = 4 * len(C) ** 0.5 * rounding * diagonal + old.noise * self.noise_gain
        C += jnp.diag(jnp.where(diagonal > 0, diagonal, 1))
        # A product with the inverse, unlike a solve, leaves sharded columns where they are.
        identity = jnp.eye(len(C), dtype=C.dtype)
        inverse = jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(C), identity, lower=True)
        columns = matmul(inverse, rows)
        targets = matmul(inverse, matmul(self.left, jnp.atleast_2d(problem.y).T))
        match = matmul(targets.conj().T, columns).conj().reshape(old.x.shape)
        expected = jnp.sum(abs2(columns), axis=0)

        x, determined = old.variances * match, old.variances * expected
        seen = abs2(problem.structure.project(match))
        ratio = pooled_ratio(problem, seen, jnp.broadcast_to(expected, seen.shape))
        ratio /= jnp.where(old.steps < self.rounds, 1, strictness(problem, _STRICTNESS))
        variances = jnp.maximum(old.variances * jnp.maximum(ratio, LEAST_RATIO), 1e-6 * old.noise)
        spare = jnp.maximum(m - jnp.sum(determined), 0.01)
        noise = sqrt(old.noise * energy(problem.residual(x)) / (channels * spare))
        noise = jnp.maximum(noise, max(rounding**2, 1e-22) / problem.y.size)
        steps = old.steps + 1
        new = _State(
            x, variances, noise, determined, steps, steps >= self.rounds + self.strict_rounds
        )
        return select(all_finite(new), new, old._replace(ended=jnp.bool_(True)))

    def estimate(self, state: _State) -> Array:
        return self.problem.structure.project(state.x)

    def candidate(self, state: _State) -> Estimate:
        x, determined = self.estimate(state), state.determined
        weak = determined < significance(self.problem) * (1 - determined)
        x = jnp.where(faint_and_huge(self.problem, x, self.scaled.A.scale, weak), 0, x)
        return Estimate(x, state.ended, state.ended, state.ended)
