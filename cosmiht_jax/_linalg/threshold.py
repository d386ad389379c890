"""Hard thresholding: by bisection on a CPU, and by a sort on an accelerator."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jax.typing import ArrayLike

from .._support.checks import as_count, as_numbers
from .._support.control import when, when_cheap
from .._support.meshes import with_automatic_axes
from .._support.modes import in_usual_modes
from .._support.numerics import matmul
from .._support.pytrees import select

_CLEARANCE = 1024
"""In units of the last place."""


def count(mask: Array) -> Array:
    """The number of true entries of a vector."""
    if mask.size > 2**24:
        return jnp.sum(mask, dtype=jnp.int32)
    # A CPU is twice as quick at this product as at a sum, and up to that size it is exact.
    ones = jnp.ones(mask.size, jnp.float32)
    return matmul(mask.ravel().astype(jnp.float32), ones).astype(jnp.int32)


def largest(scores: Array, k: ArrayLike, guess: Array | None = None) -> Array:
    """A mask of the `k` largest positive `scores`; the lowest index wins a tie.

    NaN counts as largest, so that a blow-up stays visible. A `guess` at the mask changes only the
    speed.
    """
    scores = jnp.abs(lax.stop_gradient(scores))
    on_cpu, elsewhere = partial(_by_bisection, scores, k, guess), partial(_by_sorting, scores, k)
    # Named, or reverse mode would search again.
    return checkpoint_name(lax.platform_dependent(cpu=on_cpu, default=elsewhere), "largest")


def _by_sorting(scores: Array, k: ArrayLike) -> Array:
    """A sort needs no test that an accelerator would hand to the host, and no 64-bit integers."""
    n, is_nan = len(scores), jnp.isnan(scores)
    level = jnp.sort(scores, stable=False)[n - jnp.clip(k, 1, n)]  # NaN sorts last
    above = (scores > level) | (is_nan & ~jnp.isnan(level))
    tied = (scores == level) | (is_nan & jnp.isnan(level))
    return (above | (tied & (jnp.cumsum(tied) <= k - count(above)))) & (scores != 0)


def _by_bisection(scores: Array, k: ArrayLike, guess: Array | None) -> Array:
    """Non-negative floats are ordered as their bit patterns are, and a CPU sorts slowly."""
    integer = jnp.dtype(f"int{8 * scores.dtype.itemsize}")
    bits = lax.bitcast_convert_type(scores, integer)

    # More than k scores exceed `low`, and `above` of them, at most k, exceed `high`.
    def unsettled(bracket: tuple[Array, Array, Array]) -> Array:
        low, high, above = bracket
        return (above < k) & (high - low > 1)

    def halve(bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, above = bracket
        middle = low + ((high - low) >> 1)
        found = count(bits > middle)
        over = found > k
        return (
            jnp.where(over, middle, low),
            jnp.where(over, high, middle),
            jnp.where(over, above, found),
        )

    top = jnp.where(count(bits > 0) > k, jnp.iinfo(integer).max, 0).astype(integer)
    start = (jnp.zeros_like(top), top, jnp.int32(0))
    if guess is not None:
        # The level lies between the best score outside k guessed entries and the worst inside.
        # It keeps clear of both, since the compiler may recompute a score with another rounding.
        # Extremes of floats are several times as quick, but may pass over subnormal numbers.
        sizes, tiny = lax.bitcast_convert_type(bits, scores.dtype), jnp.finfo(scores.dtype).tiny
        low = jnp.min(jnp.where(guess & (sizes == sizes), sizes, jnp.inf))
        high = jnp.abs(jnp.maximum(jnp.max(jnp.where(guess, 0, sizes)), tiny))
        low, high = (lax.bitcast_convert_type(size, integer) for size in (low, high))
        low = jnp.maximum(jnp.minimum(low, top) - _CLEARANCE - 1, 0)
        high = jnp.minimum(high, jnp.iinfo(integer).max - _CLEARANCE) + _CLEARANCE
        start = select(count(guess) == k, (low, high, count(bits > high)), start)
    _, level, above = lax.while_loop(unsettled, halve, start)

    def last_tied_index() -> Array:
        return count(jnp.cumsum(bits == level) <= k - above)

    cut = when((above < k) & (level > 0), last_tied_index, jnp.int32(0))
    return (bits > level) | ((bits == level) & (jnp.arange(len(bits), dtype=jnp.int32) < cut))


def first_largest(scores: Array) -> tuple[Array, Array]:
    """The index and the value. On a CPU two plain maxima are far quicker than `argmax`."""
    n, top = len(scores), jnp.max(scores)
    from_end = jnp.max(jnp.where(scores >= top, jnp.arange(n, 0, -1, dtype=jnp.float32), 0))
    # The compiler may recompute a score with another rounding, and then none reaches the top.
    missed = (from_end == 0) | (n > 2**24)
    return when_cheap(
        missed, lambda: lax.argmax(scores, 0, "int32"), n - from_end.astype("int32")
    ), top


def positions(mask: Array, width: int) -> tuple[Array, Array]:
    """The first `width` true positions in rising order, and which of these slots are in use."""
    used, indices = lax.top_k(mask.astype(jnp.float32), width)
    return indices, used > 0


@in_usual_modes
def hard_threshold(z: ArrayLike, k: int) -> Array:
    """H_K: keep the `k` entries of largest magnitude along the last axis, and zero the rest.

    Among equal magnitudes the lowest index is kept, so at most `k` entries survive.

    >>> cj.hard_threshold([1.0, -3.0, 2.0, -2.0], 2).tolist()
    [0.0, -3.0, 2.0, 0.0]
    """
    z, k = as_numbers(z, "z"), as_count(k, "k", minimum=0)
    if z.ndim == 0 or k > z.shape[-1]:
        raise ValueError(f"z of shape {z.shape} has fewer than k={k} entries a row. Lower k.")
    return _hard_threshold(z, k)


@jax.jit
def _hard_threshold(z: Array, k: int) -> Array:
    def keep(k: int, row: Array) -> Array:
        scores = jnp.abs(row if jnp.issubdtype(row.dtype, jnp.inexact) else row.astype(float))
        return jnp.where(largest(scores, k), row, jnp.zeros_like(row))

    def each(z: Array, k: int) -> Array:
        return jnp.vectorize(partial(keep, k), signature="(n)->(n)")(z)

    return with_automatic_axes(each, jax.typeof(z).sharding.spec, z, k)
