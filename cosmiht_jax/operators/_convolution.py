"""Convolution with a fixed kernel."""

import math
from typing import Literal

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._support.checks import as_numbers
from ._base import Layout, Operator, as_shape, working_dtype


class Convolution(Operator):
    """Convolve a signal or image of the given `shape` with `kernel`, by FFT.

    `"full"`, `"same"` and `"valid"` are the modes of `scipy.signal.convolve`. `"circular"` wraps
    around, with the kernel's first entry at the origin. The kernel can be differentiated.
    """

    _leaves = ("_kernel",)

    def __init__(
        self,
        kernel: ArrayLike,
        shape: int | tuple[int, ...],
        mode: Literal["full", "same", "valid", "circular"] = "full",
    ) -> None:
        self._kernel, self._grid = as_numbers(kernel, "kernel"), as_shape(shape)
        taps = self._kernel.shape
        if len(taps) != len(self._grid) or 0 in taps:
            raise ValueError(
                f"The kernel has shape {taps} and the signal {self._grid}. "
                "Give a non-empty kernel with as many axes as the signal."
            )
        if mode not in ("full", "same", "valid", "circular"):
            raise ValueError(f"Unknown mode {mode!r}. Use 'full', 'same', 'valid' or 'circular'.")
        sides = list(zip(self._grid, taps, strict=True))
        longer = any(t > n for n, t in sides)
        if longer and (
            mode == "circular"
            or (
                mode == "valid" and len({t > n for n, t in sides if 1 not in (n, t) and n != t}) > 1
            )
        ):
            raise ValueError(f"The kernel {taps} reaches beyond the signal. Use mode='full'.")
        self._padded = tuple(n if mode == "circular" else n + t - 1 for n, t in sides)
        self._window = tuple(  # the first output sample and the count, on each axis
            {
                "full": (0, n + t - 1),
                "same": ((t - 1) // 2, n),
                "valid": (min(n, t) - 1, abs(n - t) + 1),
                "circular": (0, n),
            }[mode]
            for n, t in sides
        )
        self.shape = (math.prod(size for _, size in self._window), math.prod(self._grid))

    def matvec(self, x: Array) -> Array:
        image = self._filter(x.reshape(self._grid), conjugate=False)
        return image[tuple(slice(first, first + size) for first, size in self._window)].ravel()

    def rmatvec(self, r: Array) -> Array:
        image = r.reshape([size for _, size in self._window])
        image = jnp.pad(image, [(first, 0) for first, _ in self._window])
        return self._filter(image, conjugate=True)[tuple(map(slice, self._grid))].ravel()

    def layouts(self, of_output: bool = False) -> tuple[Layout, ...]:
        return (Layout(tuple(size for _, size in self._window) if of_output else self._grid),)

    def _filter(self, image: Array, *, conjugate: bool) -> Array:
        dtype = working_dtype(image, self._kernel)
        fft, inverse = (
            (jnp.fft.fftn, jnp.fft.ifftn) if dtype.kind == "c" else (jnp.fft.rfftn, jnp.fft.irfftn)
        )
        axes = range(image.ndim)
        response = fft(self._kernel.astype(dtype), self._padded, axes)
        spectrum = fft(image.astype(dtype), self._padded, axes)
        return inverse(spectrum * (response.conj() if conjugate else response), self._padded, axes)
