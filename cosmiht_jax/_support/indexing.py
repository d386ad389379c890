"""Gathers and scatters for indices that are never negative.

Plain indexing wraps negative ones first, which is one more kernel to compile and to run.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def take(values: Array, indices: Array, axis: int = 0) -> Array:
    """An index past the end gives the last entry."""
    place = (*[slice(None)] * (axis % values.ndim), indices)
    return values.at[place].get(mode="clip", wrap_negative_indices=False)


def take_or_zero(values: Array, indices: Array) -> Array:
    """Along the last axis. An index past the end gives zero."""
    return jnp.where(indices < values.shape[-1], take(values, indices, -1), values.dtype.type(0))


def put(values: Array, indices: Array, new: ArrayLike) -> Array:
    """Along the first axis. An index past the end changes nothing."""
    return values.at[indices].set(new, mode="drop", wrap_negative_indices=False)


def scatter(values: Array, indices: Array, n: int) -> Array:
    """Rows of `n` zeros, with `values` added at `indices`, except those past the end."""
    zeros = jnp.zeros((*values.shape[:-1], n), values.dtype)
    return zeros.at[..., indices].add(values, mode="drop", wrap_negative_indices=False)
