"""A problem with a likelihood, in units that do not depend on the caller's."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._core.problem import Problem
from ..._linalg.projection import project_out
from ..._linalg.scaling import column_norms
from ..._support.indexing import scatter, take_or_zero
from ..._support.numerics import divide, matmul, norm, sqrt
from ...operators._base import Operator
from ...operators._reduced import Reduced, View
from ...operators._stored import Dense
from .sites import stores


class _Standardised(Operator):
    """Unit columns with the kept ones projected out, and the kept ones as they are."""

    _leaves, _internal = ("reduced", "scale", "indices"), True

    def __init__(self, reduced: Reduced, scale: Array, indices: Array | None) -> None:
        self.reduced, self.scale, self.indices, self.shape = reduced, scale, indices, reduced.shape

    def matvec(self, x: Array) -> Array:
        z = self.reduced.matvec(self.scale * x)
        if self.indices is None:
            return z
        return z + matmul(take_or_zero(x, self.indices), self.reduced.view.kept)

    def rmatvec(self, r: Array) -> Array:
        x = self.scale * self.reduced.rmatvec(r)
        if self.indices is None:
            return x
        return x + scatter(matmul(self.reduced.view.kept, r), self.indices, len(x))


class Model:
    """Rows are scaled by the roots of their weights, and a first guess at z has unit length."""

    def __init__(self, problem: Problem) -> None:
        assert problem.likelihood is not None and problem.weights is not None
        A, (m, n), dtype = problem.shared or problem.A, problem.A.shape, problem.y.dtype
        self.used = problem.weights > 0
        self.rows = jnp.sum(self.used, dtype=dtype)
        root = sqrt(divide(problem.weights * self.rows, jnp.sum(problem.weights)))
        guess = problem.likelihood.first_guess(problem.y) * root
        self.view, self.kept, self.is_kept = View(root), None, jnp.zeros(n, bool)
        if problem.kept is not None:
            self.view, self.kept, _ = project_out(A, root, problem.kept, guess, problem.key)
            self.is_kept = self.kept.mask

        reduced = Reduced(A, self.view, False)
        matrix = reduced.to_matrix(dtype) if stores(problem) else None
        norms = column_norms(reduced, dtype, problem.key) if matrix is None else norm(matrix, 0)
        self.scale = jnp.where(self.is_kept, 0, divide(1, norms))
        self.A: Operator = _Standardised(reduced, self.scale, problem.kept)
        if matrix is not None:
            columns: Any = self.view.kept
            basis = 0 if problem.kept is None else scatter(columns.T, problem.kept, n)
            self.A = Dense(matrix * self.scale + basis)

        size = jnp.maximum(norm(self.view.project(guess)), 1e-4 * norm(guess))
        self.size = jnp.where(size > 0, size, 1)
        self.guess = guess / self.size
        self.to_z = divide(self.size, root, self.size)
        """The caller's z over ours."""
        self.start = jnp.zeros(n, dtype)
        """The kept columns' fit of the guess."""
        if self.view.inverse is not None and problem.kept is not None:
            self.start = scatter(matmul(self.view.inverse, self.guess), problem.kept, n)
        self.typical = self.size / sqrt(jnp.maximum(self.rows, 1 / m))

    def restore(self, x: Array) -> Array:
        """Return x in the caller's units. This is linear."""
        if self.kept is None:
            return x * self.scale * self.size
        inside = matmul(take_or_zero(x, self.kept.indices), self.view.kept)
        kept = self.kept._replace(alone=matmul(self.kept.inverse, inside))
        return kept.substitute(x * self.scale) * self.size
