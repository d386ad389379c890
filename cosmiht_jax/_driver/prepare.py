"""One-off work on a matrix, kept for many solves."""

from functools import partial
from typing import Any

import jax
from jax import Array

from .._core.arguments import raise_if_not_finite
from .._linalg.prepared import Prepared, Work, examined, with_entries, with_norms
from .._support.modes import enable_x64, in_usual_modes
from ..operators._base import Operator
from ..operators._stored import as_operator, natural_dtype, with_precision
from .precision import is_eager, needs_double
from .sharding import sharded_like_columns


@in_usual_modes
def prepare(A: Any, *, key: Array | None = None) -> Prepared:
    """Do once the work that the default solver would repeat in each call with this A.

    For a dense matrix the result holds up to three more arrays of its size. Every solver takes it.
    `key` draws the probes of a large operator.

    >>> A, x, y = cj.experiments.gaussian_problem(jax.random.key(0), 60, 150, 7)
    >>> prepared = cj.prepare(A)
    >>> [bool(cj.solve(prepared, c * y, 7).converged) for c in (1, 2)]
    [True, True]
    """
    if isinstance(A, Prepared):
        return A
    if needs_double(A) and is_eager(A, key):
        with enable_x64(True):
            return prepare(A, key=key)
    operator = as_operator(A)
    raise_if_not_finite(A=operator)
    operator = with_precision(operator, natural_dtype(operator))
    compute = partial(all_work_on, dtype=natural_dtype(operator), key=key)
    return Prepared(operator, sharded_like_columns(compute, operator))


@partial(jax.jit, static_argnums=1)
def all_work_on(A: Operator, dtype: Any, key: Array | None) -> Work:
    stored = with_entries(with_norms(A, dtype, key), dtype, key, hard=True)
    return examined(with_norms(stored, dtype, key, gathered=A.shape[1] + 1), dtype, key).work
