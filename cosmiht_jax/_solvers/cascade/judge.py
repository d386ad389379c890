"""The judge: which of two answers is the better, and whether the search can stop."""

import math
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._core.problem import Problem, column_mask, with_least_squares_derivative
from ..._linalg.threshold import count
from ..._support.batching import Pieces, in_pieces
from ..._support.control import when
from ..._support.numerics import abs2, all_finite, energy, epsilon, sqrt
from ..._support.pytrees import select
from .elimination import eliminate, faint_and_huge, is_wild, longest_list, shortlist, significance
from .evidence import Evidence, choice, parts
from .exact import exact_fit, most_columns, sparse_part
from .fit import fit, is_exact, pieces_for_fits, rounding_in_a_fit
from .stage import Candidate
from .units import Scaled

_STRONG, _STRONG_SHARE = 3, 0.75
"""So many entries must be so far above chance. Asking it of all would reject a right support with
a few tiny entries, and asking much less would accept a fit of a compressible signal."""


class Best(NamedTuple):
    x: Array
    """For the caller's columns and a unit y."""
    score: Array
    misfit: Array
    """With a k."""
    bound: Array
    """With a k, the misfit of the start, which no answer exceeds."""
    fitted: Array
    """Whether x is a least-squares fit that converged."""
    trusted: Array
    settled: Array
    done: Array
    noise: Array
    """With no k, the variance that the answer's model gives it."""


def given(scaled: Scaled, x0: Array) -> Array:
    """A warm start as a search takes it."""
    return scaled.strongest(scaled.inward(x0)) if scaled.unit.has_k else scaled.inward(x0)


def first_best(scaled: Scaled, x0: Array | None) -> Best:
    """x = 0, or with a k, a warm start if that fits better. Any candidate may displace it."""
    problem, no = scaled.fitting, jnp.bool_(False)
    x, misfit = problem.zeros(), lax.stop_gradient(energy(problem.y))
    if x0 is not None and problem.has_k:
        start = lax.stop_gradient(given(scaled, x0) * scaled.A.scale)
        warm = lax.stop_gradient(energy(problem.residual(start)))
        x, misfit = select(warm < misfit, (start, warm), (x, misfit))
    return Best(x, problem.real(jnp.inf), misfit, misfit, no, no, no, no, 0 * misfit)


def shown(scaled: Scaled, best: Best) -> Array:
    """x in the caller's units. A least-squares fit has that fit's derivative."""
    problem, x = scaled.caller, best.x * scaled.size
    width = problem.width() if problem.has_k else most_columns(problem)
    fit = lax.stop_gradient(x if problem.has_k else jnp.where(best.fitted, x, 0))
    fit = with_least_squares_derivative(problem, fit, column_mask(fit), 0.0, width)
    return fit if problem.has_k else jnp.where(best.fitted, fit, x)


def noise_of(scaled: Scaled, best: Best) -> Array:
    """The deviation of a measurement, in the caller's units."""
    if scaled.caller.noise is not None:
        return scaled.caller.noise
    variance = jnp.where(best.noise > 0, best.noise, best.misfit / _spare(scaled.unit, best.x))
    return sqrt(variance) * scaled.size


def _spare(problem: Problem, x: Array) -> Array:
    """The degrees of freedom in the residual of a least-squares fit."""
    return jnp.maximum(problem.count - problem.real(count(x.ravel() != 0)), 1)


def judge(scaled: Scaled, wanted: Array, candidate: Candidate, best: Best) -> Best:
    if not scaled.unit.has_k:
        return _by_evidence(scaled, wanted, candidate, best)
    run = partial(_by_least_squares, *lax.stop_gradient((scaled, candidate, best)))
    return in_pieces(wanted, run, best, matrix=scaled.A.A, pieces=pieces_for_fits(scaled))


