"""When weights count observations, and when they only compare the rows.

A weight of w is w copies of its row. But where nearly any y can be fitted, copies that all agree
would prove y noiseless, though they may be a bootstrap sample, or weights in other units. So there
they count only if the table shows that its rows really repeat. Otherwise a distinct row counts once
on average.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.problem import Problem
from ..._support.checks import as_key
from ..._support.numerics import divide
from .design import Design

FEW_COPIES = 5
"""Rows that each stand more often than this really repeat, and are no bootstrap sample."""
_WELL_DETERMINED = 4
"""The log-likelihood that a fit must leave for each unknown. With less, it nearly separates y."""


class Copies(NamedTuple):
    repeat: Array
    """Whether y is a share or a rate, or equal rows differ in y, or each row stands many times."""
    of_row: Array
    """For each row, the weight of all rows equal to it, over its own."""
    distinct: Array
    """The share of the rows that are distinct."""

    @staticmethod
    def of(problem: Problem, design: Design) -> "Copies":
        assert problem.likelihood is not None and problem.weights is not None
        (y, weights), m = lax.stop_gradient((problem.y, problem.weights)), len(problem.y)
        probe = jax.random.normal(as_key(problem.key), design.scale.shape, y.dtype)
        keys = lax.stop_gradient(problem.A.matvec(probe * design.scale))
        groups = jnp.searchsorted(jnp.sort(keys), keys)

        def over_group(reduce: object, values: Array) -> Array:
            return reduce(values, groups, m)[groups]  # pyright: ignore[reportCallIssue]

        of_row = divide(over_group(jax.ops.segment_sum, weights), weights, 1)
        ends = (
            over_group(jax.ops.segment_max, jnp.where(design.used, v, -jnp.inf)) for v in (y, -y)
        )
        differ = jnp.sum(weights * (sum(ends) > 0)) > jnp.sum(weights) / 10
        distinct = jnp.sum(design.used / of_row) / design.rows
        repeat = problem.likelihood.has_tallies(y) | differ | (FEW_COPIES * distinct < 1)
        return Copies(repeat, of_row, distinct)

    def are_real(self, problem: Problem, design: Design, z: Array) -> Array:
        """Whether copies that agree are evidence, now that a fit has reached z."""
        assert problem.likelihood is not None
        left = problem.likelihood(problem.y, design.guess) - problem.likelihood(problem.y, z)
        left = self.distinct * jnp.sum(design.relative_weights * left)
        return self.repeat | (left >= _WELL_DETERMINED * jnp.sum(design.scale > 0))

    def weight_scale(self, design: Design, are_real: Array) -> Array:
        """The mean of the weights that the fit uses. A distinct row is at least one observation."""
        return jnp.maximum(jnp.where(are_real, design.mean_weight, 0), self.distinct)

    def held_out(self, leverage: Array, weights: Array, are_real: Array) -> Array:
        """The leverage of what cross-validation leaves out: one observation, or all equal rows."""
        one, equal = leverage / jnp.maximum(weights, 1), leverage * self.of_row
        return jnp.minimum(jnp.where(are_real, one, equal), 1 - 1e-4)
