"""A table with labels as a sparse problem, in a shape that many tables share."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._support.modes import enable_x64
from ..likelihoods import Logistic
from .solve import solve

_FEW = 32
"""Smaller tables are padded to this, and share one compiled program."""


class Classes(NamedTuple):
    """Each field has a row for each class."""

    coef: np.ndarray
    intercept: np.ndarray
    std: np.ndarray
    probability: np.ndarray
    iterations: np.ndarray
    status: np.ndarray


def fit_classes(
    X: np.ndarray, labels: np.ndarray, w: np.ndarray, k: int | None, intercept: bool, limit: int
) -> Classes:
    """Fit each row of `labels`. Rows of weight 0 pad the table, so that folds share a program."""
    m, n = X.shape
    step = max(1 << max(m.bit_length() - 3, 0), _FEW)
    rows, width = (0, -m % step), max(n, _FEW)
    A = np.pad(X, (rows, (0, width - n + 1)))
    A[:, -1] = intercept
    options: Any = {"weights": np.pad(w, rows), "keep": [-1], "max_iterations": limit}
    options |= {"likelihood": Logistic(), "posterior": True}
    with enable_x64(X.dtype == np.float64):
        results = jax.device_get([solve(A, np.pad(y, rows), k, **options) for y in labels])
    found = jax.tree.map(lambda *leaves: np.stack(leaves), *results)
    std, probability = found.posterior.std[:, :n], found.posterior.probability[:, :n]
    return Classes(found.x[:, :n], found.x[:, -1], std, probability, found.iterations, found.status)
