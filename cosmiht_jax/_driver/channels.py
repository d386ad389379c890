"""`Joint` with weights for each channel.

Each channel then has a matrix of its own. Laid end to end, the channels are one signal on a
block-diagonal matrix, and the entries that share a column of A are a group.
"""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.problem import Problem
from .._core.structure import Groups, Joint
from .._support.checks import as_numbers
from .._support.numerics import norm, sqrt
from ..operators._algebra import RealParts
from ..operators._stacks import BlockDiagonal
from ..operators._stored import natural_dtype
from .reduction import check_keep, parts_of_a_measurement

_MOST_ENTRIES = 2**22
"""Up to these the block-diagonal matrix is stored, so that every stage can run on it."""


def has_channel_weights(problem: Problem, weights: Any) -> bool:
    if weights is None or not isinstance(problem.structure, Joint):
        return False
    m = problem.A.shape[0] // parts_of_a_measurement(problem)
    return as_numbers(weights, "weights").shape == (len(problem.y), m)


def as_groups(problem: Problem, y: Any, weights: Any, keep: Any) -> dict[str, Any]:
    """Return the arguments of the same problem as one signal."""
    (channels, n), keep = problem.zeros().shape, check_keep(problem, keep)
    A = BlockDiagonal(
        problem.A.inner if isinstance(problem.A, RealParts) else problem.A.source, channels
    )
    if math.prod(A.shape) <= _MOST_ENTRIES and not A.takes_real():
        A = A.to_matrix(natural_dtype(A.block, problem.y))
    if keep is not None and keep.dtype == bool:
        keep = jnp.tile(keep, channels)
    elif keep is not None:  # an index out of range stays so
        places = keep % n + n * jnp.arange(channels)[:, None]
        keep = jnp.where((-n <= keep) & (keep < n), places, channels * n).ravel()
    y, weights = as_numbers(y, "y").ravel(), as_numbers(weights, "weights").ravel()
    structure = Groups(np.tile(np.arange(n), channels))
    return {"A": A, "y": y, "weights": weights, "keep": keep, "structure": structure}


def as_channels(found: Any, problem: Problem, weights: Any, *per_entry: str) -> Any:
    """Give each field a leading axis for the channels. Those named have a value for each entry."""
    channels, n = problem.zeros().shape

    def split(path: Any, leaf: Array) -> Array:
        if path[0].name != "history" and path[-1].name in per_entry:
            return jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], channels, n), -2, 0)
        return jnp.broadcast_to(leaf, (channels, *leaf.shape))

    found = jax.tree.map_with_path(split, found)
    weights = jnp.tile(
        problem.real(as_numbers(weights, "weights")), parts_of_a_measurement(problem)
    )
    r = jnp.where(weights > 0, problem.y, 0) - problem.forward(found.x)
    residual = jnp.where(jnp.isnan(found.residual_norm), jnp.nan, norm(sqrt(weights) * r, axis=-1))
    return replace(found, residual_norm=residual)
