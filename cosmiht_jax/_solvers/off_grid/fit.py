"""The fit of some sources at given locations, with their amplitudes projected out."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array, lax

from ..._linalg.least_squares import gram_factor
from ..._support.modes import in_usual_modes
from ..._support.numerics import abs2, at_full_precision, divide, energy, matmul, norm
from ..._support.pytrees import pytree, static


@pytree
class Signal:
    """One problem. Its channels come in groups, each of which has its own weights."""

    program: Callable[..., Any] = static()
    constants: list[Array]
    """What the atom closed over."""
    y: Array
    """(groups, channels, M): weighted, and of unit length."""
    root: Array
    """(groups, M): the square roots of the weights."""

    def atom(self, location: Array) -> Array:
        return self.program(self.constants, location)[0]


class Fit(NamedTuple):
    """Every field has a leading axis for the groups. An unused source has the coefficient 0."""

    scale: Array
    """Gives the weighted atoms unit length."""
    basis: Array
    coefficients: Array
    """Of the unit atoms, with a row for each channel."""
    residual: Array
    orthogonal_norm2: Array
    """Each unit atom's squared length outside the span of the others."""

    @staticmethod
    def of(signal: Signal, locations: Array, used: Array) -> "Fit":
        atoms = jax.vmap(signal.atom)(locations)

        def one(root: Array, y: Array) -> Fit:
            scale = divide(used, norm(lax.stop_gradient(atoms * root), axis=1))
            unit = atoms * root * scale[:, None]
            inverse = _inverse_factor(matmul(unit.conj(), unit.T), scale > 0).conj()
            basis, c, r = matmul(inverse, unit), jnp.zeros((), y.dtype), y
            for _ in range(2):  # once leaves the rounding of the Gram matrix
                c += matmul(matmul(r, basis.conj().T), inverse)
                r = y - matmul(c, unit)
            return Fit(scale, basis, c, r, 1 / jnp.sum(abs2(inverse), axis=0))

        return jax.vmap(one)(signal.root, signal.y)


def _inverse_factor(gram: Array, used: Array) -> Array:
    def invert(both: Any) -> Array:
        identity = jnp.eye(len(gram), dtype=gram.dtype)
        return jax.scipy.linalg.solve_triangular(gram_factor(*both), identity, lower=True)

    return at_full_precision(invert)((gram, used))  # pyright: ignore[reportArgumentType]


def gauss_newton(signal: Signal, locations: Array, fit: Fit) -> tuple[Array, Array, Array]:
    """Return the curvature and downhill slope of half the misfit in the flat locations (Kaufman).

    With them comes the squared speed at which each coordinate moves the prediction.
    """
    # An atom may have a corner, as a distance has at zero.
    slopes = jnp.nan_to_num(jax.vmap(jax.jacfwd(signal.atom))(locations), posinf=0, neginf=0)

    def one(root: Array, fit: Fit) -> tuple[Array, ...]:
        whole = (slopes.mT * root * fit.scale[:, None, None]).reshape(locations.size, -1)
        rest = whole - matmul(matmul(whole, fit.basis.conj().T), fit.basis)
        c = jnp.repeat(fit.coefficients, locations.shape[1], axis=1)
        powers = matmul(c.conj().T, c)
        curvature = (matmul(rest.conj(), rest.T) * powers).real
        slope = jnp.sum(c.conj() * matmul(fit.residual, rest.conj().T), axis=0).real
        return curvature, slope, jnp.sum(abs2(whole), axis=1) * jnp.diagonal(powers).real

    curvature, slope, speeds = (jnp.sum(a, axis=0) for a in jax.vmap(one)(signal.root, fit))
    return curvature, slope, speeds


@jax.custom_jvp
def at_optimum(signal: Signal, locations: Array, used: Array, movable: Array) -> Array:
    """Return the locations, with the derivative of those that minimise the misfit."""
    return locations


@at_optimum.defjvp
@in_usual_modes
def _differentiate(primals: Any, tangents: Any) -> tuple[Array, Array]:
    signal, _, used, movable = primals
    locations, movable = at_optimum(*primals), movable.ravel()

    @partial(jax.grad, argnums=1)
    def slope(signal: Signal, flat: Array) -> Array:
        return energy(Fit.of(signal, flat.reshape(locations.shape), used).residual)

    with jax.default_matmul_precision("highest"):
        change = jax.jvp(lambda signal: slope(signal, locations.ravel()), (signal,), tangents[:1])
        hessian = jax.jacfwd(slope, 1)(signal, locations.ravel())
        movable &= jnp.diagonal(hessian) > 0
        scale = lax.stop_gradient(jnp.where(movable, lax.rsqrt(jnp.diagonal(hessian)), 0))
        hessian = jnp.where(movable & movable[:, None], hessian * scale * scale[:, None], 0)
        inverse = jnp.linalg.inv(hessian + jnp.diag(~movable))
    step = scale * matmul(inverse, jnp.where(movable, scale * change[1], 0))
    return locations, -step.reshape(locations.shape)
