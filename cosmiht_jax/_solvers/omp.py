"""Orthogonal matching pursuit."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._core.loop import Loop, Progress
from .._core.problem import Problem, column_mask
from .._core.solver import Method, is_built_in
from .._linalg.scaling import column_norms
from .._linalg.threshold import count, positions
from .._support.batching import run_if
from .._support.indexing import scatter
from .._support.numerics import divide, epsilon, norm
from .._support.pytrees import pytree
from ..operators._stored import Dense
from .batch_omp import Dictionary, pursue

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

    can_stall = False  # each iterate is a least-squares fit

    def init(self, problem: Problem, x0: Array, key: Array) -> OMPState:
        scale = divide(1, column_norms(lax.stop_gradient(problem.A), x0.dtype, key))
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

    def share_work(self, problem: Problem, signals: int) -> Dictionary | None:
        fits = isinstance(problem.A.common, Dense) or problem.width() <= _WIDEST
        return Dictionary.of(problem, signals) if fits and is_built_in(self) else None

    def workspace_size(self, problem: Problem) -> int:
        return 0  # it grows from round to round, so each round gives its own

    def run_loop(self, problem: Problem, x0: Array | None, key: Array, loop: Loop) -> Progress:
        if not isinstance(problem.shared, Dictionary) or x0 is not None or loop.watches:
            run = partial(super().run_loop, problem, x0, key, loop)
            size = super().workspace_size(problem)
            return run_if(True, run, matrix=problem.A.common, workspace=size)
        solver, problem = lax.stop_gradient((self, problem))
        bound = None if solver.max_residual is None else problem.real(solver.max_residual)
        found, doubtful = pursue(problem, bound, loop)

        def by_refits() -> Progress:
            progress = Method.run_loop(solver, problem, None, key, loop)
            indices, used = positions(column_mask(progress.x), problem.width())
            return progress._replace(
                x=jnp.where(used, progress.x[..., indices], 0),
                residual=norm(problem.residual(progress.x)),
                indices=jnp.where(used, indices, problem.A.shape[1]),
            )

        return run_if(doubtful, by_refits, found)

    def conclude(self, problem: Problem, progress: Progress, implicit: bool) -> Progress:
        if progress.indices is None:
            return super().conclude(problem, progress, implicit)
        x = scatter(progress.x, progress.indices, problem.A.shape[1])
        return super().conclude(problem, progress._replace(x=x), True)
