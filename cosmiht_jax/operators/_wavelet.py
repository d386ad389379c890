"""Orthogonal wavelet transforms."""

from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._support.checks import as_count, import_extra
from .._support.numerics import matmul, real_dtype
from ._base import Layout
from ._transforms import GridTransform

_SHORT = 128
"""Up to this side a level is a product with its matrix: as quick, and with nothing to compile."""


class Wavelet(GridTransform):
    """The analysis transform of an orthogonal wavelet with periodic edges; `.H` synthesises.

    Where the sides are divisible by `2**level`, it equals
    `pywt.coeffs_to_array(pywt.wavedecn(x, name, "periodization", level, axes))[0].ravel()`.
    Elsewhere the last sample of an odd side joins the approximation as it is, so the transform
    stays square and orthonormal. `axes` are those to transform, all by default. `name` may be a
    `pywt.Wavelet`.

    `level=None` goes as deep as the filter allows. Needs the extra `wavelets`.
    """

    def __init__(
        self,
        shape: int | tuple[int, ...],
        name: Any = "db4",
        level: int | None = None,
        axes: int | tuple[int, ...] | None = None,
    ) -> None:
        super().__init__(shape)
        pywt = import_extra("pywt", "wavelets")
        wavelet = name if isinstance(name, pywt.Wavelet) else pywt.Wavelet(name)
        low, high = np.array(wavelet.dec_lo), np.array(wavelet.dec_hi)
        # By its filters: "dmey" is listed as orthogonal, and a caller's own may not be listed.
        pairs = ((low, low), (high, high), (low, high))
        overlaps = np.array([np.correlate(a, b, "full")[1::2] for a, b in pairs])
        overlaps[:2, len(low) // 2 - 1] -= 1
        if abs(overlaps).max() > 1e-8:
            raise ValueError(
                f"{wavelet.name!r} is not orthogonal. Choose haar, dbN, symN or coifN."
            )
        chosen = _checked_axes(axes, len(self._grid))
        self._whole = tuple(i for i, n in enumerate(self._grid) if i not in chosen or n == 1)
        sides = [n for i, n in enumerate(self._grid) if i not in self._whole] or [2]
        if level is None:
            level = max(1, pywt.dwt_max_level(min(sides), len(low)))
        self._level = as_count(level, "level", minimum=0)
        if self._level > (most := (min(sides) - 1).bit_length()):
            raise ValueError(
                f"A side of {min(sides)} can be halved only {most} times. Lower level, or leave "
                "that axis out of axes=."
            )
        self._filters = (tuple(wavelet.dec_lo), tuple(wavelet.dec_hi))

    def matvec(self, x: Array) -> Array:
        return self._transform(x, inverse=False)

    def rmatvec(self, r: Array) -> Array:
        return self._transform(r, inverse=True)

    def layouts(self, of_output: bool = False) -> tuple[Layout, ...]:
        return (Layout(self._grid, self._level if of_output else 0, self._whole),)

    @partial(jax.jit, static_argnames="inverse")  # traced once, for all the places that apply it
    def _transform(self, x: Array, *, inverse: bool) -> Array:
        if jnp.iscomplexobj(x):  # both parts in one product, and parted once for all levels
            parts = jax.vmap(partial(self._transform, inverse=inverse))(jnp.stack([x.real, x.imag]))
            return lax.complex(*parts)
        grid = x.reshape(self._grid)
        levels = range(self._level)
        for level in reversed(levels) if inverse else levels:
            corner = grid[tuple(map(slice, self.layouts(True)[0].corner(level)))]
            for axis in range(grid.ndim):  # each pass transforms the first axis, and puts it last
                if axis in self._whole:
                    corner = jnp.moveaxis(corner, 0, -1)
                elif len(corner) > _SHORT:
                    corner = jnp.moveaxis(self._along_first_axis(corner, inverse=inverse), 0, -1)
                else:
                    matrix = _level_matrix(self._filters, len(corner), real_dtype(x.dtype))
                    matrix = matrix if inverse else matrix.T
                    corner = jnp.tensordot(corner, matrix, (0, 0), precision=lax.Precision.HIGHEST)
            grid = lax.dynamic_update_slice(grid, corner, (0,) * grid.ndim)
        return grid.ravel()

    def _along_first_axis(self, x: Array, *, inverse: bool) -> Array:
        """One level, as a gather of each output pair's inputs and one product with the taps."""
        if len(x) % 2:
            source, target = (len(x) // 2, len(x) - 1)[:: 1 if inverse else -1]
            even = self._along_first_axis(jnp.delete(x, source, 0), inverse=inverse)
            return jnp.concatenate([even[:target], x[source : source + 1], even[target:]])
        filters = np.array(self._filters)
        n, length = len(x), filters.shape[1]
        pairs, taps = np.arange(n // 2), np.arange(length)
        if inverse:
            # Tap j of coefficient i lands on sample 2i + length/2 - j.
            shifts = np.arange(-(length // 4), length // 4 + 1)
            tap = length // 2 + 2 * shifts - np.arange(2)[:, None]
            padded = np.where((tap >= 0) & (tap < length), filters[:, tap % length], 0)
            weights = np.concatenate(list(padded), axis=1)
            sources = (shifts[:, None] + pairs) % (n // 2)
            sources = np.concatenate([sources, sources + n // 2])
        else:
            weights, sources = filters, (2 * pairs + length // 2 - taps[:, None]) % n
        windows = x[sources].reshape(len(sources), -1)
        halves = matmul(jnp.asarray(weights, real_dtype(x.dtype)), windows)
        halves = halves.reshape(2, n // 2, *x.shape[1:])
        return (jnp.swapaxes(halves, 0, 1) if inverse else halves).reshape(x.shape)


def _checked_axes(axes: Any, count: int) -> list[int]:
    given = range(count) if axes is None else axes if isinstance(axes, tuple | list) else [axes]
    given = [as_count(axis, "axes", minimum=-count) for axis in given]
    if not given or max(given) >= count or len({axis % count for axis in given}) < len(given):
        raise ValueError(f"axes={axes} does not fit {count} axes. Name at least one, each once.")
    return [axis % count for axis in given]


@lru_cache(maxsize=64)
def _level_matrix(filters: tuple[tuple[float, ...], ...], n: int, dtype: Any) -> np.ndarray:
    if n % 2:
        even = np.pad(_level_matrix(filters, n - 1, dtype), ((0, 0), (0, 1)))
        return np.insert(even, n // 2, np.arange(n) == n - 1, axis=0)
    pairs, taps = np.arange(n // 2)[:, None], np.arange(len(filters[0]))
    matrix = np.zeros((2, n // 2, n))
    for half, weights in zip(matrix, filters, strict=True):
        np.add.at(half, (pairs, (2 * pairs + len(taps) // 2 - taps) % n), weights)
    return matrix.reshape(n, n).astype(dtype)
