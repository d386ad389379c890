"""Error bars for an answer, by expectation propagation (Minka) from that answer.

Each entry's prior is stood in for by a Gaussian, its site. With the other sites in place, y says of
an entry that it is z plus noise of a known variance. VAMP's mixture turns that into a probability,
a mean and a variance, and the site moves so as to give the same two moments.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.problem import Problem
from ..._core.result import Posterior
from ..._linalg.matrix_info import is_worth_storing
from ..._linalg.ridge import ridge_solve
from ..._linalg.scaling import column_norms, is_small
from ..._support.numerics import abs2, at_full_precision, divide, energy, matmul, norm, sqrt
from ...operators._algebra import Product
from ...operators._diagonal import Scaling
from ...operators._stored import Dense
from . import mixture
from .evidence import choice
from .sbl import MOST_WORK

_ROUNDS, _PROBES = 24, 16
_FLAT = 100
"""A site this many times as wide as what y says is flat. A wider one would cancel in rounding."""


class Spread(NamedTuple):
    posterior: Posterior
    along: Array
    """The deviation of dᵀx for each row d of `directions`."""
    sites: Array
    """Their deviations. With A and the noise they give the covariance of x."""


class _Gaussian(NamedTuple):
    """The posterior of x under Gaussian sites."""

    shift: Callable[[Array], Array]
    """How far the mean moves for each row of a residual."""
    determined: Array
    """The share of each site's variance that y removes."""
    left: Array
    """The rest of it."""


class _State(NamedTuple):
    means: Array
    variances: Array
    noise: Array
    weights: mixture.Weights


def stores(problem: Problem) -> bool:
    m, n = problem.A.shape
    return (is_small(problem.A) or is_worth_storing(problem.A)) and min(m, n) ** 2 * n <= MOST_WORK


