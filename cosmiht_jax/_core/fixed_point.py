"""The implicit derivative for a caller's solver: that of the fixed point of its `step`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._linalg.krylov import conjugate_gradients
from .._support.numerics import all_finite, divide, epsilon, norm, with_derivative_of
from .loop import Loop, Progress
from .problem import Problem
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
    probe = jax.random.normal(key, at.shape, at.dtype)

    def linearised(at: Array) -> tuple[Callable[[Array], Array], Array]:
        """Return the Jacobian, and a vector that is 0 where the step only carries a number."""
        jacobian = jax.linearize(lambda v: _packed(step(_unpacked(v, state))), at)[1]
        return jacobian, probe - jacobian(probe)

    # A step may be 0/0 at its limit, or stand still there. It is then linearised just beside it.
    in_x = _packed(jax.tree.map(lambda leaf: leaf * (leaf is state.x), _moving(state)))
    response = linearised(at)[1]
    regular = all_finite(response) & jnp.any((response != 0) & (in_x != 0))
    at += jnp.where(regular, 0, epsilon(at.dtype) ** 0.5 * in_x * probe)
    jacobian, response = linearised(at)

    def system(d: Array) -> Array:
        return d - jnp.where(response != 0, jacobian(d), 0)

    # What `init` works out and `step` only carries keeps the derivative that `init` gives it.
    start = with_derivative_of(_packed(first_state(method, problem, x0, key)), at)
    moved = _packed(method.step(problem, _unpacked(start, state))) - start
    solve = partial(_solve, most=most)
    rest = lax.custom_linear_solve(system, jnp.where(response != 0, moved, 0), solve, solve)
    return progress._replace(x=with_derivative_of(_unpacked(start + rest, state).x, x))


def _solve(system: Callable[[Array], Array], b: Array, most: int) -> Array:
    """Solve (I − J)d = b, or give NaN.

    The series b + Jb + J²b + … converges as the solver does, whatever the units of its state.
    Where it is slow or diverges, conjugate gradients on the normal equations take over.
    """
    size, rounding = norm(b), epsilon(b.dtype)
    b = divide(b, size)

    def add(old: Any) -> Any:
        total, term, steps, _ = old
        new = term - system(term)
        return total + new, new, steps + 1, norm(new - term) > rounding

    first = (b, b, jnp.int32(0), jnp.bool_(True))
    d, term, _, _ = lax.while_loop(lambda now: now[3] & (now[2] < most), add, first)
    d, solved = jnp.where(norm(term) < 1, d, 0), norm(term) <= 100 * rounding
    adjoint = jax.vjp(system, b)[1]
    options = {"most": jnp.where(solved, 0, 10 * most), "size": 1.0, "rtol": 1e-3 * rounding}
    found = conjugate_gradients(system, lambda r: adjoint(r)[0], d, b - system(d), **options)
    solved |= found.settled | (norm(found.residual) <= rounding**0.5)
    return jnp.where(solved, size * found.x, jnp.nan)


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
