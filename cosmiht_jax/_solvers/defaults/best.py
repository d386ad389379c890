"""The best answer of a cascade so far."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._core.problem import Problem, column_mask, with_least_squares_derivative
from ..._linalg.threshold import count
from ..._support.numerics import divide, energy, epsilon, sqrt
from ..._support.pytrees import select
from ..normalised import NormalisedProblem

EXACT_SHARE = 0.75
"""Of the independent rows. No method finds more nonzeros, and as many as rows would fit any y."""


class Best(NamedTuple):
    x: Array
    """For the caller's columns and a unit y."""
    score: Array
    """The lowest wins. With k it is the logarithm of the misfit, and with none the deviance."""
    noise: Array
    """The variance of a measurement under the answer's model; 0 for a least-squares fit."""
    bound: Array | None
    """With a warm start and a k, the misfit of that start, which no answer exceeds."""
    trusted: Array
    """Whether a solver converged on a problem that its model suits."""
    converged: Array
    verified: Array
    """Whether the search can stop."""


def rounding_in_a_fit(like: Array) -> float:
    """Against ‖y‖. A sum of K terms leaves several roundings."""
    return 20 * epsilon(like.dtype)


def is_exact(misfit: Array) -> Array:
    return misfit <= rounding_in_a_fit(misfit) ** 2


def most_units(problem: Problem) -> int:
    """In an exact fit with no k."""
    m, n = problem.A.shape
    units = problem.structure.units(n)
    return units if m > n else max(int(EXACT_SHARE * m * units / n), 1)


def first_best(problem: NormalisedProblem, x0: Array | None) -> Best:
    """Return x = 0, or with a k, a warm start that fits better. Any answer may displace it."""
    x, bound, no = problem.zeros(), None, jnp.bool_(False)
    if x0 is not None and problem.has_k:
        frozen, x0 = lax.stop_gradient((problem, x0))
        start = frozen.normalise(x0)
        columns = frozen.strongest(start, frozen.budget, frozen.k)
        start = columns.scatter(columns.gather(start))
        warm, cold = energy(frozen.residual(start)), energy(frozen.y)
        x, bound = select(warm < cold, (start * frozen.scale, warm), (x, cold))
    return Best(x, problem.real(jnp.inf), problem.real(0), bound, no, no, no)


def in_callers_units(problem: NormalisedProblem, best: Best) -> Array:
    """Return x. A least-squares fit has that fit's derivative."""
    x, is_fit = best.x * problem.y_norm, best.score < -1e20
    width = problem.width(None if problem.has_k else most_units(problem))
    fit = lax.stop_gradient(x if problem.has_k else jnp.where(is_fit, x, 0))
    width = width if problem.has_k else min(width, problem.A.shape[0])
    fit = with_least_squares_derivative(problem.original, fit, column_mask(fit), 0.0, width)
    return fit if problem.has_k else jnp.where(is_fit, fit, x)


def noise_std(problem: NormalisedProblem, best: Best) -> Array:
    """Of a measurement, in the caller's units."""
    if problem.original.noise is not None:
        return problem.original.noise
    misfit = energy(problem.residual(divide(best.x, problem.scale)))
    residual_dof = jnp.maximum(problem.count - problem.real(count(best.x != 0)), 1)
    return sqrt(jnp.where(best.noise > 0, best.noise, misfit / residual_dof)) * problem.y_norm
