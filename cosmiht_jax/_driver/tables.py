"""A table of samples, dense or sparse, on its way to a solver."""

from typing import Any

import numpy as np
import scipy.sparse

from .._linalg.scaling import fits_in_memory

FEW = 32
"""Smaller tables and counts are padded to this, and share one compiled program."""


def stored(X: Any) -> Any:
    """A sparse table that fits in memory becomes an array, whose program other tables can share."""
    if not scipy.sparse.issparse(X):
        return X
    return X.toarray() if fits_in_memory(X) else scipy.sparse.csr_array(X)


def row_groups(X: Any) -> np.ndarray:
    """Return a number for each row that equal rows share. Their order plays no part in it."""
    probe = np.random.default_rng(0).uniform(1, 2, X.shape[1])
    # BLAS would round a row according to its place.
    keys = X @ probe if scipy.sparse.issparse(X) else np.einsum("ij,j", X, probe)
    order = np.argsort(keys, kind="stable")
    differs = np.diff(keys[order]) != 0
    tied = np.flatnonzero(~differs)
    differs[tied] = (X[order[tied]] != X[order[tied + 1]]).sum(axis=1) > 0
    return np.r_[0, np.cumsum(differs)][np.argsort(order)]


def distinct(groups: np.ndarray, y: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return one of each set of equal samples, and its summed weight if that is not zero."""
    _, rows, places = np.unique(np.c_[groups, y], True, True, axis=0)
    w = np.bincount(places.ravel(), w)
    return rows[w > 0], w[w > 0]


def padded(X: Any, Y: np.ndarray, w: np.ndarray, intercept: bool) -> tuple[Any, ...]:
    """Return the table with a last column for the intercept, in a shape that folds share."""
    m, n = X.shape
    if scipy.sparse.issparse(X):
        return scipy.sparse.hstack([X, np.full((m, 1), intercept, X.dtype)], "csr"), Y, w
    rows = (0, -m % max(1 << max(m.bit_length() - 4, 0), FEW))
    A = np.pad(X, (rows, (0, max(FEW - n, 0) + 1)))
    A[:, -1] = intercept
    return A, np.pad(Y, (rows, (0, 0))), np.pad(w, rows)
