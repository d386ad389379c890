"""The warning that y cannot determine x."""

import contextlib
import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.problem import Problem
from .._linalg.scaling import column_norms
from .._linalg.threshold import count
from .._support.checks import as_key
from .._support.numerics import divide, epsilon, real_dtype
from .._support.pytrees import is_traced
from ..operators._base import Operator
from ..operators._reduced import has_own_view

_MOST_ENTRIES, _MOST_PRODUCTS = 2**24, 64
"""Beyond these the check would cost more than the solve, and only the shape is looked at."""


def warn_if_too_few_rows(problem: Problem) -> bool:
    (m, n), k = problem.A.shape, problem.budget
    if not (problem.has_k and isinstance(k, int)):
        return False
    width = problem.structure.width(k, n)
    m = m if is_traced(problem.measured) else int(np.min(np.asarray(problem.rows)))
    if too_few := width > m or (width == m < n and not is_traced(problem)):
        warnings.warn(
            f"k={k} allows as many nonzeros as there are measurements ({m}), or more, so the "
            "answer is not unique. Lower k or measure more.",
            stacklevel=3,
        )
    return too_few


def warn_if_rank_is_low(problem: Problem) -> None:
    A, k = problem.A.source, problem.budget
    leaves = jax.tree.leaves(A)
    if not (problem.has_k and isinstance(k, int)) or has_own_view(A):
        return
    if any(len(leaf.devices()) > 1 for leaf in leaves if isinstance(leaf, jax.Array)):
        return
    if _rank_is_at_most(A, problem.structure.width(k, A.shape[1]), problem.y.dtype, problem.key):
        warnings.warn(
            f"k={k} is at or above the rank of A, so other supports fit y as well and the answer "
            "is not unique. Lower k, or remove the rows or columns that depend on others.",
            stacklevel=4,
        )


def _rank_is_at_most(A: Operator, k: int, dtype: Any, key: Array | None) -> bool:
    """Whether A has dependent columns, and no k + 1 independent ones."""
    (m, n), rounding = A.shape, epsilon(dtype)
    if (corner := A.corner(2 * k + 2, k + 1)) is not None:
        if _is_well_conditioned(jax.device_get(corner)):
            return False
    elif k >= _MOST_PRODUCTS:
        return False
    if max(m, n) * k > _MOST_ENTRIES:
        return False
    sketch, columns = jax.device_get(_sketch(A, min(k + 8, n), dtype, key))
    lengths = np.linalg.norm(sketch, axis=1, keepdims=True)
    values = np.linalg.svd(sketch / np.where(lengths > 0, lengths, 1), compute_uv=False)
    rank = np.count_nonzero(values > 4 * rounding * values[0])
    return bool(rank <= k and rank < columns)


def _is_well_conditioned(matrix: np.ndarray) -> bool:
    """The usual case, at the cost of one small factorisation."""
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        unit = matrix / np.linalg.norm(matrix, axis=0)
        return bool(np.linalg.cholesky(unit.conj().T @ unit).diagonal().real.min() > 0.05)
    return False


@partial(jax.jit, static_argnums=(1, 2))
def _sketch(A: Operator, width: int, dtype: Any, key: Array | None) -> tuple[Array, Array]:
    """Orthogonal mixtures of the unit columns, and how many columns are not zero."""
    scale, real = divide(1, column_norms(A, dtype, key)), real_dtype(dtype)
    mixtures = jnp.linalg.qr(jax.random.normal(as_key(key), (A.shape[1], width), real))[0]
    return jax.vmap(A.matvec, 1, 1)((mixtures * scale[:, None]).astype(dtype)), count(scale > 0)
