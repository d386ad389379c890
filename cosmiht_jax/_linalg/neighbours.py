"""Which entries of x lie next to one another, on a grid or in the subbands of a wavelet."""

import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._support.numerics import divide
from ..operators._base import Layout, Operator


class Neighbours(NamedTuple):
    layouts: tuple[Layout, ...]
    bands: int
    band: Array
    """Each subband, and each grid without subbands, has a number."""
    level: Array
    """0 outside a wavelet's details, 1 for its coarsest, and so on."""
    parent: Array
    """The entry at the same place one level coarser, or the entry itself."""
    place: Array
    """The same for the entries at one place in the subbands of a level."""

    @staticmethod
    def of(A: Operator) -> "Neighbours":
        layouts = A.layouts() or (Layout(A.shape[1:]),)
        parts, bands, first = [], 0, 0
        for layout in layouts:
            (grid, levels, _), (band, level, parent, place) = layout, _subbands(layout)
            parts.append((band + bands, level, parent + first, place + first))
            bands, first = bands + (levels + 1) * 2 ** len(grid), first + math.prod(grid)
        return Neighbours(layouts, bands, *map(jnp.concatenate, zip(*parts, strict=True)))

    @property
    def in_wavelets(self) -> np.ndarray:
        sizes = [math.prod(layout.grid) for layout in self.layouts]
        return np.repeat([layout.levels > 0 for layout in self.layouts], sizes)

    def mean(self, values: Array) -> Array:
        """For each entry, the mean over its band."""
        sums = jax.ops.segment_sum(
            jnp.stack([values, jnp.ones_like(values)], 1), self.band, self.bands
        )
        return divide(sums[:, 0], sums[:, 1])[self.band]

    def next_to(self, values: Array) -> Array:
        """The mean of the adjacent entries in the band. At an edge, the missing one counts as 0."""

        def on_grid(values: Array, band: Array) -> Array:
            axes = range(values.ndim)
            return sum((_both_sides(values, band, axis, 0) for axis in axes), 0 * values) / (
                2 * len(axes)
            )

        return self._on_grids(on_grid, values)

    def smooth(self, values: Array, passes: int) -> Array:
        """Passes of 1-2-1 along each axis, within the band."""

        def on_grid(values: Array, band: Array) -> Array:
            def one_pass(_: Array, values: Array) -> Array:
                for axis in range(values.ndim):
                    values = values / 2 + _both_sides(values, band, axis, values) / 4
                return values

            # On a line it takes more passes to gather as many neighbours.
            return lax.fori_loop(0, passes * (3 if values.ndim == 1 else 1), one_pass, values)

        return self._on_grids(on_grid, values)

    def siblings(self, values: Array) -> Array:
        """The mean over the other subbands of the level, at the same place. 1 if there are none."""
        both = jnp.stack([values, jnp.ones_like(values)], 1)
        others = jax.ops.segment_sum(both, self.place, len(values))[self.place] - both
        return divide(jnp.maximum(others[:, 0], 0), others[:, 1], 1)

    def _on_grids(self, apply: Callable[[Array, Array], Array], values: Array) -> Array:
        parts, first = [], 0
        for grid, *_ in self.layouts:
            own = slice(first, first := first + math.prod(grid))
            parts.append(apply(values[own].reshape(grid), self.band[own].reshape(grid)).ravel())
        return jnp.concatenate(parts)


def _both_sides(values: Array, band: Array, axis: int, missing: Array | int) -> Array:
    # Slices of a padded grid compile to fewer kernels than `roll`. No band has the number −1.
    widths, n = [(int(i == axis),) * 2 for i in range(values.ndim)], values.shape[axis]
    padded = jnp.pad(values, widths), jnp.pad(band, widths, constant_values=-1)

    def side(first: int) -> Array:
        theirs, their_band = (lax.slice_in_dim(p, first, first + n, axis=axis) for p in padded)
        return jnp.where(their_band == band, theirs, missing)

    return side(0) + side(2)


def _subbands(layout: Layout) -> tuple[Array, ...]:
    grid, levels, whole = layout
    places = [lax.broadcasted_iota(jnp.int32, grid, axis).ravel() for axis in range(len(grid))]
    level = jnp.zeros_like(places[0])
    for halvings in range(1, levels + 1):
        beyond = (p >= n for p, n in zip(places, layout.corner(halvings), strict=True))
        level += reduce(jnp.logical_or, beyond).astype(jnp.int32)
    band = level
    parent = place = jnp.zeros_like(level)
    for axis, (p, n) in enumerate(zip(places, grid, strict=True)):
        # The ends of the coarser level's approximation, of this one's, and of this one's details.
        coarser, side, end = (-(-n >> jnp.maximum(levels - level + i, 0)) for i in (2, 1, 0))
        is_detail = (level > 0) & (p >= side) & (axis not in whole)
        offset = p - side * is_detail
        above = jnp.where(is_detail, jnp.minimum(coarser + offset // 2, side - 1), p // 2)
        band = 2 * band + is_detail
        parent = n * parent + jnp.where((level > 1) & (axis not in whole), above, p)
        shared = jnp.minimum(side + offset, end - 1)
        place = n * place + jnp.where((level > 0) & (axis not in whole), shared, p)
    return band, level, parent, place
