"""Orthogonal matching pursuit."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._core.loop import Loop, Progress
from .._core.problem import Problem, column_mask
from .._core.solver import Method, begin, is_built_in
from .._linalg.scaling import column_norms
from .._linalg.threshold import count
from .._support.indexing import scatter
from .._support.numerics import divide, epsilon, norm
from .._support.pytrees import pytree
from ..operators._stored import Dense
from .atoms import Atoms
from .coding import code

_WIDEST = 2048
"""For an operator, a wider factor takes more time and memory than conjugate gradients do."""


class OMPState(NamedTuple):
    x: Array
    scale: Array
    complete: Array


@pytree
class OMP(Method):
    """Orthogonal matching pursuit: add the unit column most like the residual, and refit.

    It adds one column an iteration, to the support of `x0` if there is one, and ends with k
    columns or when none explains more than rounding. With `max_residual` a signal also ends once
    ‖y − Ax‖ is that small, which may be at x = 0, and k is a cap.

    >>> A, y = jnp.eye(3), jnp.array([3.0, 2.0, 0.5])
    >>> cj.solve(A, y, 3, solver=cj.OMP(max_residual=1.0)).support.tolist()
    [True, True, False]
    """

    max_residual: ArrayLike | None = None

    def init(self, problem: Problem, x0: Array, key: Array) -> OMPState:
        scale = divide(1, column_norms(lax.stop_gradient(problem.A), x0.dtype))
        return OMPState(problem.threshold(x0), scale, jnp.bool_(False))

    def step(self, problem: Problem, state: OMPState) -> OMPState:
        """A fit from nothing, since the caller may have changed x or y since the last step."""
        structure = problem.structure

        def has_room(x: Array) -> Array:
            room = count(structure.pool(jnp.where(x != 0, 1, 0)) > 0) < problem.budget
            if self.max_residual is None:
                return room
            return room & (norm(problem.residual(x)) > problem.real(self.max_residual))

        support = column_mask(state.x)
        match = lax.stop_gradient(-problem.gradient(state.x) * state.scale)
        useful = jnp.abs(match) > 4 * epsilon(match.dtype) * norm(problem.y)
        match = jnp.where(useful & ~support, match, 0)
        scores = structure.scores(match)
        best = structure.spread((jnp.arange(len(scores)) == jnp.argmax(scores)) & (scores > 0))
        x = problem.least_squares(support | (best & has_room(state.x)))
        return OMPState(x, state.scale, ~has_room(x) | jnp.all(column_mask(x) == support))

    def has_settled(self, state: OMPState, step: Array, tolerance: Array) -> Array:
        return state.complete & (tolerance >= 0)

    def is_at_rest(self, problem: Problem, x: Array, r: Array, loop: Loop) -> Array:
        return jnp.bool_(True)  # each iterate is a least-squares fit

    def share_work(self, problem: Problem, signals: int) -> Problem:
        fits = isinstance(problem.A.common, Dense) or problem.width() <= _WIDEST
        shared = Atoms.of(problem, signals) if fits and is_built_in(self) else None
        return replace(problem, shared=shared)

    def run_loop(self, problem: Problem, x0: Array | None, key: Array, loop: Loop) -> Progress:
        if problem.shared is None or x0 is not None or loop.watches:
            return super().run_loop(problem, x0, key, loop)
        solver, frozen = lax.stop_gradient((self, problem))

        def careful() -> Progress:
            return loop.run(frozen, *begin(solver, frozen, None, key, loop))[1]

        bound = None if solver.max_residual is None else problem.real(solver.max_residual)
        return code(frozen, bound, loop, careful)

    def conclude(self, problem: Problem, progress: Progress, implicit: bool) -> Progress:
        if progress.slots is None:
            return super().conclude(problem, progress, implicit)
        x = scatter(progress.x, progress.slots, problem.A.shape[1])
        return super().conclude(replace(problem, shared=None), progress._replace(x=x), True)