def _by_evidence(scaled: Scaled, wanted: Array, candidate: Candidate, best: Best) -> Best:
    """The lower score wins. A mean that is nearly sparse is first replaced by an exact fit."""
    frozen, x = lax.stop_gradient((scaled, candidate.x))
    problem, no, misfit = frozen.unit, jnp.bool_(False), energy(frozen.unit.residual(x))
    part, sparse = sparse_part(frozen, x, misfit)
    run, sparse = partial(exact_fit, frozen, part), sparse & wanted & candidate.settled
    inexact, level = (no, no, x), significance(problem) * misfit / problem.count
    exact, unique, fit = in_pieces(sparse, run, inexact, matrix=frozen.A.A, pieces=Pieces(4, 32))
    # Huge entries on columns that A hardly sees go, if all together they explain only noise.
    unseen = faint_and_huge(frozen, x, jnp.all(jnp.atleast_2d(abs2(x) < level), axis=0))
    unseen &= energy(problem.forward(jnp.where(unseen, x, 0))) < level
    x = select(exact, fit, jnp.where(unseen, 0, candidate.x))
    # An exact fit is likelier than any other, and the more so the sparser it is.
    score = jnp.where(exact, -1e30 / problem.real(1 + count(column_mask(fit))), candidate.score)

    hopeful = wanted & candidate.trusted & ~sparse
    done = when(hopeful, lambda: Evidence(frozen).is_decisive(score), exact & unique)
    flags, noise = (exact, no, candidate.settled, done), jnp.where(exact, 0, candidate.noise)
    new = Best(x * scaled.A.scale, score, misfit * ~exact, best.bound, *flags, noise)
    new = select(wanted & (score <= best.score) & all_finite(x), new, best)
    return new._replace(trusted=best.trusted | (wanted & candidate.trusted))


def _by_least_squares(scaled: Scaled, candidate: Candidate, best: Best) -> Best:
    """Fit y on the candidate's support. The lower misfit wins, if it is no effect of searching."""
    problem, structure, (m, n) = scaled.unit, scaled.unit.structure, scaled.unit.A.shape
    rounding, listed = epsilon(best.x.dtype), candidate.listed & (longest_list(problem) > problem.k)
    z = shortlist(scaled, candidate.x, listed) if scaled.thorough else scaled.strongest(candidate.x)
    x, r, fitted = fit(scaled, column_mask(z) & ~listed, z, candidate.trusted)
    wild = is_wild(scaled, x) & ~(fitted & is_exact(energy(r)))
    if scaled.thorough:
        x, r = eliminate(scaled, listed | wild, select(listed, z, x), r)
        fitted |= listed | wild
    misfit = energy(r)
    exact = fitted & is_exact(misfit)
    # If k is too generous, the spare entries of an exact fit are rounding.
    spare = structure.pool(abs2(x)) <= jnp.where(exact, (2 * rounding) ** 2, 0)
    x = jnp.where(structure.spread(spare), 0, x)

    # In a tall table of features a residual is normal, and says nothing of the support.
    trusted = candidate.trusted & (m <= n)
    verify = partial(_looks_like_noise, problem, x, r, misfit)
    done = when((m < n) & (trusted | best.trusted) & fitted & ~exact & ~wild, verify, exact)
    if (noise := scaled.known_noise) is not None:
        spare = _spare(problem, x)
        # Within three deviations of what that noise leaves.
        only_noise = misfit <= noise * (spare + 3 * jnp.sqrt(2 * spare / parts(problem)))
        done = exact | (only_noise & fitted & ~wild & (done | scaled.thorough))
    trusted &= scaled.thorough | done  # until A is examined, a calm run may be luck
    # A fit that has not converged, or is not trimmed, can gain by drifting along dependent columns.
    score = jnp.where(exact, -jnp.inf, jnp.log(misfit) + ~(fitted & (scaled.thorough | ~wild)))
    margin = problem.real(best.trusted) - trusted
    margin *= _price_of_swaps(problem, x, best.x) if scaled.thorough else 0
    # The fit on a warm start's support may lose to it by rounding, and is still the answer.
    allowed = misfit <= best.bound + rounding_in_a_fit(misfit) * (jnp.sqrt(best.bound) + rounding)
    flags = fitted, trusted, best.settled, done
    new = Best(x * scaled.A.scale, score, misfit, best.bound, *flags, best.noise)
    new = select(allowed & (score + margin <= best.score), new, best)
    # A solver that came to rest vouches for any answer that is better than its own.
    return new._replace(settled=best.settled | (candidate.settled & fitted))


def _price_of_swaps(problem: Problem, x: Array, other: Array) -> Array:
    """What a search takes from the log of a misfit of noise, by as many swaps as part the two."""
    ours, theirs = (problem.structure.pool(jnp.abs(each)) > 0 for each in (x, other))
    swaps, k = problem.real(count(ours & ~theirs)), problem.real(problem.budget)
    return (choice(len(ours), swaps) + choice(k, swaps)) / (parts(problem) * problem.count)


def _looks_like_noise(problem: Problem, x: Array, r: Array, misfit: Array) -> Array:
    """Whether x stands above the residual, which no other unit matches much better than chance."""
    structure, m, n = problem.structure, problem.rows, problem.A.shape[1]
    sizes = structure.pool(jnp.ones(x.shape, misfit.dtype))
    inside = structure.pool(abs2(x)) / sizes
    match = structure.pool(abs2(structure.project(problem.adjoint(r)))) / sizes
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
    return quiet & (strong >= _STRONG_SHARE * problem.real(problem.budget))
