"""Add the best source on the grid, and slide all. Then try to drop one, or to place each anew."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._linalg.threshold import first_largest
from ..._support.control import repeat_while
from ..._support.numerics import abs2, divide, epsilon, matmul, norm
from ..._support.pytrees import select
from .fit import Fit, Signal
from .sliding import Placed, slide

_ROUGH = 1e-3
"""The share of the misfit at which a slide ends during the search. The last goes on to rounding."""
_MERGED = 0.8
"""A pair that the limit has stopped lies about this near to it."""
_ROUNDS = 3
"""Of placing each source anew. More seldom change one."""


class Grid(NamedTuple):
    locations: Array
    atoms: Array
    """A row for each location, of unit length."""
    limits: Array
    """The least and the greatest location: a step beyond the range, in each coordinate."""
    step: Array

    @staticmethod
    def of(locations: Array, atoms: Array) -> "Grid":
        low, high = jnp.min(locations, axis=0), jnp.max(locations, axis=0)
        below = jnp.min(jnp.where(locations > low, locations, high), axis=0) - low
        above = high - jnp.max(jnp.where(locations < high, locations, low), axis=0)
        unit, limits = divide(atoms, norm(atoms, axis=1)[:, None]), [low - below, high + above]
        return Grid(locations, unit, jnp.stack(limits), jnp.minimum(below, above))


class _State(NamedTuple):
    best: Placed
    last: Placed
    moves: Array
    """Those made. The first fill the slots in turn."""
    slot: Array
    """To place anew. One past the last drops the weakest source."""
    failures: Array
    locations: Array
    settled: Array
    ended: Array


def search(
    signal: Signal, grid: Grid, slots: int, k: Array, price: float, nonnegative: bool
) -> tuple[Array, Array, Array]:
    """Return the locations, which of them are used, and whether the last slide settled.

    At most k are used. Each must lower the deviance by its `price`.
    """
    places, real, axes = jnp.arange(slots), signal.root.dtype, grid.locations.shape[1]
    channels = signal.y[..., 0].size * (2 if jnp.iscomplexobj(signal.y) else 1)
    numbers = channels * jnp.mean(jnp.sum(signal.root > 0, axis=1, dtype=real))
    squared_norms = matmul(signal.root**2, abs2(grid.atoms), transposed=True)

    def best_on_grid(locations: Array, used: Array, is_retry: Array) -> tuple[Array, Array]:
        def gains(root: Array, squared_norms: Array, fit: Fit) -> Array:
            rows = root * jnp.concatenate([fit.basis, fit.residual])
            inside, match = jnp.split(matmul(rows.conj(), grid.atoms, transposed=True), [slots])
            outside = squared_norms - jnp.sum(abs2(inside), axis=0)
            found = jnp.sum(abs2(jnp.maximum(match, 0) if nonnegative else match), axis=0)
            # The exact gain favours a near copy of a source, which would merge with it again.
            found /= jnp.where(is_retry, squared_norms, outside)
            return jnp.where(outside > 100 * epsilon(real) * squared_norms, found, 0)

        fit = Fit.of(signal, locations, used)
        place, gain = first_largest(jnp.sum(jax.vmap(gains)(signal.root, squared_norms, fit), 0))
        return grid.locations[place], gain

    def advantage(new: Placed, old: Placed) -> Array:
        floor = jnp.maximum(new.floor, old.floor)
        ratio = jnp.maximum(old.misfit, floor) / jnp.maximum(new.misfit, floor)
        ours, theirs = (jnp.sum(each.used, dtype=real) for each in (new, old))
        spare = jnp.maximum(numbers - (channels + axes) * jnp.maximum(ours, theirs), 1)
        return spare * jnp.log(ratio) - price * (ours - theirs)

    def move(old: _State) -> _State:
        fills = old.moves < slots
        ends = ~fills & ((old.failures > slots) | (old.moves >= (_ROUNDS + 1) * (slots + 1)))
        start = select(fills, old.last, old.best)
        merged = start.merging > _MERGED
        drops = jnp.where(ends, jnp.any(merged), ~fills & (old.slot == slots))
        polishes = ends & ~drops
        weakest = jnp.argmin(
            jnp.where(start.used & (merged == jnp.any(merged)), start.losses, jnp.inf)
        )
        first_spare = jnp.argmin(start.used)
        slot = jnp.where(fills, first_spare, jnp.where(drops, weakest, old.slot))
        here = (places == slot) & ~polishes
        is_retry = ~fills & ~start.used[slot]
        location, gain = best_on_grid(start.locations, start.used & ~here, is_retry)

        # A slide that would end where it was is spared, as is a drop that cannot pay.
        is_new = jnp.any(jnp.abs(location - start.locations[slot]) > grid.step)
        is_due = jnp.where(start.used[slot], is_new, slot == first_spare) & (slot < k)
        adds = ~drops & is_due & (gain > 0) & (start.misfit > start.floor)
        may_drop = jnp.any(merged) | (start.misfit <= start.floor) | (price > 1)
        needed = polishes | adds | (drops & may_drop & jnp.any(start.used))
        start = start._replace(
            locations=jnp.where((here & adds)[:, None], location, start.locations),
            used=jnp.where(here, adds, start.used),
        )
        rtol = jnp.where(polishes, 10 * epsilon(real), _ROUGH)
        new, locations, settled = slide(signal, start, grid.limits, nonnegative, rtol, needed)

        # A pair may merge while sources are still missing, but not in the answer.
        fewer = jnp.sum(old.best.merging > _MERGED) - jnp.sum(new.merging > _MERGED)
        noticed = jnp.where(jnp.sum(new.used) == jnp.sum(old.best.used), numbers * 2 * _ROUGH, 0)
        better = jnp.where(fills | (fewer == 0), advantage(new, old.best) > noticed, fewer > 0)
        better = needed & (better | ends) & jnp.isfinite(new.misfit)
        last = select(needed & jnp.isfinite(new.misfit), new, old.last)
        slot = jnp.where(fills | (drops & better), slots, (old.slot + 1) % (slots + 1))
        failures = jnp.where((fills | better) & ~ends, 0, old.failures + 1)
        best = select(better, new, old.best)
        ended = polishes & ~jnp.any(best.merging > _MERGED)
        return _State(best, last, old.moves + 1, slot, failures, locations, settled, ended)

    locations, size = jnp.broadcast_to(grid.locations[0], (slots, axes)), norm(signal.y) ** 2
    zeros, flat, zero = jnp.zeros(slots, real), jnp.zeros(slots * axes, real), jnp.int32(0)
    none = Placed(locations, zeros > 0, size, 0 * size, zeros, zeros, jnp.diag(flat), flat)
    first = _State(none, none, zero, zero, zero, locations, jnp.bool_(False), jnp.bool_(False))
    end = repeat_while(lambda now: ~now.ended, move, first, (_ROUNDS + 3) * (slots + 1))
    return jnp.where(end.settled, end.locations, end.best.locations), end.best.used, end.settled
