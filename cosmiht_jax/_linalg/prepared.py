"""The work on A alone that the defaults need: its column norms, and then its SVD and coherence."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._support.checks import as_key
from .._support.control import when
from .._support.indexing import put
from .._support.numerics import (
    abs2,
    all_finite,
    divide,
    epsilon,
    matmul,
    real_dtype,
    single_precision,
    sums,
)
from ..operators._algebra import Product
from ..operators._base import Layout, Operator, Precomputed
from ..operators._diagonal import Diagonal
from ..operators._stored import Dense
from .krylov import Spectrum
from .least_squares import gram_factor
from .scaling import column_norms, fits_in_memory, is_small, lazily_stored

_SIMILAR, COLLINEAR = 0.5, 0.8
"""Squared cosines to the nearest column. From the first, a column's two neighbours can stand in for
it. That misleads a greedy search only from the second, or with over five columns for each row."""


class Coherence(NamedTuple):
    incoherent: Array
    """Whether A, once whitened, is like a random matrix, as message passing assumes."""
    collinear_share: Array
    """The share of the columns that are nearly collinear with another."""
    misleads_swaps: Array
    """Whether single swaps can stall between the true columns."""


class Examination(NamedTuple):
    """Of A with unit columns."""

    basis: Array | None
    """Uᴴ, for the left singular vectors U of a stored matrix. Rows beyond its rank are zero."""
    rotated: Array | None
    """UᴴA, whose rows are orthogonal."""
    spectrum: Spectrum
    """Of AAᴴ. For a stored matrix the nodes are the squared singular values, in the rows' order."""
    coherence: Coherence


class Work(NamedTuple):
    scale: Array
    """The reciprocal column norms; 0 for a zero column, NaN for one that is not finite."""
    stored: Operator | None = None
    """An operator's matrix, where that is quicker."""
    transposed: Array | None = None
    single: Array | None = None
    """A float64 matrix with unit columns in float32, whose products are twice as fast."""
    examination: Examination | None = None


class Prepared(Precomputed):
    """A matrix with its column norms and whitening. It is a pytree; pass it to `solve` as A."""

    _leaves = ("operator", "work")

    def __init__(self, operator: Operator, work: Work) -> None:
        super().__init__(operator)
        self.work = work

    @property
    def quickest(self) -> Operator:
        A = self.work.stored or self.operator
        return Dense(A.matrix, self.work.transposed) if isinstance(A, Dense) else A

    @property
    def unit(self) -> Operator:
        """A with unit columns. Scaling the vectors saves a copy of the matrix."""
        return Product(self.quickest, Diagonal(self.work.scale))

    def matvec(self, x: Array) -> Array:
        return self.quickest.matvec(x)

    def rmatvec(self, r: Array) -> Array:
        return self.quickest.rmatvec(r)

    def columns(self, indices: Array) -> Array | None:
        return self.quickest.columns(indices)

    def to_matrix(self, dtype: Any) -> Array:
        return self.quickest.to_matrix(dtype)

    def layouts(self, of_output: bool = False) -> tuple[Layout, ...] | None:
        return self.quickest.layouts(of_output)

    def is_finite(self, dtype: Any) -> Array:
        if isinstance(self.operator, Dense):
            return all_finite(self.work.scale)  # the column norms have met every entry
        return self.operator.is_finite(dtype)


def with_norms(A: Operator, dtype: Any, key: Array | None, gathered: int = 0) -> Prepared:
    """Return A after one pass over it. `gathered` is how many columns the fits will copy."""
    if not isinstance(A, Prepared):
        # If the caller's `jit` closes over A, the compiler would spend seconds on folding this.
        stored = lazily_stored(lax.optimization_barrier(A), dtype)
        norms = column_norms(stored, dtype, key)
        scale, single = jnp.where(jnp.isfinite(norms), divide(1, norms), jnp.nan), None
        if isinstance(stored, Dense) and real_dtype(dtype) != jnp.float32:
            single = (stored.matrix * scale).astype(single_precision(stored.matrix.dtype))
        is_new = isinstance(stored.common, Dense) and not isinstance(A.common, Dense)
        A = Prepared(A, Work(scale, stored if is_new else None, None, single))
    if (
        gathered > A.shape[1]
        and isinstance(dense := A.quickest, Dense)
        and dense.transposed is None
    ):
        A = Prepared(A.source, A.work._replace(transposed=dense.with_transpose().transposed))
    return A


def acts_on_images(A: Operator) -> bool:
    """Whether x lies on a grid of several axes, or in the subbands of a wavelet."""
    return any(levels or len(grid) > 1 for grid, levels, _ in A.layouts() or ())


def would_store(A: Prepared, hard: bool) -> bool:
    """Whether to store A: if it is small, or if a signal is `hard` and A fits."""
    # Stored, an image's matrix would lose the layout that tells each entry's neighbours.
    pays = hard and fits_in_memory(A) and not acts_on_images(A)
    return not isinstance(A.quickest, Dense) and (pays or is_small(A.quickest))


