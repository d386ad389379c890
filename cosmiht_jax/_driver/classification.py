"""A table with labels as a sparse problem, in a shape that many tables share."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.special import logsumexp

from .._support.modes import enable_x64
from .._support.pytrees import pytree
from ..likelihoods import Logistic
from .solve import solve

_FEW = 32
"""Smaller tables are padded to this, and share one compiled program."""
_PASSES = 3
"""Over several classes. After one, the first class has not seen the others."""


@pytree
class _AgainstTheRest(Logistic):
    """One class of a softmax, with the others held."""

    rest: Any

    def __call__(self, y: Array, z: Array) -> Array:
        return super().__call__(y, z - self.rest)

    def first_guess(self, y: Array) -> Array:
        return Logistic().first_guess(y)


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
    z, results = np.zeros((max(len(labels), 2), len(A)), X.dtype), {}
    with enable_x64(X.dtype == np.float64):
        for c in [*range(len(labels))] * (_PASSES if len(labels) > 1 else 1):
            rest = _AgainstTheRest(logsumexp(np.delete(z, c, 0), axis=0))
            fit = solve(A, np.pad(labels[c], rows), k, likelihood=rest, posterior=True, **options)
            z[c], results[c] = A @ np.asarray(fit.x), jax.device_get(fit)
    found = jax.tree.map(lambda *leaves: np.stack(leaves), *results.values())
    std, probability = found.posterior.std[:, :n], found.posterior.probability[:, :n]
    return Classes(found.x[:, :n], found.x[:, -1], std, probability, found.iterations, found.status)
