"""What a CT scanner measures, and what an MRI scanner does off the Cartesian grid."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import i0e
from jax.typing import ArrayLike

from .._support.checks import as_numbers
from .._support.indexing import take
from .._support.numerics import matmul, real_dtype
from .._support.pytrees import is_traced
from ._base import Layout, Operator, as_shape, by_parts, working_dtype

_TAPS = 6
"""Of the Kaiser-Bessel window, on a grid twice as fine. The error is then about 1e-5."""
_BETA = math.pi * math.sqrt((0.75 * _TAPS) ** 2 - 0.8)
"""Its shape, by Beatty, Nishimura and Pauly's formula."""


def _coordinates(values: ArrayLike, name: str) -> Array:
    values = as_numbers(values, name)
    if jnp.iscomplexobj(values) or not values.size:
        raise ValueError(f"{name} is complex or empty. Pass real numbers.")
    if not is_traced(values) and not np.isfinite(values).all():
        raise ValueError(f"{name} contains NaN or infinity. Remove those entries.")
    return values


_rounded_once = lax.optimization_barrier
"""Two kernels could round a place differently, and take its cell and its weights a pixel apart."""


class Radon(Operator):
    """Parallel-beam projections of an image, at `angles` in degrees.

    It equals `skimage.transform.radon(image, angles, circle=True).T.ravel()`: a row of
    `min(shape)` detectors for each angle. The object should lie within the inscribed circle.
    """

    _leaves = ("_angles",)

    def __init__(self, shape: tuple[int, int], angles: ArrayLike) -> None:
        self._grid, self._angles = as_shape(shape), _coordinates(angles, "angles")
        if len(self._grid) != 2 or self._angles.ndim != 1:
            raise ValueError(
                f"Radon takes the two sides of an image and a flat list of angles, not {shape} and "
                f"shape {self._angles.shape}. Solve the slices of a volume as a batch."
            )
        self.shape = (len(self._angles) * min(self._grid), math.prod(self._grid))

    def matvec(self, x: Array) -> Array:
        return by_parts(self._project, x)

    def rmatvec(self, r: Array) -> Array:
        return by_parts(self._back_project, r)

    def layouts(self, of_output: bool = False) -> tuple[Layout, ...]:
        return (Layout((len(self._angles), min(self._grid)) if of_output else self._grid),)

    def _project(self, x: Array) -> Array:
        image = jnp.pad(
            x.reshape(self._grid)[tuple(slice(a, -b or None) for a, b in self._margins)], 2
        )
        return lax.map(jax.checkpoint(partial(_view, image)), self._radians(x)).ravel()

    def _back_project(self, r: Array) -> Array:
        side = min(self._grid)

        @jax.checkpoint
        def add(total: Array, view: tuple[Array, Array]) -> tuple[Array, None]:
            return total + _smeared(*view), None

        views = r.reshape(-1, side), self._radians(r)
        return jnp.pad(
            lax.scan(add, jnp.zeros((side, side), r.dtype), views)[0], self._margins
        ).ravel()

    def _radians(self, like: Array) -> Array:
        return jnp.deg2rad(self._angles.astype(like.dtype))

    @property
    def _margins(self) -> list[tuple[int, int]]:
        """Around the central square."""
        return [((n - min(self._grid) + 1) // 2, (n - min(self._grid)) // 2) for n in self._grid]


def _turned(side: int, angle: Array) -> tuple[Array, Array]:
    """Return the row and column of each pixel, after a turn about the centre."""
    cos, sin, steps = (
        jnp.cos(angle),
        jnp.sin(angle),
        jnp.arange(side, dtype=angle.dtype) - side // 2,
    )
    places = cos * steps[:, None] - sin * steps, sin * steps[:, None] + cos * steps
    return _rounded_once((places[0] + side // 2, places[1] + side // 2))


def _view(padded: Array, angle: Array) -> Array:
    """Turn the image by bilinear interpolation, and sum its rows."""
    wide = len(padded)
    v, u = (jnp.clip(place + 2, 0, wide - 2) for place in _turned(wide - 4, angle))
    cells = jnp.floor(v).astype(jnp.int32) * wide + jnp.floor(u).astype(jnp.int32)
    a, b, c, d = (take(padded.ravel(), cells + step) for step in (0, 1, wide, wide + 1))
    v, u = v - jnp.floor(v), u - jnp.floor(u)
    turned = (1 - v) * (a + u * (b - a)) + v * (c + u * (d - c))
    return matmul(jnp.ones(wide - 4, turned.dtype), turned)  # six times as quick as a sum


def _smeared(view: Array, angle: Array) -> Array:
    """The adjoint of `_view`. Each pixel gathers from its nine samples, since a scatter is slow."""
    side, cos, sin = len(view), jnp.cos(angle), jnp.sin(angle)
    (row, column), total = _turned(side, -angle), 0
    for j in (jnp.round(column) + step for step in (-1, 0, 1)):
        weight = 0
        for i in (jnp.round(row) + step for step in (-1, 0, 1)):
            apart = cos * (i - row) - sin * (j - column), sin * (i - row) + cos * (j - column)
            v, u = (jnp.maximum(1 - jnp.abs(distance), 0) for distance in apart)
            weight += jnp.where((i >= 0) & (i < side), v * u, 0)
        weight = lax.optimization_barrier(weight)  # fused with the gather, it is not vectorised
        total += weight * take(jnp.pad(view, 1), jnp.maximum(j + 1, 0).astype(jnp.int32))
    return jnp.asarray(total)


class NUFFT(Operator):
    """The Fourier transform of an image at any `points`, of shape (count, axes) and in radians.

    A sample is Σ x[j]·exp(−i·point·(j − shape // 2))/√size, to 1e-4 by Kaiser-Bessel gridding. The
    adjoint is exact, and the points can be differentiated.
    """

    _leaves = ("_cells", "_weights")

    def __init__(self, points: ArrayLike, shape: int | tuple[int, ...]) -> None:
        self._grid, points = as_shape(shape), _coordinates(points, "points")
        points = points[:, None] if points.ndim == 1 == len(self._grid) else points
        if points.shape[1:] != (len(self._grid),):
            raise ValueError(
                f"points has shape {points.shape}. Pass a row of {len(self._grid)} frequencies "
                "for each sample, such as points.reshape(-1, axes)."
            )
        self.shape = (len(points), math.prod(self._grid))
        self._cells, self._weights = _windows(points.astype(working_dtype(points)), self._grid)

    def matvec(self, x: Array) -> Array:
        x = x.astype(working_dtype(x, jnp.complex64))
        image = x.reshape(self._grid) * self._gains(x.dtype)
        image = jnp.pad(image, [(0, n) for n in self._grid])
        image = jnp.roll(image, [-(n // 2) for n in self._grid], range(image.ndim))
        values = jnp.fft.fftn(image).ravel().take(self._cells, mode="clip")
        return jnp.sum(values * self._weights.astype(real_dtype(x.dtype)), axis=1)

    def rmatvec(self, r: Array) -> Array:
        r = r.astype(working_dtype(r, jnp.complex64))
        like = jax.ShapeDtypeStruct(self.shape[1:], r.dtype)
        return jax.linear_transpose(self.matvec, like)(r.conj())[0].conj()

    def layouts(self, of_output: bool = False) -> tuple[Layout, ...] | None:
        return None if of_output else (Layout(self._grid),)

    def _gains(self, dtype: np.dtype) -> Array:
        """Return what undoes the window: the reciprocal of its transform."""
        gains = jnp.ones((), real_dtype(dtype))
        for n in self._grid:
            root = np.sqrt(_BETA**2 - (np.pi * _TAPS * (np.arange(n) - n // 2) / (2 * n)) ** 2)
            along = root * np.exp(_BETA) / (_TAPS * np.sinh(root) * n**0.5)
            gains = gains[..., None] * along.astype(gains.dtype)
        return gains


def _product(values: Array, factor: float) -> tuple[Array, Array]:
    """Return it as a whole number and a rest. Rounded as one, a long signal loses its phase."""
    mantissa, exponent = math.frexp(factor)
    # Two factors of 12 bits have an exact product in single precision (Dekker).
    short = math.ldexp(round(mantissa * 2**12), exponent - 12)
    head = lax.reduce_precision(lax.stop_gradient(values), exponent_bits=8, mantissa_bits=11)
    whole = jnp.floor(head * short)
    rest = (head * short - whole) + (head * (factor - short) + (values - head) * factor)
    return whole.astype(jnp.int32), _rounded_once(rest)


@partial(jax.jit, static_argnums=1)
def _windows(points: Array, grid: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the cells of the fine grid around each point, and their weights."""
    cells, weights = jnp.zeros((len(points), 1), jnp.int32), jnp.ones_like(points[:, :1])
    for n, along in zip(grid, points.T, strict=True):
        whole, place = _product(along[:, None], n / math.pi)
        near = jnp.floor(place) + jnp.arange(1 - _TAPS // 2, 1 + _TAPS // 2, dtype=place.dtype)
        inner = _BETA * jnp.sqrt(jnp.maximum(1 - (2 * (place - near) / _TAPS) ** 2, 1e-6))
        cells = 2 * n * cells[..., None] + ((whole + near.astype(jnp.int32)) % (2 * n))[:, None]
        weights = weights[..., None] * (i0e(inner) * jnp.exp(inner - _BETA))[:, None]
        cells, weights = cells.reshape(len(points), -1), weights.reshape(len(points), -1)
    return cells, weights
