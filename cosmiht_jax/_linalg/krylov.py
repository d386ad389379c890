"""The two Krylov methods: conjugate gradients for a solve, and Lanczos for a spectrum."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._support.control import when, while_loop
from .._support.numerics import abs2, divide, energy, epsilon, inner, norm, sums

Map = Callable[[Array], Array]

_NODES = 20
"""Fewer miss the small eigenvalues of a blur, and each costs two products."""


class Descent(NamedTuple):
    x: Array
    residual: Array
    settled: Array
    steps: Array
    direction: Array
    slope: Array
    total: Array


def conjugate_gradients(
    forward: Map,
    adjoint: Map | None,
    x: Array,
    residual: Array,
    *,
    most: Any,
    size: Array | float = 0.0,
    rtol: float | None = None,
    scale: Array | float = 1.0,
    factor: Map = lambda s: s,
) -> Descent:
    """Improve x, which leaves `residual`, in at most `most` steps.

    With an `adjoint` it solves least squares, without squaring the condition number. With none,
    `forward` is a positive matrix. The preconditioner is `factor` between two scalings. A run has
    settled when a step gains less than rtol² of `size` and all earlier gains. It has no derivative.
    """
    rtol = rtol or 2 * epsilon(x.dtype)
    noise = max(2 * epsilon(x.dtype), 1e-13)

    def step(old: Descent) -> Descent:
        gradient = adjoint(old.residual) if adjoint else old.residual
        preconditioned = factor(gradient * scale) * scale
        slope, overlap = sums(inner(gradient, preconditioned), inner(gradient, old.direction))
        momentum = divide(slope, old.slope)
        direction, along = preconditioned + momentum * old.direction, slope + momentum * overlap
        image = forward(direction)
        curvature, misfit, reach = sums(
            inner(image if adjoint else direction, image),
            abs2(old.residual),
            abs2(divide(direction, scale)),
        )
        length = divide(along, curvature)
        gain = length * along
        # Along dependent columns the slope is only rounding, and the step would be huge.
        real = along > noise * jnp.sqrt(misfit * reach)
        useful = real & (gain > rtol**2 * old.total)
        length = jnp.where(useful | (real & (gain * 1e3 > slope * length**2)), length, 0)
        x, residual = old.x + length * direction, old.residual - length * image
        return Descent(x, residual, ~useful, old.steps + 1, direction, slope, old.total + gain)

    def goes_on(now: Descent) -> Array:
        return ~now.settled & (now.steps < most)

    zero, no = jnp.zeros((), x.real.dtype), jnp.bool_(False)
    first = Descent(x, residual, no, jnp.int32(0), jnp.zeros_like(x), zero, zero + size)
    return while_loop(goes_on, step, first)


def positive_solve(
    apply: Map, b: Array, *, most: int, rtol: float, scale: Array | float = 1.0
) -> Array:
    """B⁻¹b for a positive B, with the derivative of that equation.

    The derivative of the steps themselves is wild wherever eigenvalues nearly coincide.
    """

    if jnp.iscomplexobj(b):  # on the two parts B is symmetric, and so needs no transposing

        def on_parts(parts: Array) -> Array:
            image = apply(lax.complex(*parts))
            return jnp.stack([image.real, image.imag])

        parts = jnp.stack([b.real, b.imag])
        return lax.complex(*positive_solve(on_parts, parts, most=most, rtol=rtol, scale=scale))

    def solve(apply: Map, b: Array) -> Array:
        size, options = norm(b), {"most": most, "rtol": rtol, "scale": lax.stop_gradient(scale)}
        return size * conjugate_gradients(apply, None, 0 * b, divide(b, size), **options).x

    return lax.custom_linear_solve(apply, b, solve, symmetric=True)


class Spectrum(NamedTuple):
    """A quadrature rule: vᴴf(B)v is the sum of f(nodes)·weights."""

    nodes: Array
    weights: Array

    @staticmethod
    def of(apply: Map, v: Array, with_zero: bool = False) -> "Spectrum":
        """Gauss's rule for a positive B, by the Lanczos recurrence (Golub and Meurant).

        It errs upwards for a logarithm. `with_zero` is Radau's, which does so for an inverse.
        """

        def step(old: tuple[Array, Array, Array], _: None) -> tuple[Any, Any]:
            q, before, singular = old  # the diagonal entry that would make a zero pivot
            image = when(energy(q) > 0, lambda: apply(q) - before, q)
            diagonal = jnp.sum(inner(q, image))
            image -= diagonal * q
            beside, pivot = jnp.sqrt(energy(image)), diagonal - singular
            new = jnp.where(pivot > epsilon(v.dtype) * diagonal, divide(beside**2, pivot), 0)
            # With few distinct eigenvalues, as on orthogonal rows, it is soon complete.
            beside = jnp.where(beside > _NODES * epsilon(v.dtype) * diagonal, beside, 0)
            return (divide(image, beside), beside * q, new), (diagonal, beside, singular)

        first = (divide(v, norm(v)), 0 * v, 0 * norm(v))
        diagonal, beside, singular = lax.scan(step, first, length=_NODES)[1]
        diagonal = diagonal.at[-1].set(singular[-1]) if with_zero else diagonal
        lower = jnp.diag(diagonal) + jnp.diag(beside[:-1], -1)
        nodes, vectors = jnp.linalg.eigh(lower, symmetrize_input=False)
        # An eigenvalue within rounding of zero is zero.
        nodes = jnp.where(nodes > _NODES * epsilon(v.dtype) * nodes[-1], nodes, 0)
        return Spectrum(nodes, energy(v) * vectors[0] ** 2)

    def log_determinant(self, shift: Array | float, factor: Array | float) -> Array:
        """Of shift + factor·B, if the weights add up to a trace."""
        return jnp.sum(self.weights * jnp.log(shift + factor * self.nodes))
