"""The choice of a level on an image solver's path: the least of one score.

Beside the image, a solver carries the change that a random probe in y would make, which gives the
degrees of freedom (Ramani, Blu and Unser). The probe also shows what white noise would leave. Where
the residual is unlike that, the model is wrong, and what a lower level adds has a price.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.problem import Problem
from ..._support.numerics import abs2, divide, energy, sums
from ..._support.pytrees import select
from .units import Units

_COLOURED, _HEAVY_TAILED = 1.3, 0.09
"""The logarithms by which a residual must differ from the probe's. With less, the detail that a
photograph leaves there has a price too. With more, a wrong model rings."""
_PRICE = 3.3
"""On the logarithms of the total variation and of the residual's degrees of freedom."""
_FORMED = 0.115
"""The level, against `Units.robust_std`, from which edges have formed. Above it they are outliers."""


class Point(NamedTuple):
    """A point of the path."""

    x: Array
    level: Array
    variance: Array
    """Of the noise, as that point leaves it."""
    score: Array
    misfit: Array


class Choice(NamedTuple):
    """The best point so far."""

    best: Point
    past: Array
    """Whether the score has since risen clearly, or y is so nearly fitted that it is unsure."""
    complexity: Array
    """The last image's log total variation, and minus the log of its residual's share of y."""
    outliers: Array
    """From 0 to 1, how clearly the residual has had heavy tails."""
    log_price: Array

    @staticmethod
    def first(problem: Problem, x: Array) -> "Choice":
        point, zero = Point(x, *map(problem.real, (0, 1e6, jnp.inf, 0))), problem.real(0)
        return Choice(point, jnp.bool_(False), jnp.stack([zero, zero]), zero, zero)

    def after(
        self, problem: Problem, units: Units, rows: Array, level: Array, differences: Array
    ) -> "Choice":
        """Return the choice with one more point, whose image has those differences."""
        residuals = units.y - jax.vmap(lambda x: units.forward(problem, x))(rows)
        misfit, known = energy(residuals[0]) / problem.rows, units.variance(problem)
        dof = jnp.sum(units.y[1].conj() * (units.y[1] - residuals[1])).real / problem.rows
        spare = jnp.maximum(1 - lax.stop_gradient(dof), 0.01)  # less is within the probe's error
        # Generalised cross-validation, or with a known noise, Stein's estimate of the risk.
        score = misfit / spare**2 if known is None else misfit + 2 * known * (1 - spare)

        # A wrong blur colours the residual, and ringing would lower that, as on the L-curve
        # (Regińska). Detail finer than a pixel leaves outliers, which each cost a freedom to fit.
        colour, tails = _departures(*lax.stop_gradient((problem, units, rows[0], residuals)))
        height = lax.stop_gradient(level / units.robust_std)
        outliers = jnp.clip(30 * (tails - _HEAVY_TAILED), 0, 1) * (height < _FORMED)
        outliers = jnp.maximum(outliers, self.outliers)
        rates = jnp.stack([jnp.maximum(colour - _COLOURED, 0) * (height < 2.6 * _FORMED), outliers])
        variation = lax.stop_gradient(jnp.sum(jnp.abs(differences))) + 1e-30
        complexity = jnp.log(jnp.stack([variation, 1 / spare]))
        is_first = self.best.score == jnp.inf
        growth = jnp.where(is_first, 0, complexity - self.complexity)
        log_price = self.log_price + _PRICE * jnp.sum(rates * growth)
        score *= jnp.exp(log_price)

        variance = jnp.maximum(misfit / spare, 2 * units.grain) if known is None else known
        fits_grain = (misfit < units.grain) & ~is_first
        new = Point(rows[0], level, variance, score, misfit)
        best = select((score > self.best.score) | fits_grain, self.best, new)  # a NaN is passed on
        past = ((score > 1.3 * best.score) | (spare < 0.05)) & (level < 0.7 * best.level)
        return Choice(best, past | fits_grain, complexity, outliers, log_price)


def _departures(problem: Problem, units: Units, x: Array, residuals: Array) -> tuple[Array, Array]:
    """Return the logarithms of ‖Aᴴr‖²/‖r‖² and of ‖r‖₂/‖r‖₁, each over the probe's.

    Neither depends on the order of the rows.
    """
    r, probe = residuals * units.modelled
    slopes = jax.vmap(lambda r: units.adjoint(problem, r))(jnp.stack([r, probe]))
    # A pixel that is held at a bound keeps its slope under any model.
    slopes *= units.clip(problem, x + slopes[0]) != units.clip(problem, x)
    *totals, rows = sums(*abs2(slopes), abs2(r), abs2(probe), abs(r), abs(probe), units.modelled)
    pulls, squares, sizes = jnp.stack(totals).reshape(3, 2)
    gains, flatness = divide(pulls, squares), divide(sizes, jnp.sqrt(rows * squares))
    gaussian = jnp.minimum(flatness[1], 0.8)  # the probe's signs are flatter than any noise
    return jnp.log(divide(gains[0], gains[1], 1)), jnp.log(divide(gaussian, flatness[0], 1))
