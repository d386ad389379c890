"""What the default's stages hand on, and what it keeps."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._core.problem import Problem, column_mask
from ..._linalg.conditioning import Conditioning
from ..._linalg.threshold import count
from ..._support.control import when
from ..._support.indexing import put
from ..._support.numerics import energy
from ..._support.pytrees import select

DOUBTFUL, NEARLY, VERIFIED = 0, 1, 2
"""Verdicts: search on; only the weakest entries may be wrong; stop."""

FEW = 16
"""Up to this k, the support of least residual is the goal even under noise. Beyond it, fresh
starts cost more than the rest of the solve, and what they gain on a sensing matrix is noise."""


class Candidate(NamedTuple):
    z: Array
    """Its k largest units are the support."""
    trusted: Array
    """Whether a search found it, and behaved as it should on a random sensing matrix."""
    greedy: Array
    """Whether it was chosen for its residual alone."""
    coherent: Array
    """Whether it met columns so alike that a search may have been misled."""
    twins: Array
    """Whether most columns of A are nearly equal to another."""
    coding: Array
    """Whether A is a redundant dictionary and k is small, where a greedy fit is the usual goal."""
    shortlisted: Array
    preferred: Array
    """Whether it is the likelier x, even if another fits y better."""

    @staticmethod
    def of(z: Array, **flags: Any) -> "Candidate":
        return Candidate(z, *(jnp.bool_(flags.get(name, False)) for name in Candidate._fields[1:]))


class Best(NamedTuple):
    """The best fit so far, for a unit y, in the units of unit columns; and what the stages saw."""

    x: Array
    misfit: Array
    verdict: Array
    solved: Array
    """Whether x is a least-squares fit that converged."""
    bound: Array
    """The misfit of the start, which no answer exceeds."""
    latest: Array
    """The support of the last fit, which may not be the best."""
    trusted: Array
    coherent: Array
    twins: Array
    coding: Array
    shortlisted: Array

    @property
    def done(self) -> Array:
        return self.verdict == VERIFIED


def strongest(problem: Problem, A: Conditioning, z: Array, k: Array | int, most: int) -> Array:
    """`structure.select(z, k)` for a k up to `most`, in a third of the code to compile."""
    structure = problem.structure
    if A.gram is not None:  # so large a batch gains more from speed
        return structure.select(z, k)
    scores = structure.scores(z).astype(jnp.float32)  # which suffices for a unit y

    def ranked() -> Array:
        values, units = lax.top_k(scores, min(most, len(scores)))
        kept = (values > 0) & (jnp.arange(len(units)) < k)
        return put(jnp.zeros(len(scores), bool), units, kept)

    return structure.spread(when(count(scores > 0) > k, ranked, scores > 0))


def first_best(problem: Problem, given: Array | None) -> Best:
    """x = 0, or a warm start if that fits better."""
    x, misfit, no = problem.zeros(), energy(problem.y), jnp.bool_(False)
    if given is not None:
        warm = energy(problem.residual(given))
        x, misfit = select(warm < misfit, (given, warm), (x, misfit))
    return Best(x, misfit, jnp.int32(DOUBTFUL), no, misfit, column_mask(x), no, no, no, no, no)
