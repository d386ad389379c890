"""Two denoisers that filter overlapping patches and average them.

A picture here is (*grid, channels), and `level` is the deviation of the noise to remove.
"""

import itertools
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._support.numerics import abs2, divide, epsilon, matmul, real_dtype

_CHUNK = 2**18
"""Entries of the patches that are filtered together, so that they stay in the cache."""
_GROUP, _CANDIDATES = 16, 200
"""Patches in a group, and about how many are compared. Twice the group costs thrice the time."""
Joined = tuple[bool, ...] | None
"""For each axis, whether a patch may extend along it."""


class Tiling(NamedTuple):
    """A grid of patches, on a picture whose edges are mirrored."""

    grid: tuple[int, ...]
    patch: tuple[int, ...]
    stride: tuple[int, ...]

    @staticmethod
    def of(picture: Array, choices: dict[int, tuple[int, int]], joined: Joined) -> "Tiling":
        """`choices` has the side and the stride for each number of axes."""
        grid = picture.shape[:-1]
        spans = [n > 1 and (joined is None or joined[axis]) for axis, n in enumerate(grid)]
        side, stride = choices[max(sum(spans), 1)]
        return Tiling(grid, *(tuple(v if span else 1 for span in spans) for v in (side, stride)))

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(-(-(n - p % 2) // s) + 1 for n, p, s in zip(*self, strict=True))

    @property
    def padded(self) -> tuple[int, ...]:
        return tuple((c - 1) * s + p for c, p, s in zip(self.counts, *self[1:], strict=True))

    def corners(self) -> Array:
        return jnp.indices(self.counts, "int32").reshape(len(self.grid), -1).T * np.array(
            self.stride, "int32"
        )

    def pad(self, picture: Array) -> Array:
        sides = zip(self.grid, self.patch, self.padded, strict=True)
        for axis, (n, p, whole) in enumerate(sides):
            sources = np.pad(np.arange(n), (p // 2, whole - n - p // 2), "symmetric")
            picture = picture.take(sources, axis, mode="clip")
        return picture

    def crop(self, picture: Array) -> Array:
        sides = zip(self.grid, self.patch, strict=True)
        return picture[tuple(slice(p // 2, p // 2 + n) for n, p in sides)]


_DENSE = {1: (16, 1), 2: (8, 2), 3: (4, 2)}
_COARSE = {1: (16, 4), 2: (5, 3), 3: (3, 2)}
"""A patch of a group is smaller, so that more of its like are near."""


def shrink_cosines(picture: Array, level: Array, joined: Joined = None) -> Array:
    """Shrink each patch's cosine transform, and trust most the patches that keep least."""
    tiling = Tiling.of(picture, _DENSE, joined)
    basis = reduce(np.kron, map(_cosines, tiling.patch)).astype(real_dtype(picture.dtype))

    def shrink(patches: Array) -> tuple[Array, Array]:
        spectra = matmul(patches, basis.T)
        ratio = jnp.minimum(abs2(divide(spectra, 2.2 * level, 1e4)), 1e8) ** 2
        gains = jnp.where(np.arange(len(basis)) == 0, 1, ratio / (ratio + 1))
        return matmul(spectra * gains, basis), 1 / jnp.sum(gains**2, axis=(1, 2, 3))

    return _filtered(picture, tiling, tiling.corners()[:, None], shrink)


def shrink_groups(picture: Array, level: Array, groups: Array, joined: Joined) -> Array:
    """Like patches form a matrix of low rank, so shrink its singular values (Dong, Shi and Li)."""

    def shrink(patches: Array) -> tuple[Array, Array]:
        count, size = patches.shape[2:]
        mean = jnp.mean(patches, axis=2, keepdims=True)
        # The unit is the largest singular value of noise alone.
        unit = divide(patches - mean, level * (count**0.5 + size**0.5))
        gram = matmul(unit, unit.mT)
        eye = jnp.eye(count, dtype=gram.dtype)
        ridge = 1 + 4 * epsilon(gram.dtype) * jnp.trace(gram, axis1=-2, axis2=-1)
        # Each singular value s loses 1/(s² + 1), and two smooth steps sharpen that. No SVD is
        # needed, which would be slower, and have no derivative at equal values.
        removed = _inverse(gram + ridge[..., None, None] * eye)
        for _ in range(2):
            removed = matmul(matmul(removed, removed), 3 * eye - 2 * removed)
        rank = count - jnp.trace(removed, axis1=-2, axis2=-1)
        return patches - matmul(removed, patches - mean), 1 / jnp.sum(1 + rank, axis=1)

    return _filtered(picture, Tiling.of(picture, _COARSE, joined), groups, shrink)


def find_groups(picture: Array, joined: Joined = None) -> Array:
    """For each patch of a coarse grid, the corners of those nearby that are most like it."""
    tiling = Tiling.of(picture, _COARSE, joined)
    axes = max(sum(p > 1 for p in tiling.patch), 1)
    reach = [int(_CANDIDATES ** (1 / axes) / 2) * (p > 1) for p in tiling.patch]
    offsets = np.array(list(itertools.product(*(range(-r, r + 1) for r in reach))), "int32")
    offsets = offsets[np.argsort(np.sum(offsets**2, axis=1), kind="stable")]  # ties go to the near
    padded = tiling.pad(lax.stop_gradient(picture))
    wide = jnp.pad(padded, [*((r, r) for r in reach), (0, 0)], constant_values=jnp.inf)

    def distances(offset: Array) -> Array:
        moved = lax.dynamic_slice(
            wide, [*(offset + np.array(reach, "int32")), np.int32(0)], padded.shape
        )
        total = jnp.sum(abs2(moved - padded), axis=-1)
        for axis, (c, p, s) in enumerate(zip(tiling.counts, *tiling[1:], strict=True)):
            rows = (lax.slice_in_dim(total, i, i + (c - 1) * s + 1, s, axis) for i in range(p))
            total = lax.optimization_barrier(reduce(jnp.add, rows))
        return total.ravel().astype("float32")

    nearest = lax.top_k(-lax.map(distances, offsets).T, min(_GROUP, len(offsets)))[1]
    return tiling.corners()[:, None] + jnp.asarray(offsets)[nearest]


def _filtered(
    picture: Array, tiling: Tiling, groups: Array, shrink: Callable[[Array], tuple[Array, Array]]
) -> Array:
    """`shrink` takes real (groups, channels, patches, pixels), and gives each group a weight."""
    axes, channels, real = len(tiling.grid), picture.shape[-1], real_dtype(picture.dtype)
    # Brightness and differences of colour are sparser than the planes themselves.
    mix = _cosines(channels).astype(real)
    planes = jnp.moveaxis(tiling.pad(matmul(picture, mix.T)), -1, 0)
    window = reduce(np.kron, (np.kaiser(p, 2) for p in tiling.patch)).astype(real)
    inside, spatial = (1, *range(3, 3 + axes)), tuple(range(1, 1 + axes))
    reading = lax.GatherDimensionNumbers(inside, (), spatial)
    writing = lax.ScatterDimensionNumbers(inside, (), spatial)

    @jax.checkpoint
    def add(totals: tuple[Array, Array], chunk: tuple[Array, Array]) -> tuple[Any, None]:
        corners, used = chunk
        patches = lax.gather(planes, corners, reading, (channels, *tiling.patch), mode="clip")
        found, weights = _on_real_parts(shrink, patches.reshape(*patches.shape[:3], -1))
        weights = jnp.broadcast_to(
            (weights * used)[:, None, None, None] * window, found[:, :1].shape
        )
        updates = (u.reshape(*u.shape[:3], *tiling.patch) for u in (found * weights, weights))
        pairs = zip(totals, updates, strict=True)
        return tuple(lax.scatter_add(t, corners, u, writing, mode="clip") for t, u in pairs), None

    count = -(-groups[..., 0].size * channels * len(window) // _CHUNK)
    places = jnp.arange(count * -(-len(groups) // count)).reshape(count, -1)
    zeros = (jnp.zeros_like(planes), jnp.zeros_like(planes[:1], real))
    total, weight = lax.scan(
        add, zeros, (groups.take(places, 0, mode="clip"), places < len(groups))
    )[0]
    total, weight = (tiling.crop(jnp.moveaxis(t, 0, -1)) for t in (total, weight))
    return matmul(divide(total, weight), mix)


def _on_real_parts(
    shrink: Callable[[Array], tuple[Array, Array]], patches: Array
) -> tuple[Array, Array]:
    """A phase that varies slowly is turned away, which leaves little in the imaginary part."""
    if not jnp.iscomplexobj(patches):
        return shrink(patches)
    axis = jnp.sum(patches**2, axis=(1, 2, 3), keepdims=True)
    axis = jnp.where(abs2(axis) > 1e-30, axis, 1)
    phase = jnp.sqrt(axis / jnp.abs(axis))
    turned = patches * phase.conj()
    found, weights = shrink(jnp.concatenate([turned.real, turned.imag], axis=1))
    return lax.complex(*jnp.split(found, 2, axis=1)) * phase, weights


def _inverse(matrices: Array) -> Array:
    """Of many small positive matrices, by Gauss and Jordan: a LAPACK call for each is slower."""
    size = matrices.shape[-1]

    def sweep(table: Array, i: Array) -> tuple[Array, None]:
        row, here = table[i], (jnp.arange(size) == i)[:, None]
        edge = jnp.where(here, -1, row) / row[i]
        inner = table - row[:, None] * edge
        return jnp.where(here[:, None], edge, jnp.where(here, edge[:, None], inner)), None

    table = jnp.moveaxis(matrices.reshape(-1, size, size), 0, -1)
    table = lax.scan(sweep, table, jnp.arange(size))[0]
    return -jnp.moveaxis(table, -1, 0).reshape(matrices.shape)


def _cosines(n: int) -> np.ndarray:
    """The orthonormal DCT-II."""
    rows = np.cos(np.pi * np.outer(np.arange(n), np.arange(n) + 0.5) / n)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
