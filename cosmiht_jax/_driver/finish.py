"""What follows a solve: the fit of the kept columns, and error bars."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from .._core.problem import Problem
from .._core.result import Posterior, Result, Status
from .._core.structure import Joint
from .._linalg.projection import Kept
from .._solvers.propagation.posterior import Spread, spread_of
from .._solvers.propagation.sites import stores
from .._support.batching import run_if
from .._support.checks import as_key
from .._support.indexing import scatter
from .._support.numerics import norm
from ..operators._stored import Dense


@jax.jit
def finished(problem: Problem, result: Result, kept: Kept | None, halves: int) -> Result:
    """`result.posterior`, if there is one, has only the solver's noise so far."""

    def one(problem: Problem, result: Result, kept: Kept | None) -> Result:
        valid = jnp.all(result.status != Status.INVALID_INPUT.value)
        if result.posterior is not None:
            spread = error_bars(problem, result, kept, valid)
            result = replace(result, posterior=_with_kept(problem, spread, kept, valid, halves))
        x = result.x if kept is None else jnp.where(valid, kept.restore(result.x), 0)
        return replace(result, x=x, support=x != 0)

    if result.posterior is not None and stores(problem) and problem.A.common is problem.A:
        problem = replace(problem, A=Dense(problem.A.to_matrix(problem.y.dtype)))
    return problem.for_each(one, result, kept)


def error_bars(problem: Problem, result: Result, kept: Kept | None, valid: Array) -> Spread:
    assert result.posterior is not None
    problem = replace(problem, y=jnp.where(valid, problem.y, 0), shared=None)
    x, noise = result.x, jnp.where(valid, jnp.max(result.posterior.noise), 0)
    directions = jnp.zeros((0, x.shape[-1]), x.dtype) if kept is None else kept.shares
    run = partial(spread_of, problem, x, noise, directions, as_key(problem.key))
    # Each signal factors a matrix of its own, or solves for many probes.
    return run_if(
        valid, run, workspace=problem.A.shape[1] * (len(problem.y.T) if stores(problem) else 16)
    )


def _with_kept(
    problem: Problem, spread: Spread, kept: Kept | None, valid: Array, halves: int
) -> Posterior:
    found = spread.posterior
    noise, std, probability = found.noise, found.std, found.probability
    if kept is not None:
        own = norm(jnp.stack([spread.along, noise * norm(kept.inverse, axis=1)]), axis=0)
        std = jnp.where(kept.mask, scatter(own, kept.indices, std.shape[-1]), std)
        probability = jnp.where(kept.mask, 1, probability)
    noise = noise * problem.real(halves) ** 0.5
    noise = jnp.broadcast_to(noise, len(std)) if isinstance(problem.structure, Joint) else noise
    valid = valid if problem.weight is None else valid & (problem.weight > 0)
    return Posterior(*(jnp.where(valid, leaf, jnp.nan) for leaf in (noise, std, probability)))
