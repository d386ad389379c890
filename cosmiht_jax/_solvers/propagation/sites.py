"""The round of expectation propagation (Minka) that the error bars and the solver share.

A Gaussian, its site, stands in for each entry's prior and each measurement's likelihood. Without
its own site, the rest say that an entry is some value plus noise: its cavity. The true
prior turns that into a mean and a variance, and the site moves so as to give the same two.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.problem import Problem
from ..._linalg.matrix_info import is_worth_storing
from ..._linalg.ridge import ridge_solve
from ..._linalg.scaling import is_small
from ..._support.numerics import abs2, at_full_precision, divide, energy, matmul, norm, sqrt
from ...operators._base import Operator
from ..cascade.mixture import UNSEEN
from ..cascade.sbl import MOST_WORK

_PROBES = 16
FLAT = 100
"""A site this many times as wide as its cavity is flat. A wider one would cancel in rounding."""


class Sites(NamedTuple):
    means: Array
    variances: Array


class Gaussian(NamedTuple):
    """The posterior of x under Gaussian sites."""

    shift: Callable[[Array], Array]
    """How far the mean moves for each row of a residual."""
    determined: Array
    """The share of each site's variance that y removes."""
    left: Array
    """The rest of it."""
    leverage: Array
    """Of each measurement."""

    @staticmethod
    def exact(A: Array, variances: Array, precisions: Array) -> "Gaussian":
        """By QR on the shorter side, since a Gram matrix would square the condition number."""
        (m, n), stds, roots = A.shape, sqrt(variances), sqrt(precisions)
        white = A * stds * roots[..., None]
        stacked = jnp.concatenate([white if m > n else white.conj().T, jnp.eye(min(m, n))])
        Q = at_full_precision(jnp.linalg.qr)(stacked.astype(A.dtype))[0]
        columns, rows = (Q[m:], Q[:m]) if m > n else (Q[:n], Q[n:])
        of_column, of_row = jnp.sum(abs2(columns), axis=1), jnp.sum(abs2(rows), axis=1)
        shares = (
            (1 - of_column, of_column, of_row) if m > n else (of_column, 1 - of_column, 1 - of_row)
        )

        def shift(r: Array) -> Array:
            return stds * matmul(matmul(r * roots, rows.conj()), columns.T)

        return Gaussian(shift, shares[0], jnp.maximum(shares[1], 1e-6), shares[2])

    @staticmethod
    def probed(
        A: Operator, key: Array, dtype: Any, variances: Array, precision: Array
    ) -> "Gaussian":
        """From the errors of the same solve on data that are drawn from the model."""
        (m, n), solve = A.shape, _solver(A, variances, precision)
        draws = jax.random.rademacher(key, (_PROBES, n + m), precision.dtype)
        drawn = (draws[:, :n] * sqrt(variances)).astype(dtype)
        means = solve(jax.vmap(A.matvec)(drawn) + draws[:, n:] * lax.rsqrt(precision))
        found, missed = (
            jnp.mean(abs2(each), axis=0) + 1e-12 * variances for each in (means, means - drawn)
        )
        # The probes' own scatter is shrunk away. Where columns are alike in kind, all of it goes.
        logs, seen = jnp.log(found / missed / variances), found > 1e-9 * variances
        centre = divide(jnp.sum(logs * seen), jnp.sum(seen, dtype=logs.dtype))
        scatter = divide(energy((logs - centre) * seen), jnp.sum(seen, dtype=logs.dtype))
        logs += (centre - logs) * seen * jnp.minimum(divide(2.5 / _PROBES, scatter, 1), 1)
        odds = jnp.exp(logs + 1 / _PROBES) * variances
        return Gaussian(solve, odds / (1 + odds), 1 / (1 + odds), jnp.sum(odds / (1 + odds)) / m)

    @staticmethod
    def shared(
        A: Operator, key: Array, alike: Array, rows: Array, variances: Array, precision: Array
    ) -> "Gaussian":
        """For sites that share one variance, as in VAMP, so that one probe gives the trace."""
        solve = _solver(A, variances, precision)
        probe = jax.random.rademacher(key, A.shape[1:], precision.dtype) * alike
        seen = solve(A.matvec(probe)[None])[0]
        determined = jnp.clip(divide(jnp.sum(probe * seen), energy(probe)), 1e-6, 1 - 1e-6)
        leverage = (determined * energy(probe) + 1) / (rows + 1)
        return Gaussian(solve, determined, 1 - determined, leverage)

    def cavity(self, sites: Sites, shift: Array, seen: Array) -> Sites:
        """Return what y and the other sites say of each entry, for columns that are `seen`."""
        determined = jnp.maximum(self.determined, 1e-12)
        variances = jnp.minimum(sites.variances * self.left / determined, UNSEEN)
        return Sites(sites.means + shift / determined, jnp.where(seen, variances, UNSEEN))

    def moved(
        self, old: Array, cavity: Sites, new: Array, ratio: Array, shape: tuple[int, int]
    ) -> Sites:
        """Return the sites that give the `new` mean, and `ratio` of the cavity's variance.

        The two moments move halfway from the `old`, which damps sure and doubtful entries alike.
        """
        ratio = jnp.clip(ratio, 1e-4 * min(1, shape[0] / shape[1]), 1 - 1 / FLAT)
        ratio = (ratio + jnp.minimum(self.determined, 1 - 1 / FLAT)) / 2
        means = ((new + old) / 2 - ratio * cavity.means) / (1 - ratio)
        return Sites(means, cavity.variances * ratio / (1 - ratio))

    def std_along(self, directions: Array, A: Operator, variances: Array) -> Array:
        """Return the standard deviation of dᴴx for each row d."""
        length = norm(directions, axis=1)
        d = divide(directions, length[:, None])
        pushed = d * variances - self.shift(jax.vmap(A.matvec)(d * variances))
        return sqrt(jnp.sum(d.conj() * pushed, axis=1).real) * length


def stores(problem: Problem) -> bool:
    """Whether a round is exact. Otherwise it takes conjugate gradients and probes."""
    m, n = problem.A.shape
    return (is_small(problem.A) or is_worth_storing(problem.A)) and min(m, n) ** 2 * n <= MOST_WORK


def _solver(A: Operator, variances: Array, precision: Array) -> Callable[[Array], Array]:
    ridge = 1 / (precision * variances)

    def solve(r: Array) -> Array:
        return ridge_solve(A, ridge, lax.rsqrt(1 + ridge), A.rmatvec(r).astype(r.dtype), 25, 1e-3)

    return jax.vmap(solve)
