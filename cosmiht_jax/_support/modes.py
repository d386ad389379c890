"""JAX's strict modes check a caller's code. The library's own runs under the usual ones."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.experimental

F = TypeVar("F", bound=Callable[..., Any])

enable_x64: Any = vars(jax if "enable_x64" in vars(jax) else jax.experimental)["enable_x64"]
"""JAX 0.7 has it in the second place."""

_USUAL = {
    "jax_numpy_dtype_promotion": ("standard",),
    "jax_numpy_rank_promotion": ("allow",),
    "jax_transfer_guard_host_to_device": (None, "allow"),
    "jax_transfer_guard_device_to_device": (None, "allow"),
    "jax_transfer_guard_device_to_host": (None, "allow"),
}


def in_usual_modes(function: F) -> F:
    """For each way in: public functions, and rules that JAX calls after those have returned.

    Settings are Python numbers and statuses are read, so a call outside `jit` moves scalars.
    """

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        if all(getattr(jax.config, name) in usual for name, usual in _USUAL.items()):
            return function(*arguments, **options)  # to set them costs a small solve a tenth
        with (
            jax.numpy_dtype_promotion("standard"),
            jax.numpy_rank_promotion("allow"),
            jax.transfer_guard("allow"),
        ):
            return function(*arguments, **options)

    return cast(F, call)


def wrap_methods(cls: type, *names: str) -> None:
    """`in_usual_modes` on those of the named methods that `cls` itself defines."""
    for name in set(names) & set(vars(cls)):
        setattr(cls, name, in_usual_modes(vars(cls)[name]))
