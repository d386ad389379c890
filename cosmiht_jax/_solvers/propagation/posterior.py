"""Error bars for an answer under Gaussian noise, by expectation propagation from that answer."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.problem import Problem
from ..._core.result import Posterior
from ..._linalg.scaling import column_norms
from ..._support.numerics import abs2, divide, energy, norm, sqrt
from ...operators._algebra import Product
from ...operators._diagonal import Scaling
from ...operators._stored import Dense
from ..cascade import mixture
from ..cascade.evidence import choice
from ..cascade.twins import Shared, share_among_twins
from .sites import FLAT, Gaussian, Sites, stores

_ROUNDS = 24


class Spread(NamedTuple):
    posterior: Posterior
    along: Array
    """The deviation of dᵀx for each row d of `directions`."""
    sites: Array
    """Their deviations. With A and the noise they give the covariance of x."""


class _State(NamedTuple):
    sites: Sites
    noise: Array
    weights: mixture.Weights


def spread_of(problem: Problem, x: Array, noise: Array, directions: Array, key: Array) -> Spread:
    """For one signal. `noise` is the deviation that the solver found."""
    A = Dense(problem.A.to_matrix(x.dtype)) if stores(problem) else problem.A
    scale, size = divide(1, column_norms(A, x.dtype, key)), norm(problem.y)
    size = jnp.where(size > 0, size, 1)
    A = Dense(A.to_matrix(x.dtype) * scale) if stores(problem) else Product(A, Scaling(scale))
    known, rounding = problem.noise is not None, problem.least_noise
    unit, x = replace(problem, A=A, y=problem.y / size), divide(x / size, scale)
    power = jnp.mean(abs2(jnp.atleast_2d(x)), axis=0)
    variances = mixture.variances_for(x)
    probed = partial(Gaussian.probed, A, key, x.dtype)
    gaussian = partial(Gaussian.exact, A.matrix) if isinstance(A, Dense) else probed

    def advance(old: _State, learns: Array) -> tuple[_State, mixture.Denoised]:
        found, r = gaussian(old.sites.variances, 1 / old.noise), unit.residual(old.sites.means)
        shift = found.shift(jnp.atleast_2d(r)).reshape(x.shape)
        cavity = found.cavity(old.sites, shift, scale > 0)
        belief = mixture.believe(unit, *cavity, old.weights, variances)
        ratio = jnp.mean(jnp.atleast_2d(belief.variances), axis=0) / cavity.variances
        sites = found.moved(old.sites.means + shift, cavity, belief.x, ratio, A.shape)

        spare = jnp.maximum(unit.rows - jnp.sum(found.determined), 0.1)
        misfit = energy(r - unit.forward(shift)) / unit.channels
        # One more row, with the error of cross-validation, so a dense fit proves no lack of noise.
        fresh = misfit * (1 + unit.rows / spare**2) / (spare + 1)
        fresh = jnp.maximum(sqrt(old.noise * fresh), rounding)
        noise = old.noise if known else jnp.where(learns, fresh, old.noise)
        return _State(sites, noise, belief.weights), belief

    def one_round(carry: tuple[_State, Array, Array], place: Array) -> tuple[tuple, None]:
        state, belief = advance(carry[0], place >= _ROUNDS // 3)
        # A mean over the last rounds, since nearly equal columns can take turns.
        share = unit.real(place >= 2 * _ROUNDS // 3) / (_ROUNDS // 3)
        error = carry[1] + share * (belief.variances + abs2(belief.x - x))
        return (state, error, carry[2] + share * belief.probability), None

    variance = jnp.maximum((noise / size) ** 2, rounding)
    variance = variance if known else _cautious(unit, power, variance)
    sites = Sites(x, jnp.clip(power, 1e-4 * variance, FLAT * variance))
    first = _State(sites, variance, mixture.first_weights(unit)), 0 * x.real, 0 * x.real
    (last, error, probability), _ = lax.scan(jax.checkpoint(one_round), first, jnp.arange(_ROUNDS))

    # Sites for single entries cannot say that one of two columns is in the model, but not both.
    shared = share_among_twins(
        unit, unit.residual(x), last.noise, Shared(x, 0 * error, probability)
    )
    error = jnp.maximum(error, shared.variances + abs2(shared.x - x))
    found = gaussian(last.sites.variances, 1 / last.noise)
    along = found.std_along(directions.conj() * scale, A, last.sites.variances) * size
    std = sqrt(error) * mixture.units_of(scale) * size
    posterior = Posterior(sqrt(last.noise) * size, std, jnp.clip(shared.probability, 0, 1))
    return Spread(posterior, along, sqrt(last.sites.variances) * scale * size)


def _cautious(unit: Problem, power: Array, variance: Array) -> Array:
    """The noise to start from. A search takes some of it for signal, and EP would keep that.

    So the entries that `select_k`'s criterion would reject count as noise, up to 1% of ‖y‖².
    """
    ks = jnp.arange(len(power) + 1, dtype=power.dtype)
    left = unit.rows * variance + jnp.append(jnp.cumsum(jnp.sort(power))[::-1], 0)
    strength = jnp.log(unit.rows * (1 + 1 / (left * jnp.maximum(ks, 1))))
    prices = 2 * choice(len(power), ks) + unit.channels * ks * strength
    k = jnp.argmin(jnp.where(4 * ks <= 3 * unit.rows, unit.count * jnp.log(left) + prices, jnp.inf))
    return jnp.maximum(variance, jnp.minimum(left[k] / (unit.rows - ks[k]), 0.01 / unit.count))
