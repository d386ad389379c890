"""One signal's problem in units that do not depend on the caller's."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..._core.problem import Problem
from ..._linalg.matrix_info import single_precision
from ..._linalg.threshold import count
from ..._support.control import when_cheap
from ..._support.indexing import put
from ..._support.numerics import divide, norm
from ..._support.pytrees import pytree
from ...operators._algebra import Product
from ...operators._base import Operator
from ...operators._diagonal import Scaling
from ...operators._stored import Dense


@pytree
class NormalisedProblem(Problem):
    """A problem whose columns and y have unit length. The stages of a cascade solve this one."""

    original: Any = None
    """The caller's problem."""
    matrix_info: Any = None
    y_norm: Any = None

    @staticmethod
    def from_problem(problem: Problem) -> "NormalisedProblem":
        """`problem.shared` is the `MatrixInfo`."""
        info, size, original = problem.shared, norm(problem.y), replace(problem, shared=None)
        noise = None if problem.noise is None else divide(problem.noise, size, 1)
        # Scaling the vectors saves a copy of the matrix.
        A = Product(info.operator(problem.A), Scaling(info.scale))
        fields = vars(original) | {"A": A, "y": divide(problem.y, size), "noise": noise}
        return NormalisedProblem(**fields, original=original, matrix_info=info, y_norm=size)

    @property
    def scale(self) -> Array:
        """The reciprocal norms of the caller's columns."""
        return self.matrix_info.scale

    @property
    def operator(self) -> Operator:
        """A with the caller's columns."""
        return self.matrix_info.operator(self.original.A)

    @property
    def matrix(self) -> Array | None:
        """The entries of `operator`, if they are stored."""
        return A.matrix if isinstance(A := self.operator, Dense) else None

    @property
    def unscaled(self) -> "NormalisedProblem":
        """The unit y with the caller's columns, which a fit can copy as they are."""
        return replace(self, A=self.operator)

    @property
    def in_single_precision(self) -> "NormalisedProblem":
        """The same problem in float32, if A is stored so."""
        if self.matrix_info.single is None:
            return self
        y = self.y.astype(single_precision(self.y.dtype))
        rows = None if self.measured is None else self.measured.astype(jnp.float32)
        return replace(self, A=Dense(self.matrix_info.single), y=y, measured=rows)

    @property
    def noise_variance(self) -> Array | None:
        """That of a measurement, if the caller knows it."""
        return None if self.noise is None else jnp.clip(self.noise**2, self.least_noise, 1e6)

    def normalise(self, x: Array) -> Array:
        return divide(divide(x, self.y_norm), self.scale)

    def unnormalise(self, x: Array) -> Array:
        return x * self.scale * self.y_norm

    def strongest(self, z: Array, k: Array | int | None = None, most: int = 0) -> Array:
        """z on its k largest units, as `threshold` gives it, in a third of the code to compile."""
        structure, k = self.structure, self.budget if k is None else k
        z = structure.project(lax.stop_gradient(z)).astype(self.y.dtype)
        scores = structure.scores(z).astype(jnp.float32)  # which suffices for a unit y

        def ranked() -> Array:
            values, units = lax.top_k(scores, min(most or self.k, len(scores)))
            kept = (values > 0) & (jnp.arange(len(units)) < k)
            return put(jnp.zeros(len(scores), bool), units, kept)

        kept = when_cheap(count(scores > 0) > k, ranked, scores > 0)
        return jnp.where(structure.spread(kept), z, 0)
