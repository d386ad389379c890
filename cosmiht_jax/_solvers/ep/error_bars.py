"""Error bars for an answer under Gaussian noise, by expectation propagation from that answer."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.problem import Problem
from ..._core.result import Posterior
from ..._linalg.prepared import with_entries
from ..._linalg.regression import Effort, Sites
from ..._support.batching import run_if
from ..._support.numerics import abs2, sqrt
from ...operators._reduced import has_own_view
from ..defaults.evidence import price_of_choice
from ..normalised import NormalisedProblem
from ..priors import mixture
from ..priors.collinear import Effects, share_effects
from .sites import FLAT, cavities, matched, std_along, typical_variance, with_typical_units

_ROUNDS = 24
"""The noise is held for the first third, and the last third is averaged."""
_EFFORT = Effort(draws=16, steps=25, rtol=1e-3, most_work=2**31)


class ErrorBars(NamedTuple):
    posterior: Posterior
    along: Array
    """The standard deviation of dᵀx for each row d of `directions`."""
    site_stds: Array
    """With A and the noise they give the covariance of x."""


class _State(NamedTuple):
    sites: Sites
    noise: Array
    weights: Array
    squared_error: Array
    probability: Array


def error_bars(
    problem: Problem, x: Array, noise: Array, directions: Array, valid: Array
) -> ErrorBars:
    """For one signal. `noise` is the standard deviation that the solver found."""
    dtype, (m, n) = x.dtype, problem.A.shape
    unit = NormalisedProblem.of_problem(problem)

    def with_model() -> NormalisedProblem:
        return unit.with_matrix(with_entries(unit.prepared, dtype, problem.key, True)).with_model()

    shared = None if has_own_view(problem.A) else with_model()
    return run_if(
        valid, lambda: _error_bars(shared or with_model(), x, noise, directions), workspace=m * n
    )


def _error_bars(problem: NormalisedProblem, x: Array, noise: Array, directions: Array) -> ErrorBars:
    model, scale, known = problem.model, problem.scale, problem.noise is not None
    size = jnp.where(problem.y_norm > 0, problem.y_norm, 1)
    x = problem.normalise(x)
    power, variances = jnp.mean(abs2(jnp.atleast_2d(x)), axis=0), _mixture_variances(x)

    def one_round(old: _State, number: Array) -> tuple[_State, None]:
        fit = model.regress(*old.sites, old.noise, _EFFORT)
        cavity = cavities(old.sites, fit, scale > 0)
        typical, components = (
            typical_variance(cavity),
            mixture.Components.of(problem, *cavity, variances),
        )
        # A component that is lost in the noise counts as the zero.
        visible = jax.nn.sigmoid(4 * jnp.log(variances / typical + 1e-30)).at[:2].set(1) + 1e-12
        shares = components.responsibilities(old.weights * visible)[0]
        target = Sites(*components.moments(problem, shares))

        # One more row, with the error of cross-validation, so a dense fit proves no lack of noise.
        dof = jnp.maximum(fit.residual_dof, 0.1)
        growth = fit.misfit / problem.channels * (1 + problem.rows / dof**2) / (dof + 1)
        noise = jnp.maximum(old.noise * sqrt(growth), problem.least_noise)
        # A mean over the last rounds, since nearly collinear columns can take turns.
        weight = problem.real(number >= 2 * _ROUNDS // 3) / (_ROUNDS // 3)
        return _State(
            matched(old.sites, fit, cavity, target, 0.5),
            jnp.where((number >= _ROUNDS // 3) & (not known), noise, old.noise),
            mixture.renewed_weights(problem, shares),
            old.squared_error + weight * (target.variance + abs2(target.mean - x)),
            old.probability + weight * components.probability(problem, shares, typical),
        ), None

    noise = jnp.maximum((noise / size) ** 2, problem.least_noise)
    noise = noise if known else _cautious_noise(problem, power, noise)
    sites, zeros = Sites(x, jnp.clip(power, 1e-4 * noise, FLAT * noise)), 0 * x.real
    first: Any = sites, noise, mixture.first_weights(problem), zeros, zeros
    last = lax.scan(jax.checkpoint(one_round), _State(*first), jnp.arange(_ROUNDS))[0]

    shared = share_effects(problem, last.noise, Effects(x, zeros, last.probability))
    squared_error = jnp.maximum(last.squared_error, shared.variance + abs2(shared.x - x))
    fit = model.regress(*last.sites, last.noise, _EFFORT)
    along = std_along(directions.conj() * scale, model, fit, last.sites) * size
    std = sqrt(squared_error) * with_typical_units(scale) * size
    posterior = Posterior(sqrt(last.noise) * size, std, jnp.clip(shared.probability, 0, 1))
    return ErrorBars(posterior, along, sqrt(last.sites.variance) * scale * size)


def _mixture_variances(x: Array) -> Array:
    """Where columns cancel, x is far larger than y, and the components stretch to reach it."""
    widest = jnp.maximum(jnp.max(abs2(lax.stop_gradient(x))) / float(mixture.VARIANCES[1]), 1)
    stretch = np.r_[0, np.linspace(1, 0, len(mixture.VARIANCES) - 1)].astype(widest.dtype)
    return mixture.VARIANCES.astype(widest.dtype) * widest**stretch


def _cautious_noise(problem: Problem, power: Array, variance: Array) -> Array:
    """The noise to start from. A search takes some of it for signal, and EP would keep that.

    So the entries that `select_k`'s criterion would reject count as noise, up to 1% of ‖y‖².
    """
    rows, ks = problem.rows, jnp.arange(len(power) + 1, dtype=power.dtype)
    left = rows * variance + jnp.append(jnp.cumsum(jnp.sort(power))[::-1], 0)
    strength = jnp.log(rows * (1 + 1 / (left * jnp.maximum(ks, 1))))
    prices = 2 * price_of_choice(len(power), ks) + problem.channels * ks * strength
    k = jnp.argmin(jnp.where(4 * ks <= 3 * rows, problem.count * jnp.log(left) + prices, jnp.inf))
    return jnp.maximum(variance, jnp.minimum(left[k] / (rows - ks[k]), 0.01 / problem.count))
