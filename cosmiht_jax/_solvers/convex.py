"""The two L1 problems. Given a k, `solve` prunes their answer to it and refits."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jax.typing import ArrayLike

from .._core.bounds import Bounds
from .._core.loop import Loop, Solution, Step
from .._core.problem import Problem, column_mask, with_least_squares_derivative
from .._core.solver import Solver, overrides_step
from .._core.structure import Groups, Joint
from .._linalg.inverse import pseudo_inverse, pseudo_solve, unit_equations
from .._linalg.least_squares import Columns
from .._linalg.scaling import column_norms, is_small
from .._linalg.spectrum import power_iterate
from .._support.checks import TOLERANCE, setting
from .._support.control import when_cheap
from .._support.numerics import abs2, divide, epsilon, matmul, norm, real_dtype, sqrt
from .._support.pytrees import pytree
from .base import StepsInUsualModes, refuse_bounds


class _Convex(StepsInUsualModes, Solver):
    accepted_options: ClassVar = frozenset({"no k", "keep"})

    def check_problem(self, problem: Problem) -> None:
        if isinstance(problem.structure, Groups | Joint):
            raise ValueError(
                f"{type(self).__name__} has no meaning for {type(problem.structure).__name__}. "
                "Use the default solver, or drop the structure."
            )

    def implicit_derivative(
        self, problem: Problem, x0: Array | None, state: Any, x: Array
    ) -> Array:
        if problem.has_k and not overrides_step(self):  # the refit has one
            return x
        # A complex entry's phase moves, and an entry at a bound does not.
        if overrides_step(self) or jnp.iscomplexobj(x) or isinstance(problem.structure, Bounds):
            return super().implicit_derivative(problem, x0, state, x)
        penalty = problem.real(getattr(self, "penalty", 0))
        return with_least_squares_derivative(problem, x, column_mask(x), penalty, None)

    def postprocess(self, problem: Problem, state: Any, solution: Solution, loop: Loop) -> Solution:
        if not problem.has_k:
            return solution
        return solution._replace(x=problem.least_squares(problem.select(solution.x)))


def _soft_threshold(problem: Problem, z: Array, level: Array, steps: Any = 1.0) -> Array:
    if isinstance(problem.structure, Bounds):
        return problem.structure.project_on_support(z, jnp.ones(z.shape, bool), steps, level)
    z = problem.structure.project(z)
    kept = ~(jnp.abs(z) <= level)
    if not jnp.iscomplexobj(z):
        return jnp.where(kept, z - jnp.where(z > 0, level, -level), 0)
    safe = jnp.where(kept, z, 1)
    return jnp.where(kept, safe - level * divide(safe, jnp.abs(safe)), 0)


class LassoState(NamedTuple):
    x: Array
    z: Array
    a: ArrayLike
    mu: Array
    beta: ArrayLike
    scale: Array
    extra_penalty: Array
    resolved: Array
    """Whether rounding lets the run tell the minimiser from any other x that fits."""


@pytree
class Lasso(_Convex):
    """min ½‖y − Ax‖² + penalty·‖x‖₁, by FISTA with restarts on unit columns.

    The penalty starts where x = 0 is optimal and falls to `penalty`, which speeds up small
    ones. scikit-learn's `alpha` is `penalty / M`. An array gives each column its own.
    """

    penalty: ArrayLike = setting(TOLERANCE, for_each_column=True)

    def __post_init__(self) -> None:
        if isinstance(self.penalty, list | tuple):  # as a pytree it would be many settings
            vars(self)["penalty"] = np.asarray(self.penalty)

    def check_problem(self, problem: Problem) -> None:
        super().check_problem(problem)
        if (shape := np.shape(self.penalty)) not in ((), problem.A.shape[1:]):
            raise ValueError(
                f"penalty has shape {shape}. Give one number, or one for each of the "
                f"{problem.A.shape[1]} columns. Use jax.vmap to try several."
            )

    def init(self, problem: Problem, x0: Array, key: Array) -> LassoState:
        scale = divide(1, column_norms(problem.A, x0.dtype, key))

        frozen, units = lax.stop_gradient((problem, scale))

        def gram(b: Array) -> Array:
            return units * frozen.adjoint(frozen.forward(units * b))

        top = power_iterate(gram, jax.random.normal(key, x0.shape, x0.dtype), 40)
        # The estimate is from below. Rounded, it has no derivative, which would be dear.
        mu = jnp.exp2(jnp.floor(16 * jnp.log2(divide(0.96, norm(gram(top))))) / 16)
        gradient, zero = problem.gradient(x0), problem.real(0)
        penalty = problem.real(self.penalty)
        extra = jnp.maximum(jnp.max(sqrt(abs2(gradient)) - penalty), 0)
        # A penalty below the rounding of the gradient still acts on the way down from a larger one.
        felt = jnp.max(scale) * (jnp.max(penalty) + extra) > 3 * _rounding(problem)
        resolved = felt | jnp.all(penalty == 0) | (problem.A.shape[0] >= problem.A.shape[1])
        return LassoState(x0, x0, zero + 1, mu, zero, scale, extra, resolved)

    def step(self, problem: Problem, state: LassoState) -> LassoState:
        extra, penalty = 0.9 * state.extra_penalty, problem.real(self.penalty)
        extra = jnp.where(jnp.any((extra > 0.1 * penalty) & (penalty > 0)), extra, 0)
        steps, slope = state.mu * state.scale**2, problem.adjoint(problem.residual(state.z))
        level = penalty + extra * (penalty > 0)
        x = _soft_threshold(problem, state.z + steps * slope, steps * level, steps)
        uphill = matmul((state.z - x).conj() * (x - state.x), divide(1, steps)).real > 0
        a = jnp.where(checkpoint_name(uphill, "restart"), 1, state.a)  # kept for reverse mode
        next_a = (1 + jnp.sqrt(1 + 4 * a**2)) / 2
        beta = (a - 1) / next_a
        z = x + beta * (x - state.x)
        return state._replace(x=x, z=z, a=next_a, beta=beta, extra_penalty=extra)

    def terminate(self, problem: Problem, state: LassoState, step: Step) -> Array:
        def is_optimal() -> Array:
            penalty = problem.real(lax.stop_gradient(self.penalty))
            return _violation(problem, state.x, state.scale, penalty) <= _slack(step)

        rests = (step.norm <= step.tolerance) & (state.extra_penalty == 0) & state.resolved
        return when_cheap(rests, is_optimal, rests)


def _rounding(problem: Problem) -> Array:
    """Of the gradient, for a unit column."""
    return 30 * epsilon(problem.y.dtype) * lax.stop_gradient(norm(problem.y))


def _violation(problem: Problem, x: Array, scale: Array, penalty: Array) -> Array:
    """The most by which a nonzero's gradient fails to balance the penalty, as a share of that."""
    slope = problem.structure.onto_tangent_cone(x, -problem.gradient(x) - penalty * jnp.sign(x))
    excess = jnp.abs(slope) - divide(_rounding(problem), scale)
    # With no penalty, the yardstick is a small share of what any column could explain.
    yardstick = jnp.where(penalty > 0, penalty, divide(1e-6 * norm(problem.y), scale))
    return jnp.max(jnp.where(x != 0, divide(excess, yardstick), 0))


