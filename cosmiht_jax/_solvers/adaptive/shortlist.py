"""Shortlist: sparse Bayesian learning names about 2k units, and elimination leaves k of them.

Greedy searches take a column between two true ones, or two that cancel. Here all compete at once.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..._core.problem import column_mask
from ..._core.structure import NonNegative
from ..._linalg.columns import Columns, NormalEquations
from ..._linalg.table import Regression, Table, eliminate, least
from ..._linalg.threshold import count, positions
from ..._support.control import when
from ..._support.indexing import take
from ..bayes.probed import EITHER, WITH_CONTEXT, Probed
from ..bayes.variances import Variances, suits_variances
from ..stage import Stage
from ..units import Scaled
from .fits import Best, Candidate, strongest

_ROUNDS = 20
"""Of `Variances`. The shortlist hardly changes after these."""
_ALMOST = 3e-3
"""A misfit below this share of ‖y‖² suggests a sparse x that was nearly found."""
_MOST_COLUMNS = 256
"""Elimination factorises once for each column that it drops. A longer list is simply cut."""
_CHECKS, _CHECK_STEPS = 4, 100
"""Trial fits of a list that is simply cut, and their steps. More of either drop few columns."""


class Shortlist(Stage):
    pieces = Variances.pieces

    def __init__(self, scaled: Scaled, inner: Variances | Probed | None = None) -> None:
        self.scaled, self.problem = scaled, scaled.unit
        self.inner = inner or (
            Variances(scaled, _ROUNDS) if suits_variances(scaled) else Probed(scaled)
        )
        self.most_steps = self.inner.most_steps

    def is_wanted(self, best: Best, variant: Array, room: Array) -> Array:
        if self.scaled.matrix is None:
            return jnp.bool_(True)
        return best.twins | (~best.trusted & (best.misfit < _ALMOST))

    def prepared(self) -> "Shortlist":
        return Shortlist(self.scaled, self.inner.prepared())

    def start(self, best: Best, variant: Array) -> Any:
        return self.inner.start(best, jnp.where(best.trusted, WITH_CONTEXT, EITHER))

    def step(self, state: Any) -> Any:
        return self.inner.step(state)

    def candidate(self, state: Any) -> Candidate:
        problem, structure, (m, n) = self.problem, self.problem.structure, self.problem.A.shape
        z = self.inner.estimate(state)
        width = min(problem.width(2 * problem.k + 2), n)
        pictured = getattr(state, "context", False)
        if width > _MOST_COLUMNS:
            z = when(jnp.asarray(pictured), partial(self._without_strays, z), z)
            return Candidate.of(z, shortlisted=True, preferred=pictured)

        # Nearly as many columns as rows would fit any y, and leave nothing to choose by.
        k = jnp.asarray(problem.budget, jnp.int32)
        most = jnp.maximum(jnp.minimum(2 * k + 2, (m * structure.units(n) // n + k) // 2), k)
        listed = strongest(problem, self.scaled.A, z, most, 2 * problem.k + 2)
        indices, used = positions(listed, width)
        table = Table.of(
            self.scaled.A.A, self.scaled.A.scale, problem.y, jnp.where(used, indices, n)
        )

        def worst(fit: Regression) -> Array:
            def pooled(values: Array) -> Array:
                return structure.pool(table.scatter(values[None].astype(z.dtype), z).real)

            present = pooled(fit.used) > 0
            weakest = least(pooled(fit.losses), present) & (count(present) > k)
            weakest = take(structure.spread(weakest), indices)
            if not isinstance(structure, NonNegative):
                return weakest
            negative = least(fit.coefficients[0], fit.coefficients[0] < 0)
            return jnp.where(jnp.any(negative), negative, weakest)

        z = table.scatter(eliminate(table, used, worst).coefficients, z)
        return Candidate.of(z, shortlisted=True, preferred=pictured)

    def _without_strays(self, z: Array) -> Array:
        """The k largest entries of a posterior mean, less those that a fit fills with noise."""
        problem = self.problem

        def check(_: Array, z: Array) -> Array:
            columns = Columns.of(problem.A, column_mask(z), problem.width())
            equations = NormalEquations.of(columns, z.dtype)
            found = equations.fit(problem.y, columns.gather(z), limit=jnp.int32(_CHECK_STEPS))
            return jnp.where(jnp.abs(columns.scatter(found.coefficients) - z) > jnp.abs(z), 0, z)

        kept = strongest(problem, self.scaled.A, z, problem.budget, problem.k)
        return lax.fori_loop(0, _CHECKS, check, jnp.where(kept, z, 0))
