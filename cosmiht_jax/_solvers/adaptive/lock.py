"""Lock and verify: least squares on a support, and what its residual says about it."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._core.problem import Problem
from ..._linalg.conditioning import Conditioning
from ..._linalg.threshold import count
from ..._support.control import when
from ..._support.numerics import abs2, divide, energy, epsilon
from ..._support.pytrees import select
from .fit import fit

DOUBTFUL, NEARLY, VERIFIED = 0, 1, 2
"""Verdicts: search on; only the weakest entries may be wrong; stop."""

FEW = 16
"""Up to this k, the support of least residual is the goal even under noise."""
_DECISIVE = 0.6
"""Beyond it, swaps find a quarter or so of the misfit in noise alone, and x gets worse."""


class Candidate(NamedTuple):
    z: Array
    """Its k largest units are the support."""
    trusted: Array
    """Whether a search found it, and behaved as it should on a random sensing matrix."""
    greedy: Array
    """Whether it was chosen for its residual alone."""
    coherent: Array
    """Whether it met columns so alike that a search may have been misled."""

    @staticmethod
    def of(
        z: Array, *, trusted: Any = False, greedy: Any = False, coherent: Any = False
    ) -> "Candidate":
        return Candidate(z, jnp.bool_(trusted), jnp.bool_(greedy), jnp.bool_(coherent))


class Best(NamedTuple):
    """The best fit so far, for a unit y, in the units of unit columns."""

    x: Array
    misfit: Array
    verdict: Array
    trusted: Array
    solved: Array
    """Whether x is a least-squares fit that converged."""
    coherent: Array

    @property
    def done(self) -> Array:
        return self.verdict == VERIFIED


def first_best(problem: Problem, given: Array | None) -> Best:
    """x = 0, or a warm start if that fits better."""
    no = jnp.bool_(False)
    zero = Best(problem.zeros(), energy(problem.y), jnp.int32(DOUBTFUL), no, no, no)
    if given is None:
        return zero
    warm = zero._replace(x=given, misfit=energy(problem.residual(given)))
    return select(warm.misfit < zero.misfit, warm, zero)


def lock(problem: Problem, A: Conditioning, candidate: Candidate, best: Best, factor: bool) -> Best:
    """Fit y on the candidate's support, and keep the better of that and `best`."""
    structure, (m, n), scale = problem.structure, problem.A.shape, A.scale
    support = _strongest(problem, candidate.z)
    x, r, solved = fit(problem, A, support, candidate.z, candidate.trusted, factor)
    x, misfit, rounding = divide(x, scale), energy(r), epsilon(r.dtype)
    exact = solved & (misfit <= (20 * rounding) ** 2)
    # If k is too generous, the spare entries of an exact fit are rounding.
    x = jnp.where(structure.spread(structure.pool(abs2(x)) > exact * (2 * rounding) ** 2), x, 0)

    # In a tall table of features a residual is normal, and says nothing of the support.
    trusted = (candidate.trusted | best.trusted) & (m < n)
    verdict = when(
        trusted & solved & ~exact,
        lambda: verify(problem, x, problem.adjoint(r) * scale, misfit),
        jnp.where(exact, VERIFIED, DOUBTFUL).astype(jnp.int32),
    )
    margin = jnp.where(candidate.greedy & trusted & (problem.budget > FEW), _DECISIVE, 1)
    # The fit on a warm start's support may lose to it by rounding, and is still the answer.
    slack = jnp.where(best.solved, 0, 20 * rounding * (jnp.sqrt(best.misfit) + rounding))
    # A fit that has not settled can gain a little by drifting along dependent columns.
    margin *= jnp.where(solved, 1, 0.999)
    better = misfit <= margin * best.misfit + slack
    best = best._replace(trusted=trusted, coherent=best.coherent | candidate.coherent)
    return select(better, best._replace(x=x, misfit=misfit, verdict=verdict, solved=solved), best)


def _strongest(problem: Problem, z: Array) -> Array:
    """`problem.select` in a third of the code to compile. Float32 suffices for a unit y."""
    scores = problem.structure.scores(z).astype(jnp.float32)

    def ranked() -> Array:
        values, units = lax.top_k(scores, problem.k)
        kept = (values > 0) & (jnp.arange(problem.k) < problem.budget)
        return jnp.zeros(len(scores), bool).at[units].set(kept)

    return problem.structure.spread(when(count(scores > 0) > problem.budget, ranked, scores > 0))


def verify(problem: Problem, x: Array, match: Array, misfit: Array) -> Array:
    """Judge an inexact fit: x should stand above the residual, and that should look like noise."""
    structure, (m, n) = problem.structure, problem.A.shape
    sizes = structure.pool(jnp.ones(x.shape, misfit.dtype))
    inside = structure.pool(abs2(x)) / sizes
    outside = jnp.where(inside > 0, 0, structure.pool(abs2(structure.project(match))) / sizes)
    # About the most that a residual of noise correlates with any unit, for each of its entries.
    peak = (1 + (math.sqrt(2 * math.log(2 * n)) - 1) * lax.rsqrt(sizes)) ** 2
    chance = peak * misfit / problem.y.size
    left = max(1 - problem.width() / m, 1 / m)  # the share of the noise that the fit leaves
    strong = count(inside * left > 3 * chance) >= 0.85 * problem.budget
    gap = jnp.min(jnp.where(inside > 0, inside, jnp.inf)) > 2 * jnp.max(outside)
    verified = jnp.all(outside < 1.5 * chance) & (gap | (problem.budget > FEW))
    return jnp.where(strong, jnp.where(verified, VERIFIED, NEARLY), DOUBTFUL).astype(jnp.int32)
