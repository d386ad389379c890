"""Column norms, for methods that must not depend on the units of A."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._support.batching import run_if
from .._support.checks import as_key
from .._support.control import when
from .._support.numerics import divide, norm
from ..operators._base import Operator
from ..operators._reduced import Reduced
from ..operators._stored import Dense

_SMALL = 2**18
"""An operator with at most this many entries is cheaper to store than to apply."""
_MOST_NUMBERS = 2**26
"""In a stored A and its factors. Their products hold a few times as many."""
_PROBES = 16


def is_small(operator: Operator) -> bool:
    # One that is mostly a stored matrix, such as hstack([A, Identity]), is small beside that.
    held = sum(leaf.size for leaf in jax.tree.leaves(operator.common) if leaf.ndim == 2)
    return operator.shape[0] * operator.shape[1] <= max(_SMALL, 4 * held)


def fits_in_memory(A: Any) -> bool:
    """Whether A can be stored, beside the factors of an exact regression."""
    m, n = A.shape
    return m * n + 3 * min(m, n) ** 2 <= _MOST_NUMBERS


def stored_if_small(operator: Operator, dtype: Any) -> Operator:
    return Dense(operator.to_matrix(dtype)) if is_small(operator) else operator


def lazily_stored(operator: Operator, dtype: Any) -> Operator:
    """`stored_if_small`, but signals with weights of their own share what is stored."""
    if not (isinstance(operator, Reduced) and operator.own):
        return stored_if_small(operator, dtype)
    if isinstance(operator.inner, Dense):
        return operator
    return Reduced(stored_if_small(operator.inner, dtype), operator.view, True)


def column_norms(operator: Operator, dtype: Any, key: Array | None) -> Array:
    """Exact for a stored or small matrix, and estimated for a large operator."""
    norms, stored = operator.column_norms(dtype), lazily_stored(operator, dtype)
    norms = stored.column_norms(dtype) if norms is None else norms
    if norms is None:
        return _probed_norms(lax.stop_gradient(operator), dtype, key)
    if not isinstance(operator, Reduced) or operator.view.alive is None:
        return norms
    # Kept columns can take up nearly all of another, as an intercept does of a large offset.
    lost, is_stored = operator.view.alive & (norms == 0), isinstance(stored.common, Dense)

    def measured() -> Array:
        if is_stored:
            return jnp.where(lost, norm(stored.to_matrix(dtype), axis=0), norms)
        return jnp.where(lost, _probed_norms(lax.stop_gradient(operator), dtype, key), norms)

    workspace = math.prod(operator.shape) if is_stored else max(operator.shape)
    return run_if(jnp.any(lost), measured, norms, workspace=workspace)


def exact_column_norms(operator: Operator, dtype: Any, key: Array | None) -> Array:
    """Where probes find the columns unequal, take a product for each row, if A would fit."""
    norms, m = column_norms(operator, dtype, key), operator.shape[0]
    known = jax.eval_shape(lambda: lazily_stored(operator, dtype).column_norms(dtype))
    if known is not None or not fits_in_memory(operator):
        return norms

    def add_row(i: Array, norms: Array) -> Array:
        row = operator.rmatvec((jnp.arange(m) == i).astype(dtype)).astype(dtype)
        return jnp.hypot(norms, jnp.abs(row))

    uneven = jnp.max(norms) > 1.25 * jnp.min(jnp.where(norms > 0, norms, jnp.inf))
    return when(uneven, lambda: lax.fori_loop(0, m, add_row, 0 * norms) * (norms > 0), norms)


def _probed_norms(operator: Operator, dtype: Any, key: Array | None) -> Array:
    """Each entry of Aᴴg, for Gaussian g, has its column's norm as its standard deviation."""

    def probe(key: Array) -> Array:
        return operator.rmatvec(jax.random.normal(key, operator.shape[:1], dtype)).astype(dtype)

    def accumulate(norms: Array, key: Array) -> tuple[Array, None]:
        return jnp.hypot(norms, jnp.abs(probe(key))), None

    keys = jax.random.split(as_key(key), _PROBES)
    norms = lax.scan(accumulate, jnp.zeros(operator.shape[1], dtype).real, keys)[0]
    # Columns that a transform leaves at the level of rounding are zero columns.
    seen = norms > 4 * jnp.finfo(dtype).eps * jnp.max(norms)

    # Shrink the logarithms to their mean, by the share of their spread that chance explains.
    # Equal columns, the usual case, then come out equal.
    half_freedom = float(_PROBES if jnp.issubdtype(dtype, jnp.complexfloating) else _PROBES / 2)
    logs = jnp.log(jnp.where(seen, norms, 1))
    mean = divide(jnp.sum(logs), jnp.sum(seen, dtype=logs.dtype))
    offsets = jnp.where(seen, logs - mean, 0)
    spread = divide(norm(offsets) ** 2, jnp.sum(seen, dtype=logs.dtype))
    chance = (1 / half_freedom + 0.5 / half_freedom**2) / 4
    trust = jnp.clip(1 - divide(chance, spread, 1), 0, 1)
    # A clear outlier is real. Chance reaches further below the mean than above it.
    trust = jnp.where((offsets > 1) | (offsets < -2), 1, trust)
    return jnp.where(seen, jnp.exp(mean + trust * offsets + 0.25 / half_freedom), 0) / _PROBES**0.5
