"""The choice of a level on an image solver's path. It does not depend on the order of the rows.

Beside the image, a solver carries the change that a random probe in y would make, which gives the
degrees of freedom (Ramani, Blu and Unser). Cross-validation picks the level from those. It assumes
an exact model, so where A amplifies errors, the corner of the L-curve can replace its choice.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.problem import Problem
from ..._support.numerics import abs2, divide, energy, sums
from ..._support.pytrees import select
from .units import Units

_EXPONENT = 3.5
"""The price of variation on the L-curve, and of a degree of freedom among outliers. With less, a
wrong model rings, and with more its image is too smooth."""
_HEAVY_TAILED = 0.09
"""The logarithm of ‖r‖₂/‖r‖₁ over that of white noise. Chance and detail reach a little less."""


def product(misfit: Array, variation: Array) -> Array:
    """A logarithm, whose least is the corner of the L-curve (Regińska)."""
    return lax.stop_gradient(jnp.log(misfit) + _EXPONENT * jnp.log(variation))


class Point(NamedTuple):
    """A point of the path."""

    x: Array
    level: Array
    variance: Array
    """Of the noise, as that point leaves it."""
    misfit: Array
    score: Array
    variation: Array


class Choice(NamedTuple):
    """The point of the least score so far, and the corner."""

    least: Point
    corner: Point
    past: Array
    """Whether the path can end."""
    turned: Array
    """Whether the least score lies well behind."""
    spare: Array
    """The share of y's degrees of freedom that the last image left."""
    outliers: Array
    """From 0 to 1, how clearly the residual has had heavy tails."""
    price: Array

    @staticmethod
    def first(problem: Problem, x: Array) -> "Choice":
        point = Point(x, *map(problem.real, (0, 1e6, 0, jnp.inf, 1)))
        return Choice(
            point, point, jnp.bool_(False), jnp.bool_(False), *map(problem.real, (1, 0, 1))
        )

    def has_ringing(self, units: Units) -> Array:
        """Past the corner, white noise lets the score fall only a little more, and then rise."""
        # Outliers may have ended the path already, or have shown that it is still forming edges.
        is_priced = (self.outliers > 0) & (self.past | (self.spare < 0.5))
        falls = ~self.turned & (self.least.score < 0.6 * self.corner.score)
        return units.amplifies_errors & ~is_priced & falls

    def best(self, units: Units) -> Point:
        return select(self.has_ringing(units), self.corner, self.least)

    def is_doubted(self, units: Units) -> Array:
        """Whether the model seems wrong."""
        return self.has_ringing(units) | (self.outliers > 0)

    def after(
        self,
        problem: Problem,
        units: Units,
        rows: Array,
        level: Array,
        differences: Array,
        formed: float,
    ) -> "Choice":
        """Return the choice with one more point, whose image has those differences.

        Below the level `formed`, against `Units.robust_std`, the solver's edges have their height.
        Above it their bias would pass for outliers, or for a corner.
        """
        residuals = units.y - jax.vmap(lambda x: units.forward(problem, x))(rows)
        misfit, known = energy(residuals[0]) / problem.rows, units.variance(problem)
        dof = jnp.sum(units.y[1].conj() * (units.y[1] - residuals[1])).real / problem.rows
        spare = jnp.maximum(1 - lax.stop_gradient(dof), 0.01)  # less is within the probe's error
        # Generalised cross-validation, or with a known noise, Stein's estimate of the risk.
        score = misfit / spare**2 if known is None else misfit + 2 * known * (1 - spare)

        # Detail finer than a pixel leaves outliers, and the score would gain by fitting each.
        height = lax.stop_gradient(level / units.robust_std) / formed
        tails = _tails(lax.stop_gradient(residuals) * units.measured, units.measured)
        outliers = jnp.clip(30 * (tails - _HEAVY_TAILED), 0, 1) * (height < 1)
        outliers = jnp.maximum(outliers * units.amplifies_errors, self.outliers)
        price = self.price * (self.spare / spare) ** (_EXPONENT * outliers)

        variance = (
            jnp.maximum(misfit / spare, 2 * units.correlated_noise) if known is None else known
        )
        variation = jnp.sum(jnp.abs(lax.stop_gradient(differences)))
        new = Point(rows[0], level, variance, misfit, lax.stop_gradient(score * price), variation)
        fits_noise = (misfit < units.correlated_noise) & (self.least.score < jnp.inf)
        stays = (new.score > self.least.score) | fits_noise  # NaN passes on
        least = select(stays, self.least, new)
        is_worse = product(*new[-2:]) > product(*self.corner[-2:])
        corner = select(is_worse & (height < 1.5), self.corner, new)
        turned = level < 0.7 * least.level
        past = turned & ((new.score > 1.3 * least.score) | (spare < 0.05))
        return Choice(least, corner, past | fits_noise, turned, spare, outliers, price)


def _tails(residuals: Array, measured: Array) -> Array:
    """Return the logarithm of ‖r‖₂/‖r‖₁, over that of the probe's residual."""
    *totals, rows = sums(*abs2(residuals), *jnp.abs(residuals), measured)
    squares, sizes = jnp.stack(totals).reshape(2, 2)
    flatness, of_probe = divide(sizes, jnp.sqrt(rows * squares), 1)
    return jnp.log(jnp.minimum(of_probe, 0.8) / flatness)  # signs are flatter than Gaussian noise
