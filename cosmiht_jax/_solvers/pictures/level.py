"""The choice of a level on a picture solver's path.

Beside the picture, a solver carries the change that a random probe in y would make, which gives the
degrees of freedom (Ramani, Blu and Unser). Total variation has a third row too: the picture for
which some samples are held out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.problem import Problem
from ..._support.numerics import abs2, divide, energy, sqrt
from ..._support.pytrees import select
from .units import Units

_WORSE = 0.035
"""The rise in the log of the held-out errors that overrules the other score. With less, chance
does so where the model is right."""
_WHITE = 0.1
"""The correlation that detail leaves in a noisy residual. A flat score would tip at its price."""
_EVEN, _CORRELATED = 0.5, 0.2
"""The detail of photographs is less even than the first, and white noise below the second."""


class Point(NamedTuple):
    """A point of the path."""

    x: Array
    level: Array
    variance: Array
    """Of the noise, as that point leaves it."""
    score: Array
    held_out: Array
    misfit: Array
    price: Array


class Choice(NamedTuple):
    """The best points so far: by the score, and by the samples that are held out."""

    by_score: Point
    by_samples: Point
    past: Array
    """Whether either has since risen clearly, or y is so nearly fitted that the score is unsure."""
    variation: Array
    """The last picture's total variation."""
    price: Array
    """The factor on the score for the variation that was added while the residual was not white."""

    @staticmethod
    def first(problem: Problem, x: Array) -> "Choice":
        point = Point(x, *(problem.real(value) for value in (0, 1e6, jnp.inf, jnp.inf, 0, 1)))
        return Choice(point, point, jnp.bool_(False), problem.real(0), problem.real(1))

    @property
    def best(self) -> Point:
        return select(_overrules(self.by_samples, self.by_score), self.by_samples, self.by_score)

    def is_overfitted(self, misfit: Array) -> Array:
        """Return whether a picture refined from the best, with this misfit, fits a wrong model."""
        best = self.best
        return (self.past & (misfit < 0.7 * best.misfit)) | (self.price > 2 * best.price)

    def after(
        self, problem: Problem, units: Units, rows: Array, level: Array, differences: Array
    ) -> "Choice":
        """Return the choice with one more point, whose picture has those differences."""
        fit, change, *blind = jax.vmap(lambda x: units.forward(problem, x))(rows)
        misfit, known = energy(units.y[0] - fit) / problem.rows, units.variance(problem)
        freedom = lax.stop_gradient(jnp.sum(units.y[1].conj() * change).real / problem.rows)
        spare = jnp.maximum(1 - freedom, 0.01)  # less is within the probe's own error
        # Generalised cross-validation, or with a known noise, Stein's estimate of the risk.
        score = misfit / spare**2 if known is None else misfit + 2 * known * (1 - spare)

        # Both assume white noise and a true model. A wrong model leaves a correlated residual, and
        # ringing lowers it a little. So variation has a price there, as on the L-curve (Regińska).
        # At the top of the path a picture is nearly flat, and neither it nor its errors say much.
        formed, variation = level < 0.3 * units.bulk, jnp.sum(jnp.abs(differences))
        excess = _correlation(units.y[0] - fit) - _correlation(units.y[1] - change)
        power = 8 * jnp.maximum(excess - _WHITE, 0) * (formed & jnp.any(units.held > 0))
        growth = jnp.where(self.variation > 0, divide(variation, self.variation), 1)
        price, variation = lax.stop_gradient((self.price * growth**power, variation))
        score = score * price

        held_out = _held_out(units, *blind) if blind else problem.real(0)
        held_out = held_out if known is None else jnp.where(known > 0, held_out, 0)
        variance = jnp.maximum(misfit / spare, 2 * units.grain) if known is None else known
        new = Point(rows[0], level, variance, score, held_out, misfit, price)
        scored, tested = self.by_score, self.by_samples

        fits_grain = (misfit < units.grain) & (scored.score < jnp.inf)
        scored = select((score > scored.score) | fits_grain, scored, new)  # a NaN is passed on
        tested = select(((held_out > tested.held_out) & formed) | fits_grain, tested, new)
        past = ((score > 1.3 * scored.score) | (spare < 0.05)) & (level < 0.7 * scored.level)
        past |= _overrules(tested, scored) & (level < 0.4 * tested.level)
        return Choice(scored, tested, past | fits_grain, variation, price)


def _held_out(units: Units, predicted: Array) -> Array:
    """Errors in the model are large on a few samples, so they are scored by logarithms."""
    errors = jnp.log(jnp.abs(lax.stop_gradient(units.y[0] - predicted)) + units.slack)
    return divide(jnp.sum(errors * units.held), jnp.sum(units.held))


def _overrules(tested: Point, scored: Point) -> Array:
    """Only towards a smoother picture: ringing can predict the held-out samples too."""
    return (scored.held_out > tested.held_out + _WORSE) & (tested.level > scored.level)


def _correlation(residual: Array) -> Array:
    """Of each sample with the next."""
    return divide(jnp.sum(residual[1:] * residual[:-1].conj()).real, energy(residual))


def grain_of(picture: Array) -> Array:
    """Return the misfit that correlated noise in a picture should leave, or 0 if it has none.

    Its neighbours predict such noise, so no held-out sample shows it. It is told from detail by
    being as strong in the flattest blocks as in the typical ones.
    """
    picture, long = lax.stop_gradient(picture), [n >= 16 for n in picture.shape[:-1]]
    side = (1, 64, 8, 4)[sum(long)]
    near, block = ((*(n if is_long else 1 for is_long in long), 1) for n in (5, side))
    if not any(long) or picture.size < 16 * side ** sum(long):
        return jnp.zeros((), picture.real.dtype)

    def total(values: Array, window: tuple[int, ...], *how: object) -> Array:
        return lax.reduce_window(values, 0 * values.dtype.type(0), lax.add, window, *how)  # pyright: ignore[reportArgumentType]

    same = (1,) * picture.ndim, "SAME"
    ones = lax.optimization_barrier(jnp.ones_like(picture))  # XLA would take seconds to fold them
    detail = picture - total(picture, near, *same) / total(ones, near, *same)
    beside = sum(jnp.roll(detail, 1, axis) for axis, is_long in enumerate(long) if is_long)
    power, shared = (
        total(a, block, block, "VALID") for a in (abs2(detail), (detail.conj() * beside).real)
    )
    low, middle = jnp.quantile(power, jnp.array([0.1, 0.5], power.dtype))
    correlation = divide(jnp.sum(shared * (power <= middle)), jnp.sum(power * (power <= middle)))
    is_grain = (sqrt(divide(low, middle)) > _EVEN) & (correlation > _CORRELATED * sum(long))
    return jnp.where(is_grain, 0.7 * low / side ** sum(long), 0)
