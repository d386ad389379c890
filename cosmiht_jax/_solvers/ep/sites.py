"""The rule of expectation propagation (Minka) for the entries' sites.

Without its own site, the rest say that an entry is some value plus noise: its cavity. The true
prior turns that into a mean and a variance, and the site moves so as to give the same two.
"""

import jax.numpy as jnp
from jax import Array

from ..._linalg.regression import GaussianModel, Regression, Sites
from ..._support.numerics import divide, norm, sqrt

UNSEEN = 1e6
"""The variance of the cavity of an entry that y does not see."""
FLAT = 100
"""A site this many times as wide as its cavity is flat. A wider one would cancel in rounding."""


def cavities(sites: Sites, fit: Regression, seen: Array) -> Sites:
    determined = jnp.maximum(fit.determined, 1e-12)
    variance = jnp.minimum(sites.variance * fit.undetermined / determined, UNSEEN)
    return Sites(
        jnp.where(seen, sites.mean + fit.shift / determined, 0), jnp.where(seen, variance, UNSEEN)
    )


def typical_variance(cavity: Sites) -> Array:
    """The harmonic mean over the entries that y sees."""
    seen = jnp.sum(cavity.variance < UNSEEN, dtype=cavity.variance.dtype)
    return jnp.maximum(seen, 1) / jnp.sum(1 / cavity.variance)


def matched(
    old: Sites, fit: Regression, cavity: Sites, target: Sites, damping: Array | float
) -> Sites:
    """Return the sites that move the posterior's moments towards `target`'s.

    Damping the moments, and not the sites, treats sure and doubtful entries alike.
    """
    least = 1e-4 * min(1, len(fit.prediction_variance) / len(fit.determined))
    ratio = jnp.mean(jnp.atleast_2d(target.variance), axis=0) / cavity.variance
    before, ratio = jnp.minimum(fit.determined, 1 - 1 / FLAT), jnp.clip(ratio, least, 1 - 1 / FLAT)
    mean = old.mean + fit.shift
    mean, ratio = mean + damping * (target.mean - mean), before + damping * (ratio - before)
    return Sites((mean - ratio * cavity.mean) / (1 - ratio), cavity.variance * ratio / (1 - ratio))


def std_along(directions: Array, model: GaussianModel, fit: Regression, sites: Sites) -> Array:
    """Return the posterior's standard deviation of dᴴx for each row d."""
    length = norm(directions, axis=1)
    d = divide(directions, length[:, None])
    pushed = d * sites.variance - fit.gain(model.forward(d * sites.variance))
    return sqrt(jnp.sum(d.conj() * pushed, axis=1).real) * length


def with_typical_units(scale: Array) -> Array:
    """Return the reciprocal column norms. A column that y does not see gets a typical one."""
    logs = jnp.log(jnp.where(scale > 0, scale, 1))
    typical = jnp.exp(divide(jnp.sum(logs), jnp.sum(scale > 0, dtype=logs.dtype)))
    return jnp.where(scale > 0, scale, typical)
