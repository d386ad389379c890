"""Which of two answers is the better, and whether the search can stop."""

import math
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._core.problem import Problem, column_mask, with_least_squares_derivative
from ..._linalg.threshold import count
from ..._support.batching import run_if
from ..._support.control import when, when_cheap
from ..._support.numerics import abs2, all_finite, divide, energy, epsilon, sqrt
from ..._support.pytrees import select
from .elimination import eliminate, has_large_coefficients, large_on_weak_columns, significance
from .evidence import Evidence, choice, parts
from .exact import (
    exact_fit,
    fit_size,
    is_exact,
    least_squares,
    most_columns,
    rounding_in_a_fit,
    sparse_part,
)
from .normalised import NormalisedProblem
from .stage import Candidate

_STRONG, _STRONG_SHARE = 3, 0.75
"""So many entries must be so far above chance. Asking it of all would reject a right support with
a few tiny entries, and asking much less would accept a fit of a compressible signal."""
_UNEVEN = 1.5
"""With less, small random matrices go on to VAMP for nothing. With more, a few heavy rows pass."""


class Best(NamedTuple):
    """The best answer so far."""

    x: Array
    """For the caller's columns and a unit y."""
    score: Array
    misfit: Array
    """With a k, ‖y − Ax‖²."""
    bound: Array
    """With a k, the misfit of the start, which no answer exceeds."""
    noise: Array
    """With no k, the variance of a measurement under the answer's model."""
    fitted: Array
    """Whether x is a least-squares fit that converged."""
    unstable: Array
    """Whether that fit has very large coefficients, and is not exact."""
    trusted: Array
    """Whether a stage came to rest on a problem that its model suits."""
    settled: Array
    verified: Array
    easy: Array
    """Whether a first stage verified it, before A was examined."""


def normalise_warm_start(problem: NormalisedProblem, x0: Array) -> Array:
    return problem.strongest(problem.normalise(x0)) if problem.has_k else problem.normalise(x0)


def first_best(problem: NormalisedProblem, x0: Array | None) -> Best:
    """Return x = 0, or with a k, a warm start that fits better. Any candidate may displace it."""
    x, misfit = problem.zeros(), lax.stop_gradient(energy(problem.y))
    if x0 is not None and problem.has_k:
        start = lax.stop_gradient(normalise_warm_start(problem, x0) * problem.scale)
        warm = lax.stop_gradient(energy(problem.unscaled.residual(start)))
        x, misfit = select(warm < misfit, (start, warm), (x, misfit))
    return Best(x, problem.real(jnp.inf), misfit, misfit, 0 * misfit, *[jnp.bool_(False)] * 6)


def unnormalise(problem: NormalisedProblem, best: Best) -> Array:
    """Return x in the caller's units. A least-squares fit has that fit's derivative."""
    original, x = problem.original, best.x * problem.y_norm
    width = problem.width() if problem.has_k else most_columns(problem)
    fit = lax.stop_gradient(x if problem.has_k else jnp.where(best.fitted, x, 0))
    fit = with_least_squares_derivative(original, fit, column_mask(fit), 0.0, width)
    return fit if problem.has_k else jnp.where(best.fitted, fit, x)


def noise_of(problem: NormalisedProblem, best: Best) -> Array:
    """Return the standard deviation of a measurement, in the caller's units."""
    if problem.original.noise is not None:
        return problem.original.noise
    variance = jnp.where(best.noise > 0, best.noise, best.misfit / _freedom(problem, best.x))
    return sqrt(variance) * problem.y_norm


def _freedom(problem: Problem, x: Array) -> Array:
    """The degrees of freedom in the residual of a least-squares fit."""
    return jnp.maximum(problem.count - problem.real(count(x.ravel() != 0)), 1)


def refit_and_compare(
    problem: NormalisedProblem, needed: Array, candidate: Candidate, best: Best, examined: bool
) -> Best:
    """Return the better of the two. `examined` says that the candidate's trust allows for A."""
    if problem.has_k:
        return _by_least_squares(*lax.stop_gradient((problem, needed, candidate, best)), examined)
    return _by_evidence(problem, needed, candidate, best)


def _by_evidence(
    problem: NormalisedProblem, needed: Array, candidate: Candidate, best: Best
) -> Best:
    """The lower score wins. A mean that is nearly sparse is first replaced by an exact fit."""
    frozen, x = lax.stop_gradient((problem, candidate.x))
    no, misfit = jnp.bool_(False), energy(frozen.residual(x))
    part, sparse = sparse_part(frozen, x, misfit)
    sparse, size = sparse & needed & candidate.settled, fit_size(problem, most_columns(problem))
    exact, unique, fit = run_if(
        sparse, partial(exact_fit, frozen, part), (no, no, x), workspace=size
    )
    # Huge entries on columns that A hardly sees go, if all together they explain only noise.
    level = significance(frozen) * misfit / frozen.count
    unseen = large_on_weak_columns(frozen, x, jnp.all(jnp.atleast_2d(abs2(x) < level), axis=0))
    unseen &= energy(frozen.forward(jnp.where(unseen, x, 0))) < level
    x = select(exact, fit, jnp.where(unseen, 0, candidate.x))
    # An exact fit is likelier than any other, and the more so the sparser it is.
    score = jnp.where(exact, -1e30 / frozen.real(1 + count(column_mask(fit))), candidate.score)

    hopeful = candidate.trusted & ~sparse
    new = best._replace(
        x=x * problem.scale,
        score=score,
        misfit=misfit * ~exact,
        noise=jnp.where(exact, 0, candidate.noise),
        fitted=exact,
        settled=candidate.settled,
        verified=when(hopeful, lambda: Evidence(frozen).is_decisive(score), exact & unique),
    )
    new = select((score <= best.score) & all_finite(x), new, best)
    return new._replace(trusted=best.trusted | candidate.trusted)


