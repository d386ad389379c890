"""One signal's problem in units that do not depend on the caller's."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from ..._core.problem import Problem
from ..._linalg.conditioning import Conditioning, Examination, single
from ..._linalg.threshold import count
from ..._support.control import when
from ..._support.indexing import put
from ..._support.numerics import divide, norm
from ..._support.pytrees import pytree, static
from ...operators._stored import Dense


@pytree
class Scaled:
    """y at unit length. Unless it says otherwise, a stage's x is for unit columns."""

    A: Conditioning
    size: Array
    caller: Problem
    fitting: Problem
    """With the caller's columns."""
    unit: Problem
    """With unit columns."""
    thorough: bool = static()
    """False for a cascade's first attempt, whose judge leaves the hard cases to later ones."""

    @staticmethod
    def of(problem: Problem, thorough: bool) -> "Scaled":
        A, size, caller = problem.shared, norm(problem.y), replace(problem, shared=None)
        noise = None if caller.noise is None else divide(caller.noise, size, 1)
        fitting = replace(caller, A=A.A, y=divide(caller.y, size), noise=noise)
        return Scaled(A, size, caller, fitting, replace(fitting, A=A.unit()), thorough)

    @property
    def rounded(self) -> Problem:
        """With unit columns, in single precision where A is stored so."""
        if self.A.rounded is None:
            return self.unit
        y = self.unit.y
        y, rows = y.astype(single(y.dtype)), self.unit.measured
        rows = None if rows is None else rows.astype(jnp.float32)
        return replace(self.unit, A=Dense(self.A.rounded), y=y, measured=rows)

    @property
    def known_noise(self) -> Array | None:
        """Its variance."""
        noise = self.unit.noise
        return None if noise is None else jnp.clip(noise**2, self.unit.least_noise, 1e6)

    @property
    def matrix(self) -> Array | None:
        return self.A.A.matrix if isinstance(self.A.A, Dense) else None

    @property
    def seen(self) -> Examination:
        assert self.A.seen is not None
        return self.A.seen

    def outward(self, x: Array) -> Array:
        return x * self.A.scale * self.size

    def inward(self, x: Array) -> Array:
        return divide(divide(x, self.size), self.A.scale)

    def strongest(self, z: Array, k: Array | int | None = None, most: int = 0) -> Array:
        """z on its k largest units, as `threshold` gives it, in a third of the code to compile."""
        structure, k = self.unit.structure, self.unit.budget if k is None else k
        z = structure.project(lax.stop_gradient(z)).astype(self.unit.y.dtype)
        if self.A.gram is not None:  # so large a batch gains more from speed
            return jnp.where(structure.select(z, k), z, 0)
        scores = structure.scores(z).astype(jnp.float32)  # which suffices for a unit y

        def ranked() -> Array:
            values, units = lax.top_k(scores, min(most or self.unit.k, len(scores)))
            kept = (values > 0) & (jnp.arange(len(units)) < k)
            return put(jnp.zeros(len(scores), bool), units, kept)

        return jnp.where(structure.spread(when(count(scores > 0) > k, ranked, scores > 0)), z, 0)
