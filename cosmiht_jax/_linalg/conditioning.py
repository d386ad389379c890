"""The work on A alone that a cascade's solvers share: unit columns, and one examination."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._support.control import when
from .._support.indexing import put
from .._support.numerics import abs2, divide, epsilon, matmul, real_dtype, sqrt
from ..operators._algebra import Product
from ..operators._base import Operator
from ..operators._diagonal import Scaling
from ..operators._reduced import has_own_view
from ..operators._stored import Dense
from .krylov import Spectrum
from .scaling import column_norms, is_small, lazily_stored

_WORTH_WHITENING = 2**22
"""Entries. Up to these, storing an operator costs less than the inner solves that it saves."""
SIMILAR, TWINS = 0.5, 0.8
"""Squared cosines to the nearest column. From the first, a column's two neighbours can stand in for
it. That misleads a greedy search only from the second, or with over five columns for each row."""


class Whitening(NamedTuple):
    """With unit columns, `left @ A = rows`, which are orthonormal or zero.

    White noise in y has variance `noise_gain` times its own in each entry of `left @ y`.
    """

    left: Array
    rows: Array
    noise_gain: Array


class Examination(NamedTuple):
    whitening: Whitening | None
    """Of a stored matrix."""
    spectrum: Spectrum
    """Of AAᴴ, with weights that add up to M."""
    incoherent: Array
    """Whether, once whitened, it is like a random matrix, as message passing assumes."""
    coherence: Array
    """The mean of each column's squared cosine to the nearest other."""
    has_twins: Array


class Conditioning(NamedTuple):
    A: Operator
    scale: Array
    """The reciprocal column norms; 0 for a zero column, NaN for one that is not finite."""
    rounded: Array | None
    """A with unit columns in single precision, where such a copy pays."""
    gram: Array | None = None
    """AᴴA for unit columns, where a large batch shares it."""
    seen: Examination | None = None

    @property
    def whitening(self) -> Whitening | None:
        return None if self.seen is None else self.seen.whitening

    def unit(self) -> Operator:
        """A with unit columns. Scaling the vectors saves a copy of the matrix."""
        return Product(self.A, Scaling(self.scale))

    def with_copies(self) -> "Conditioning":
        """With a stored matrix also kept transposed, and with unit columns."""
        if not isinstance(self.A, Dense) or self.A.transposed is not None:
            return self
        matrix = self.A.matrix
        # The barrier keeps the compiler from redoing either inside a loop.
        transposed, rounded = lax.optimization_barrier((matrix.T, _rounded(matrix, self.scale)))
        return self._replace(A=Dense(matrix, transposed), rounded=rounded)

    def with_gram(self) -> "Conditioning":
        if not isinstance(self.A, Dense) or self.gram is not None:
            return self
        unit = lax.optimization_barrier(lax.stop_gradient(self.A.matrix * self.scale))
        return self._replace(gram=matmul(unit.conj().T, unit))

    def examined(self, dtype: Any, store: bool = False) -> "Conditioning":
        if (store and is_worth_storing(self.A)) or (has_own_view(self.A) and is_small(self.A)):
            self = condition(Dense(self.A.to_matrix(dtype)), dtype)
        if self.seen is not None:
            return self
        frozen = lax.stop_gradient(self)
        if isinstance(frozen.A, Dense):
            return self._replace(seen=_examine_matrix(frozen.A.matrix * frozen.scale))
        return self._replace(seen=_examine_operator(frozen.unit(), dtype))


def is_worth_storing(A: Operator) -> bool:
    """Whether a large operator should be stored after all, once a signal proves hard."""
    # Stored, a picture's matrix would lose the layout that tells each entry's neighbours.
    pictured = any(levels or len(grid) > 1 for grid, levels, _ in A.layouts() or ())
    return not (is_small(A) or pictured) and A.shape[0] * A.shape[1] <= _WORTH_WHITENING


def single(dtype: Any) -> Any:
    return jnp.complex64 if jnp.issubdtype(dtype, jnp.complexfloating) else jnp.float32


def condition(A: Operator, dtype: Any) -> Conditioning:
    # If the caller's `jit` closes over A, the compiler would spend seconds on folding this work.
    A = lazily_stored(lax.optimization_barrier(A), dtype)
    norms = column_norms(A, dtype)
    scale = jnp.where(jnp.isfinite(norms), divide(1, norms), jnp.nan)
    if not isinstance(A, Dense) or real_dtype(dtype) == jnp.float32:
        return Conditioning(A, scale, None)
    # A search needs few digits, and half the bytes make its products twice as fast.
    return Conditioning(A, scale, _rounded(A.matrix, scale))


@partial(jax.jit, static_argnums=1)
def condition_fully(operator: Operator, dtype: Any) -> Conditioning:
    return condition(operator, dtype).examined(dtype).with_copies()


