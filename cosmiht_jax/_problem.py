"""The problem as a solver sees it."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._columns import Columns, Fit, NormalEquations, along_rows
from ._numerics import divide, norm
from ._structure import NonNegative, Structure
from ._tracing import pytree, static, when, when_packed
from .operators._base import Dense, Operator

T = TypeVar("T")

_CACHE_BYTES = 2**21


def column_mask(x: Array) -> Array:
    """Which columns x uses, in any of its channels."""
    return x != 0 if x.ndim == 1 else jnp.any(x != 0, axis=0)


@pytree
class Problem:
    """One signal's y = Ax + e. `solve` builds it and hands it to a solver's `init` and `step`.

    Attributes:
        A: the matrix, as an operator.
        y: the measurements: (M,), or (B, M) under `Joint`.
        k: the most nonzeros allowed, as a Python integer. N if the caller gave none.
    """

    A: Operator
    y: Array
    k: int = static()
    _structure: Structure
    _budget: Array | int
    """k, or less along the path of `select_k`, which varies it without recompiling."""
    _prepared: Any = None
    _differentiated: bool = static(default=True)
    """False while the loop that has no derivative runs."""

    def forward(self, x: Array) -> Array:
        """Ax."""
        return along_rows(self.A._forward, x).astype(self.y.dtype)

    def adjoint(self, r: Array) -> Array:
        """Aᴴr."""
        return along_rows(self.A._adjoint, r).astype(self.y.dtype)

    def residual(self, x: Array) -> Array:
        """y − Ax."""
        return self.y - self.forward(x)

    def gradient(self, x: Array) -> Array:
        """−Aᴴ(y − Ax), the gradient of ½‖y − Ax‖²."""
        return -self.adjoint(self.residual(x))

    def threshold(self, z: Array, near: Array | None = None) -> Array:
        """H_K(z), under the caller's structure. The last iterate as `near` makes it faster."""
        kept = self._structure._select(z, self._budget, near)
        return jnp.where(kept, self._structure._project(z), 0)

    def least_squares(self, support: Array, size: int | None = None) -> Array:
        """The best fit of y by the columns in the mask `support`, of at most `size` (k) units.

        Under `NonNegative`, columns whose coefficient comes out negative are dropped.
        """
        width = self._width(size)
        frozen = lax.stop_gradient(self)
        scale = norm(frozen.y)
        x, _, _ = dataclasses.replace(frozen, y=divide(frozen.y, scale))._fit(support, width)
        x = x * scale
        support = column_mask(x) if isinstance(self._structure, NonNegative) else support
        return with_least_squares_derivative(self, x, support, 0.0, width)

    def _select(self, z: Array, multiple: int = 1) -> Array:
        return self._structure._select(z, multiple * self._budget)

    def _width(self, size: int | None = None) -> int:
        return self._structure._width(size or self.k, self.A.shape[1])

    def _when_on_columns(self, condition: Array, compute: Callable[[], T], otherwise: T) -> T:
        """`when`, for work on A_S. A batch shares none of that, so it is packed if it can be."""
        if self._differentiated or not isinstance(self.A, Dense):
            return when(condition, compute, otherwise)
        return when_packed(condition, compute, otherwise, matrix=self.A, piece=1)

    def _blocks_in_cache(self) -> int:
        """How many signals can have their own copy of A_S in the cache."""
        if not isinstance(self.A, Dense):
            return 16
        block = self.A.shape[0] * self._width() * self.y.dtype.itemsize
        return min(max(_CACHE_BYTES // block, 1), 64)

    def _fit(
        self, support: Array, width: int, method: Callable[[Columns], Fit] | None = None
    ) -> tuple[Array, Array, Array]:
        """Least squares with no derivative: x, its residual, and whether the solve settled."""

        def fit(support: Array) -> tuple[Array, Array, Array]:
            columns = Columns.of(self.A, support, width)
            found = (
                method(columns) if method else NormalEquations.of(columns, self.y.dtype).fit(self.y)
            )
            return columns.scatter(found.coefficients), found.residual, found.settled

        if not isinstance(self._structure, NonNegative):
            return fit(support)
        first = (support.astype(self.y.dtype), self.y, jnp.bool_(False))
        return lax.while_loop(
            lambda state: state[0] | jnp.any(state[1][0] < 0),
            lambda state: (jnp.bool_(False), fit(state[1][0] > 0)),
            (jnp.bool_(True), first),
        )[1]


def _identity(problem: Problem, x: Array, support: Array, penalty: Any, width: int | None) -> Array:
    return x


with_least_squares_derivative = jax.custom_jvp(_identity, nondiff_argnums=(4,))
"""Return x, with the derivative of the minimiser of ½‖y − A_S x‖² + penalty·‖x‖₁.

`width` bounds the size of the support; with `None` no column is copied.
"""


@with_least_squares_derivative.defjvp
def _differentiate(width: int | None, primals: Any, tangents: Any) -> tuple[Array, Array]:
    # x solves F = A_Sᴴ(y − A_S x) − penalty·sign(x) = 0, so A_SᴴA_S dx is dF at fixed x.
    problem, x, support, penalty = primals
    x = with_least_squares_derivative(problem, x, support, penalty, width)

    def condition(problem: Problem, penalty: Array) -> Array:
        return -problem.gradient(x) - penalty * jnp.sign(lax.stop_gradient(x))

    change = jax.jvp(condition, (problem, penalty), (tangents[0], tangents[3]))[1]
    if width is None:
        columns = Columns(problem.A, jnp.arange(len(support)), support, None)
    else:
        columns = Columns.of(problem.A, support, width)
    solution = NormalEquations.of(columns, x.dtype).solve(columns.gather(change))
    return x, columns.scatter(solution)
