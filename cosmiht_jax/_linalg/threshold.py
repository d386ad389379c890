"""Hard thresholding: by bisection on a CPU, and by a sort on an accelerator."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jax.typing import ArrayLike

from .._support.checks import as_count, as_numbers
from .._support.control import when_cheap
from .._support.meshes import with_automatic_axes
from .._support.modes import in_usual_modes
from .._support.numerics import maxima, sums
from .._support.pytrees import select


def count(mask: Array) -> Array:
    """The number of true entries of a vector."""
    if mask.size > 2**24:
        return jnp.sum(mask, dtype=jnp.int32)
    # A CPU is twice as quick at this product as at a sum, and up to that size it is exact.
    return sums(mask)[0].astype(jnp.int32)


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
    # Without the barrier, the compiler may recompute a score with another rounding.
    scores, n = lax.optimization_barrier(scores), len(scores)
    as_bits = partial(lax.bitcast_convert_type, new_dtype=f"int{8 * scores.dtype.itemsize}")
    bits, guess = as_bits(scores), jnp.zeros(n, bool) if guess is None else guess
    # The level usually lies between the best score outside the guess and the worst inside it.
    sizes = jnp.where(jnp.isnan(scores), jnp.inf, scores)
    outside, inside = maxima(jnp.where(guess, 0, sizes), jnp.where(guess, -sizes, -jnp.inf))
    ends = as_bits(jnp.abs(jnp.stack([outside, jnp.where(inside > -jnp.inf, inside, 0)])))
    hint = jnp.minimum(*ends) - 1, jnp.maximum(*ends) + 1
    top = jnp.where(hint[1] > 1, jnp.iinfo(bits.dtype).max, 0).astype(bits.dtype)
    below, level = _bisect(lambda level: bits > level, k, top, hint)

    def with_ties(last: Array) -> Array:
        return (bits > level) | ((bits == level) & (jnp.arange(n, 0, -1, jnp.int32) > last))

    tied = (below < level) & (level > 0)
    last = _bisect(with_ties, k, jnp.where(tied, jnp.int32(n), 0))[1]
    return jnp.where(tied, with_ties(last), bits > level)


def _bisect(
    mask: Callable[[Array], Array],
    k: ArrayLike,
    top: Array,
    hint: tuple[Array, Array] | None = None,
) -> Array:
    """Bracket the integer up to `top` at which a shrinking `mask` has at most k entries.

    The ends are equal if it has exactly k there. The range in `hint` is searched first.
    """

    def halve(bracket: Array) -> Array:
        low, high = bracket
        if hint is not None:
            near = jnp.maximum(low, hint[0]), jnp.minimum(high, hint[1])
            low, high = select(near[1] - near[0] > 1, near, (low, high))
        middle = low + ((high - low) >> 1)
        found = count(mask(middle))
        return jnp.where(jnp.stack([found >= k, found <= k]), middle, bracket)

    first = jnp.stack([jnp.where(top > 0, -1, top), top])
    return lax.while_loop(lambda bracket: bracket[1] - 1 > bracket[0], halve, first)


def first_largest(scores: Array) -> tuple[Array, Array]:
    """The index and the value. On a CPU two plain maxima are far quicker than `argmax`."""
    n, top = len(scores), jnp.max(scores)
    from_end = jnp.max(jnp.where(scores >= top, jnp.arange(n, 0, -1, dtype=jnp.float32), 0))
    # The compiler may recompute a score with another rounding, and then none reaches the top.
    missed = (from_end == 0) | (n > 2**24)
    return when_cheap(
        missed, lambda: lax.argmax(scores, 0, "int32"), n - from_end.astype("int32")
    ), top


def positions(scores: Array, width: int) -> tuple[Array, Array]:
    """The places of the `width` largest scores, or of a mask's entries, and which are positive."""
    values, indices = lax.top_k(scores.astype(jnp.float32), min(width, len(scores)))
    return indices, values > 0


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
