"""Orthogonal matching pursuit."""

from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._core.bounds import Bounds
from .._core.loop import Loop, Solution, Step, iterate
from .._core.problem import Problem, column_mask
from .._core.solver import first_state, overrides_step
from .._linalg.scaling import exact_column_norms
from .._linalg.threshold import count, positions
from .._support.batching import run_if
from .._support.checks import TOLERANCE, setting
from .._support.indexing import scatter, take_or_zero
from .._support.numerics import divide, epsilon, norm, with_derivative_of
from .._support.pytrees import pytree
from ..operators._base import Operator
from ..operators._stored import Dense
from .base import SupportSolver
from .batch_omp import Dictionary, pursue

_WIDEST = 2048
"""For an operator, a wider factor takes more time and memory than conjugate gradients do."""


class OMPState(NamedTuple):
    x: Array
    scale: Array
    complete: Array


@pytree
class OMP(SupportSolver):
    """Orthogonal matching pursuit: add the unit column most like the residual, and refit.

    It adds one column an iteration, to the support of `x0` if there is one, and ends with k
    columns or when none explains more than rounding. With `max_residual` a signal also ends once
    ‖y − Ax‖ is that small, which may be at x = 0, and k is a cap.

    >>> A, y = jnp.eye(3), jnp.array([3.0, 2.0, 0.5])
    >>> cj.solve(A, y, 3, solver=cj.OMP(max_residual=1.0)).support.tolist()
    [True, True, False]
    """

    max_residual: ArrayLike | None = setting(TOLERANCE, default=None)

    accepted_options: ClassVar = frozenset({"keep"})

    def init(self, problem: Problem, x0: Array, key: Array) -> OMPState:
        scale = divide(1, exact_column_norms(lax.stop_gradient(problem.A), x0.dtype, key))
        x0 = jnp.where(jnp.any(x0 != 0), problem.threshold(x0), 0)  # a total would fill every slot
        return OMPState(x0, scale, jnp.bool_(False))

    def step(self, problem: Problem, state: OMPState) -> OMPState:
        """A fit from nothing, since the caller may have changed x or y since the last step."""
        structure = problem.structure

        def has_room(x: Array) -> Array:
            room = count(structure.pool(jnp.where(x != 0, 1, 0)) > 0) < problem.budget
            if self.max_residual is None:
                return room
            return room & (norm(problem.residual(x)) > problem.real(self.max_residual))

        support = column_mask(state.x)
        match = structure.onto_tangent_cone(state.x, -problem.gradient(state.x))
        match = lax.stop_gradient(match * state.scale)
        useful = jnp.abs(match) > 4 * epsilon(match.dtype) * norm(problem.y)
        match = jnp.where(useful & ~support, match, 0)
        scores = structure.relaxed().scores(match)
        best = structure.broadcast_to_columns(
            (jnp.arange(len(scores)) == jnp.argmax(scores)) & (scores > 0)
        )
        x = problem.least_squares(support | (best & has_room(state.x)))
        return OMPState(x, state.scale, ~has_room(x) | jnp.all(column_mask(x) == support))

    def terminate(self, problem: Problem, state: OMPState, step: Step) -> Array:
        return state.complete & (step.tolerance >= 0)

    def postprocess(self, problem: Problem, state: Any, solution: Solution, loop: Loop) -> Solution:
        return solution  # each iterate is a least-squares fit, so it cannot stall

    def precompute(self, problem: Problem, signals: int) -> Operator:
        problem = replace(problem, A=problem.A.source)
        fits = isinstance(problem.A.common, Dense) or problem.width() <= _WIDEST
        is_plain = not (overrides_step(self) or isinstance(problem.structure, Bounds))
        return Dictionary(problem, signals) if fits and is_plain else problem.A

    def solve_signal(self, problem: Problem, x0: Array | None, loop: Loop) -> Solution:
        """From nothing, and with no iterate to show, it grows a factor and does not refit."""
        dictionary, problem = problem.A, replace(problem, A=problem.A.source)
        watched = loop.history or loop.has_tolerance
        if not isinstance(dictionary, Dictionary) or x0 is not None or watched:
            return super().solve_signal(problem, x0, loop)
        solver, frozen = lax.stop_gradient((self, problem))
        bound = None if solver.max_residual is None else problem.real(solver.max_residual)
        found, doubtful = pursue(replace(frozen, A=lax.stop_gradient(dictionary)), bound, loop)

        def by_refits() -> Solution:
            solution = iterate(solver, frozen, first_state(solver, frozen, None), loop)[1]
            indices, used = positions(column_mask(solution.x), problem.width())
            values = jnp.where(used, solution.x[..., indices], 0)
            nonzeros = jnp.where(used, indices, problem.A.shape[1]), values
            residual_norm = norm(frozen.residual(solution.x))
            return solution._replace(x=None, residual_norm=residual_norm, nonzeros=nonzeros)

        found = run_if(doubtful, by_refits, found)
        assert found.nonzeros is not None and found.residual_norm is not None
        indices, values = found.nonzeros
        x = self.implicit_derivative(
            problem, None, None, scatter(values, indices, problem.A.shape[1])
        )
        residual_norm = norm(problem.residual(x), axis=-1)
        if not residual_norm.ndim:
            residual_norm = with_derivative_of(residual_norm, found.residual_norm)
        values = with_derivative_of(take_or_zero(x, indices), values)
        nonzeros = jnp.broadcast_to(indices, values.shape), values
        return found._replace(x=x, residual_norm=residual_norm, nonzeros=nonzeros)