def with_entries(A: Prepared, dtype: Any, key: Array | None, hard: bool) -> Prepared:
    if not would_store(A, hard):
        return A
    stored = Dense(A.to_matrix(dtype))
    return Prepared(A.source, with_norms(stored, dtype, key).work._replace(stored=stored))


def examined(A: Prepared, dtype: Any, key: Array | None) -> Prepared:
    if A.work.examination is not None:
        return A
    frozen = lax.stop_gradient(A)
    if isinstance(dense := frozen.quickest, Dense):
        found = _examine_matrix(dense.matrix * frozen.work.scale)
    else:
        found = _examine_operator(frozen.unit, dtype, key)
    return Prepared(A.source, A.work._replace(examination=found))


def _examine_matrix(unit: Array) -> Examination:
    """An SVD from the Gram matrix's eigenvectors, which is quicker and leaves A's shards alone."""
    m, n = unit.shape
    Q, square = jnp.linalg.qr(unit) if m > n else (None, unit)
    basis = jnp.linalg.eigh(matmul(square, square.conj().T), symmetrize_input=False)[1].conj().T
    rotated = matmul(basis, square)
    overlaps = matmul(rotated, rotated.conj().T)
    lengths = jnp.sqrt(jnp.sum(overlaps.real * jnp.eye(len(basis), dtype=bool), axis=1))
    cosines = overlaps * divide(1, lengths) * divide(1, lengths)[:, None]

    def refined() -> tuple[Array, Array]:
        """The Gram matrix squares the condition number, so the weakest rows still overlap."""
        lower = gram_factor(cosines, lengths > 0) * lengths[:, None]
        turn = jnp.linalg.svd(lower)[0].conj().T[::-1]
        return matmul(turn, basis), matmul(turn, rotated)

    overlapping = jnp.max(jnp.sum(abs2(cosines), axis=1)) > 1.001
    basis, rotated = when(overlapping, refined, (basis, rotated))

    # What is left of a dependent row is rounding. The strongest row is often a common offset.
    powers = abs2(rotated)
    eigenvalues = jnp.sum(powers, axis=1)
    seen = eigenvalues > (10 * epsilon(unit.dtype)) ** 2 * eigenvalues[-1]
    weights = jnp.stack([seen * divide(1, eigenvalues), np.arange(len(seen)) < len(seen) - 1])
    leverage, remaining = matmul(weights, powers)
    stride = -(-n // 128) | 1
    rest = rotated * weights[1][:, None] * divide(1, jnp.sqrt(remaining))
    squared_cosines = abs2(matmul(rest[:, ::stride].conj().T, rest))
    coherence = _coherence(squared_cosines, np.arange(0, n, stride), m, leverage)
    basis = basis if Q is None else matmul(basis, Q.conj().T)
    spectrum = Spectrum(eigenvalues * seen, seen.astype(eigenvalues.dtype))
    return Examination(basis * seen[:, None], rotated * seen[:, None], spectrum, coherence)


def _examine_operator(unit: Operator, dtype: Any, key: Array | None) -> Examination:
    m, n = unit.shape
    sample = np.linspace(0, n - 1, 6).astype(np.int32)[1:-1]

    def squared_cosines(j: Array) -> Array:
        overlaps = abs2(unit.rmatvec(unit.matvec(put(jnp.zeros(n, dtype), j, 1))))
        return divide(overlaps, overlaps[j])

    coherence = _coherence(lax.map(squared_cosines, sample), sample, m, jnp.ones(1, "float32"))
    probe = jax.random.rademacher(as_key(key), (m,), real_dtype(dtype)).astype(dtype)
    spectrum = Spectrum.of(lambda r: unit.matvec(unit.rmatvec(r)).astype(dtype), probe)
    return Examination(None, None, spectrum, coherence)


def _coherence(squared_cosines: Array, sample: np.ndarray, m: int, leverage: Array) -> Coherence:
    """From a sample's cosines to all columns, and each column's share of the whitened rows."""
    n = squared_cosines.shape[1]
    others = sample[:, None] != lax.broadcasted_iota(jnp.int32, squared_cosines.shape, 1)
    nearest = jnp.max(jnp.where(others, squared_cosines, 0), axis=1)
    chance = 1 - math.exp(-(2 * math.log(squared_cosines.size) + 6) / m)
    unlikely = nearest > min(max(chance, _SIMILAR), COLLINEAR)
    totals = sums(unlikely, nearest > COLLINEAR, nearest, leverage, leverage**2)
    unlikely, collinear, nearest = (total / len(sample) for total in totals[:3])
    even = len(leverage) * totals[4] < (1 + 0.25**2) * totals[3] ** 2
    # A few duplicates do no harm, and are not worth the M²N of a step of SBL.
    misleads = (collinear > 0.25) | ((nearest > _SIMILAR) & (n > 5 * m))
    incoherent = even & (unlikely < 0.1) & (collinear == 0)
    return Coherence(incoherent, collinear, misleads & ~incoherent)
