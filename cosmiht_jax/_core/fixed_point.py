"""The implicit derivative for a caller's solver: that of the fixed point of its `step`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._support.control import constant_unless
from .._support.numerics import epsilon, norm, with_derivative_of
from .loop import Loop, Progress
from .problem import Problem, column_mask, with_least_squares_derivative
from .solver import Method, begin

Leaves = list[Array]


def run_to_fixed_point(
    method: Method, problem: Problem, x0: Array | None, key: Array, loop: Loop
) -> Progress:
    frozen = lax.stop_gradient((method, problem, x0))
    run = (method, problem, x0) if loop.history else frozen
    state, progress = loop.run(run[1], *begin(*run, key, loop))
    (leaves, layout), x = jax.tree.flatten(lax.stop_gradient(state)), lax.stop_gradient(progress.x)

    def rebuilt(values: Leaves) -> Any:
        moving = iter(values)
        return layout.unflatten([next(moving) if _moves(leaf) else leaf for leaf in leaves])

    def linear(step: Callable[[Any], Any]) -> Callable[[Leaves], Leaves]:
        return lambda values: _moving(step(rebuilt(values)))

    at, most = _moving(leaves), max(loop.limit, 1000)
    change = jax.linearize(linear(begin(*frozen, key, loop)[0].step), at)[1]

    # A line search is 0/0 at its limit, and need not contract. If x is a fit, that stands in.
    nudge = [jax.random.normal(key, v.shape, v.dtype) * (v is rebuilt(at).x) for v in at]
    contracts = norm(rebuilt(_series(change, nudge, most)[1]).x) < 1e-2 * norm(rebuilt(nudge).x)
    slope, pull = (jnp.where(x != 0, frozen[1].adjoint(v), 0) for v in (frozen[1].residual(x), frozen[1].y))
    is_fit = ~contracts & (norm(slope) <= 1e-3 * norm(pull))
    fit = with_least_squares_derivative(problem, x, column_mask(x), 0.0, problem.width())

    # What `init` works out and `step` only carries keeps the derivative that `init` gives it.
    live = constant_unless(~is_fit, (method, problem, x0))
    iteration, first, _ = begin(*live, key, loop)
    start = jax.tree.map(with_derivative_of, _moving(first), at)
    rest = lax.custom_linear_solve(
        lambda d: _less(d, change(d)),
        _less(linear(iteration.step)(start), start),
        *[lambda apply, b: _series(lambda d: _less(d, apply(d)), b, most)[0]] * 2,
    )
    formula = jnp.where(is_fit, fit, rebuilt(start).x + rebuilt(rest).x)
    return progress._replace(x=with_derivative_of(formula, x))


def _series(change: Callable[[Leaves], Leaves], b: Leaves, most: int) -> tuple[Leaves, Leaves]:
    """b + Jb + J²b + …, which converges as the solver does, and its last term."""

    def size(leaves: Leaves) -> Array:
        return norm(jnp.stack([norm(leaf.ravel()) for leaf in leaves if leaf.size]))

    def add(old: Any) -> Any:
        total, term, steps, _ = old
        new = change(term)
        moves = size(_less(new, term)) > epsilon(size(b).dtype) * size(b)
        return jax.tree.map(jnp.add, total, new), new, steps + 1, moves

    first = (b, b, jnp.int32(0), jnp.bool_(True))
    return lax.while_loop(lambda now: now[3] & (now[2] < most), add, first)[:2]


def _moves(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


def _moving(state: Any) -> Leaves:
    return [leaf for leaf in jax.tree.leaves(state) if _moves(leaf)]


def _less(a: Leaves, b: Leaves) -> Leaves:
    return jax.tree.map(jnp.subtract, a, b)
