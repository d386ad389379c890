"""The pseudo-inverse of a Gram matrix, which a least-squares fit's derivative applies."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._support.control import when
from .._support.modes import in_usual_modes
from .._support.numerics import abs2, divide, epsilon, matmul, norm
from .krylov import conjugate_gradients
from .least_squares import Columns, most_steps, solve_normal_equations

_DEPENDENT = 30
"""A singular value within this many roundings of the largest is zero."""
_SUSPECT = 1e3
"""A squared pivot within this many roundings may be the ridge alone."""


class NormalEquations(NamedTuple):
    columns: Columns
    scale: Array
    """The reciprocal column norms, or an estimate of them."""
    factor: Array | None


def unit_equations(columns: Columns, x: Array) -> NormalEquations:
    """The columns' equations. Those of an operator share one scale, taken along x."""
    if columns.block is not None:
        return NormalEquations(columns, scale := columns.scale(x.dtype), columns.factor(scale))
    frozen, c = lax.stop_gradient((columns, columns.gather(x)))
    c = jnp.where(jnp.any(c != 0), c, 1)
    scale = divide(1, norm(frozen.forward(divide(c, norm(c)))), 1)
    return NormalEquations(columns, jnp.where(columns.used, scale, 0), None)


def pseudo_solve(equations: NormalEquations, b: Array) -> Array:
    """(UᴴU)⁺b for the unit columns U, differentiable in b and in A.

    Along dependent columns a fit does not move, where a plain inverse would divide by rounding.
    """
    frozen = lax.stop_gradient(equations)

    def invert(_: Any, b: Array) -> Array:
        size = norm(b)
        return size * _invert(frozen, divide(b, size))

    forward, adjoint = _products(equations)
    return lax.custom_linear_solve(
        lambda c: adjoint(forward(c)), b, invert, lambda _, b: invert(None, b.conj()).conj()
    )


def _products(equations: NormalEquations) -> tuple[Callable[[Array], Array], ...]:
    columns, scale = equations.columns, equations.scale
    return lambda c: columns.forward(c * scale), lambda r: columns.adjoint(r) * scale


def _invert(equations: NormalEquations, b: Array) -> Array:
    columns, scale, rounding = equations.columns, equations.scale, epsilon(b.dtype)
    y = jnp.zeros((*b.shape[:-1], columns.operator.shape[0]), b.dtype)
    b = jnp.where(scale > 0, b, 0)
    options = {"most": most_steps(len(scale)), "b": divide(b, scale)}
    c = divide(solve_normal_equations(*equations, y, 0 * b, **options).coefficients, scale)
    if equations.factor is not None:
        suspect = ~(jnp.min(abs2(jnp.diagonal(equations.factor))) > _SUSPECT * rounding)
        return when(suspect, partial(_by_singular_values, equations, b), c)
    forward, adjoint = _products(equations)

    def in_two_fits() -> Array:
        """From zero, conjugate gradients find the shortest least-squares solution."""
        fit = partial(conjugate_gradients, most=most_steps(len(scale)), rtol=_DEPENDENT * rounding)
        return fit(forward, adjoint, jnp.zeros_like(b), fit(adjoint, forward, y, b).x).x

    return when(~(norm(b - adjoint(forward(c))) <= rounding**0.5), in_two_fits, c)


@jax.custom_jvp
def pseudo_inverse(matrix: Array) -> Array:
    """By way of QR, since on CUDA the SVD of a thin matrix builds the whole square factor."""
    if len(matrix) < matrix.shape[1]:
        return pseudo_inverse(matrix.T).T
    basis, square = jnp.linalg.qr(matrix)
    with jax.default_matmul_precision("highest"):
        return jnp.linalg.pinv(square, _DEPENDENT * epsilon(matrix.dtype)) @ basis.conj().T


@pseudo_inverse.defjvp
@in_usual_modes
def _differentiate(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Golub and Pereyra's formula, with no product as large as the longer side squared."""
    (A,), (dA,) = primals, tangents
    if len(A) < A.shape[1]:
        value, change = _differentiate((A.T,), (dA.T,))
        return value.T, change.T
    P = pseudo_inverse(A)
    with jax.default_matmul_precision("highest"):
        left, right = (P @ P.conj().T) @ dA.conj().T, (P @ dA).conj().T @ P
        return P, left - (P @ dA + left @ A) @ P + right - (P @ A) @ right


def _by_singular_values(equations: NormalEquations, b: Array) -> Array:
    assert equations.columns.block is not None
    unit = equations.columns.block.T * equations.scale
    _, values, rows = jnp.linalg.svd(jnp.linalg.qr(unit, "r"), full_matrices=False)
    kept = values > _DEPENDENT * epsilon(b.dtype) * values[0]
    return matmul(matmul(b, rows.T) * jnp.where(kept, divide(1, values**2), 0), rows.conj())
