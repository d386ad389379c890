"""Pursuits: choose a support, then solve least squares on it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._core.loop import Loop, Solution
from .._core.problem import Problem, column_mask
from .._core.result import CONVERGED
from .._support.checks import POSITIVE, setting
from .._support.numerics import norm
from .._support.pytrees import pytree
from .base import SupportSolver, fit_on_largest
from .thresholding import StepState


class PursuitState(NamedTuple):
    x: Array


@pytree
class HTP(SupportSolver):
    """Hard thresholding pursuit (Foucart): least squares on the support of H_K(x + μAᴴ(y − Ax))."""

    mu: ArrayLike = setting(POSITIVE, default=1.0)

    def init(self, problem: Problem, x0: Array, key: Array) -> StepState:
        return StepState(x0, problem.step_size(self.mu))

    def step(self, problem: Problem, state: StepState) -> StepState:
        return state._replace(
            x=fit_on_largest(problem, state.x - state.mu * problem.gradient(state.x))
        )


def _widened_fit(problem: Problem, x: Array, multiple: int) -> Array:
    """Least squares on x's support and the `multiple`·k columns most like its residual."""
    slope = problem.structure.onto_tangent_cone(x, -problem.gradient(x))
    signs = problem.structure.relaxed()  # a slope has no bounds
    support = column_mask(x) | signs.select(slope, multiple * problem.budget)
    return problem.least_squares(support, (multiple + 1) * problem.k)


@pytree
class CoSaMP(SupportSolver):
    """Compressive sampling matching pursuit (Needell and Tropp): add 2k, fit, keep k.

    Its fixed point is a pruned fit, so `solve` refits on the support once it has converged.
    """

    def init(self, problem: Problem, x0: Array, key: Array) -> PursuitState:
        return PursuitState(problem.threshold(x0))

    def step(self, problem: Problem, state: PursuitState) -> PursuitState:
        return PursuitState(problem.threshold(_widened_fit(problem, state.x, 2)))

    def postprocess(self, problem: Problem, state: Any, solution: Solution, loop: Loop) -> Solution:
        refit = problem.least_squares(column_mask(solution.x))
        x = jnp.where(solution.status == CONVERGED, refit, solution.x)
        return super().postprocess(problem, state, solution._replace(x=x), loop)


@pytree
class SubspacePursuit(SupportSolver):
    """Subspace pursuit (Dai and Milenkovic): add k, fit, keep k, refit, while the fit improves."""

    def init(self, problem: Problem, x0: Array, key: Array) -> PursuitState:
        return PursuitState(problem.least_squares(problem.select(x0)))

    def step(self, problem: Problem, state: PursuitState) -> PursuitState:
        x = fit_on_largest(problem, _widened_fit(problem, state.x, 1))
        better = norm(problem.residual(x)) < norm(problem.residual(state.x))
        return PursuitState(jnp.where(better, x, state.x))
