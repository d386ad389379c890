"""What the library's solvers share."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from .._core.bounds import Bounds
from .._core.loop import Loop, Solution
from .._core.problem import Problem, column_mask, with_least_squares_derivative
from .._core.solver import Solver, overrides_step
from .._support.modes import wrap_methods
from .._support.numerics import divide, epsilon, norm

_SLOWEST = 1e3
"""A run that is this many of its last steps from its limit has stalled, and not converged."""


class StepsInUsualModes:
    """A caller may run `init` and `step` under JAX's strict modes, which are not meant for us."""

    def __init_subclass__(cls) -> None:
        wrap_methods(cls, "init", "step")


class SupportSolver(StepsInUsualModes, Solver):
    """A solver whose limit is the least-squares fit on k columns."""

    accepted_options: ClassVar = frozenset({"keep", "smoothed"})

    def prefers_implicit(self, problem: Problem, x0: Array | None) -> bool:
        is_own = overrides_step(self) or problem.likelihood is not None
        return super().prefers_implicit(problem, x0) or not is_own

    def implicit_derivative(
        self, problem: Problem, x0: Array | None, state: Any, x: Array
    ) -> Array:
        if overrides_step(self) or problem.likelihood is not None:
            return super().implicit_derivative(problem, x0, state, x)
        return with_least_squares_derivative(problem, x, column_mask(x), 0.0, problem.width())

    def postprocess(self, problem: Problem, state: Any, solution: Solution, loop: Loop) -> Solution:
        """Small steps may have left it short of that fit."""
        if problem.likelihood is not None:
            return solution
        stalled = _has_stalled(*lax.stop_gradient((problem, solution.x)), loop)
        return solution._replace(stalled=stalled)


def refuse_bounds(solver: Solver, problem: Problem) -> None:
    if isinstance(problem.structure, Bounds):
        raise ValueError(f"{type(solver).__name__} cannot take Bounds. Use the default solver.")


def fit_on_largest(problem: Problem, z: Array) -> Array:
    """Least squares on the support of H_K(z)."""
    support = problem.select(z)
    return problem.with_moving_support(problem.least_squares(support), z, support)


def _has_stalled(problem: Problem, x: Array, loop: Loop) -> Array:
    """Whether a line search on the support would still gain much."""
    norms, r = problem.A.column_norms(x.dtype), divide(problem.residual(x), norm(problem.y))
    scale = 1.0 if norms is None else divide(1, norms)
    slope = jnp.where(x != 0, problem.structure.onto_tangent_cone(x, problem.adjoint(r)) * scale, 0)
    gain = divide(norm(slope), norm(problem.forward(divide(slope, norm(slope)) * scale)))
    relative = divide(loop.tolerance(norm(x)), norm(x))
    return ~(gain <= _SLOWEST * jnp.maximum(relative, epsilon(x.dtype)))
