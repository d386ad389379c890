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

    It equals `pywt.coeffs_to_array(pywt.wavedecn(x, name, "periodization", level))[0].ravel()`.
    Every side must be divisible by `2**level`. `level=None` goes as deep as the sides and the
    filter allow. Needs the extra `wavelets`.
    """

    def __init__(
        self, shape: int | tuple[int, ...], name: str = "db4", level: int | None = None
    ) -> None:
        super().__init__(shape)
        pywt = import_extra("pywt", "wavelets")
        wavelet = pywt.Wavelet(name)
        low = np.array(wavelet.dec_lo)
        # The filter is checked too: "dmey" is listed as orthogonal but is only nearly so.
        if not wavelet.orthogonal or abs(low @ low - 1) > 1e-8:
            raise ValueError(f"{name!r} is not orthogonal. Choose haar, dbN, symN or coifN.")
        halvings = min((side & -side).bit_length() - 1 for side in self._grid)
        if level is None:
            level = max(1, min(halvings, pywt.dwt_max_level(min(self._grid), len(low))))
        self._level = as_count(level, "level", minimum=0)
        if self._level > halvings:
            raise ValueError(
                f"The sides {self._grid} are not divisible by 2**{level}. Pad them or lower level."
            )
        self._filters = (tuple(wavelet.dec_lo), tuple(wavelet.dec_hi))

    def matvec(self, x: Array) -> Array:
        return self._transform(x, inverse=False)

    def rmatvec(self, r: Array) -> Array:
        return self._transform(r, inverse=True)

    def layouts(self, of_output: bool = False) -> tuple[Layout, ...]:
        return (Layout(self._grid, self._level if of_output else 0),)

    @partial(jax.jit, static_argnames="inverse")  # traced once, for all the places that apply it
    def _transform(self, x: Array, *, inverse: bool) -> Array:
        if jnp.iscomplexobj(x):  # both parts in one product, and parted once for all levels
            parts = jax.vmap(partial(self._transform, inverse=inverse))(jnp.stack([x.real, x.imag]))
            return lax.complex(*parts)
        grid = x.reshape(self._grid)
        levels = range(self._level)
        for level in reversed(levels) if inverse else levels:
            corner = grid[tuple(slice(side >> level) for side in self._grid)]
            for _ in self._grid:  # each pass transforms the first axis, and puts it last
                if len(corner) > _SHORT:
                    corner = jnp.moveaxis(self._along_first_axis(corner, inverse=inverse), 0, -1)
                else:
                    matrix = _level_matrix(self._filters, len(corner), real_dtype(x.dtype))
                    matrix = matrix if inverse else matrix.T
                    corner = jnp.tensordot(corner, matrix, (0, 0), precision=lax.Precision.HIGHEST)
            grid = lax.dynamic_update_slice(grid, corner, (0,) * grid.ndim)
        return grid.ravel()

    def _along_first_axis(self, x: Array, *, inverse: bool) -> Array:
        """One level, as a gather of each output pair's inputs and one product with the taps."""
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


@lru_cache(maxsize=64)
def _level_matrix(filters: tuple[tuple[float, ...], ...], n: int, dtype: Any) -> np.ndarray:
    pairs, taps = np.arange(n // 2)[:, None], np.arange(len(filters[0]))
    matrix = np.zeros((2, n // 2, n))
    for half, weights in zip(matrix, filters, strict=True):
        np.add.at(half, (pairs, (2 * pairs + len(taps) // 2 - taps) % n), weights)
    return matrix.reshape(n, n).astype(dtype)
