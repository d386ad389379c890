"""Orthogonal matching pursuit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.problem import Problem, column_mask
from .._core.solver import Method
from .._linalg.scaling import column_norms
from .._linalg.threshold import count
from .._support.numerics import divide, epsilon, norm
from .._support.pytrees import pytree


class OMPState(NamedTuple):
    x: Array
    scale: Array
    complete: Array


@pytree
class OMP(Method):
    """Orthogonal matching pursuit: add the unit column most like the residual, and refit.

    It adds one column an iteration, to the support of `x0` if there is one, and ends with k
    columns or when none explains more than rounding.
    """

    def init(self, problem: Problem, x0: Array, key: Array) -> OMPState:
        scale = divide(1, column_norms(lax.stop_gradient(problem.A), x0.dtype))
        return OMPState(problem.threshold(x0), scale, jnp.bool_(False))

    def step(self, problem: Problem, state: OMPState) -> OMPState:
        structure = problem.structure

        def has_room(x: Array) -> Array:
            return count(structure.pool(jnp.where(x != 0, 1, 0)) > 0) < problem.budget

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
