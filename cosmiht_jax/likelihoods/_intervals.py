"""Signs, quantised and clipped readings, each of which is an interval."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr
from jax.typing import ArrayLike

from .._core.likelihood import Likelihood, Marginals, Site
from .._support.checks import as_numbers
from .._support.numerics import divide, sqrt
from .._support.pytrees import is_traced, pytree
from ._shared import closed_form_site, for_each_measurement

_FAR = 12.0
"""Standard deviations. Further into a tail, its moments cancel in single precision."""


class _Interval(Likelihood):
    """y says in which interval z plus Gaussian noise lies. One of no width is an exact reading."""

    has_noise = takes_noise = True

    def bounds(self, y: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def first_guess(self, y: Array) -> Array:
        low, high = self.bounds(y)
        ends = (jnp.where(jnp.isfinite(a), a, b) for a, b in ((low, high), (high, low)))
        middle = jnp.nan_to_num(sum(ends) / 2, nan=0)
        beyond = jnp.mean(jnp.abs(middle)) / 2
        beyond = jnp.where(beyond > 0, beyond, 1)
        return (
            middle + jnp.where(high == jnp.inf, beyond, 0) - jnp.where(low == -jnp.inf, beyond, 0)
        )

    def first_parameters(self, typical: Array) -> tuple[Array]:
        return (0.3 * typical,)

    def residual(self, y: Array, z: Array, noise: Array | None) -> Array:
        if noise is None:  # the limit of no noise, times its variance
            return jnp.clip(z, *self.bounds(y)) - z
        return divide(self._truncated(y, z, noise)[0], noise)

    def misfit(self, y: Array, weights: Array, z: Array, parameters: Any) -> Array:
        own = parameters[0] * lax.rsqrt(weights + (weights == 0))
        return (weights > 0) * self._truncated(y, z, own)[0] ** 2 / 2

    def site(self, y: Array, weights: Array, z: Marginals, guess: Array, parameters: Any) -> Site:
        cavity, noise = z.cavity, parameters
        own = noise[0] * lax.rsqrt(weights + (weights == 0))
        total = jnp.hypot(cavity.std, own)
        mean, left = self._truncated(y, cavity.mean, total)
        inner, outer = (cavity.std / total) ** 2, (own / total) ** 2
        # MacKay's step towards the noise under which each y is likeliest, given the others.
        seen, expected = (jnp.sum((weights > 0) * outer * a) for a in (mean**2, 1 - left))
        noise = (noise[0] * jnp.clip(sqrt(divide(seen, expected, 1)), 0.5, 2),)
        gain = inner * (1 - left) / jnp.maximum(outer + inner * left, 1e-6)
        return closed_form_site(cavity, mean * cavity.std / total, gain, weights > 0, noise)

    def _truncated(self, y: Array, z: Array, std: Array) -> tuple[Array, Array]:
        """Return the mean and variance of a standard normal within the standardised interval."""
        low, high = (
            jnp.where(jnp.isfinite(end), (jnp.nan_to_num(end, posinf=0, neginf=0) - z) / std, far)
            for end, far in zip(self.bounds(y), (-1e15, 1e15), strict=True)
        )
        # Mirrored into the lower tail, where the logarithm of the distribution is accurate.
        side = jnp.where(low + high > 0, -1, 1)
        low, high = jnp.minimum(side * low, side * high), jnp.maximum(side * low, side * high)
        near = jnp.clip(high, -_FAR, _FAR)
        far = jnp.clip(low + jnp.maximum(near - high, 0), -2 * _FAR, near - 0.05)
        mass = log_ndtr(near) + jnp.log(-jnp.expm1(log_ndtr(far) - log_ndtr(near)))
        at_far, at_near = (
            jnp.exp(-(u**2) / 2 - mass) / math.sqrt(2 * math.pi) for u in (far, near)
        )
        mean = at_far - at_near
        variance = 1 + (far - mean) * at_far - (near - mean) * at_near
        narrow = high - low < 0.05
        mean = jnp.where(narrow, (low + high) / 2, mean + jnp.minimum(high - near, 0))
        variance = jnp.where(narrow, jnp.minimum(high - low, 1) ** 2 / 12, variance)
        return side * mean, jnp.clip(variance, 0, 1)


@pytree
class Sign(_Interval):
    """y is ±1, the sign of z plus noise. That hides the length of x; the default makes it 1."""

    expects = "−1 or 1 (for 0 and 1, pass 2*y − 1)"
    fixes_length = True

    def allows(self, y: Array) -> Array:
        return jnp.abs(y) == 1

    def predict(self, z: Array) -> Array:
        return jnp.sign(z)

    def bounds(self, y: Array) -> tuple[Array, Array]:
        zero = jnp.zeros_like(y)
        return jnp.where(y > 0, zero, -jnp.inf), jnp.where(y > 0, jnp.inf, zero)

    def residual(self, y: Array, z: Array, noise: Array | None) -> Array:
        # With no noise x = 0 would satisfy every sign, so this is probit regression.
        return super().residual(y, z, jnp.ones((), z.dtype) if noise is None else noise)


@pytree
class Quantized(_Interval):
    """y is `numpy.searchsorted(edges, z + noise)`, for increasing `edges`."""

    edges: ArrayLike

    expects = "the whole numbers that numpy.searchsorted(edges, z) gives"

    def __post_init__(self) -> None:
        if isinstance(self.edges, list | tuple):  # one leaf, however many edges
            vars(self)["edges"] = (jnp if is_traced(self.edges) else np).asarray(self.edges)

    def check(self, m: int) -> None:
        edges = as_numbers(self.edges, "edges") if is_traced(self) else np.asarray(self.edges)
        flat = edges.ndim == 1 and edges.size and edges.dtype.kind in "iuf"
        if not flat or not (is_traced(edges) or np.all(edges[1:] > edges[:-1])):
            raise ValueError("edges must be a flat list of increasing numbers. Sort them.")

    def allows(self, y: Array) -> Array:
        edges, (low, high) = jnp.asarray(self.edges), self.bounds(y)
        inside = (y == jnp.round(y)) & (y >= 0) & (y <= len(edges)) & (low < high)
        return inside & jnp.all(edges[1:] > edges[:-1])

    def predict(self, z: Array) -> Array:
        return jnp.sum(z[..., None] > jnp.asarray(self.edges, z.dtype), axis=-1, dtype=z.dtype)

    def bounds(self, y: Array) -> tuple[Array, Array]:
        edges = jnp.pad(jnp.asarray(self.edges, y.dtype), 1, constant_values=(-np.inf, np.inf))
        cell = jnp.clip(y.astype(jnp.int32), 0, len(edges) - 2)
        return edges[cell], edges[cell + 1]


@pytree
class Clipped(_Interval):
    """y is z plus noise, clipped to lie from `low` to `high`. Either may be infinite."""

    low: ArrayLike
    high: ArrayLike

    expects = "values from low to high"

    def check(self, m: int) -> None:
        low, high = (
            for_each_measurement("low", self.low, m),
            for_each_measurement("high", self.high, m),
        )
        if not is_traced(self) and not np.all(low < high):
            raise ValueError("Clipped needs low < high. For no limit on one side, pass infinity.")

    def allows(self, y: Array) -> Array:
        low, high = jnp.asarray(self.low, y.dtype), jnp.asarray(self.high, y.dtype)
        inside = (y >= low - _rounding(low)) & (y <= high + _rounding(high))
        return inside & (low < high) & jnp.isfinite(y)

    def bounds(self, y: Array) -> tuple[Array, Array]:
        low, high = jnp.asarray(self.low, y.dtype), jnp.asarray(self.high, y.dtype)
        is_low, is_high = y <= low + _rounding(low), y >= high - _rounding(high)
        return jnp.where(is_low, -jnp.inf, y), jnp.where(is_high, jnp.inf, y)

    def predict(self, z: Array) -> Array:
        return jnp.clip(z, jnp.asarray(self.low, z.dtype), jnp.asarray(self.high, z.dtype))


def _rounding(limit: Array) -> Array:
    """A recording that was clipped in single precision misses its limit by up to this."""
    return jnp.where(jnp.isfinite(limit), jnp.finfo(jnp.float32).eps * jnp.abs(limit), 0)