def _rounded(matrix: Array, scale: Array) -> Array:
    return (matrix * scale).astype(single(matrix.dtype))


def _examine_matrix(unit: Array) -> Examination:
    m, n = unit.shape
    basis, square = jnp.linalg.qr(unit) if m > n else (None, unit)
    left = jnp.linalg.eigh(matmul(square, square.conj().T), symmetrize_input=False)[1].conj().T
    rows = matmul(left, square)
    rest = rows[:-1] * divide(1, _lengths(rows[:-1], 0))  # the strongest is often a common offset
    sample = np.arange(0, n, -(-n // 128) | 1)
    distinct, *nearness = _coherence(abs2(matmul(rest[:, sample].conj().T, rest)), sample, m)

    left, rows = _orthonormal(left, rows, square)
    gain, leverage = jnp.sum(abs2(left), axis=1), jnp.sum(abs2(rows), axis=0)
    whitening = Whitening(left if basis is None else matmul(left, basis.conj().T), rows, gain)
    weights = np.r_[np.ones(len(gain)), m - len(gain)].astype(gain.dtype)
    spectrum = Spectrum(jnp.pad(divide(1, gain), (0, 1)), jnp.asarray(weights))
    even = jnp.std(leverage) < 0.25 * jnp.mean(leverage)
    return Examination(whitening, spectrum, even & distinct, *nearness)


def _orthonormal(left: Array, rows: Array, unit: Array) -> tuple[Array, Array]:
    """An SVD from the Gram matrix's eigenvectors, which is quicker and leaves A's shards alone."""
    values = _lengths(rows, 1)
    # What is left of a dependent row is rounding, and must not be blown up.
    rounding = 30 * epsilon(unit.dtype) * matmul(jnp.abs(left), _lengths(unit, 1))
    gain = jnp.where(values > rounding, divide(1, values), 0)
    rows = rows * gain[:, None]

    # The Gram matrix squares the condition number, so the weakest rows may still overlap.
    overlap = matmul(rows, rows.conj().T)

    def separate() -> tuple[Array, Array]:
        squares, vectors = jnp.linalg.eigh(overlap, symmetrize_input=False)
        roots = jnp.where(
            squares > 1e-3, sqrt(squares), 0
        )  # a row with less of its own is rounding
        orthonormal = matmul((vectors * divide(1, roots)).conj().T, rows)
        U, singular, Vh = jnp.linalg.svd(values[:, None] * vectors * roots)
        kept = (singular > 10 * epsilon(unit.dtype) * singular[0])[:, None]
        turned = matmul(U.conj().T, left) * divide(1, singular)[:, None]
        return jnp.where(kept, turned, 0), jnp.where(kept, matmul(Vh, orthonormal), 0)

    overlaps = jnp.max(jnp.sum(abs2(overlap), axis=1)) > 1.01
    return when(overlaps, separate, (left * gain[:, None], rows))


def _examine_operator(unit: Operator, dtype: Any) -> Examination:
    m, n = unit.shape
    sample = np.linspace(0, n - 1, 6).astype(np.int32)[1:-1]

    def squared_cosines(j: Array) -> Array:
        overlaps = abs2(unit.rmatvec(unit.matvec(put(jnp.zeros(n, dtype), j, 1))))
        return divide(overlaps, overlaps[j])

    distinct, *nearness = _coherence(lax.map(squared_cosines, sample), sample, m)
    spectrum = Spectrum.of(lambda r: unit.matvec(unit.rmatvec(r)).astype(dtype), signs(m, dtype))
    return Examination(None, spectrum, distinct, *nearness)


def signs(m: int, dtype: Any) -> Array:
    """The probe of every trace over the rows, so that its errors cancel between scores."""
    return jax.random.rademacher(jax.random.key(0), (m,), real_dtype(dtype)).astype(dtype)


def _lengths(matrix: Array, axis: int) -> Array:
    """Of unit columns, or of mixtures of their rows, whose squares cannot overflow."""
    return jnp.sqrt(jnp.sum(abs2(matrix), axis=axis))


def _coherence(squared_cosines: Array, sample: np.ndarray, m: int) -> tuple[Array, ...]:
    """Whether chance explains how near the sample is to other columns, and how near that is."""
    others = sample[:, None] != jnp.arange(squared_cosines.shape[1])
    nearest = jnp.max(jnp.where(others, squared_cosines, 0), axis=1)
    chance = 1 - math.exp(-(2 * math.log(squared_cosines.size) + 6) / m)
    share = jnp.mean(nearest > min(max(chance, SIMILAR), TWINS), dtype=nearest.dtype)
    has_twins = jnp.max(nearest) > TWINS
    return (share < 0.1) & ~has_twins, jnp.mean(nearest), has_twins
