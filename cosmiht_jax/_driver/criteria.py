"""The criteria by which `select_k` picks one fit from its path."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from .._core.problem import Problem, column_mask
from .._support.numerics import divide, epsilon, norm

_STRICT, _PILOT, _LENIENT = 2.0, 1.5, 1.1
"""Values of γ. At the second, pure noise still gets k = 0. Below the third, a path of best
subsets can run on to fit the noise."""
_CLEAR, _NOISY = 0.1, 0.25
"""The shares of ‖y‖² left unexplained between which γ goes from strict to lenient."""
_KNEE = 1e-3
"""The share of ‖y‖² that a term must explain. A model's own error seldom leaves one so much."""


def choose(
    criterion: str,
    held_out: int,
    problem: Problem,
    path: Array,
    residuals: Array,
    level: Array | None,
) -> tuple[Array, Array, Array]:
    """The scores, the chosen k, and whether it meets the criterion. `level` is γ or the noise."""
    m, size = problem.rows, norm(problem.y)
    ks = jnp.arange(problem.k + 1, dtype=residuals.dtype)
    columns = jnp.maximum(jnp.sum(jax.vmap(column_mask)(path), axis=1, dtype=ks.dtype), ks)
    # All fits that are exact to the solver's accuracy tie, so that the smallest wins.
    floor = max(100 * epsilon(size.dtype), 1e-9)
    relative = jnp.maximum(divide(residuals, size), floor)
    feasible = jax.vmap(problem.structure.allows, (0, None))(ks.astype(int), problem.zeros())
    relative, barred = (
        jnp.where(feasible, relative, 1),
        problem.real(jnp.where(feasible, 0, jnp.inf)),
    )
    channels = problem.channels * _real_numbers(problem, path[-1], floor)

    if criterion == "ebic":
        scores = _ebic(problem, relative, columns, channels, level, barred)
        return scores, jnp.argmin(scores), jnp.bool_(True)
    if criterion == "knee":
        scores = relative**2 + _KNEE * ks + barred
        return scores, jnp.argmin(scores), jnp.bool_(True)
    if criterion == "noise":
        assert level is not None
        freedom = jnp.maximum(m - columns, 1)
        allowed = level * jnp.sqrt(problem.channels * freedom)
        scores = (relative / jnp.maximum(divide(allowed, size, 1), floor)) ** 2 + barred
        fits = scores <= 1 + 3 * jnp.sqrt(2 / (channels * freedom))
    else:
        scores = relative**2 + barred
        fits = scores <= jnp.min(scores) * (1 + 2 * jnp.sqrt(2 / (channels * held_out)))
    return scores, jnp.where(jnp.any(fits), jnp.argmax(fits), problem.k), jnp.any(fits)


def _real_numbers(problem: Problem, x: Array, rounding: float) -> Array:
    """For each entry of y: 2 if the data is complex, and 1 if at most its dtype is."""
    if not jnp.iscomplexobj(problem.y):
        return problem.real(1)
    is_real = [norm(values.imag) <= rounding * norm(values) for values in (problem.y, x)]
    return problem.real(jnp.where(is_real[0] & is_real[1], 1, 2))


def _ebic(
    problem: Problem,
    relative: Array,
    columns: Array,
    channels: Array,
    gamma: Array | None,
    barred: Array,
) -> Array:
    m, n, size = problem.rows, problem.A.shape[1], norm(problem.y)
    units, ks = problem.structure.units(n), jnp.arange(len(relative), dtype=relative.dtype)
    choices = gammaln(units + 1.0) - gammaln(ks + 1) - gammaln(units + 1 - ks)
    misfit = 2 * (jnp.log(relative) + jnp.log(jnp.where(size > 0, size, 1)))
    misfit -= jnp.log(problem.real(problem.count))
    steeper = jnp.maximum(1, 0.75 * m / jnp.maximum(m - columns, 0.5))

    # BIC's log M is the price of a coefficient with one row's information. In faint noise each has
    # far more, which the fit's F statistic measures.
    strength = divide((1 - relative**2) * (m - columns), relative**2 * columns)
    price = jnp.log(problem.real(m) if gamma is not None else jnp.maximum(strength, m))

    def scores(gamma: Array | float) -> Array:
        penalty = channels * columns * price + 2 * problem.real(gamma) * choices
        return channels * m * misfit + steeper * penalty + barred

    if gamma is not None:
        return scores(gamma)
    pilot = jnp.argmin(scores(_PILOT))
    noisiness = jnp.clip((relative[pilot] ** 2 - _CLEAR) / (_NOISY - _CLEAR), 0, 1)
    return scores(jnp.where(pilot > 0, _STRICT + noisiness * (_LENIENT - _STRICT), _STRICT))
