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

_EXPONENT = 3.3
"""The price of variation on the L-curve, and of a degree of freedom among outliers. With less, a
wrong model rings, and with more its image is too smooth."""
_HEAVY_TAILED = 0.09
"""The logarithm of ‖r‖₂/‖r‖₁ over that of white noise. Chance and detail reach a little less."""
_FORMED = 0.11
"""The level, against `Units.robust_std`, below which edges have formed, and leave no outliers."""


class Point(NamedTuple):
    """A point of the path."""

    x: Array
    level: Array
    variance: Array
    """Of the noise, as that point leaves it."""
    misfit: Array
    score: Array
    variation: Array

    @property
    def product(self) -> Array:
        """Its least is the corner of the L-curve (Regińska)."""
        return jnp.log(self.score) + _EXPONENT * jnp.log(self.variation)


class Choice(NamedTuple):
    """The best point so far, and the corner."""

    best: Point
    corner: Point
    past: Array
    """Whether the path can end."""
    rings: Array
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

    def rejects(self, misfit: Array, differences: Array) -> tuple[Array, Array]:
        """Return whether an image that is refined from the best fits noise, and whether it rings."""
        best, variation = self.best, jnp.sum(jnp.abs(differences))
        is_dearer = misfit * (variation / best.variation) ** _EXPONENT > best.misfit
        is_doubted = self.rings | (self.outliers > 0)
        fits_noise = self.past & ~is_doubted & (misfit < 0.7 * best.misfit)
        return fits_noise, is_doubted & is_dearer & (misfit < best.misfit)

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

        # Detail finer than a pixel leaves outliers, and the score would gain by fitting each.
        height = lax.stop_gradient(level / units.robust_std)
        tails = _tails(lax.stop_gradient(residuals) * units.measured, units.measured)
        outliers = jnp.clip(30 * (tails - _HEAVY_TAILED), 0, 1) * (height < _FORMED)
        outliers = jnp.maximum(outliers * units.amplifies_errors, self.outliers)
        price = self.price * (self.spare / spare) ** (_EXPONENT * outliers)

        variance = jnp.maximum(misfit / spare, 2 * units.grain) if known is None else known
        variation = jnp.sum(jnp.abs(lax.stop_gradient(differences)))
        new = Point(rows[0], level, variance, misfit, lax.stop_gradient(score * price), variation)
        fits_grain = (misfit < units.grain) & (self.best.score < jnp.inf)
        best = select((new.score > self.best.score) | fits_grain, self.best, new)  # NaN passes on
        is_worse = (new.product > self.corner.product) & (height < 1.5 * _FORMED)
        corner = select(is_worse, self.corner, new)
        # Past the corner, white noise lets the score fall only a little more. Ringing halves it.
        rings = units.amplifies_errors & (best.score < corner.score / 2)
        past = ((new.score > 1.3 * best.score) | (spare < 0.05)) & (level < 0.7 * best.level)
        best = select(rings, corner, best)
        return Choice(best, corner, past | fits_grain | rings, rings, spare, outliers, price)


def _tails(residuals: Array, measured: Array) -> Array:
    """Return the logarithm of ‖r‖₂/‖r‖₁, over that of the probe's residual."""
    *totals, rows = sums(*abs2(residuals), *jnp.abs(residuals), measured)
    squares, sizes = jnp.stack(totals).reshape(2, 2)
    flatness, of_probe = divide(sizes, jnp.sqrt(rows * squares), 1)
    return jnp.log(jnp.minimum(of_probe, 0.8) / flatness)  # signs are flatter than Gaussian noise