def _by_least_squares(
    problem: NormalisedProblem, needed: Array, candidate: Candidate, best: Best, examined: bool
) -> Best:
    """Fit y on the candidate's support. The lower misfit wins, if it is no effect of searching."""
    (m, n), structure = problem.A.shape, problem.structure
    fit = partial(least_squares, problem, candidate.x, factored=examined)
    size, matrix = fit_size(problem, problem.width()), problem.operator.common
    x, r, fitted = run_if(needed, fit, matrix=matrix, workspace=size)
    misfit, rounding = energy(r), epsilon(r.dtype)
    exact = fitted & is_exact(misfit)
    unstable = has_large_coefficients(problem, x) & ~exact
    # If k is too generous, the spare entries of an exact fit are rounding.
    spare = structure.pool(abs2(x)) <= jnp.where(exact, (2 * rounding) ** 2, 0)
    x = jnp.where(structure.spread(spare), 0, x)

    # In a tall table of features a residual is normal, and says nothing of the support.
    trusted, sound = candidate.trusted & (m <= n), fitted & ~exact & ~unstable
    if (noise := problem.noise_variance) is None:
        verify = partial(_looks_like_noise, problem, x, r, examined)
        verified = when_cheap((m < n) & (trusted | best.trusted) & sound, verify, exact)
    else:  # within three standard deviations of what that noise leaves
        freedom = _freedom(problem, x)
        verified = exact | sound & (
            misfit <= noise * (freedom + 3 * sqrt(2 * freedom / parts(problem)))
        )
    # A fit that has not converged can gain by drifting along dependent columns.
    score = jnp.where(exact, -jnp.inf, jnp.log(misfit) + ~fitted)
    easy, trusted = verified & trusted & (not examined), trusted & examined
    margin = problem.real(best.trusted) - trusted
    margin *= _price_of_swaps(problem, x, best.x) if examined else 0
    new = Best(
        x * problem.scale,
        score,
        misfit,
        best.bound,
        best.noise,
        fitted,
        unstable,
        trusted,
        best.settled,
        verified,
        easy,
    )
    new = select(_is_allowed(misfit, best) & (score + margin <= best.score), new, best)
    # A solver that came to rest vouches for any answer that is better than its own.
    return new._replace(settled=best.settled | (candidate.settled & fitted))


def _is_allowed(misfit: Array, best: Best) -> Array:
    """The fit on a warm start's support may lose to it by rounding, and is still the answer."""
    slack = rounding_in_a_fit(misfit) * (jnp.sqrt(best.bound) + epsilon(misfit.dtype))
    return misfit <= best.bound + slack


def trim(problem: NormalisedProblem, best: Best) -> Best:
    """Drop the columns of an unstable fit that buy a trifle with a huge coefficient."""

    def run() -> tuple[Array, Array]:
        x = eliminate(problem, divide(best.x, problem.scale))
        misfit = energy(problem.residual(x))
        return select(_is_allowed(misfit, best), (x * problem.scale, misfit), (best.x, best.misfit))

    size = fit_size(problem, 2 * problem.width())
    x, misfit = run_if(best.unstable, run, (best.x, best.misfit), workspace=size)
    return best._replace(x=x, misfit=misfit, unstable=jnp.zeros_like(best.unstable))


def _price_of_swaps(problem: Problem, x: Array, other: Array) -> Array:
    """What a search takes from the log of a misfit of noise, by as many swaps as part the two."""
    ours, theirs = (problem.structure.pool(jnp.abs(each)) > 0 for each in (x, other))
    swaps, k = problem.real(count(ours & ~theirs)), problem.real(problem.budget)
    return (choice(len(ours), swaps) + choice(k, swaps)) / (parts(problem) * problem.count)


def _looks_like_noise(problem: Problem, x: Array, r: Array, examined: bool) -> Array:
    """Whether x stands above the residual, and no other unit correlates with that above chance."""
    structure, m, n, misfit = problem.structure, problem.rows, problem.A.shape[1], energy(r)
    sizes, correlations = structure.pool(jnp.ones(x.shape, misfit.dtype)), problem.adjoint(r)
    inside = structure.pool(abs2(x)) / sizes
    match = structure.pool(abs2(structure.project(correlations))) / sizes
    # About the most that a residual of noise correlates with any unit, for each of its entries.
    peak = (1 + (math.sqrt(2 * math.log(2 * n)) - 1) * lax.rsqrt(sizes)) ** 2
    chance = peak * misfit / problem.count
    left = 1 - problem.real(count(column_mask(x))) / m  # the share of the noise that the fit leaves
    strong = problem.real(count(inside * left > _STRONG * chance))
    # Noise passes this once in some ten thousand fits, so a large batch seldom waits for one.
    most = -left * misfit * jnp.expm1(-2 * peak / (left * problem.count))
    # In few rows a missing column hides below that, so it must be a trifle or far below the rest.
    most = jnp.minimum(most, jnp.maximum(misfit / 8, jnp.min(jnp.where(inside > 0, inside, 1)) / 2))
    quiet = jnp.all((inside > 0) | (match < most))
    if not examined:
        # All this presumes that A weighs every direction of y about alike, as a random matrix
        # does. If so, the second moment of AAᴴ along r is 1 + M/N times the square of the first.
        moment = energy(problem.forward(correlations)) * misfit
        quiet &= moment <= _UNEVEN * (1 + m / n) * energy(correlations) ** 2
    return quiet & (strong >= _STRONG_SHARE * problem.real(problem.budget))
