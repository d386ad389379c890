"""The implicit derivative for a caller's solver: that of the fixed point of its `step`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._support.control import constant_unless
from .._support.numerics import epsilon, norm, with_derivative_of
from .loop import Loop, Progress
from .problem import Problem, column_mask, with_least_squares_derivative
from .solver import Method, first_state


def run_to_fixed_point(
    method: Method, problem: Problem, x0: Array | None, key: Array, loop: Loop
) -> Progress:
    frozen = lax.stop_gradient((method, problem, x0))
    run = (method, problem, x0) if loop.history else frozen
    state = first_state(*run, key)
    body, start = run[0].loop_body(*run[1:], loop), loop.start(run[1], state)
    state, progress = loop.run(run[1], body, state, start)
    (state, x), most = lax.stop_gradient((state, progress.x)), max(loop.limit, 1000)
    at, step = _packed(state), partial(frozen[0].step, frozen[1])
    change = jax.linearize(lambda v: _packed(step(_unpacked(v, state))), at)[1]

    # A line search is 0/0 at its limit, and need not contract. If x is a fit, that stands in.
    only_x = jax.tree.map(lambda leaf: jnp.full_like(leaf, leaf is state.x), _moving(state))
    nudge = _packed(only_x) * jax.random.normal(key, at.shape, at.dtype)
    contracts = norm(_unpacked(_series(change, nudge, most)[1], state).x) < 1e-2 * norm(nudge)
    slope, pull = (frozen[1].adjoint(r) * (x != 0) for r in (frozen[1].residual(x), frozen[1].y))
    is_fit = ~contracts & (norm(slope) <= 1e-3 * norm(pull))
    fit = with_least_squares_derivative(problem, x, column_mask(x), 0.0, problem.width())

    def solve(apply: Callable[[Array], Array], b: Array) -> Array:
        return _series(lambda d: d - apply(d), b, most)[0]

    # What `init` works out and `step` only carries keeps the derivative that `init` gives it.
    live = constant_unless(~is_fit, (method, problem, x0))
    start = with_derivative_of(_packed(first_state(*live, key)), at)
    moved = _packed(live[0].step(live[1], _unpacked(start, state))) - start
    rest = lax.custom_linear_solve(lambda d: d - change(d), moved, solve, solve)
    formula = jnp.where(is_fit, fit, _unpacked(start + rest, state).x)
    return progress._replace(x=with_derivative_of(formula, x))


def _series(change: Callable[[Array], Array], b: Array, most: int) -> tuple[Array, Array]:
    """b + Jb + J²b + …, which converges as the solver does, and its last term."""

    def add(old: Any) -> Any:
        total, term, steps, _ = old
        new = change(term)
        return total + new, new, steps + 1, norm(new - term) > epsilon(b.dtype) * norm(b)

    first = (b, b, jnp.int32(0), jnp.bool_(True))
    return lax.while_loop(lambda now: now[3] & (now[2] < most), add, first)[:2]


def _packed(state: Any) -> Array:
    """The real numbers in a state, as one vector."""
    parts = []
    for leaf in _moving(state):
        parts += [leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf]
    return jnp.concatenate([part.ravel() for part in parts])


def _unpacked(vector: Array, like: Any) -> Any:
    end = 0

    def part(leaf: Array) -> Array:
        nonlocal end
        end += leaf.size
        return vector[end - leaf.size : end].reshape(leaf.shape).astype(leaf.real.dtype)

    def one(leaf: Array) -> Array:
        if not _moves(leaf):
            return leaf
        return lax.complex(part(leaf), part(leaf)) if jnp.iscomplexobj(leaf) else part(leaf)

    return jax.tree.map(one, like)


def _moving(state: Any) -> list[Array]:
    return list(filter(_moves, jax.tree.leaves(state)))


def _moves(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)
