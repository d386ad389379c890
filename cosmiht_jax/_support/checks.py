"""Checks on single arguments, shared by every entry point."""

import dataclasses
import importlib
import operator
from collections import deque
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .pytrees import is_traced


def as_count(value: Any, name: str, minimum: int = 1) -> int:
    """`value` as a Python integer of at least `minimum`."""
    if is_traced(value):
        raise TypeError(
            f"{name} sets the shape of the computation and cannot be traced. "
            f"Close over it, or mark it with static_argnames={name!r}."
        )
    try:
        if isinstance(value, bool | np.bool_):
            raise TypeError
        count = operator.index(value)
    except TypeError:
        raise TypeError(
            f"{name} must be an integer, got {value!r}. Pass a whole number, such as int({name})."
        ) from None
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {count}. Raise {name}.")
    return count


def as_traced_count(value: Any, name: str) -> Array | int:
    """`as_count`, or a traced integer, whose range the caller must check."""
    if not is_traced(value):
        return as_count(value, name)
    if jnp.shape(value) or not jnp.issubdtype(value.dtype, jnp.integer):
        raise TypeError(
            f"{name} must be one integer, got {value.dtype} of shape {value.shape}. "
            "Use jax.vmap over an integer array for several."
        )
    # A wide integer must not wrap around into the range.
    return jnp.minimum(value, min(2**31 - 1, jnp.iinfo(value.dtype).max)).clip(0).astype(jnp.int32)


def as_numbers(value: Any, name: str) -> Array:
    """`value` as a numeric JAX array."""
    if isinstance(value, jax.Array):
        return value
    if is_traced(value):
        return jnp.asarray(value)
    refuse_masked(value, name)
    try:
        array = np.asarray(value)
        if array.dtype == object and array.ndim:  # as pandas gives for mixed columns
            array = np.array(array.tolist())
    except ValueError:
        raise ValueError(f"{name} is ragged. Give every row the same length.") from None
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(
            f"{name} must hold numbers, got {type(value).__name__} of {array.dtype}. "
            "Pass a real or complex array."
        )
    if array.dtype.kind in "iu":  # JAX would wrap 64-bit integers around
        small = np.all(np.abs(array.astype(float)) < 2**31)
        array = array.astype(np.int32 if small else float)
    return jnp.asarray(_narrow(array, name))


def refuse_masked(value: Any, name: str) -> None:
    """NumPy drops the mask of an array, and of any that it finds inside a list."""
    if isinstance(value, np.ma.MaskedArray):
        if np.ma.is_masked(value):
            raise ValueError(f"{name} has masked entries. Drop or fill them first.")
    elif isinstance(value, np.ndarray):
        for item in value.flat if value.dtype == object else ():
            refuse_masked(item, name)
    elif isinstance(value, list | tuple | deque):
        for item in value:
            if not isinstance(item, int | float):
                refuse_masked(item, name)


def _narrow(array: np.ndarray, name: str) -> np.ndarray:
    """Round to the precision that JAX is set to, unless that loses the data."""
    dtype = jax.dtypes.canonicalize_dtype(array.dtype.newbyteorder("="))
    with np.errstate(over="ignore", under="ignore"):
        narrow = array.astype(dtype, copy=False)
    if dtype.itemsize < array.dtype.itemsize and array.size:
        limits, is_usual = np.finfo(dtype), 1e-30 < np.max(np.abs(narrow)) < 1e30
        peak = 1.0 if is_usual else float(np.max(np.abs(array)))
        if 0 < peak < float(limits.tiny) or float(limits.max) < peak < np.inf:
            raise ValueError(
                f"{name} has entries of size {peak:.1e}, outside the range of {dtype}. Rescale "
                "it, or call jax.config.update('jax_enable_x64', True) first."
            )
    return narrow


def as_key(key: Any) -> Array:
    """A typed PRNG key from either kind of JAX key; a fixed one for `None`."""
    if key is None:
        return jax.random.key(0)
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == np.uint32 and shape in ((2,), (4,)):
        # A raw key does not say its kind. It is the default one if its length fits that.
        usual = jax.eval_shape(lambda: jax.random.key_data(jax.random.key(0))).shape == shape
        kind = None if usual else "threefry2x32" if shape == (2,) else "rbg"
        return jax.random.wrap_key_data(jnp.asarray(key), impl=kind)
    raise TypeError("key must be one JAX PRNG key, such as jax.random.key(0); vmap over many.")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, from the extra '{extra}'. Install it with "
            f'pip install "cosmiht-jax[{extra}]", or pip install ".[{extra}]" in a clone.'
        ) from error


class Range(NamedTuple):
    """The values that a real setting may take: above `low` (or from it), and below `high`."""

    low: float = 0.0
    high: float = float("inf")
    closed: bool = False

    def holds(self, value: Any) -> Any:
        return ((value >= self.low) if self.closed else (value > self.low)) & (value < self.high)

    def __str__(self) -> str:
        return f"{'[' if self.closed else '('}{self.low:g}, {self.high:g})"


POSITIVE, TOLERANCE, MOMENTUM = Range(), Range(closed=True), Range(high=1.0, closed=True)


def setting(allowed: Range, for_each_column: bool = False, **options: Any) -> Any:
    """A solver's field, whose range `solve` checks."""
    metadata = {"range": allowed, "for_each_column": for_each_column}
    return dataclasses.field(metadata=metadata, **options)


def check_setting(name: str, value: Any, allowed: Range, for_each_column: bool = False) -> None:
    number = value if isinstance(value, int | float) else as_numbers(value, name)
    many = np.ndim(number) > for_each_column or isinstance(value, list | tuple)
    if many or np.iscomplexobj(number):
        also = ", or an array with one for each column" * for_each_column
        raise TypeError(f"{name} must be one real number{also}. Use jax.vmap to try several.")
    if not is_traced(number) and not np.all(allowed.holds(np.asarray(number, float))):
        raise ValueError(f"{name}={value} is out of range. Choose a value in {allowed}.")
