"""Descent: the local search where exchange does not apply, as on an operator or with groups."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._numerics import divide, energy
from ..._problem import Problem, column_mask
from ..._tracing import select
from .gate import FLOOR
from .search import track_stall


class Descent(NamedTuple):
    x: Array
    r: Array
    direction: Array
    slope: Array
    mu: Array
    beta: Array
    mark: Array
    """The misfit at the last real gain."""
    stalled: Array
    ended: Array


def start(problem: Problem, x: Array) -> Descent:
    r = problem.residual(x)
    zero = 0 * energy(r)
    return Descent(x, r, 0 * x, zero, zero, zero, energy(r), jnp.int32(0), jnp.bool_(False))


def step(problem: Problem, old: Descent) -> Descent:
    """Momentum hard thresholding that never lets the residual grow, so it is safe on any matrix.

    Step and momentum are those of conjugate gradients on the support and its best challengers.
    The step starts twice as long, which lets columns in, and halves for as long as it fails.
    """
    downhill, support = problem.adjoint(old.r), column_mask(old.x)
    probe = support | problem._select(jnp.where(support, 0, downhill))
    slope = energy(jnp.where(probe, downhill, 0))
    beta = jnp.minimum(divide(slope, old.slope), 0.95)
    direction = downhill + beta * old.direction
    image = problem.forward(jnp.where(probe, direction, 0))
    mu = divide(jnp.sum(image.conj() * old.r).real, energy(image))
    mu *= jnp.exp2(1 - old.stalled.astype(mu.dtype))
    x = problem.threshold(old.x + mu * direction)
    r = problem.residual(x)
    misfit = energy(r)
    x, r, slope = select(misfit < energy(old.r), (x, r, slope), (old.x, old.r, 0 * slope))
    mark, stalled = track_stall(misfit, old.mark, old.stalled, share=0.995)
    ended = (stalled >= 6) | (misfit < FLOOR)
    return Descent(x, r, direction, slope, mu, beta, mark, stalled, ended)
