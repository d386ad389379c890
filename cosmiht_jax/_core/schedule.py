"""A step size or momentum that changes from one iteration to the next."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._support.checks import as_numbers
from .._support.pytrees import is_traced, pytree


@pytree
class Schedule:
    """A μ or β for each iteration of `IHT`, `MIHT`, `HBHT` or `HBHTP`. The last one repeats.

    It is a pytree, so optax trains it. Its values may be any finite numbers, and a run does not
    stop before it has used them all, unless `max_iterations` is lower.

    Attributes:
        values: a vector, whose entry t serves iteration t + 1.

    >>> solver = cj.MIHT(mu=cj.Schedule([1.0, 0.5]), beta=0.0)
    >>> run = cj.solve(jnp.eye(2), jnp.ones(2), 2, solver=solver, history=True)
    >>> run.history.mu[:3].tolist()
    [1.0, 0.5, 0.5]
    """

    values: Any

    def __post_init__(self) -> None:
        if isinstance(self.values, list | tuple):  # as a pytree it would be many settings
            array = jnp.asarray if is_traced(self.values) else np.asarray
            vars(self)["values"] = array(self.values) * 1.0

    def check(self, name: str) -> None:
        values = as_numbers(self.values, name)
        if values.ndim != 1 or not values.size or jnp.iscomplexobj(values):
            raise TypeError(
                f"The Schedule of {name} has {values.dtype} of shape {values.shape}. Give it one "
                "real number for each iteration, and use jax.vmap to try several."
            )
        if not is_traced(values) and not np.all(np.isfinite(values)):
            raise ValueError(f"The Schedule of {name} has NaN or infinity. Replace those values.")

    def at(self, steps: Array | int) -> Array:
        """Return the value for the iteration that follows so many steps."""
        return jnp.asarray(self.values)[jnp.minimum(steps, len(self.values) - 1)]
