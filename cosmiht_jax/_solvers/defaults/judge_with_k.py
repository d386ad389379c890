"""With a k: refit a stage's answer, compare it with the best, and try to verify it."""

import math
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from ..._core.loop import Solution
from ..._core.problem import column_mask
from ..._core.result import CONVERGED
from ..._core.structure import NonNegative
from ..._linalg.least_squares import Columns, least_squares
from ..._support.batching import run_if
from ..._support.control import when, when_cheap
from ..._support.numerics import abs2, divide, epsilon, maxima, sqrt, sums
from ..._support.pytrees import select
from ..normalised import NormalisedProblem
from .best import Best, is_exact, rounding_in_a_fit
from .elimination import LARGE, MOST_COLUMNS, eliminate, longest_list, on_faint_columns, with_spares
from .evidence import parts, price_of_choice

_STRONG, _STRONG_SHARE = 3, 0.75
"""So many entries must be so far above chance. Asking it of all would reject a right support with
a few tiny entries, and asking much less would accept a fit of a compressible signal."""
_UNEVEN = 1.5
"""With less, small random matrices go on to VAMP for nothing. With more, a few heavy rows pass."""


def judge(
    problem: NormalisedProblem,
    needed: Array,
    found: Solution,
    best: Best,
    expects_random_columns: Array | bool,
    lists_spares: Array | bool,
) -> Best:
    """Return the better of the two. The flags are those of the stage."""
    problem, best = lax.stop_gradient((problem, best))
    run = partial(_judge, problem, found, best, expects_random_columns, lists_spares)
    workspace = Columns.workspace(problem.prepared, problem.width())
    return run_if(needed, run, best, matrix=problem.prepared.common, workspace=workspace)


def _shortlist(
    problem: NormalisedProblem, z: Array, quick: Array | bool, spares: Array | bool
) -> tuple[Array, Array | bool]:
    """Return z after any elimination that it needs, and whether large entries have been checked."""
    if quick is True or problem.width() > MOST_COLUMNS:
        return z, jnp.logical_not(quick)

    def shortened() -> Array:
        most = problem.k if spares is False else longest_list(problem)
        count = jnp.where(spares, with_spares(problem), problem.budget)
        return eliminate(problem, problem.strongest(z, count, most))

    if quick is False:
        return shortened(), True
    # It costs several fits, and what this test misses, the next stage will show.
    suspect = sums((abs2(z) > LARGE**2) | on_faint_columns(problem, z, problem.scale))[0] > 0
    needed = ~quick & (spares | suspect | isinstance(problem.structure, NonNegative))
    return when(needed, shortened, z), needed


def _judge(
    problem: NormalisedProblem,
    found: Solution,
    best: Best,
    quick: Array | bool,
    spares: Array | bool,
) -> Best:
    (m, n), structure = problem.A.shape, problem.structure
    z, checked = _shortlist(problem, divide(found.x, problem.scale), quick, spares)
    columns = problem.strongest(z, problem.budget, problem.k)
    scale = columns.gather(problem.scale)
    options = {"scale": scale, "well_conditioned": quick, "start": columns.gather(z) * scale}
    fit = least_squares(
        columns, problem.y, nonnegative=isinstance(structure, NonNegative), **options
    )
    x = columns.scatter(divide(fit.coefficients, scale))

    ours, theirs = (structure.pool(abs2(each)) for each in (x, best.x))
    misfit, swaps, large = sums(abs2(fit.residual), (ours > 0) & (theirs == 0), abs2(x) > LARGE**2)
    exact = fit.converged & is_exact(misfit)
    # If k is too generous, the spare entries of an exact fit are rounding.
    spare = ours <= jnp.where(exact, (2 * epsilon(x.dtype)) ** 2, 0)
    x = jnp.where(structure.broadcast_to_columns(spare), 0, x)

    # In a tall table of features a residual is normal, and says nothing of the support.
    trusted, sound = found.trusted & (m < n), fit.converged & ~exact & (large == 0)
    if (noise := problem.noise_variance) is None:
        verify = partial(_looks_like_noise, problem, x, fit.residual, misfit, quick)
        verified = when_cheap((trusted | best.trusted) & sound, verify, exact)
    else:  # within three standard deviations of what that noise leaves
        dof = jnp.maximum(problem.count - sums(x != 0)[0], 1)
        verified = exact | sound & (misfit <= noise * (dof + 3 * sqrt(2 * dof / parts(problem))))

    # An unconverged or unchecked fit can gain by drifting along dependent columns.
    drifts = ~fit.converged | (jnp.logical_not(checked) & (large > 0))
    score = jnp.where(exact, -jnp.inf, jnp.log(misfit) + drifts)
    # A search can fit noise, so it must beat a trusted answer by what its swaps take from noise.
    trusted &= jnp.logical_not(quick)
    price = sum(price_of_choice(problem.real(jnp.stack([len(ours), problem.budget])), swaps))
    margin = (problem.real(best.trusted) - trusted) * price / (parts(problem) * problem.count)
    bound = 1.0 if best.bound is None else best.bound
    # The fit on a warm start's support may lose to it by rounding, and is still the answer.
    allowed = misfit <= bound + rounding_in_a_fit(x) * (bound**0.5 + epsilon(x.dtype))
    new = best._replace(x=x * problem.scale, score=score, trusted=trusted, verified=verified)
    new = select(allowed & (score + margin <= best.score), new, best)
    # A solver that converged vouches for any answer that is better than its own.
    return new._replace(converged=best.converged | ((found.status == CONVERGED) & fit.converged))


def _looks_like_noise(
    problem: NormalisedProblem, x: Array, r: Array, misfit: Array, unexamined: Array | bool
) -> Array:
    """Whether x stands above the residual, and no other unit correlates with that above chance."""
    structure, m, n = problem.structure, problem.rows, problem.A.shape[1]
    sizes, correlations = structure.pool(jnp.ones(x.shape, misfit.dtype)), problem.adjoint(r)
    inside = structure.pool(abs2(x)) / sizes
    match = structure.pool(abs2(structure.project(correlations))) / sizes
    # About the most that a residual of noise correlates with any unit, for each of its entries.
    peak = (1 + (math.sqrt(2 * math.log(2 * n)) - 1) * lax.rsqrt(sizes)) ** 2
    size, first, second = sums(
        column_mask(x), abs2(correlations), abs2(problem.forward(correlations))
    )
    left = 1 - size / m  # the share of the noise that the fit leaves
    # Noise passes this once in some ten thousand fits, so a large batch seldom waits for one.
    most = -left * misfit * jnp.expm1(-2 * peak / (left * problem.count))
    # In few rows a missing column hides below that, so it must be a trifle or far below the rest.
    weakest = -maxima(jnp.where(inside > 0, -inside, -1))[0]
    loud = (inside == 0) & ~(match < jnp.minimum(most, jnp.maximum(misfit / 8, weakest / 2)))
    loud, strong = sums(loud, inside * left > _STRONG * peak * misfit / problem.count)
    # All this presumes that A weighs every direction of y about alike, as a random matrix does.
    # If so, the second moment of AAᴴ along r is 1 + M/N times the square of the first.
    even = (second * misfit <= _UNEVEN * (1 + m / n) * first**2) | jnp.logical_not(unexamined)
    return even & (loud == 0) & (strong >= _STRONG_SHARE * problem.real(problem.budget))
