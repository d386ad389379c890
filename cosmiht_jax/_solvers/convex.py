"""The two L1 problems. Given a k, `solve` prunes their answer to it and refits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._core.problem import Problem, column_mask, with_least_squares_derivative
from .._core.structure import Groups, Joint
from .._linalg.columns import Columns, NormalEquations
from .._linalg.scaling import column_norms, stored_if_small
from .._linalg.spectrum import power_iterate
from .._support.numerics import abs2, divide, epsilon, matmul, norm, real_dtype, sqrt
from .._support.pytrees import pytree
from ..operators._stored import Dense
from .pruned import Pruned


class _Convex(Pruned):
    def check_problem(self, problem: Problem) -> None:
        if isinstance(problem.structure, Groups | Joint):
            raise ValueError(
                f"{type(self).__name__} has no meaning for {type(problem.structure).__name__}. "
                "Use the default solver, or drop the structure."
            )

    def with_implicit_derivative(self, problem: Problem, x: Array) -> Array:
        if jnp.iscomplexobj(x):
            raise ValueError(
                "A complex L1 solution has no implicit derivative here, since its phases move. "
                "Use gradient='unrolled', or give a k."
            )
        penalty = problem.real(getattr(self, "penalty", 0))
        return with_least_squares_derivative(problem, x, column_mask(x), penalty, None)


def _soft_threshold(problem: Problem, z: Array, level: ArrayLike) -> Array:
    z = problem.structure.project(z)
    kept = ~(jnp.abs(z) <= level)
    safe = jnp.where(kept, z, 1)
    return jnp.where(kept, safe - level * (safe / jnp.abs(safe)), 0)


class LassoState(NamedTuple):
    x: Array
    z: Array
    a: ArrayLike
    mu: Array
    beta: ArrayLike
    scale: Array
    extra_penalty: Array


@pytree
class Lasso(_Convex):
    """min ½‖y − Ax‖² + penalty·‖x‖₁, by FISTA with restarts on unit columns.

    The penalty starts where x = 0 is optimal and falls to `penalty`, which speeds up small
    ones. scikit-learn's `alpha` is `penalty / M`.
    """

    penalty: ArrayLike

    def init(self, problem: Problem, x0: Array, key: Array) -> LassoState:
        scale = divide(1, column_norms(problem.A, x0.dtype))

        def gram(b: Array) -> Array:
            return scale * problem.adjoint(problem.forward(scale * b))

        top = power_iterate(gram, jax.random.normal(key, x0.shape, x0.dtype), 40)
        mu = divide(0.95, norm(gram(top)))  # the estimate is from below
        extra = jnp.maximum(jnp.max(sqrt(abs2(problem.gradient(x0)))) - self.penalty, 0)
        return LassoState(x0, x0, 1.0, mu, 0.0, scale, extra)

    def step(self, problem: Problem, state: LassoState) -> LassoState:
        extra = 0.9 * state.extra_penalty
        extra = jnp.where(extra > 0.1 * self.penalty, extra, 0) * jnp.greater(self.penalty, 0)
        steps = state.mu * state.scale**2
        z = state.z - steps * problem.gradient(state.z)
        x = _soft_threshold(problem, z, steps * (self.penalty + extra))
        uphill = jnp.sum(divide((state.z - x).conj() * (x - state.x), steps)).real > 0
        a = jnp.where(uphill, 1, state.a)
        next_a = (1 + jnp.sqrt(1 + 4 * a**2)) / 2
        beta = (a - 1) / next_a
        return LassoState(x, x + beta * (x - state.x), next_a, state.mu, beta, state.scale, extra)

    def has_settled(self, state: LassoState, step: Array, tolerance: Array) -> Array:
        return (step <= tolerance) & (state.extra_penalty == 0)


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

    def init(self, problem: Problem, x0: Array, key: Array) -> BasisPursuitState:
        A = stored_if_small(problem.A, x0.dtype)
        scale, inverse = jnp.ones(A.shape[0], real_dtype(x0.dtype)), None
        if isinstance(A, Dense):
            scale = divide(1, norm(A.matrix, axis=1))
            with jax.default_matmul_precision("highest"):
                inverse = jnp.linalg.pinv(A.matrix * scale[:, None], 30 * epsilon(x0.dtype)) * scale
        level = norm(_shortest(problem, inverse, problem.y)) / A.shape[1] ** 0.5
        return BasisPursuitState(x0, jnp.zeros_like(x0), level, 0 * level, scale, inverse)

    def step(self, problem: Problem, state: BasisPursuitState) -> BasisPursuitState:
        v = state.x - state.dual
        feasible = v + _shortest(problem, state.inverse, problem.residual(v))
        x = _soft_threshold(problem, feasible + state.dual, state.level)
        violation = norm(problem.residual(feasible) * state.row_scale)
        gap = lax.stop_gradient(norm(feasible - x) + violation)
        return state._replace(x=x, dual=state.dual + feasible - x, gap=gap)

    def has_settled(self, state: BasisPursuitState, step: Array, tolerance: Array) -> Array:
        return (step <= tolerance) & (state.gap <= 10 * tolerance)


def _shortest(problem: Problem, inverse: Array | None, r: Array) -> Array:
    """A⁺r, the shortest d that brings Ad nearest to r."""
    if inverse is not None:
        return matmul(inverse, r)
    m, n = problem.A.shape
    size = min(m, n)
    columns = Columns(
        problem.A.H if m <= n else problem.A, jnp.arange(size), jnp.ones(size, bool), None
    )
    solve = NormalEquations.of(columns, r.dtype).solve
    return problem.adjoint(solve(r)) if m <= n else solve(problem.adjoint(r))
