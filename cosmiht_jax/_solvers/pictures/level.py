"""The choice of a level on a picture solver's path.

Beside the picture, a solver carries the change that a random probe in y would make, which gives the
degrees of freedom (Ramani, Blu and Unser), and a picture for which some samples are held out.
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


class Choice(NamedTuple):
    """The best points so far: by the score, and by the samples that are held out."""

    by_score: Point
    by_samples: Point
    past: Array
    """Whether either has since risen clearly, or y is so nearly fitted that the score is unsure."""

    @staticmethod
    def first(problem: Problem, x: Array) -> "Choice":
        point = Point(x, *(problem.real(value) for value in (0, 1e6, jnp.inf, jnp.inf)))
        return Choice(point, point, jnp.bool_(False))

    @property
    def best(self) -> Point:
        overruled = self.by_score.held_out > self.by_samples.held_out + _WORSE
        return select(overruled, self.by_samples, self.by_score)

    def after(self, problem: Problem, units: Units, rows: Array, level: Array) -> "Choice":
        """Return the choice with one more point."""
        fit, change, blind = jax.vmap(lambda x: units.forward(problem, x))(rows)
        misfit, known = energy(units.y[0] - fit) / problem.rows, units.variance(problem)
        freedom = lax.stop_gradient(jnp.sum(units.y[1].conj() * change).real / problem.rows)
        spare = jnp.maximum(1 - freedom, 0.01)  # less is within the probe's own error
        # Generalised cross-validation, or with a known noise, Stein's estimate of the risk.
        score = misfit / spare**2 if known is None else misfit + 2 * known * (1 - spare)

        # Both assume white noise and a true model. Errors in the model are large on a few
        # samples, so the held-out samples are scored by logarithms.
        errors = jnp.log(jnp.abs(lax.stop_gradient(units.y[0] - blind)) + units.slack)
        held_out = divide(jnp.sum(errors * units.held), jnp.sum(units.held))
        held_out = held_out if known is None else jnp.where(known > 0, held_out, 0)
        variance = jnp.maximum(misfit / spare, 2 * units.grain) if known is None else known
        new, (scored, tested) = Point(rows[0], level, variance, score, held_out), self[:2]

        fits_grain = (misfit < units.grain) & (scored.score < jnp.inf)
        scored = select((score > scored.score) | fits_grain, scored, new)  # a NaN is passed on
        # At the top of the path a picture is nearly flat, and its errors say nothing.
        worse = (held_out > tested.held_out) & (level < 0.3 * units.bulk)
        tested = select(worse | fits_grain, tested, new)
        past = ((score > 1.3 * scored.score) | (spare < 0.05)) & (level < 0.7 * scored.level)
        past |= (scored.held_out > tested.held_out + _WORSE) & (level < 0.4 * tested.level)
        return Choice(scored, tested, past | fits_grain)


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
    detail = picture - total(picture, near, *same) / total(jnp.ones_like(picture), near, *same)
    beside = sum(jnp.roll(detail, 1, axis) for axis, is_long in enumerate(long) if is_long)
    power, shared = (
        total(a, block, block, "VALID") for a in (abs2(detail), (detail.conj() * beside).real)
    )
    low, middle = jnp.quantile(power, jnp.array([0.1, 0.5], power.dtype))
    correlation = divide(jnp.sum(shared * (power <= middle)), jnp.sum(power * (power <= middle)))
    is_grain = (sqrt(divide(low, middle)) > _EVEN) & (correlation > _CORRELATED * sum(long))
    return jnp.where(is_grain, 0.7 * low / side ** sum(long), 0)
