"""Reduces weights, a known noise and kept columns to a plain problem.

Weights scale the rows. Kept columns are projected out of A and y, and fitted at the end to what the
others leave (Frisch, Waugh and Lovell). So a solver sees a plain problem, with fewer true rows.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arguments import raise_if_not_finite
from .._core.problem import Problem
from .._linalg.projection import Kept, centre, is_rounding, project_out
from .._linalg.scaling import is_small
from .._linalg.threshold import positions
from .._support.checks import TOLERANCE, as_numbers
from .._support.control import anywhere
from .._support.indexing import put
from .._support.numerics import all_finite, sqrt
from .._support.pytrees import is_traced
from ..operators._algebra import RealParts
from ..operators._base import Operator
from ..operators._reduced import Reduced, View


def reduce(problem: Problem, weights: Any, noise: Any, keep: Any) -> tuple[Problem, Any]:
    """The plain problem, and its `Kept` if there is one. A bad traced value makes y NaN."""
    if weights is None and noise is None and keep is None:
        return problem, None
    halves = parts_of_a_measurement(problem)
    weights, noise = check_weights(problem, weights, halves), check_noise(problem, noise)
    keep = check_keep(problem, keep)
    if not is_traced((problem.y, weights)):
        y = np.where(True if weights is None else np.asarray(weights) > 0, problem.y, 0)
        raise_if_not_finite(y=sum(np.split(0 * y, halves, axis=-1)))
    if noise is not None:  # each part of a complex measurement has half of its variance
        problem = with_noise(problem, noise / halves**0.5)
    if weights is None and keep is None:
        return problem, None
    # One signal's traced weights may be a `vmap`'s, for which a copy of A each would be dear.
    own = weights is not None and (weights.ndim == 2 if problem.is_batch else is_traced(weights))
    found, kept = _reduced(replace(problem, A=problem.A.source), weights, keep, own)
    return replace(found, budget=problem.budget), kept


def parts_of_a_measurement(problem: Problem) -> int:
    return 2 if isinstance(problem.A, RealParts) else 1


def check_weights(problem: Problem, weights: Any, halves: int) -> Array | None:
    if weights is None:
        return None
    weights, m = as_numbers(weights, "weights"), problem.A.shape[0] // halves
    if jnp.iscomplexobj(weights):
        raise TypeError("weights must be real. Pass 1/σ² for a measurement of deviation σ.")
    shapes = [(m,), *[(problem.y.shape[0], m)] * (problem.y.ndim == 2)]
    weights = weights[:, 0] if weights.shape == (m, 1) not in shapes else weights
    if weights.shape not in shapes:
        raise ValueError(
            f"weights has shape {weights.shape}. Give one for each measurement: "
            f"{' or '.join(map(str, shapes))}."
        )
    if not is_traced(weights):
        values = np.asarray(weights)
        if len(bad := np.argwhere(~TOLERANCE.holds(values))):
            raise ValueError(
                f"weights must be finite and not negative, but is {values[*bad[0]]} at index "
                f"{tuple(bad[0].tolist())}. Use 0 for a measurement that is missing."
            )
        if not values.any():
            raise ValueError(
                "All the weights are 0, so no measurement is left. Give one a positive weight."
            )
    return jnp.concatenate([weights] * halves, axis=-1) if halves > 1 else weights


def check_noise(problem: Problem, noise: Any) -> Array | None:
    if noise is None:
        return None
    noise = as_numbers(noise, "noise")
    if jnp.iscomplexobj(noise) or noise.shape not in ((), problem.y.shape[: problem.is_batch]):
        raise ValueError(
            f"noise must be one real number, or one for each signal of a batch, not {noise.dtype} "
            f"of shape {noise.shape}. For a deviation σ of each measurement, pass weights=1/σ**2."
        )
    if not is_traced(noise) and not np.all(TOLERANCE.holds(np.asarray(noise))):
        raise ValueError("noise is negative or not finite. Pass the deviation of a measurement.")
    return noise


def check_keep(problem: Problem, keep: Any) -> Array | None:
    """Indices, or a traced mask."""
    if keep is None:
        return None
    (m, n), traced = problem.A.shape, is_traced(keep)
    keep = list(keep) if isinstance(keep, set | frozenset) else keep
    keep = (jnp if traced else np).atleast_1d(as_numbers(keep, "keep") if traced else keep)
    if not keep.size:
        return None
    is_mask = keep.dtype == bool
    if keep.ndim != 1 or keep.dtype.kind not in "biu" or (is_mask and len(keep) != n):
        raise ValueError(
            f"keep is {keep.dtype} of shape {keep.shape}. Pass the indices of columns, or a "
            f"boolean mask with {n} entries."
        )
    if traced:
        if is_mask and not is_small(problem.A):
            raise TypeError("keep is a traced mask, which may hold any count. Pass its indices.")
        return keep
    if not is_mask and not -n <= keep.min() <= keep.max() < n:
        raise ValueError(f"keep has an index outside the {n} columns of A. Count them from 0.")
    keep = np.flatnonzero(keep) if is_mask else np.unique(keep.astype(int) % n)
    if len(keep) > m:
        raise ValueError(f"keep has {len(keep)} columns, which {m} rows cannot fix. Keep fewer.")
    return jnp.asarray(keep, jnp.int32) if len(keep) else None


def with_noise(problem: Problem, noise: Array) -> Problem:
    noise = jnp.broadcast_to(problem.real(noise), problem.y.shape[: problem.is_batch])
    valid = TOLERANCE.holds(noise)
    y = jnp.where(valid[..., None], problem.y, jnp.nan)
    return replace(problem, y=y, noise=jnp.where(valid, noise, 1))


@partial(jax.jit, static_argnums=3)
def _reduced(problem: Problem, weights: Any, keep: Any, own: bool) -> tuple[Problem, Kept | None]:
    A, m = problem.A, problem.A.shape[0]
    weights = problem.real(jnp.ones(m) if weights is None else weights)
    axis = 0 if weights.ndim == 2 else None
    if keep is not None:
        shared = (
            jnp.ones_like(weights, shape=m)
            if own
            else jnp.where(TOLERANCE.holds(weights), weights, 0)
        )
        indices, like = kept_indices(problem, keep)[0], jnp.zeros(A.shape[1], weights.dtype)
        A = centre(A, sqrt(shared), indices, problem.y.dtype)
        problem = replace(problem, structure=problem.structure.without(indices, like))
    one = partial(_one_signal, replace(problem, y=problem.y[:0]), A, keep)
    if problem.is_batch:
        one = jax.vmap(
            one, (axis, 0), (0, None if keep is None else Kept.axes(axis), axis, axis, axis)
        )
    y, kept, view, rows, weight = one(weights, problem.y)
    A = Reduced(A.with_transpose() if own else A, view, own)
    return replace(problem, A=A if own else A.for_all(), y=y, measured=rows, weight=weight), kept


def _one_signal(
    problem: Problem, centred: Operator, keep: Any, weights: Array, y: Array
) -> tuple[Any, ...]:
    # A signal with no measurement is solved as y = 0, unless its whole batch has none.
    measured = jnp.any(weights > 0)
    valid = jnp.all(TOLERANCE.holds(weights)) & anywhere(measured)
    y, weights = jnp.where(weights > 0, y, 0), jnp.where(valid & measured, weights, 1)
    view, rows, kept = View(sqrt(weights)), problem.real(jnp.sum(weights > 0)), None
    valid &= all_finite(y)
    y = jnp.where(valid, y, 0) * view.root  # or a NaN would reach a gradient that a batch shares
    if keep is not None:
        indices, in_range = kept_indices(problem, keep)
        view, kept, rank = project_out(problem.A, centred, view.root, indices, y, problem.key)
        valid, rows = valid & in_range, jnp.maximum(rows - rank, 1)
        left = view.project(y)
        y = jnp.where(is_rounding(left, y, kept), 0, left)
    return jnp.where(valid, y, jnp.nan), kept, view, rows, jnp.mean(weights) * measured


def kept_indices(problem: Problem, keep: Array) -> tuple[Array, Array]:
    """Each once, with N in the spare places."""
    (m, n), mask, in_range = problem.A.shape, keep, jnp.sum(keep) <= problem.A.shape[0]
    if keep.dtype != bool:
        keep = keep.astype(jnp.int32)
        mask, in_range = put(jnp.zeros(n, bool), keep % n, True), jnp.all((-n <= keep) & (keep < n))
    indices, used = positions(mask, min(len(keep), m, n))
    return jnp.where(used, indices, n), in_range
