"""One-off work on a matrix, kept for many solves."""

from functools import partial
from typing import Any

import jax
from jax import lax

from ._numerics import all_finite
from ._sharding import sharded_like_columns
from ._solvers.adaptive.condition import Conditioning, condition, whiten
from ._tracing import is_traced, pytree
from .operators._base import Dense, Operator, as_operator, natural_dtype, with_precision


@pytree
class Prepared:
    """A matrix with its column norms and whitening. It is a pytree; pass it to `solve` as A."""

    _operator: Operator
    _conditioning: Conditioning

    @property
    def shape(self) -> tuple[int, int]:
        return self._operator.shape

    def __repr__(self) -> str:
        return f"Prepared({self.shape[0]}×{self.shape[1]})"


def prepare(A: Any) -> Prepared:
    """Do once the work that the default solver would repeat in each call with this A.

    For a dense matrix the result holds up to four more arrays of its size. Every solver takes it.

    >>> A, x, y = cj.experiments.gaussian_problem(jax.random.key(0), 60, 150, 7)
    >>> prepared = cj.prepare(A)
    >>> [bool(cj.solve(prepared, c * y, 7).converged) for c in (1, 2)]
    [True, True]
    """
    if isinstance(A, Prepared):
        return A
    operator = as_operator(A)
    if not is_traced(finite := all_finite(operator)) and not finite:
        raise ValueError("A contains NaN or infinity. Remove or replace those entries.")
    operator = with_precision(operator, natural_dtype(operator))
    compute = partial(condition_fully, dtype=natural_dtype(operator))
    return Prepared(operator, sharded_like_columns(compute, operator))


@partial(jax.jit, static_argnums=1)
def condition_fully(operator: Operator, dtype: Any) -> Conditioning:
    found = condition(lax.stop_gradient(operator), dtype)
    if not isinstance(found.A, Dense):
        return found
    return found.with_copies()._replace(whitening=whiten(found.A.matrix, found.scale))
