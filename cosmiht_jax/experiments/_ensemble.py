"""A caller's own random problems, for a sweep."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.problem import make_problem
from .._support.numerics import divide, norm
from ._digests import digest
from ._instances import Instance

Ensemble = Callable[[Array, int, int, int, float], Any]


def trial_key(key: Array, *numbers: Any) -> Array:
    return lax.scan(lambda key, n: (jax.random.fold_in(key, n), None), key, jnp.array(numbers))[0]


@dataclasses.dataclass(frozen=True)
class Point:
    """An ensemble at one size. Two that trace the same program are equal, and share it."""

    ensemble: Ensemble = dataclasses.field(compare=False)
    sizes: tuple[int, int, int, float]
    code: str = ""

    @staticmethod
    def of(ensemble: Ensemble, m: int, n: int, k: int, sigma: float) -> "Point":
        draw, key = Point(ensemble, (m, n, k, sigma)).draw, jax.random.key(0)
        return Point(ensemble, (m, n, k, sigma), digest(lambda key: _summary(draw(key), k), key))

    def draw(self, key: Array) -> Instance:
        return _drawn(self.ensemble, key, *self.sizes)


def _drawn(ensemble: Ensemble, key: Array, m: int, n: int, k: int, sigma: float) -> Instance:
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
    values = np.asarray(_summaries(Point.of(ensemble, m, n, k, sigma), key)).mean(axis=0)
    if not np.isfinite(values).all():
        raise ValueError(f"problem gives NaN or infinity at m={m}, n={n}, k={k}. Make it finite.")
    return f"[{' '.join(f'{value:.5f}' for value in values)}]"


@partial(jax.jit, static_argnums=0)
def _summaries(point: Point, key: Array) -> Array:
    def one(number: Array) -> Array:
        return _summary(point.draw(trial_key(key, *point.sizes[:3], number)), point.sizes[2])

    return lax.map(one, jnp.arange(8))


def _summary(instance: Instance, k: int) -> Array:
    A, x, y = instance
    problem = make_problem(A, y, k, None)
    parts = problem.forward(_weights(len(x)).astype(problem.y.dtype)), x, y
    sums = [divide(jnp.sum((v.real + 2 * v.imag) * _weights(len(v))), norm(v)) for v in parts]
    sizes = (*parts, y - A @ x + 0.01 * y)
    return jnp.stack(sums + [jnp.log(norm(v) + 1e-30) for v in sizes])


def _weights(n: int) -> Array:
    return jnp.asarray(np.cos(np.arange(n) ** 2.0))
