"""The paper's random problems, and what it measures on one of them."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._core.problem import make_problem
from .._core.solver import Solver
from .._driver.solve import solve
from .._support.checks import (
    TOLERANCE,
    as_count,
    as_key,
    as_numbers,
    as_traced_count,
    check_setting,
)
from .._support.modes import in_usual_modes
from .._support.numerics import divide, matmul, norm
from .._support.pytrees import is_traced

RECOVERED = 1e-3


class Instance(NamedTuple):
    """One problem y = Ax + e. It unpacks as `A, x, y`."""

    A: Array
    x: Array
    y: Array

    @in_usual_modes
    def oracle(self, k: ArrayLike) -> Array:
        """x̂, the least-squares fit of y on the true support, which has `k` entries."""
        count = jnp.count_nonzero(self.x)
        if not is_traced((count, k)) and count != k:
            raise ValueError(f"x has {count} nonzeros, not k={k}. Pass its true count.")
        return fit_on_support(self, min(self.A.shape) if is_traced(k) else as_count(k, "k"))


@partial(jax.jit, static_argnums=1)
def fit_on_support(instance: Instance, most: int) -> Array:
    """x̂ for a support of at most `most` entries."""
    return make_problem(instance.A, instance.y, most, None).least_squares(instance.x != 0)


@in_usual_modes
def gaussian_problem(key: Array, m: int, n: int, k: ArrayLike, sigma: ArrayLike = 0.0) -> Instance:
    """A Gaussian A with unit columns, k standard normal nonzeros, and noise of deviation `sigma`.

    One key gives the same A, x and direction of noise at every `sigma`. k may be traced, and
    one outside 1 to n then makes y NaN.

    >>> A, x, y = cj.experiments.gaussian_problem(jax.random.key(0), 60, 150, 7)
    >>> A.shape, int(jnp.count_nonzero(x)), y.shape
    ((60, 150), 7, (60,))
    """
    m, n, k = as_count(m, "m"), as_count(n, "n"), as_traced_count(k, "k")
    if isinstance(k, int) and k > n:
        raise ValueError(f"k={k} exceeds n={n}. The order of the sizes is m, n, k.")
    check_setting("sigma", sigma, TOLERANCE)
    return padded_problem(as_key(key), (m, n), m, k, sigma)


def padded_problem(key: Array, shape: tuple[int, int], m: Any, k: Any, sigma: Any) -> Instance:
    """Draw `gaussian_problem` for an m that may be traced, with rows of zeros to fill `shape`."""
    rows = None if isinstance(m, int) else m
    return _draw(key, *shape, k if isinstance(k, int) else shape[1], k, sigma, rows)


@partial(jax.jit, static_argnums=(1, 2, 3))
def _draw(key: Array, m: int, n: int, most: int, k: Any, sigma: Any, rows: Any) -> Instance:
    matrix_key, support_key, value_key, noise_key = jax.random.split(key, 4)
    A, noise = jax.random.normal(matrix_key, (m, n)), jax.random.normal(noise_key, (m,))
    if rows is not None:
        measured = jnp.arange(m) < rows
        A, noise = A * measured[:, None], noise * measured
    A /= jnp.linalg.norm(A, axis=0)
    support = jax.random.choice(support_key, n, (most,), replace=False)
    values = jnp.where(jnp.arange(most) < k, jax.random.normal(value_key, (most,)), 0)
    x = jnp.zeros(n).at[support].set(values)
    y = matmul(A, x) + sigma * noise
    return Instance(A, x, jnp.where((k >= 1) & (k <= n), y, jnp.nan))


def draws_prefixes(key: Array) -> bool:
    """Whether a short draw starts a longer one, so that a traced k gives the static k's problem."""
    is_threefry = str(jax.random.key_impl(key)) == "threefry2x32"
    return is_threefry and jax.config.values.get("jax_threefry_partitionable", True)


@in_usual_modes
def relative_error(x: ArrayLike, reference: ArrayLike) -> Array:
    """‖x − reference‖/‖reference‖ along the last axis. Against x̂ it is the paper's "MSE"."""
    x, reference = as_numbers(x, "x") * 1.0, as_numbers(reference, "reference") * 1.0
    if not x.ndim or x.shape[-1:] != reference.shape[-1:]:
        raise ValueError(
            f"The shapes {x.shape} and {reference.shape} differ. Pass signals as rows."
        )
    error = norm(x - reference, axis=-1)
    return divide(error, norm(reference, axis=-1), otherwise=jnp.where(error == 0, 0, jnp.inf))


@in_usual_modes
def recovered(x: ArrayLike, reference: ArrayLike) -> Array:
    """The paper's test of recovery: a relative error under 1e-3."""
    return relative_error(x, reference) < RECOVERED


def stopping_rule(dtype: Any) -> dict[str, Any]:
    """The paper's ‖Δx‖ < 1e-10. Single precision cannot reach it, and keeps `solve`'s rule."""
    return {"rtol": 0.0, "atol": 1e-10} if dtype == jnp.float64 else {}


class ErrorCurve(NamedTuple):
    """The error against x̂ after iterations 1, 2, …, and the iterations to mark on it."""

    error: np.ndarray
    lock_in: int
    retunings: np.ndarray
    """The iterations whose μ differs from that of the one before."""


class ErrorQuartiles(NamedTuple):
    """The median and the quartiles, over trials, of the error after iterations 1, 2, …."""

    median: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@in_usual_modes
def error_curve(
    instance: Instance, k: int, solver: Solver | None = None, *, max_iterations: int = 1000
) -> ErrorCurve:
    """Follow one solve until it stops. Not for use under `jit`."""
    A, x, y = instance
    rule = stopping_rule(y.dtype)
    result = solve(A, y, k, solver=solver, max_iterations=max_iterations, history=_trace, **rule)
    # Of all the rows, since each other length would be compiled.
    errors = relative_error(result.history[0], instance.oracle(int(jnp.count_nonzero(x))))
    error, mu = (np.asarray(rows)[: int(result.iterations)] for rows in (errors, result.history[1]))
    return ErrorCurve(error, int(result.lock_in), np.flatnonzero(np.diff(mu)) + 2)


def _trace(state: Any) -> tuple[Array, ArrayLike]:
    return state.x, getattr(state, "mu", 0.0)
