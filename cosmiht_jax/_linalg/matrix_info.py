"""The work on A alone that the stages of a cascade share: column norms, and one examination."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._support.checks import as_key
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


class MatrixInfo(NamedTuple):
    """What is known of A. The fields from `whitening` on are `None` until A is examined."""

    scale: Array
    """The reciprocal column norms; 0 for a zero column, NaN for one that is not finite."""
    stored: Operator | None = None
    """An operator's matrix, where that is quicker. A itself is not held, or it would be copied."""
    transposed: Array | None = None
    single: Array | None = None
    """A float64 matrix with unit columns in float32, whose products are twice as fast."""
    whitening: Whitening | None = None
    """Only a stored matrix has one."""
    spectrum: Any = None
    """Of AAᴴ, with weights that add up to M."""
    incoherent: Any = None
    """Whether, once whitened, it is like a random matrix, as message passing assumes."""
    coherence: Any = None
    """The mean of each column's squared cosine to the nearest other."""
    twin_share: Any = None
    """The share of the columns for which that is over `TWINS`."""

    def operator(self, A: Operator) -> Operator:
        """Return A in its quickest form."""
        A = self.stored or A
        return Dense(A.matrix, self.transposed) if isinstance(A, Dense) else A


def describe(A: Operator, dtype: Any, key: Array | None) -> MatrixInfo:
    """Return what a first stage needs, at the cost of a pass over A."""
    # If the caller's `jit` closes over A, the compiler would spend seconds on folding this work.
    stored = lazily_stored(lax.optimization_barrier(A), dtype)
    norms = column_norms(stored, dtype, key)
    scale, single = jnp.where(jnp.isfinite(norms), divide(1, norms), jnp.nan), None
    if isinstance(stored, Dense) and real_dtype(dtype) != jnp.float32:
        single = (stored.matrix * scale).astype(single_precision(stored.matrix.dtype))
    is_new = isinstance(stored.common, Dense) and not isinstance(A.common, Dense)
    return MatrixInfo(scale, stored if is_new else None, None, single)


def with_transpose(info: MatrixInfo, A: Operator) -> MatrixInfo:
    A = info.operator(A)
    if not isinstance(A, Dense) or A.transposed is not None:
        return info
    # The barrier keeps the compiler from transposing again inside a loop.
    return info._replace(transposed=lax.optimization_barrier(A.matrix.T))


@partial(jax.jit, static_argnums=(2, 4))
def examine(
    info: MatrixInfo, A: Operator, dtype: Any, key: Array | None, store: bool = False
) -> MatrixInfo:
    """Add the spectrum and the coherence. With `store`, an operator is first written out."""
    A = info.operator(A)
    if store or (has_own_view(A) and is_small(A)):
        A = Dense(A.to_matrix(dtype))
        info = describe(A, dtype, key)._replace(stored=A)
    A, scale = lax.stop_gradient((A, info.scale))
    if isinstance(A, Dense):
        return MatrixInfo(*info[:4], *_examine_matrix(A.matrix * scale))
    return MatrixInfo(*info[:4], *_examine_operator(Product(A, Scaling(scale)), dtype, key))


@partial(jax.jit, static_argnums=1)
def describe_fully(A: Operator, dtype: Any, key: Array | None) -> MatrixInfo:
    return with_transpose(examine(describe(A, dtype, key), A, dtype, key), A)


def is_worth_storing(A: Operator) -> bool:
    """Whether a large operator should be stored after all, once a signal proves hard."""
    # Stored, an image's matrix would lose the layout that tells each entry's neighbours.
    return not (is_small(A) or acts_on_images(A)) and math.prod(A.shape) <= _WORTH_WHITENING


def acts_on_images(A: Operator) -> bool:
    """Whether x lies on a grid of several axes, or in the subbands of a wavelet."""
    return any(levels or len(grid) > 1 for grid, levels, _ in A.layouts() or ())


def single_precision(dtype: Any) -> Any:
    return jnp.complex64 if jnp.issubdtype(dtype, jnp.complexfloating) else jnp.float32


def _examine_matrix(unit: Array) -> tuple[Any, ...]:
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
    return whitening, spectrum, even & distinct, *nearness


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
        roots = jnp.where(squares > 1e-3, sqrt(squares), 0)  # a row with less is rounding
        orthonormal = matmul((vectors * divide(1, roots)).conj().T, rows)
        U, singular, Vh = jnp.linalg.svd(values[:, None] * vectors * roots)
        kept = (singular > 10 * epsilon(unit.dtype) * singular[0])[:, None]
        turned = matmul(U.conj().T, left) * divide(1, singular)[:, None]
        return jnp.where(kept, turned, 0), jnp.where(kept, matmul(Vh, orthonormal), 0)

    overlaps = jnp.max(jnp.sum(abs2(overlap), axis=1)) > 1.01
    return when(overlaps, separate, (left * gain[:, None], rows))


def _examine_operator(unit: Operator, dtype: Any, key: Array | None) -> tuple[Any, ...]:
    m, n = unit.shape
    sample = np.linspace(0, n - 1, 6).astype(np.int32)[1:-1]

    def squared_cosines(j: Array) -> Array:
        overlaps = abs2(unit.rmatvec(unit.matvec(put(jnp.zeros(n, dtype), j, 1))))
        return divide(overlaps, overlaps[j])

    distinct, *nearness = _coherence(lax.map(squared_cosines, sample), sample, m)
    probe = signs(m, dtype, key)
    spectrum = Spectrum.of(lambda r: unit.matvec(unit.rmatvec(r)).astype(dtype), probe)
    return None, spectrum, distinct, *nearness


def signs(m: int, dtype: Any, key: Array | None) -> Array:
    """The probe of every trace over the rows, so that its errors cancel between scores."""
    return jax.random.rademacher(as_key(key), (m,), real_dtype(dtype)).astype(dtype)


def _lengths(matrix: Array, axis: int) -> Array:
    """Of unit columns, or of mixtures of their rows, whose squares cannot overflow."""
    return jnp.sqrt(jnp.sum(abs2(matrix), axis=axis))


def _coherence(squared_cosines: Array, sample: np.ndarray, m: int) -> tuple[Array, ...]:
    """Whether chance explains how near the sample is to other columns, and how near that is."""
    others = sample[:, None] != jnp.arange(squared_cosines.shape[1])
    nearest = jnp.max(jnp.where(others, squared_cosines, 0), axis=1)
    chance = 1 - math.exp(-(2 * math.log(squared_cosines.size) + 6) / m)
    share = jnp.mean(nearest > min(max(chance, SIMILAR), TWINS), dtype=nearest.dtype)
    twin_share = jnp.mean(nearest > TWINS, dtype=nearest.dtype)
    return (share < 0.1) & (twin_share == 0), jnp.mean(nearest), twin_share