def _slack(step: Step) -> Array:
    """How nearly optimal x must be: to 1%, or less if the caller's tolerance is loose."""
    return jnp.clip(100 * divide(step.tolerance, step.size), 0.01, 0.5)


class BasisPursuitState(NamedTuple):
    x: Array
    dual: Array
    level: Array
    gap: Array
    row_scale: Array
    inverse: Array | None


@pytree
class BasisPursuit(_Convex):
    """min ‖x‖₁ subject to Ax = y, by ADMM: project onto the constraint, then soft-threshold.

    It does not converge if no x meets the constraint. Under noise, use `Lasso`.
    """

    def check_problem(self, problem: Problem) -> None:
        super().check_problem(problem)
        refuse_bounds(self, problem)

    def init(self, problem: Problem, x0: Array, key: Array) -> BasisPursuitState:
        A = problem.A
        scale, inverse = jnp.ones(A.shape[0], real_dtype(x0.dtype)), None
        if is_small(A):
            matrix = A.to_matrix(x0.dtype)
            scale = divide(1, norm(matrix, axis=1))
            inverse = pseudo_inverse(matrix * scale[:, None]) * scale
        level = norm(_shortest(problem, inverse, problem.y)) / A.shape[1] ** 0.5
        x0 = jnp.where(level > 0, x0, 0)  # for y = 0 the threshold could not move it
        return BasisPursuitState(x0, jnp.zeros_like(x0), level, 0 * level, scale, inverse)

    def step(self, problem: Problem, state: BasisPursuitState) -> BasisPursuitState:
        v = state.x - state.dual
        feasible = v + _shortest(problem, state.inverse, problem.residual(v))
        x = _soft_threshold(problem, feasible + state.dual, state.level)
        violation = norm(problem.residual(feasible) * state.row_scale)
        gap = lax.stop_gradient(norm(feasible - x) + violation)
        return state._replace(x=x, dual=state.dual + feasible - x, gap=gap)

    def terminate(self, problem: Problem, state: BasisPursuitState, step: Step) -> Array:
        # The step over the level is the dual residual, however large a warm start has made x.
        tolerance = jnp.minimum(step.tolerance, _slack(step) * state.level)
        return (step.norm <= tolerance) & (state.gap <= 10 * tolerance)


def _shortest(problem: Problem, inverse: Array | None, r: Array) -> Array:
    """A⁺r, the shortest d that brings Ad nearest to r."""
    if inverse is not None:
        return matmul(inverse, r)
    m, n = problem.A.shape
    size = min(m, n)
    columns = Columns(
        problem.A.H if m <= n else problem.A, jnp.arange(size), jnp.ones(size, bool), None
    )
    equations = unit_equations(columns, jnp.ones(size, r.dtype))

    def solve(b: Array) -> Array:
        return pseudo_solve(equations, b * equations.scale) * equations.scale

    return problem.adjoint(solve(r)) if m <= n else solve(problem.adjoint(r))
