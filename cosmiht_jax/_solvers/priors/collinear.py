"""Nearly collinear columns share one effect, as in SuSiE (Wang, Sarkar, Carbonetto and Stephens).

A site for each entry cannot say that one of two columns is in the model, but not both.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._core.problem import Problem
from ..._core.structure import Groups, Joint
from ..._support.numerics import abs2, epsilon, sums
from ..._support.pytrees import select

_SIMILAR = 0.5
"""The squared cosine from which a column belongs to another's cluster."""
_EFFECTS = 12
"""Each costs four products. Where there are many more, one column seldom stands for a cluster."""
_CLEAR = 10
"""Times the noise variance. An effect gains more, and a cluster with two would lose more."""


class Effects(NamedTuple):
    x: Array
    variance: Array
    probability: Array


def share_effects(problem: Problem, noise: Array, old: Effects) -> Effects:
    """Where one unit column explains what a cluster does, weigh each by its odds of being that."""
    if isinstance(problem.structure, Groups | Joint):
        return old
    precision = (1.0 if jnp.iscomplexobj(problem.y) else 0.5) / noise

    def visit(carry: tuple[Effects, Array], _: None) -> tuple[tuple[Effects, Array], None]:
        old, free = carry
        is_first = jnp.arange(len(free)) == jnp.argmax(jnp.where(free, jnp.abs(old.x), -1))
        column = problem.forward(is_first.astype(old.x.dtype))
        cluster = free & (abs2(problem.adjoint(column)) > _SIMILAR)
        r, own = problem.y - problem.forward(jnp.stack([old.x, old.x * ~cluster]))
        effects = problem.structure.project(problem.adjoint(own))
        gains = abs2(effects) * cluster
        best = jnp.max(gains)
        odds = jnp.exp((gains - best) * precision) * cluster
        total, probability, size, used, before, without = sums(
            odds, old.probability * cluster, cluster, is_first & (old.x != 0), abs2(r), abs2(own)
        )
        shares = odds / (total + 1e-30)
        variance = shares * ((1 - shares) * gains + noise)
        new = Effects(shares * effects, variance, shares * jnp.minimum(probability, 1))
        single = (best > _CLEAR * noise) & (without - best < before + _CLEAR * noise)
        resolved = noise > 30 * epsilon(r.dtype) * best
        applies = single & resolved & (size > 1) & (used > 0)
        return (select(applies & cluster, new, old), free & ~cluster), None

    return lax.scan(visit, (old, jnp.ones(len(old.x), bool)), length=_EFFECTS)[0][0]
