"""A caller's own random problems, for a sweep."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.problem import make_problem
from .._support.numerics import divide, norm
from ._instances import Instance

Ensemble = Callable[[Array, int, int, int, float], Any]


def trial_key(key: Array, *numbers: Any) -> Array:
    for number in numbers:
        key = jax.random.fold_in(key, number)
    return key


def drawn(ensemble: Ensemble, key: Array, m: int, n: int, k: int, sigma: float) -> Instance:
    try:
        found = ensemble(key, m, n, k, sigma)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "JAX cannot trace problem. Draw from its key with jax.random and jax.numpy, not NumPy."
        ) from error
    shapes = (
        [getattr(part, "shape", None) for part in found] if isinstance(found, tuple | list) else []
    )
    if shapes != [(m, n), (n,), (m,)]:
        raise ValueError(
            f"problem must return A, x, y of shapes {(m, n)}, {(n,)} and {(m,)}, not "
            f"{shapes or type(found).__name__}. Its arguments are key, m, n, k, sigma."
        )
    return Instance(*found)


def fingerprint(ensemble: Ensemble, key: Array, m: int, n: int, k: int, sigma: float) -> str:
    """A few sums over the first trials. Unlike a hash they outlast a change in the rounding."""

    def summary(number: Array) -> Array:
        A, x, y = drawn(ensemble, trial_key(key, m, n, k, number), m, n, k, sigma)
        problem = make_problem(A, y, k, None)
        parts = problem.forward(_weights(n).astype(problem.y.dtype)), x, y
        sums = [divide(jnp.sum((v.real + 2 * v.imag) * _weights(len(v))), norm(v)) for v in parts]
        sizes = (*parts, y - A @ x + 0.01 * y)
        return jnp.stack(sums + [jnp.log(norm(v) + 1e-30) for v in sizes])

    values = np.asarray(lax.map(summary, jnp.arange(8))).mean(axis=0)
    if not np.isfinite(values).all():
        raise ValueError(f"problem gives NaN or infinity at m={m}, n={n}, k={k}. Make it finite.")
    return f"[{' '.join(f'{value:.5f}' for value in values)}]"


def _weights(n: int) -> Array:
    return jnp.asarray(np.cos(np.arange(n) ** 2.0))
