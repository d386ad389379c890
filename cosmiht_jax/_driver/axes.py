"""A y with more leading axes than a batch has."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.result import Status, slots_of, with_slots
from .._support.checks import as_numbers
from .._support.pytrees import is_traced


def over_leading_axes(call: Callable[..., Any], y: Array, joint: bool, **others: Any) -> Any:
    """Return `call(y=, **others)` for y as one batch, with y's leading axes on every field.

    `others` are `weights`, `x0` and `noise`, whose leading axes broadcast against those of y.
    """
    leading = y.shape[: -2 if joint else -1]
    if not y.size:
        raise ValueError("y is an empty batch. Pass at least one signal.")
    own, shared = {"y": y.reshape(math.prod(leading), *y.shape[len(leading) :])}, {}
    for name, value in others.items():
        inner = 0 if name == "noise" else 1 + joint  # the axes of one problem
        array = None if value is None else as_numbers(value, name)
        if array is None or array.ndim <= inner:
            shared[name] = value
            continue
        last = array.shape[array.ndim - inner :]
        try:
            own[name] = jnp.broadcast_to(array, leading + last).reshape(-1, *last)
        except ValueError:
            raise ValueError(
                f"{name} has shape {array.shape}, which does not go with the leading axes "
                f"{leading} of y. Give it those, or none."
            ) from None

    if joint:
        found = jax.vmap(lambda own: call(**own, **shared))(own)
        if not is_traced(found.status):  # under `vmap`, bad values gave a status and no error
            for i in np.flatnonzero(found.status[:, 0] == Status.INVALID_INPUT)[:1]:
                call(**{name: value[i] for name, value in own.items()}, **shared)
    else:
        found = call(**own, **shared)
    both = (found, slots_of(found))
    found, slots = jax.tree.map(lambda leaf: leaf.reshape(*leading, *leaf.shape[1:]), both)
    return with_slots(found, slots)
