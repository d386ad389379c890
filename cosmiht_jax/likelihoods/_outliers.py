"""Gaussian noise with a share of gross errors."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.likelihood import Likelihood, Marginals, Site
from .._support.numerics import divide, sqrt
from .._support.pytrees import pytree
from ._shared import closed_form_site


@pytree
class Outliers(Likelihood):
    """y is z plus Gaussian noise, but a share is wild. That share and both levels are learned."""

    expects = "finite numbers"
    has_noise = True

    def allows(self, y: Array) -> Array:
        return jnp.isfinite(y)

    def first_guess(self, y: Array) -> Array:
        # Large values may be real effects of rare features, so only the absurd are clipped.
        centre = jnp.median(y)
        return centre + _within(y - centre, 1e6)

    def first_parameters(self, typical: Array) -> tuple[Array, ...]:
        return 0.3 * typical, 3 * typical, jnp.full_like(typical, 0.1)

    def residual(self, y: Array, z: Array, noise: Array | None) -> Array:
        return _within(y - z, 2)  # Huber's

    def misfit(self, y: Array, weights: Array, z: Array, parameters: Any) -> Array:
        return jnp.minimum(weights * ((y - z) / parameters[0]) ** 2, 9) / 2

    def site(self, y: Array, weights: Array, z: Marginals, guess: Array, parameters: Any) -> Site:
        (tame, wild, share), cavity, used = parameters, z.cavity, weights > 0
        r, own = y - cavity.mean, tame * lax.rsqrt(weights + ~used)
        # A reading far beyond the wild level is as little use as any other wild one.
        stds = jnp.hypot(cavity.std, jnp.stack([own, jnp.hypot(jnp.maximum(wild, 3 * own), r / 3)]))
        errors, inner = jnp.clip(r / stds, -1e6, 1e6), cavity.std / stds
        odds = jnp.log(jnp.stack([1 - share, share]))[:, None] - jnp.log(stds) - errors**2 / 2
        shares = jax.nn.softmax(odds, axis=0)
        shift = jnp.sum(shares * inner * errors, axis=0)
        scatter = jnp.sum(shares * (inner * errors - shift) ** 2, axis=0)
        lost = jnp.sum(shares * inner**2, axis=0) - scatter

        shares, outer = shares * used, (own / stds[0]) ** 2
        seen, expected = (jnp.sum(shares[0] * outer * a) for a in (errors[0] ** 2, 1))
        tame *= jnp.clip(sqrt(divide(seen, expected, 1)), 0.5, 2)
        # Of logarithms, or the wildest reading alone would set the level.
        logs = jnp.log(jnp.hypot(r / wild, 0.3))
        wild *= jnp.exp(jnp.sum(shares[1] * (logs + 0.3)) / (jnp.sum(shares[1]) + 1))
        share = jnp.minimum((jnp.sum(shares[1]) + 1) / (jnp.sum(used, dtype=y.dtype) + 10), 0.45)
        gain = lost / jnp.maximum(1 - lost, 1e-6)
        return closed_form_site(cavity, shift, gain, used, (tame, wild, share))


def _within(values: Array, medians: float) -> Array:
    """Clip to so many times the median size of those that are not zero."""
    sizes = jnp.abs(lax.stop_gradient(values))
    limit = medians * jnp.nan_to_num(jnp.nanmedian(jnp.where(sizes > 0, sizes, jnp.nan)))
    return jnp.clip(values, -limit, limit)
