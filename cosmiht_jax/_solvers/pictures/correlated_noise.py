"""Correlated noise in an image that is to be denoised."""

import jax.numpy as jnp
from jax import Array, lax

from ..._support.numerics import abs2, divide, sqrt

_EVEN, _CORRELATED = 0.5, 0.2
"""The detail of photographs is less even than the first, and white noise below the second."""


def correlated_noise_of(picture: Array) -> Array:
    """Return the misfit that correlated noise in a picture should leave, or 0 if it has none.

    Its neighbours predict such noise, so cross-validation keeps it. It is told from detail by
    being as strong in the flattest blocks as in the typical ones.
    """
    picture, long = lax.stop_gradient(picture), [n >= 16 for n in picture.shape[:-1]]
    side = (1, 64, 8, 4)[sum(long)]
    near, block = ((*(n if is_long else 1 for is_long in long), 1) for n in (5, side))
    if not any(long) or picture.size < 16 * side ** sum(long):
        return jnp.zeros((), picture.real.dtype)

    def total(values: Array, window: tuple[int, ...], *how: object) -> Array:
        return lax.reduce_window(values, 0 * values.dtype.type(0), lax.add, window, *how)  # pyright: ignore[reportArgumentType]

    same = (1,) * picture.ndim, "SAME"
    ones = lax.optimization_barrier(jnp.ones_like(picture))  # XLA would take seconds to fold them
    detail = picture - total(picture, near, *same) / total(ones, near, *same)
    beside = sum(jnp.roll(detail, 1, axis) for axis, is_long in enumerate(long) if is_long)
    power, shared = (
        total(a, block, block, "VALID") for a in (abs2(detail), (detail.conj() * beside).real)
    )
    low, middle = jnp.quantile(power, jnp.array([0.1, 0.5], power.dtype))
    correlation = divide(jnp.sum(shared * (power <= middle)), jnp.sum(power * (power <= middle)))
    is_noise = (sqrt(divide(low, middle)) > _EVEN) & (correlation > _CORRELATED * sum(long))
    return jnp.where(is_noise, 0.7 * low / side ** sum(long), 0)
