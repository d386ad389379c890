"""The base of the L1 solvers."""

import jax.numpy as jnp
from jax import Array

from .._core.loop import Loop, Progress
from .._core.problem import Problem, column_mask, with_least_squares_derivative
from .._core.solver import Method


class Pruned(Method):
    """Given a k all the same, it keeps the k largest entries of its answer and refits them."""

    needs_k = False

    def is_at_rest(self, problem: Problem, x: Array, r: Array, loop: Loop) -> Array:
        return jnp.bool_(True)  # its answer is no least-squares fit

    def conclude(self, problem: Problem, progress: Progress, implicit: bool) -> Progress:
        if problem.has_k:
            return progress._replace(x=problem.least_squares(problem.select(progress.x)))
        if implicit:
            return progress._replace(x=self.with_implicit_derivative(problem, progress.x))
        return progress

    def with_implicit_derivative(self, problem: Problem, x: Array) -> Array:
        return with_least_squares_derivative(problem, x, column_mask(x), 0.0, None)
