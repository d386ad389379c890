"""Subsampling and the fast orthonormal transforms."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._support.checks import as_count, refuse_masked
from .._support.numerics import matmul, real_dtype
from .._support.pytrees import is_traced
from ._base import Layout, Operator, as_shape, by_parts


class Subsample(Operator):
    """Keep `x[indices]` of a vector of length `n`. A boolean mask of `n` entries also serves.

    A traced index outside the vector gives NaN, and so `INVALID_INPUT` in a solve.
    """

    _leaves = ("_indices",)

    def __init__(self, indices: Any, n: int) -> None:
        n = as_count(n, "n")
        traced = is_traced(indices)
        refuse_masked(indices, "indices")
        indices = jnp.asarray(indices) if traced else np.asarray(indices)
        if not traced and indices.dtype == bool and indices.size == n:
            indices = np.flatnonzero(indices)
        if indices.ndim != 1 or not indices.size or indices.dtype.kind not in "iu":
            raise ValueError(
                f"indices must be a flat, non-empty list of integers, or an untraced mask of {n} "
                f"booleans; got {indices.dtype} of shape {indices.shape}."
            )
        if not traced and not -n <= int(indices.min()) <= int(indices.max()) < n:
            raise ValueError(f"indices reach outside a vector of length {n}. Count from 0.")
        self._indices, self.shape = jnp.asarray(indices, dtype=int), (len(indices), n)

    def matvec(self, x: Array) -> Array:
        return x.at[self._indices].get(mode="fill")

    def rmatvec(self, r: Array) -> Array:
        return jnp.zeros(self.shape[1], r.dtype).at[self._indices].add(r)

    def is_sound(self, key: Array | None = None) -> Array:
        return jnp.all((self._indices >= -self.shape[1]) & (self._indices < self.shape[1]))


class GridTransform(Operator):
    """A square transform of a signal, an image or a volume."""

    def __init__(self, shape: int | tuple[int, ...]) -> None:
        self._grid = as_shape(shape)
        self.shape = (math.prod(self._grid), math.prod(self._grid))

    def layouts(self, of_output: bool = False) -> tuple[Layout, ...]:
        return (Layout(self._grid),)


class Fourier(GridTransform):
    """`numpy.fft.fftn(x.reshape(shape), norm="ortho")`, with zero frequency at index 0."""

    def matvec(self, x: Array) -> Array:
        return jnp.fft.fftn(x.reshape(self._grid), norm="ortho").ravel()

    def rmatvec(self, r: Array) -> Array:
        return jnp.fft.ifftn(r.reshape(self._grid), norm="ortho").ravel()


class DCT(GridTransform):
    """The type-II cosine transform, `scipy.fft.dctn(x.reshape(shape), norm="ortho")`."""

    def matvec(self, x: Array) -> Array:
        return by_parts(partial(self._on_each_axis, _dct), x)

    def rmatvec(self, r: Array) -> Array:
        return by_parts(partial(self._on_each_axis, _inverse_dct), r)

    def _on_each_axis(self, transform: Callable[[Array], Array], x: Array) -> Array:
        x = x.reshape(self._grid)
        for _ in self._grid:
            x = jnp.moveaxis(transform(x), -1, 0)
        return x.ravel()


# Makhoul's method on a real FFT, which takes a quarter of the time of jax.scipy.fft.dct.
def _dct(x: Array) -> Array:
    n = x.shape[-1]
    spectrum = jnp.fft.rfft(jnp.concatenate([x[..., ::2], x[..., 1::2][..., ::-1]], axis=-1))
    spectrum *= _twiddles(n).astype(spectrum.dtype)
    return jnp.concatenate([spectrum.real, -spectrum.imag[..., 1 : (n + 1) // 2][..., ::-1]], -1)


def _inverse_dct(c: Array) -> Array:
    n = c.shape[-1]
    mirrored = jnp.concatenate([0 * c[..., :1], c[..., ::-1][..., : n // 2]], axis=-1)
    spectrum = lax.complex(c[..., : n // 2 + 1], -mirrored)
    v = jnp.fft.irfft(spectrum * (1 / _twiddles(n)).astype(spectrum.dtype), n)
    half = (n + 1) // 2
    pairs = jnp.stack([v[..., :half], v[..., ::-1][..., :half]], axis=-1)
    return pairs.reshape(*c.shape[:-1], 2 * half)[..., :n]


def _twiddles(n: int) -> np.ndarray:
    k = np.arange(n // 2 + 1)
    return np.exp(-0.5j * np.pi * k / n) * np.sqrt(np.where(k, 2, 1) / n)


class Hadamard(Operator):
    """`scipy.linalg.hadamard(n) / sqrt(n)`, where `n` is a power of two."""

    def __init__(self, n: int) -> None:
        n = as_count(n, "n")
        if n & (n - 1):
            raise ValueError(f"n={n} is not a power of two. Pad to {2 ** n.bit_length()}.")
        self.shape = (n, n)

    def matvec(self, x: Array) -> Array:
        # The matrix is a Kronecker product of small ones, and few dense passes beat many
        # butterflies. Each pass transforms the last digit of the index and moves it to the front.
        remaining = self.shape[0]
        while remaining > 1:
            size = min(remaining, 32)
            factor = np.ones((1, 1))
            while len(factor) < size:
                factor = np.kron([[1, 1], [1, -1]], factor) / math.sqrt(2)
            x = matmul(x.reshape(-1, size), jnp.asarray(factor, real_dtype(x.dtype))).T.ravel()
            remaining //= size
        return x

    def rmatvec(self, r: Array) -> Array:
        return self.matvec(r)
