"""The implicit derivative of any solver: that of the fixed point of its `step`."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._linalg.krylov import conjugate_gradients
from .._support.checks import as_key
from .._support.numerics import all_finite, divide, epsilon, norm, with_derivative_of
from .problem import Problem

if TYPE_CHECKING:
    from .solver import Solver

_MOST_STEPS = 5000
"""Of the series that solves the linear system. It converges as fast as the solver does."""


def with_fixed_point_derivative(
    solver: "Solver", problem: Problem, first: Any, state: Any, x: Array
) -> Array:
    """Return x, the answer in the last `state`. Only `first`, from `init`, has a derivative."""

    def precise_step(solver: "Solver", problem: Problem, state: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return solver.step(problem, state)

    at, step = _packed(state), partial(precise_step, *lax.stop_gradient((solver, problem)))
    probe = jax.random.normal(as_key(problem.key), at.shape, at.dtype)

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
    start = with_derivative_of(_packed(first), at)
    moved = _packed(precise_step(solver, problem, _unpacked(start, state))) - start
    rest = lax.custom_linear_solve(system, jnp.where(response != 0, moved, 0), _solve, _solve)
    return with_derivative_of(_unpacked(start + rest, state).x, x)


def _solve(system: Callable[[Array], Array], b: Array) -> Array:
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
    d, term, _, _ = lax.while_loop(lambda now: now[3] & (now[2] < _MOST_STEPS), add, first)
    d, solved = jnp.where(norm(term) < 1, d, 0), norm(term) <= 100 * rounding
    adjoint = jax.vjp(system, b)[1]
    options = {"most": jnp.where(solved, 0, 2 * _MOST_STEPS), "size": 1.0, "rtol": 1e-3 * rounding}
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
