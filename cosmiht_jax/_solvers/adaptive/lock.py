"""Lock and verify: least squares on a support, and what its residual says about it."""

import math
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from ..._core.problem import Problem, column_mask
from ..._linalg.conditioning import Conditioning
from ..._linalg.threshold import count
from ..._support.batching import Pieces, in_pieces
from ..._support.control import when
from ..._support.numerics import abs2, divide, energy, epsilon
from ..._support.pytrees import select
from ..significance import EXACT_ROUNDINGS
from .fit import fit
from .fits import DOUBTFUL, FEW, NEARLY, VERIFIED, Best, Candidate, strongest
from .trim import HUGE, can_trim, is_suspect, trim

_DECISIVE = 0.6
"""On a sensing matrix, swaps find a quarter or so of the misfit in noise alone, and x gets worse.
A greedy fit must bring the misfit down to this share."""
_UNSETTLED = 0.999
"""A fit that has not settled can gain a little by drifting along dependent columns."""
_TAMER = 4
"""Where a fit is too large to trim, a shortlist wins with this many times less ‖x‖²."""
_STRONG, _STRONG_SHARE = 3, 0.75
"""So many entries must be so far above chance. Asking it of all would reject a right support with
a few tiny entries, and asking much less would accept a fit of a compressible signal."""
_NOT_SPARSE = 0.01
"""In coding, a greedy fit that leaves this share of ‖y‖² is final. Going on recovers one or two
more sparse signals in a hundred, and takes five times as long over the patches of a picture."""
_QUIET = 1.5
"""No other unit may match the residual better than this times chance. At 1, noise often does."""
_QUIET_AFTER_SWAPS, _TRIFLE = 2, 1 / 8
"""Noise passes the first bound once in a thousand fits, and a whole batch would wait for that one.
In few rows a missing column can hide below the second, so it must be a trifle of ‖r‖² too."""
_GAP = 2
"""With few entries, the weakest must exceed the best other unit by this, or a swap may gain."""


def lock(problem: Problem, A: Conditioning, candidate: Candidate, best: Best, fully: bool) -> Best:
    """Fit y on the candidate's support, and keep the better of that and `best`.

    Without `fully`, a fit that needs a factorisation is left in doubt, which saves compiling one.
    """
    structure, (m, n), scale = problem.structure, problem.A.shape, A.scale
    # In a tall table of features a residual is normal, and says nothing of the support.
    twins = candidate.twins | best.twins
    trusted = (candidate.trusted | best.trusted) & (m < n) & ~twins
    sensing = candidate.greedy & trusted & (problem.budget > FEW)
    second_look = sensing & ~candidate.coherent & (best.verdict == NEARLY)

    support = strongest(problem, A, candidate.z, problem.budget, problem.k)
    x, r, solved = fit(problem, A, support, candidate.z, candidate.trusted | second_look, fully)
    x, rounding = divide(x, scale), epsilon(r.dtype)
    exact = solved & (energy(r) <= (EXACT_ROUNDINGS * rounding) ** 2)
    suspect = ~exact & is_suspect(problem, scale, x)
    if fully and can_trim(problem):
        trimmed = partial(trim, problem, scale, x)
        pieces = Pieces(16 if problem.k <= FEW else 1, 32)
        x, r = in_pieces(suspect, trimmed, (x, r), matrix=problem.A, pieces=pieces)
        solved, suspect = solved | suspect, jnp.max(jnp.abs(x)) > HUGE
    # If k is too generous, the spare entries of an exact fit are rounding.
    spare = structure.spread(structure.pool(abs2(x)) <= jnp.where(exact, (2 * rounding) ** 2, 0))
    x, misfit = jnp.where(spare, 0, x), energy(r)

    verdict = when(
        trusted & solved & ~exact & ~suspect,
        lambda: _verify(problem, x, problem.adjoint(r) * scale, misfit, second_look),
        jnp.where(exact, VERIFIED, DOUBTFUL).astype(jnp.int32),
    )
    coded = best.coding & candidate.greedy & solved & ~suspect & (misfit > _NOT_SPARSE)
    verdict = jnp.where(coded, VERIFIED, verdict)
    margin = jnp.where(sensing, _DECISIVE, 1) * jnp.where(solved, 1, _UNSETTLED)
    # The fit on a warm start's support may lose to it by rounding, and is still the answer.
    slack = EXACT_ROUNDINGS * rounding * (jnp.sqrt(best.misfit) + rounding)
    better = misfit <= margin * best.misfit + jnp.where(best.solved, 0, slack)
    if not can_trim(problem):
        tamer = (
            candidate.shortlisted
            & jnp.any(x != 0)
            & (_TAMER * energy(x * scale) < energy(best.x * scale))
        )
        better |= (tamer | candidate.preferred) & (misfit <= best.bound)
    best = best._replace(
        # Swaps that gain too little to be taken, and end in noise, confirm their start.
        verdict=jnp.where(second_look & (verdict == VERIFIED), VERIFIED, best.verdict),
        latest=column_mask(x),
        trusted=trusted,
        coherent=best.coherent | candidate.coherent,
        twins=twins,
        shortlisted=best.shortlisted | candidate.shortlisted,
    )
    return select(better, best._replace(x=x, misfit=misfit, verdict=verdict, solved=solved), best)


def _verify(problem: Problem, x: Array, match: Array, misfit: Array, swapped: Array) -> Array:
    """Judge an inexact fit: x should stand above the residual, and that should look like noise."""
    structure, (m, n) = problem.structure, problem.A.shape
    sizes = structure.pool(jnp.ones(x.shape, misfit.dtype))
    inside = structure.pool(abs2(x)) / sizes
    outside = jnp.where(inside > 0, 0, structure.pool(abs2(structure.project(match))) / sizes)
    # About the most that a residual of noise correlates with any unit, for each of its entries.
    peak = (1 + (math.sqrt(2 * math.log(2 * n)) - 1) * lax.rsqrt(sizes)) ** 2
    chance = peak * misfit / problem.y.size
    left = max(1 - problem.width() / m, 1 / m)  # the share of the noise that the fit leaves
    strong = count(inside * left > _STRONG * chance)
    strong = problem.real(strong) >= _STRONG_SHARE * problem.real(problem.budget)
    gap = jnp.min(jnp.where(inside > 0, inside, jnp.inf)) > _GAP * jnp.max(outside)
    lenient = jnp.where(swapped, jnp.minimum(_QUIET_AFTER_SWAPS * chance, _TRIFLE * misfit), 0)
    quiet = jnp.all(outside < jnp.maximum(_QUIET * chance, lenient))
    verified = quiet & (gap | (problem.budget > FEW))
    return jnp.where(strong, jnp.where(verified, VERIFIED, NEARLY), DOUBTFUL).astype(jnp.int32)
