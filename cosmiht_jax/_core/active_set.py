"""Least squares on a support within `Bounds`, by an active-set method (Stark and Parker)."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._linalg.scaling import column_norms
from .._support.control import while_loop
from .._support.numerics import divide, epsilon, matmul, norm, with_derivative_of
from .._support.pytrees import select
from ..operators._base import Operator
from .structure import Structure

if TYPE_CHECKING:
    from .problem import Problem


class _Differences(Operator):
    """A's columns less one of them, which takes up whatever keeps the sum."""

    _leaves = ("inner", "pivot")

    def __init__(self, inner: Operator, pivot: Array) -> None:
        self.inner, self.pivot, self.shape = inner, pivot, inner.shape

    def matvec(self, x: Array) -> Array:
        return self.inner.matvec(x) - self.pivot * jnp.sum(x)

    def rmatvec(self, r: Array) -> Array:
        return self.inner.rmatvec(r) - matmul(self.pivot, r)

    def columns(self, indices: Array) -> Array | None:
        block = self.inner.columns(indices)
        return None if block is None else block - self.pivot


class _State(NamedTuple):
    x: Array
    free: Array
    steps: Array
    optimal: Array


def bounded_least_squares(problem: "Problem", support: Array, size: int | None) -> Array:
    """If the support cannot reach the total, x comes as near as it can."""
    frozen: Any = lax.stop_gradient(problem)
    bounds, zeros = frozen.structure, problem.zeros()
    lower, upper = bounds.limits(zeros)
    scale = divide(1, column_norms(frozen.A, zeros.dtype, frozen.key))

    def step(old: _State) -> _State:
        z = _fit_of_free(frozen, old.x, old.free, support, size)
        # Go towards that fit as far as the bounds allow, and hold the entries that meet one.
        clipped = bounds.project(z)
        room = jnp.where(old.free & (clipped != z), divide(clipped - old.x, z - old.x), jnp.inf)
        arrives, blocked = jnp.min(room) > 1, room == jnp.min(room)
        partway = bounds.project(jnp.where(blocked, clipped, old.x + jnp.min(room) * (z - old.x)))
        x, free = select(arrives, (clipped, old.free), (partway, old.free & ~blocked))
        # Having arrived, free the entry that pulls hardest away from its bound.
        r = frozen.residual(x)
        pull = (
            jnp.abs(bounds.onto_tangent_cone(x, frozen.adjoint(r), free))
            * scale
            * (support & ~free)
        )
        optimal = ~(jnp.max(pull) > 10 * epsilon(x.dtype) * (norm(r) + norm(frozen.y)))
        free |= arrives & ~optimal & (jnp.arange(len(x)) == jnp.argmax(pull))
        # The first fit has no feasible start, and its projection finds most bounds at once.
        start = bounds.project_on_support(z, support)
        first = start, support & bounds.is_inside(start)
        x, free = select((old.steps == 0) & ~arrives, first, (x, free))
        return _State(x, free, old.steps + 1, arrives & optimal)

    most = 5 * problem.width(size) + 10  # rounding can make it cycle
    first = _State(zeros, support & (lower < upper), jnp.int32(0), jnp.bool_(False))
    x = while_loop(lambda now: ~now.optimal & (now.steps < most), step, first).x
    free, own = support & bounds.is_inside(x), problem.structure
    held = jnp.where(free, x, jnp.where(support, own.project(x), 0))  # which follow their bounds
    return with_derivative_of(_fit_of_free(problem, held, free, support, size), x)


def _fit_of_free(problem: Any, x: Array, free: Array, support: Array, size: int | None) -> Array:
    """Return x with its free entries fitted again, whatever their bounds."""
    plain = replace(problem, structure=Structure(), y=problem.residual(x))
    if problem.structure.total is None:
        return x + plain.least_squares(free, size)
    is_pivot = free & (jnp.arange(len(x)) == jnp.argmax(jnp.where(free, jnp.abs(x), -1)))
    gap = problem.structure.nearest_total(support, x) - jnp.sum(x)
    pivot = problem.forward(is_pivot.astype(x.dtype))
    plain = replace(plain, A=_Differences(problem.A, pivot), y=plain.y - gap * pivot)
    change = plain.least_squares(free & ~is_pivot, size)
    return x + change + is_pivot * (gap - jnp.sum(change))
