"""One signal's problem with unit columns and a unit y, which no choice of units can change."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._core.problem import Problem
from .._core.structure import Groups
from .._linalg.least_squares import Columns
from .._linalg.prepared import Coherence, Prepared, examined, with_norms
from .._linalg.regression import GaussianModel
from .._linalg.threshold import positions
from .._support.numerics import divide, epsilon, norm, single_precision
from .._support.pytrees import pytree
from ..operators._stored import Dense


@pytree
class NormalisedProblem(Problem):
    given: Any = None
    """The caller's problem, whose A is `Prepared`."""
    y_norm: Any = None
    model: Any = None
    """The `GaussianModel`, once A has been examined."""

    @staticmethod
    def of_problem(problem: Problem) -> "NormalisedProblem":
        A, size = with_norms(problem.A, problem.y.dtype, problem.key), norm(problem.y)
        noise = None if problem.noise is None else divide(problem.noise, size, 1)
        fields = vars(problem) | {"A": A.unit, "y": divide(problem.y, size), "noise": noise}
        return NormalisedProblem(**fields, given=replace(problem, A=A), y_norm=size)

    def with_matrix(self, A: Prepared) -> "NormalisedProblem":
        """Return the problem with more work done on A."""
        return replace(self, A=A.unit, given=replace(self.given, A=A), model=None)

    def with_model(self) -> "NormalisedProblem":
        if self.model is not None:
            return self
        A = examined(self.prepared, self.y.dtype, self.key)
        return replace(self.with_matrix(A), model=GaussianModel.of(A, self.y, self.rows, self.key))

    @property
    def original(self) -> Problem:
        return self.given

    @property
    def prepared(self) -> Prepared:
        return self.given.A

    @property
    def scale(self) -> Array:
        """The reciprocal norms of the caller's columns."""
        return self.prepared.work.scale

    @property
    def coherence(self) -> Coherence:
        assert self.prepared.work.examination is not None
        return self.prepared.work.examination.coherence

    @property
    def in_single_precision(self) -> "NormalisedProblem":
        """The same problem in float32, if A was prepared so."""
        if (single := self.prepared.work.single) is None:
            return self
        rows = None if self.measured is None else self.measured.astype(jnp.float32)
        y = self.y.astype(single_precision(self.y.dtype))
        return replace(self, A=Dense(single), y=y, measured=rows)

    @property
    def least_noise(self) -> Any:
        """The variance of the rounding in an entry of y."""
        return (4 * epsilon(self.y.dtype)) ** 2 / self.count

    @property
    def noise_variance(self) -> Array | None:
        """That of a measurement, if the caller knows it."""
        return None if self.noise is None else jnp.clip(self.noise**2, self.least_noise, 1e6)

    def normalise(self, x: Array) -> Array:
        return divide(divide(x, self.y_norm), self.scale)

    def unnormalise(self, x: Array) -> Array:
        return x * self.scale * self.y_norm

    def strongest(self, z: Array, count: Array | int, most: int) -> Columns:
        """The caller's columns in the `count` units where z is largest, for a bound of `most`."""
        scores = self.structure.scores(lax.stop_gradient(z))
        if isinstance(self.structure, Groups):
            return Columns.of(self.prepared, self.structure.select(z, count), self.width(most))
        indices, used = positions(scores, most)  # single precision suffices for a unit y
        return Columns.at(self.prepared, indices, used & (jnp.arange(len(used)) < count))
