"""Double precision for concrete data whose answer single precision would lose."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from .._linalg.prepared import Prepared
from .._support.modes import enable_x64
from .._support.pytrees import is_traced
from ..operators._base import Operator, is_sparse

T = TypeVar("T")

_HALF_THE_DIGITS = 2.0**-12
"""Of float32. Above it, years and 8-bit patches would be solved in float64 for nothing."""
_NOTHING = 1e-13
"""A share this small is the rounding of float64: the column depends on the others exactly."""
_ROWS, _COLUMNS = 32, 64
"""The spare rows of the sample, and the widest table whose columns are all compared."""

_zero = jax.jit(lambda: 0)


def is_eager(*arguments: Any) -> bool:
    """Inside a caller's `jit` the zero is a tracer, even if that closes over every argument."""
    return not is_traced((arguments, _zero()))


def needs_double(A: Any, y: Any = None, weights: Any = None, keep: Any = None) -> bool:
    """Whether JAX would round these data to float32, and over half of those digits cancel."""
    if jax.dtypes.canonicalize_dtype(float) == np.float64:
        return False
    if isinstance(A, Prepared) and _is_wide(A.work.scale):
        return True
    on_host = [not isinstance(data, jax.Array | Operator | None) for data in (A, y)]
    if any(on_host) and not is_traced((A, y, weights, keep)):
        # The checks that follow name what is wrong with a bad argument.
        with contextlib.suppress(TypeError, ValueError, IndexError), np.errstate(all="ignore"):
            return _digits_cancel(A, y if on_host[1] else None, weights, keep)
    return False


def in_double(call: Callable[[], T]) -> T:
    """The result is of NumPy arrays, since JAX would round its own at their next use."""
    with enable_x64(True):
        return jax.device_get(call())


def _digits_cancel(A: Any, y: Any, weights: Any, keep: Any) -> bool:
    """As they do beside an offset, kept or nearly dependent columns, or far heavier rows."""
    if isinstance(A, Operator) or (is_sparse(A) and not hasattr(A, "tocsr")):
        A, keep = np.zeros((A.shape[0], 0), "f"), None  # its entries are rounded already
    A = A.tocsr() if is_sparse(A) else np.asarray(A)
    A = np.array(A.tolist()) if A.dtype == object else A  # as pandas gives for mixed columns
    (m, n), Y = A.shape, None if y is None else np.reshape(y, (-1, A.shape[0]))
    if not (_is_wide(A) or _is_wide(Y)):
        return False
    weights = np.ones(m) if weights is None else np.reshape(weights, (-1, m)).max(axis=0)
    keep = np.arange(n)[list(keep) if isinstance(keep, set) else [] if keep is None else keep]
    is_table = n <= min(_COLUMNS, m / 2)
    rows = _shuffled(m)[weights[_shuffled(m)] > 0][: _ROWS + 2 * (n if is_table else keep.size)]
    sample, kept = A[rows], A[rows][:, np.ravel(keep)]
    if is_sparse(A):
        sample, kept = sample[:, np.unique(sample.indices)].toarray(), kept.toarray()
    basis = np.linalg.qr(np.c_[np.ones(len(rows)), kept])[0]

    def left_of(columns: np.ndarray) -> np.ndarray:
        return columns - basis @ (basis.conj().T @ columns)

    shares, norm = [], np.linalg.norm
    if Y is not None and _is_wide(Y):
        signals = Y[:, rows].T[:, np.isfinite(Y[:, rows]).all(axis=1)]
        shares.append([norm(left_of(signals)) / norm(signals)])
    if _is_wide(A):
        unit = sample[:, sample.any(axis=0)]
        unit = unit / norm(unit, axis=0)
        shares.append(norm(left_of(unit), axis=0))
        compared = unit if is_table else kept / norm(kept, axis=0)
        shares.append(np.abs(np.diagonal(np.linalg.qr(np.c_[basis[:, 0], compared], "r"))))
        A = A.astype(np.result_type(A.dtype, float), copy=False)
        energies = A.multiply(A.conj()).sum(axis=1) if is_sparse(A) else np.vecdot(A, A)
        lengths = np.sqrt(weights * np.real(np.ravel(energies)))
        shares.append([np.median(lengths[lengths > 0]) / lengths.max()] if lengths.any() else [])
    left = np.concatenate(shares)
    return bool(np.any((left > _NOTHING) & (left < _HALF_THE_DIGITS)))


def _is_wide(array: Any) -> bool:
    return getattr(array, "dtype", None) in (np.float64, np.complex128, np.int64, np.uint64)


@functools.lru_cache(16)
def _shuffled(m: int) -> np.ndarray:
    """Evenly spaced rows would alias a tone to a constant."""
    return np.random.default_rng(0).permutation(m)
