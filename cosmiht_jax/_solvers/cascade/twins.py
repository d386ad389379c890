"""Nearly equal columns share one effect, as in SuSiE (Wang, Sarkar, Carbonetto and Stephens)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.problem import Problem
from ..._core.structure import Groups, Joint
from ..._linalg.matrix_info import SIMILAR
from ..._linalg.threshold import count
from ..._support.numerics import abs2, energy, epsilon
from ..._support.pytrees import select
from .evidence import parts

_EFFECTS = 12
"""Each costs four products. Where there are many more, one column seldom stands for a cluster."""
_CLEAR = 10
"""Times the noise variance. An effect gains more, and a cluster with two would lose more."""


class Shared(NamedTuple):
    x: Array
    variances: Array
    probability: Array


def share_among_twins(problem: Problem, r: Array, noise: Array, old: Shared) -> Shared:
    """Where one column explains what a cluster does, weigh each by its odds of being that one.

    The columns have unit length, and r is the residual of `old.x`.
    """
    if isinstance(problem.structure, Groups | Joint):
        return old

    def visit(carry: tuple[Shared, Array, Array], _: None) -> tuple[tuple, None]:
        old, r, free = carry
        j = jnp.argmax(jnp.where(free, jnp.abs(old.x), -1))
        column = problem.forward(jax.nn.one_hot(j, len(free), dtype=r.dtype))
        cluster = free & (abs2(problem.adjoint(column)) > SIMILAR)
        own = r + problem.forward(old.x * cluster)
        effects = problem.structure.project(problem.adjoint(own))
        gains = abs2(effects) * cluster
        odds = jax.nn.softmax(jnp.where(cluster, parts(problem) * gains / (2 * noise), -1e30))
        total = jnp.minimum(jnp.sum(old.probability * cluster), 1)
        variances = odds * ((1 - odds) * gains + noise)
        new = select(cluster, Shared(odds * effects, variances, odds * total), old)

        best = jnp.max(gains)
        single = (best > _CLEAR * noise) & (energy(own) - best < energy(r) + _CLEAR * noise)
        resolved = noise > 30 * epsilon(r.dtype) * best
        applies = single & resolved & (count(cluster) > 1) & (old.x[j] != 0)
        new, r = select(applies, (new, own - problem.forward(new.x * cluster)), (old, r))
        return (new, r, free & ~cluster), None

    return lax.scan(visit, (old, r, jnp.ones(len(old.x), bool)), length=_EFFECTS)[0][0]
