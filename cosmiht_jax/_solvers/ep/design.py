"""A problem with a likelihood, on standardised columns and in the likelihood's own units."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.problem import Problem
from ..._linalg.projection import centre, project_out
from ..._linalg.regression import stored_if_it_fits
from ..._linalg.scaling import column_norms
from ..._support.checks import as_key
from ..._support.indexing import scatter, take_or_zero
from ..._support.numerics import divide, energy, matmul, norm, sqrt
from ...operators._base import Operator
from ...operators._reduced import Reduced, View


class _Standardised(Operator):
    """Columns of mean square 1 with the kept ones projected out, and in their places a basis."""

    _leaves = ("reduced", "row_scale", "scale", "indices", "basis")

    def __init__(self, reduced: Operator, *arrays: Array) -> None:
        self.reduced, self.shape = reduced, reduced.shape
        self.row_scale, self.scale, self.indices, self.basis = arrays

    def matvec(self, x: Array) -> Array:
        kept = matmul(take_or_zero(x, self.indices), self.basis)
        return self.row_scale * self.reduced.matvec(self.scale * x) + kept

    def rmatvec(self, r: Array) -> Array:
        kept = scatter(matmul(self.basis, r), self.indices, self.shape[1])
        return self.scale * self.reduced.rmatvec(self.row_scale * r) + kept

    def to_matrix(self, dtype: Any) -> Array:
        matrix = self.reduced.to_matrix(dtype) * self.row_scale[:, None] * self.scale
        return matrix.at[:, self.indices].set(self.basis.T, mode="drop")


class Design:
    """z = offset + unit·Ax. The offset is the kept columns' fit of a first guess at z."""

    def __init__(self, problem: Problem) -> None:
        assert problem.likelihood is not None and problem.weights is not None
        likelihood, (m, n), dtype = problem.likelihood, problem.A.shape, problem.y.dtype
        self.used = problem.weights > 0
        self.rows = jnp.maximum(jnp.sum(self.used, dtype=dtype), 1)
        self.mean_weight = jnp.sum(problem.weights) / self.rows
        self.relative_weights = divide(problem.weights, self.mean_weight)

        self.guess = likelihood.first_guess(problem.y)
        root, indices = sqrt(self.relative_weights / self.rows), jnp.zeros(0, jnp.int32)
        row_scale, view, basis = divide(1, root), View(root), jnp.zeros((0, m), dtype)
        self.kept, self.is_kept = None, jnp.zeros(n, bool)
        centred = problem.A
        if problem.kept is not None:
            centred = centre(problem.A, root, problem.kept, dtype)
            view, self.kept, _ = project_out(
                problem.A, centred, root, problem.kept, self.guess * root, problem.key
            )
            basis = (self.kept.basis - view.project(self.kept.basis)) * row_scale
            indices, self.is_kept = problem.kept, self.kept.mask
        reduced = Reduced(centred, view, False).for_all()
        self.scale = jnp.where(
            self.is_kept, 0, divide(1, column_norms(reduced, dtype, problem.key))
        )
        standardised = _Standardised(reduced, row_scale, self.scale, indices, basis)
        self.A, self.basis, self.indices = stored_if_it_fits(standardised, dtype), basis, indices

        left = view.project(self.guess * root)
        self.offset = (self.guess * root - left) * row_scale
        typical = jnp.maximum(norm(left), 1e-6 * norm(self.guess * root))
        self.typical = jnp.where(typical > 0, typical, 1)
        """The root mean square of the guess about the offset."""
        self.unit = self.typical / 3 if likelihood.unit is None else problem.real(likelihood.unit)

    def is_incoherent(self, key: Array | None) -> Array:
        """Whether AAᴴ has under twice the second moment that random columns would give it."""
        probes = jax.random.normal(as_key(key), (4, len(self.used)), self.scale.dtype)
        pulled = jax.vmap(self.A.rmatvec)(probes)
        first, second = (energy(v) / 4 for v in (pulled, jax.vmap(self.A.matvec)(pulled)))
        return second < 2 * first**2 * (1 / self.rows + divide(1, jnp.sum(self.scale > 0), 1))

    def predictor(self, x: Array) -> Array:
        return self.offset + self.unit * self.A.matvec(x)

    def restore(self, x: Array) -> Array:
        """Return x in the caller's units."""
        if self.kept is None:
            return x * self.scale * self.unit
        own = matmul(self.kept.refinement, take_or_zero(x, self.indices)) * self.unit
        kept = self.kept._replace(coefficients_of_y=self.kept.coefficients_of_y + own)
        return kept.substitute(x * self.scale * self.unit)
