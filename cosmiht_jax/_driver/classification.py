"""A table with labels as a sparse problem, in a shape that many tables share."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.special import logsumexp

from .._solvers.ep.copies import FEW_COPIES
from .._support.modes import enable_x64
from .._support.pytrees import pytree
from ..likelihoods import Logistic
from ..operators._stored import as_operator
from .solve import solve
from .tables import distinct, padded, row_groups

_PASSES = 3
"""Over several classes. After one, the first class has not seen the others."""


@pytree
class _AgainstTheRest(Logistic):
    """One class of a softmax, with the others held."""

    rest: Any
    was_merged: Any
    """Whether the weights come from rows that stand many times."""

    def __call__(self, y: Array, z: Array) -> Array:
        return super().__call__(y, z - self.rest)

    def residual(self, y: Array, z: Array, noise: Array | None) -> Array:
        return super().residual(y, z - self.rest, noise)

    def predict(self, z: Array) -> Array:
        return super().predict(z - self.rest)

    def first_guess(self, y: Array) -> Array:
        return super().first_guess(y) + self.rest

    def has_tallies(self, y: Array) -> Array:
        return self.was_merged


class Classes(NamedTuple):
    """Each field has a row for each class."""

    coef: np.ndarray
    intercept: np.ndarray
    std: np.ndarray
    probability: np.ndarray
    iterations: np.ndarray
    status: np.ndarray


def fit_classes(
    X: Any, y: np.ndarray, w: np.ndarray, k: int | None, intercept: bool, limit: int
) -> Classes:
    """y numbers the classes from 0. Of two, only the second gets a row."""
    groups, n, count = row_groups(X), X.shape[1], y.max() + 1
    # The classes take turns in an order that the data fix, so that their names change nothing.
    order = np.lexsort([np.bincount(y, w * groups), np.bincount(y, w)])[::-1]
    y = np.argsort(order)[y]
    rows, weights = distinct(groups, y, w)
    was_merged = np.bool_(np.count_nonzero(w) > FEW_COPIES * len(rows))
    labels = y[rows, None] == np.arange(count == 2, count)
    A, labels, weights = padded(X[rows], labels, weights, intercept)

    options: Any = {"weights": weights, "keep": [-1], "max_iterations": limit, "posterior": True}
    z, results = np.zeros((count, A.shape[0]), X.dtype), {}
    with enable_x64(X.dtype == np.float64):
        A = as_operator(A)  # which frees the copy that NumPy held
        for c in [0] if count == 2 else [*range(count)] * _PASSES:
            rest = _AgainstTheRest(logsumexp(np.delete(z, c, 0), axis=0), was_merged)
            results[c] = jax.device_get(solve(A, labels[:, c], k, likelihood=rest, **options))
            z[c] = A @ results[c].x
    places = [0] if count == 2 else np.argsort(order)
    found = jax.tree.map(lambda *leaves: np.stack(leaves)[places], *results.values())
    x = -found.x if count == 2 and order[0] == 1 else found.x
    std, probability = found.posterior.std[:, :n], found.posterior.probability[:, :n]
    return Classes(x[:, :n], x[:, -1], std, probability, found.iterations, found.status)
