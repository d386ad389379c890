"""Normalised iterative hard thresholding."""

import jax.numpy as jnp
from jax import Array, lax

from .._core.problem import Problem, column_mask
from .._support.control import repeat_while
from .._support.numerics import divide, norm
from .._support.pytrees import pytree
from .base import SupportSolver
from .thresholding import StepState

_MARGIN = 0.01
_SHRINK = 2 * (1 - _MARGIN)
_MOST_CUTS = 144
"""Enough for columns whose norms differ by 20 orders of magnitude."""


@pytree
class NIHT(SupportSolver):
    """IHT with the exact line search on the support (Blumensath and Davies).

    With g = Aᴴ(y − Ax), μ = ‖g_S‖²/‖A g_S‖². If the support then changes, μ is divided by 1.98
    until μ ≤ 0.99‖Δx‖²/‖AΔx‖², so the residual never grows.
    """

    def init(self, problem: Problem, x0: Array, key: Array) -> StepState:
        return StepState(problem.threshold(x0), problem.real(0))

    def step(self, problem: Problem, state: StepState) -> StepState:
        x, g = state.x, problem.structure.onto_tangent_cone(state.x, -problem.gradient(state.x))
        support = jnp.where(jnp.any(x != 0), column_mask(x), problem.select(g))
        g_S = jnp.where(support, g, 0)
        g_S = jnp.where(jnp.any(g_S != 0), g_S, g)  # a warm start may be exact on its support
        mu = _inverse_curvature(problem, g_S)
        # Only the number of cuts comes from the search, so that μ stays differentiable.
        mu *= _shrinkage(*lax.stop_gradient((problem, x, g, mu)), support)
        return StepState(problem.threshold(x + mu * g), mu)


def _inverse_curvature(problem: Problem, direction: Array) -> Array:
    return divide(1, norm(problem.forward(divide(direction, norm(direction))))) ** 2


def _shrinkage(problem: Problem, x: Array, g: Array, mu: Array, support: Array) -> Array:
    def too_long(factor: Array) -> Array:
        new = problem.threshold(x + factor * mu * g)
        limit = (1 - _MARGIN) * _inverse_curvature(problem, new - x)
        return jnp.any(column_mask(new) != support) & (factor * mu > limit) & (limit > 0)

    return repeat_while(too_long, lambda factor: factor / _SHRINK, jnp.ones_like(mu), _MOST_CUTS)
