"""The checks on A, y, k and the structure that need no pass over the data."""

from typing import Any

import numpy as np
from jax import Array

from .._support.checks import as_count, as_numbers, as_traced_count
from .._support.numerics import all_finite
from .._support.pytrees import is_traced
from ..operators._base import Operator
from .structure import Structure


def check_y(y: Any, m: int, n: int, joint: bool) -> Array:
    y = as_numbers(y, "y")
    if y.shape == (m, 1) and not (joint and m == 1):
        y = y[:, 0]
    if y.ndim == 2 and y.shape[0] == m != y.shape[1]:
        raise ValueError(
            f"y has shape {y.shape}, but a batch has one signal in each row: (B, {m}). Pass y.T."
        )
    if y.ndim not in (1, 2) or y.shape[-1] != m:
        cure = "Perhaps A is transposed." if y.shape == (n,) else "Give one entry for each row."
        raise ValueError(f"A has {m} rows, so y must be ({m},) or (B, {m}), not {y.shape}. {cure}")
    if not y.size:
        raise ValueError("y is an empty batch. Pass at least one signal.")
    if joint and y.ndim != 2:
        raise ValueError(f"Joint needs a (B, {m}) y. Stack the channels as rows.")
    return y


def check_structure(structure: Any) -> Structure:
    structure = Structure() if structure is None else structure
    if not isinstance(structure, Structure):
        raise TypeError(
            f"Unknown structure {structure!r}. Pass cj.Real(), cj.NonNegative(), "
            "cj.Bounds(lower, upper), cj.Groups(labels) or cj.Joint(), with the parentheses."
        )
    return structure


def check_k(k: Any, k_max: Any, units: int) -> tuple[int, Array | int]:
    """The static bound on the count, and the count."""
    if k_max is None:
        if is_traced(k):
            raise TypeError(
                "k is traced, and the shape of the computation needs a bound on it. Pass k_max=, "
                "or close over k, or mark it with static_argnames='k'."
            )
        k_max = k = units if k is None else as_count(k, "k")
        name = "k"
    elif k is None:
        raise TypeError("k_max bounds a k. Pass k too, or let cj.select_k choose one.")
    else:
        k_max, name = as_count(k_max, "k_max"), "k_max"
        k = as_traced_count(k, "k")
        if not is_traced(k) and k > k_max:
            raise ValueError(f"k={k} exceeds k_max={k_max}. Raise k_max.")
    if k_max > units:
        raise ValueError(
            f"{name}={k_max} exceeds the {units} columns (or groups) of A. Lower {name}."
        )
    return k_max, k


def raise_if_not_finite(**arrays: Any) -> None:
    for name, value in arrays.items():
        if not is_traced(finite := all_finite(value)) and not finite:
            if isinstance(value, Operator):
                raise ValueError(
                    f"{name} contains NaN or infinity. Remove or replace those entries."
                )
            where = tuple(np.argwhere(~np.isfinite(value))[0].tolist())
            raise ValueError(
                f"{name} contains NaN or infinity, first at index {where}. Replace those entries, "
                "or drop them together with the matching part of A."
            )
