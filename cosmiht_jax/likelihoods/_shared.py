"""What the likelihoods share."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.likelihood import Normal, Site
from .._support.checks import as_numbers
from .._support.numerics import divide
from .._support.pytrees import is_traced


def for_each_measurement(name: str, value: Any, m: int) -> Any:
    value = as_numbers(value, name) if is_traced(value) else np.asarray(value)
    if value.shape not in ((), (m,)) or value.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be one real number, or one for each of {m} measurements.")
    return value


def closed_form_site(cavity: Normal, shift: Array, gain: Array, used: Array, noise: Any) -> Site:
    """From the move of the cavity's mean in its standard deviations, and its gain in precision."""
    share = gain / (1 + gain) * used
    # A site must have some precision, and not too much, or its cavity could not be found again.
    least = 1e-3 * divide(jnp.sum(jnp.abs(share)), jnp.sum(used, dtype=gain.dtype)) + 1e-7
    share = jnp.clip(share, least, 1 - 1e-4)
    precision = share / (1 - share) / cavity.std / cavity.std
    return Site(cavity.mean + cavity.std * shift, shift / cavity.std, precision, noise)
