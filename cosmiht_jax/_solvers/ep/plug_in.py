"""From a posterior to the one x that a caller multiplies by new rows.

A posterior mean leaves out the uncertainty of z, so its probabilities are too sure and its counts
too few. It is shrunk as far as held-out rows ask, and the kept columns are fitted again.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.likelihood import Marginals
from ..._core.problem import Problem, column_mask
from ..._linalg.projection import project_out
from ..._support.indexing import put, take_or_zero
from ..._support.numerics import at_full_precision, divide, matmul, sqrt
from ...operators._reduced import Reduced, View
from ..defaults.elimination import MOST_COLUMNS, eliminate, longest_list, with_spares
from ..normalised import NormalisedProblem
from .design import Design

_NEWTON_STEPS, _STEP_LENGTHS = 16, np.r_[0, 1, 4.0 ** -np.arange(1, 5)]
"""Into an exponential tail Newton's method gains 1 a step. Near a corner it overshoots."""
_LEAST_SLOPE, _MOST_SLOPE = 0.2, 0.9
"""Few rows cannot prove a direction useless, and so little of a useless one costs under 2%. A slope
above the second gains nothing in prediction, and its own error would spoil a precise x."""
_SLACK = 1.0
"""In log-likelihood. With no effect to find, the fit and the kept columns alone differ by less."""


class Fitted(NamedTuple):
    """What the last round leaves."""

    mean: Array
    z: Marginals
    held_out: Array | None
    """The leverage of what cross-validation leaves out with each row, for a smooth likelihood."""
    weights: Array
    precisions: Array
    parameters: Any


def plug_in_estimate(
    problem: Problem, design: Design, fitted: Fitted, kept_variance: float
) -> tuple[Array, Array]:
    """Return x in the design's units, and whether it fits y as well as the kept columns alone.

    If it does not, x is the fit of those.
    """
    likelihood: Any = problem.likelihood
    mean, z, held_out, weights, precisions, parameters = fitted
    x = _nearest_sparse(problem, design, mean, precisions) if problem.has_k else mean
    kept = take_or_zero(x, design.indices)
    prior = jnp.full_like(kept, 1 / kept_variance)
    free, alone = jnp.where(design.is_kept, 0, x), 0 * kept
    z_kept = design.predictor(jnp.where(design.is_kept, mean, 0))
    if held_out is not None:
        step = held_out / (1 - held_out) * divide(1 - z.leverage, z.leverage)
        z_free = z.posterior.mean + step * (z.cavity.mean - z.posterior.mean) - z_kept
        columns = jnp.concatenate([design.basis, z_free[None] / design.unit])
        start = jnp.append(take_or_zero(mean, design.indices), 1)
        # A row that the others hardly predict says little of the slope.
        says, wider = weights * (1 - held_out), jnp.append(prior, 1e-3)
        both = _maximum(problem, design, says, columns, wider, start, design.offset)
        free *= jnp.clip(both[-1] / _MOST_SLOPE, _LEAST_SLOPE, 1)
        offsets = jnp.stack([design.predictor(free), design.offset])
        refit = partial(_maximum, problem, design, weights, design.basis, prior, kept)
        kept, alone = lax.map(refit, offsets) if len(kept) else (kept, alone)
    elif not likelihood.fixes_length:
        slopes = problem.real(np.linspace(1, _LEAST_SLOPE, 5))
        predicted = likelihood.predict(z_kept + slopes[:, None] * (z.cavity.mean - z_kept))
        free *= slopes[jnp.argmin(matmul(jnp.abs(problem.y - predicted), sqrt(weights)))]

    def misfit(x: Array) -> Array:
        return likelihood.misfit(problem.y, weights, design.predictor(x), parameters)

    x, alone = put(free, design.indices, kept), put(0 * free, design.indices, alone)
    ours, theirs = lax.stop_gradient((misfit(x), misfit(alone)))
    rounding = 10 * jnp.finfo(x.dtype).eps * jnp.sum(jnp.abs(theirs))
    beats_kept = jnp.sum(ours - theirs) <= _SLACK + rounding
    return jnp.where(beats_kept, x, alone), beats_kept


def _maximum(
    problem: Problem,
    design: Design,
    weights: Array,
    columns: Array,
    prior: Array,
    start: Array,
    offset: Array,
) -> Array:
    """The likeliest coefficients of a few columns, under a Gaussian prior of that precision."""
    likelihood: Any = problem.likelihood
    y, unit = problem.y, design.unit

    def newton(c: Array, _: None) -> tuple[Array, None]:
        z = offset + unit * matmul(c, columns)
        slope, bend = jax.jvp(lambda z: likelihood.residual(y, z, None), (z,), (jnp.ones_like(z),))
        curvature = jnp.maximum(-bend, likelihood.least_curvature(y, z, slope, design.guess))
        hessian = matmul(columns * (weights * curvature * unit * unit), columns.T) + jnp.diag(prior)
        gradient = matmul(columns, weights * slope * unit) - prior * c
        step = matmul(at_full_precision(jnp.linalg.inv)(hessian), gradient)
        step = jnp.where(jnp.isfinite(step), step, 0)

        def gain(length: Array) -> Array:
            moved = likelihood(y, z + length * unit * matmul(step, columns)) - likelihood(y, z)
            return jnp.sum(weights * moved) - jnp.sum(prior * ((c + length * step) ** 2 - c**2)) / 2

        lengths = problem.real(_STEP_LENGTHS)
        gains = lax.stop_gradient(lax.map(gain, lengths))
        return c + lengths[jnp.argmax(jnp.where(jnp.isnan(gains), -jnp.inf, gains))] * step, None

    return lax.scan(jax.checkpoint(newton), start, length=_NEWTON_STEPS)[0]


def _nearest_sparse(problem: Problem, design: Design, mean: Array, precisions: Array) -> Array:
    """The k columns whose fit predicts most nearly as the posterior does (Piironen and Vehtari)."""
    root, kept = sqrt(divide(precisions, jnp.sum(precisions))), None
    view, z = View(root), root * design.A.matvec(mean)
    if problem.kept is not None:
        view, kept, _ = project_out(design.A, design.A, root, problem.kept, z, problem.key)
    plain = {"likelihood": None, "weights": None, "kept": None, "noise": None}
    weighted = replace(problem, A=Reduced(design.A, view, False), y=view.project(z), **plain)
    unit = NormalisedProblem.of_problem(lax.stop_gradient(weighted))
    ranked = unit.normalise(lax.stop_gradient(jnp.where(design.is_kept, 0, mean)))
    if problem.width() <= MOST_COLUMNS:  # from about 2k, so that nearly collinear columns can merge
        ranked = eliminate(unit, unit.strongest(ranked, with_spares(unit), longest_list(unit)))
    x = weighted.least_squares(column_mask(problem.threshold(ranked)) & ~design.is_kept)
    return x if kept is None else kept.restore(x)
