"""What follows a solve: the fit of the kept columns, and error bars."""

from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._core.problem import Problem
from .._core.result import Posterior, Result, Status
from .._core.structure import Joint
from .._linalg.projection import Kept
from .._solvers.ep.error_bars import ErrorBars, error_bars
from .._support.indexing import scatter
from .._support.numerics import norm, sqrt
from .reduction import check_weights, parts_of_a_measurement

T = TypeVar("T")


@jax.jit
def finished(problem: Problem, result: Result, kept: Kept | None, halves: int) -> Result:
    """`result.posterior`, if there is one, has only the solver's noise so far."""

    def one(problem: Problem, result: Result, kept: Kept | None) -> Result:
        valid = jnp.all(result.status != Status.INVALID_INPUT.value)
        if result.posterior is not None:
            bars = error_bars_of(problem, result, kept, valid)
            result = replace(result, posterior=_with_kept(problem, bars, kept, valid, halves))
        x = result.x if kept is None else jnp.where(valid, kept.restore(result.x), 0)
        return replace(result, x=x, support=x != 0)

    return problem.for_each(one, result, kept)


def with_true_residual(found: T, plain: Problem, weights: Any) -> T:
    """The reduced problem's residual leaves out the rounding of the kept coefficients."""
    weights = check_weights(plain, weights, parts_of_a_measurement(plain))
    return _with_true_residual(found, plain, 1.0 if weights is None else weights)


@jax.jit
def _with_true_residual(found: Any, plain: Problem, weights: Array) -> Any:
    valid = ~jnp.isnan(found.residual_norm)
    weights = jnp.where(valid[..., None], plain.real(weights), 0)
    r = jnp.where(weights > 0, plain.y, 0) - plain.forward(found.x)
    return replace(found, residual_norm=jnp.where(valid, norm(sqrt(weights) * r, -1), jnp.nan))


def error_bars_of(problem: Problem, result: Result, kept: Kept | None, valid: Array) -> ErrorBars:
    assert result.posterior is not None
    problem = replace(problem, y=jnp.where(valid, problem.y, 0))
    x, noise = result.x, jnp.where(valid, jnp.max(result.posterior.noise), 0)
    directions = (
        jnp.zeros((0, x.shape[-1]), x.dtype) if kept is None else kept.coefficients_of_columns
    )
    return error_bars(problem, x, noise, directions, valid)


def _with_kept(
    problem: Problem, bars: ErrorBars, kept: Kept | None, valid: Array, halves: int
) -> Posterior:
    found = bars.posterior
    noise, std, probability = found.noise, found.std, found.probability
    if kept is not None:
        own = norm(jnp.stack([bars.along, noise * norm(kept.inverse, axis=1)]), axis=0)
        std = jnp.where(kept.mask, scatter(own, kept.indices, std.shape[-1]), std)
        probability = jnp.where(kept.mask, 1, probability)
    noise = noise * problem.real(halves) ** 0.5
    noise = jnp.broadcast_to(noise, len(std)) if isinstance(problem.structure, Joint) else noise
    valid = valid if problem.weight is None else valid & (problem.weight > 0)
    return Posterior(*(jnp.where(valid, leaf, jnp.nan) for leaf in (noise, std, probability)))
