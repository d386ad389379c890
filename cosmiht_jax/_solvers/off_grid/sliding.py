"""Levenberg-Marquardt on the locations of all the sources at once."""

from typing import NamedTuple

import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array, lax

from ..._support.control import scan_while
from ..._support.numerics import abs2, divide, energy, epsilon, sqrt
from ..._support.pytrees import select
from .fit import Fit, Signal, gauss_newton

_MOST_STEPS = 100
_CANCELLING, _HUGE = 1.5, 10.0
"""The length of one source's part, against ‖y‖. From the first, its distance from a neighbour must
show above the noise, and the second it may not pass. Half a bin apart, two tones reach 1.2."""


class Placed(NamedTuple):
    """Some sources, in a fixed number of slots."""

    locations: Array
    used: Array
    misfit: Array
    floor: Array
    """The misfit that rounding leaves, of the locations too."""
    losses: Array
    """How much the misfit grows without each source."""
    merging: Array
    """For each, how near it is to cancelling another without bound. 1 is the limit."""
    curvature: Array
    slope: Array

    @staticmethod
    def at(signal: Signal, locations: Array, used: Array, nonnegative: bool) -> "Placed":
        fit = Fit.of(signal, locations, used)
        if nonnegative:
            used &= fit.coefficients[0, 0] > 0
            fit = Fit.of(signal, locations, used)
        misfit, rounding = energy(fit.residual), epsilon(fit.residual.dtype)
        curvature, slope, speeds = gauss_newton(signal, locations, fit)
        floor = rounding**2 * (400 + 2 * jnp.sum(speeds * locations.ravel() ** 2))
        powers = jnp.sum(abs2(fit.coefficients), axis=1)
        size, losses = sqrt(jnp.sum(powers, axis=0)), jnp.sum(powers * fit.orthogonal_norm2, axis=0)
        # A close pair is an atom and its derivative. Only the next term, this one, tells how close.
        shown = sqrt(jnp.sum(powers * fit.orthogonal_norm2**2, axis=0))
        hidden = divide(2 * sqrt(misfit / signal.y.size), shown)
        merging = jnp.maximum(size / _HUGE, jnp.minimum(size / _CANCELLING, hidden))
        misfit = jnp.where(nonnegative and jnp.any(fit.coefficients < 0), jnp.inf, misfit)
        return Placed(locations, used, misfit, floor, losses, merging, curvature, slope)


class _State(NamedTuple):
    placed: Placed
    trial: Array
    damping: Array
    settled: Array


def slide(
    signal: Signal, start: Placed, limits: Array, nonnegative: bool, rtol: Array, needed: Array
) -> tuple[Placed, Array, Array]:
    """Slide from `start` until a step would gain less than rtol of the misfit.

    Return the sources, their locations after that step, and whether they settled.
    """
    rounding = epsilon(start.misfit.dtype)

    def step(going: Array, old: _State) -> tuple[tuple[Array, _State], None]:
        new = Placed.at(signal, old.trial, old.placed.used, nonnegative)
        is_first = old.damping == 0
        bounded = jnp.max(new.merging) <= jnp.maximum(jnp.max(old.placed.merging), 1)
        better = is_first | (bounded & (new.misfit < old.placed.misfit))
        now = select(better, new, old.placed)
        damping = jnp.where(better, jnp.maximum(old.damping / 6, 10 * rounding), 8 * old.damping)
        damping = jnp.where(is_first, 1e-3, jnp.where(better, damping, jnp.maximum(damping, 1e-3)))
        trial, gain = _proposal(now, limits, damping)
        blur = sqrt(now.misfit * now.floor / signal.y.size) / 10  # the rounding in a misfit
        settled = ~(gain > rtol * now.misfit + blur + now.floor / 100)
        state = select(going, _State(now, trial, damping, settled), old)
        return (going & ~settled, state), None

    first = _State(start, start.locations, 0 * start.floor, jnp.bool_(False))
    last = scan_while(step, needed, first, _MOST_STEPS)[0]
    return last.placed, last.trial, last.settled


def _proposal(placed: Placed, limits: Array, damping: Array) -> tuple[Array, Array]:
    """Return the next locations, and about what the misfit would lose there."""
    locations, slope = placed.locations, placed.slope.reshape(placed.locations.shape)
    free = jnp.where(slope > 0, locations < limits[1], locations > limits[0]).ravel()
    scale = divide(free, sqrt(jnp.diagonal(placed.curvature)))
    matrix = placed.curvature * scale * scale[:, None] + damping * jnp.eye(len(scale), dtype=bool)
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    step = scale * jax.scipy.linalg.cho_solve((lower, True), scale * placed.slope)
    step = jnp.where(jnp.isfinite(step), step, 0)
    return jnp.clip(locations + step.reshape(locations.shape), *limits), jnp.sum(
        step * placed.slope
    )
