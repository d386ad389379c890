"""The power method: Algorithm 1 of the paper."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._support.checks import as_count, as_numbers
from .._support.modes import in_usual_modes
from .._support.numerics import divide, norm
from ..operators._stored import as_operator


def power_iterate(apply: Callable[[Array], Array], b: Array, iterations: int) -> Array:
    # Normalising at each step gives the paper's vector without its overflow.
    def step(_: Array, b: Array) -> Array:
        image = apply(b)
        return divide(image, norm(image), otherwise=b)

    return lax.fori_loop(0, iterations, step, divide(b, norm(b)))


@in_usual_modes
def power_method(B: Any, b: ArrayLike, iterations: int) -> Array:
    """The unit vector along `B` applied `iterations` times to `b`.

    `B` is a square matrix, an operator or a function of a vector. A vector that `B` sends to
    zero is returned as it is, normalised.

    >>> B = jnp.diag(jnp.array([1.0, 4.0]))
    >>> cj.power_method(B, jnp.ones(2), 20).round(3).tolist()
    [0.0, 1.0]
    """
    b, iterations = as_numbers(b, "b"), as_count(iterations, "iterations", minimum=0)
    if callable(B):
        apply: Any = B
    else:
        operator = as_operator(B, "B")
        if b.ndim != 1 or operator.shape != (len(b), len(b)):
            raise ValueError(
                f"B has shape {operator.shape} and b has shape {b.shape}. "
                "Pass a square B and a vector of its size."
            )
        apply = operator.matvec
    b = b.astype(jnp.result_type(b, float))
    return power_iterate(apply, b.astype(jnp.result_type(b, apply(b))), iterations)