def spread_of(problem: Problem, x: Array, noise: Array, directions: Array, key: Array) -> Spread:
    """For one signal. `noise` is the deviation that the solver found."""
    A = Dense(problem.A.to_matrix(x.dtype)) if stores(problem) else problem.A
    scale, size = divide(1, column_norms(A, x.dtype, key)), norm(problem.y)
    size = jnp.where(size > 0, size, 1)
    A = Dense(A.to_matrix(x.dtype) * scale) if stores(problem) else Product(A, Scaling(scale))
    known, rounding = problem.noise is not None, problem.least_noise
    unit, x = replace(problem, A=A, y=problem.y / size), divide(x / size, scale)
    gaussian = partial(_exact, A.matrix) if isinstance(A, Dense) else partial(_probed, unit, key)

    def advance(old: _State, learns: Array) -> tuple[_State, mixture.Denoised]:
        found, r = gaussian(old.variances, old.noise), unit.residual(old.means)
        shift = found.shift(jnp.atleast_2d(r)).reshape(x.shape)
        determined = jnp.maximum(found.determined, 1e-12)
        z, input_variance = old.means + shift / determined, old.variances * found.left / determined
        input_variance = jnp.where(scale > 0, jnp.minimum(input_variance, 1e6), 1e6)
        belief = mixture.believe(unit, z, input_variance, old.weights)

        variance = jnp.mean(jnp.atleast_2d(belief.variances), axis=0)
        ratio = jnp.clip(
            variance / input_variance, 1e-4 * min(1, A.shape[0] / A.shape[1]), 1 - 1 / _FLAT
        )
        # The posterior's two moments move halfway, which damps sure and doubtful entries alike.
        ratio = (ratio + jnp.minimum(determined, 1 - 1 / _FLAT)) / 2
        mean = (belief.x + old.means + shift) / 2
        spare = unit.channels * jnp.maximum(unit.rows - jnp.sum(found.determined), 0.5)
        fresh = jnp.maximum(sqrt(old.noise * energy(r - unit.forward(shift)) / spare), rounding)
        noise = old.noise if known else jnp.where(learns, fresh, old.noise)
        sites = (mean - ratio * z) / (1 - ratio), input_variance * ratio / (1 - ratio)
        return _State(*sites, noise, belief.weights), belief

    def one_round(carry: tuple[_State, Array, Array], place: Array) -> tuple[tuple, None]:
        state, belief = advance(carry[0], place >= _ROUNDS // 3)
        # A mean over the last rounds, since nearly equal columns can take turns.
        share = unit.real(place >= 2 * _ROUNDS // 3) / (_ROUNDS // 3)
        error = carry[1] + share * (belief.variances + abs2(belief.x - x))
        return (state, error, carry[2] + share * belief.probability), None

    variance = jnp.maximum((noise / size) ** 2, rounding)
    power = jnp.mean(abs2(jnp.atleast_2d(x)), axis=0)
    variance = variance if known else _cautious(unit, power, variance)
    sites = jnp.clip(power, 1e-4 * variance, _FLAT * variance)
    first = _State(x, sites, variance, mixture.first_weights(unit)), 0 * x.real, 0 * x.real
    (last, error, probability), _ = lax.scan(jax.checkpoint(one_round), first, jnp.arange(_ROUNDS))

    d = directions.conj() * scale
    length = norm(d, axis=1)
    pushed = divide(d, length[:, None]) * last.variances
    pushed -= gaussian(last.variances, last.noise).shift(unit.forward(pushed))
    along = sqrt(jnp.sum(divide(d, length[:, None]).conj() * pushed, axis=1).real) * length * size
    std, probability = sqrt(error) * scale * size, jnp.clip(probability, 0, 1) * (scale > 0)
    posterior = Posterior(sqrt(last.noise) * size, std, probability)
    return Spread(posterior, along, sqrt(last.variances) * scale * size)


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


def _exact(A: Array, variances: Array, noise: Array) -> _Gaussian:
    """By QR on the shorter side, since a Gram matrix would square the condition number."""
    (m, n), gain = A.shape, sqrt(variances / noise)
    top = A * gain if m > n else (A * gain).conj().T
    stacked = jnp.concatenate([top, jnp.eye(min(m, n), dtype=A.dtype)])
    Q = at_full_precision(jnp.linalg.qr)(stacked)[0]
    columns, rows = (Q[m:], Q[:m]) if m > n else (Q[:n], Q[n:])
    share = jnp.sum(abs2(columns), axis=1)
    shares = (1 - share, share) if m > n else (share, 1 - share)
    left = jnp.maximum(shares[1], 1e-6)
    return _Gaussian(lambda r: gain * matmul(matmul(r, rows.conj()), columns.T), shares[0], left)


def _probed(problem: Problem, key: Array, variances: Array, noise: Array) -> _Gaussian:
    """From the errors of the same solve on data that are drawn from the model."""
    (m, n), ridge, dtype = problem.A.shape, noise / variances, problem.y.dtype

    def solve(r: Array) -> Array:
        return ridge_solve(problem.A, ridge, lax.rsqrt(1 + ridge), problem.adjoint(r), 25, 1e-3)

    draws = jax.random.rademacher(key, (_PROBES, n + m), noise.dtype)
    drawn = (draws[:, :n] * sqrt(variances)).astype(dtype)
    means = jax.vmap(solve)(problem.forward(drawn) + draws[:, n:] * sqrt(noise))
    found, missed = (
        jnp.mean(abs2(each), axis=0) + 1e-12 * variances for each in (means, means - drawn)
    )
    # The probes' own scatter is shrunk away. Where columns are alike in kind, all of it goes.
    logs, seen = jnp.log(found / missed / variances), found > 1e-9 * variances
    centre = divide(jnp.sum(logs * seen), jnp.sum(seen, dtype=logs.dtype))
    scatter = divide(energy((logs - centre) * seen), jnp.sum(seen, dtype=logs.dtype))
    logs += (centre - logs) * seen * jnp.minimum(divide(2.5 / _PROBES, scatter, 1), 1)
    odds = jnp.exp(logs + 1 / _PROBES) * variances
    return _Gaussian(jax.vmap(solve), odds / (1 + odds), 1 / (1 + odds))
