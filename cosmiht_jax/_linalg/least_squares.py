"""Least squares on a chosen set of columns. `inverse.py` has the solve for its derivative."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array, lax

from .._support.control import when, when_cheap
from .._support.indexing import scatter, take
from .._support.numerics import divide, energy, epsilon, matmul, norm, real_dtype, single_precision
from .._support.pytrees import pytree, select
from ..operators._base import Operator
from ..operators._stored import Dense
from .krylov import conjugate_gradients
from .threshold import positions

_PLAIN_STEPS = 60
"""On a hundred random columns, conjugate gradients need about 40 steps for single precision."""
_MOST_COPIED = 2**22
"""Entries of an operator's columns."""


def most_steps(width: int) -> int:
    """Of conjugate gradients. Rounding can make them need several times the exact count."""
    return min(10 * width + 10, 2000)


def along_rows(apply: Any, x: Array) -> Array:
    """Apply a map of vectors to a vector, or to each channel of a joint signal."""
    return apply(x) if x.ndim == 1 else jax.vmap(apply)(x)


def gram_factor(gram: Array, used: Array) -> Array:
    """The lower Cholesky factor for unit columns. A slot that is not `used` gets a 1."""
    # The ridge exceeds the rounding in the Gram matrix, so dependent columns factor too.
    ridge = 4 * epsilon(gram.dtype) * jnp.maximum(jnp.max(jnp.sum(jnp.abs(gram), axis=1)), 1)
    gram += jnp.eye(len(gram), dtype=bool) * jnp.where(used, ridge, 1).astype(gram.dtype)
    return lax.linalg.cholesky(gram, symmetrize_input=False)


@pytree
class Columns:
    """A_S, in a fixed number of slots, of which the unused ones act as zero columns.

    Of a dense matrix the columns are copied. Any other operator is applied whole, so that
    nothing large is built.
    """

    operator: Operator
    indices: Array
    used: Array
    block: Array | None
    """A_S transposed: a column in each row. The rows of unused slots mean nothing."""

    @staticmethod
    def of(operator: Operator, mask: Array, width: int) -> "Columns":
        return Columns.at(operator, *positions(mask, width))

    @staticmethod
    def at(operator: Operator, indices: Array, used: Array) -> "Columns":
        return Columns(operator, indices, used, operator.columns(indices))

    def copied_if_few(self, dtype: Any) -> "Columns":
        """Conjugate gradients would take as many products as a copy does, and be less exact."""
        width, m = len(self.indices), self.operator.shape[0]
        if self.block is not None or width > _PLAIN_STEPS or width * m > _MOST_COPIED:
            return self
        return Columns(self.operator, self.indices, self.used, self.as_rows(dtype))

    @staticmethod
    def workspace(operator: Operator, width: int) -> int:
        """The numbers that a fit on so many columns holds."""
        is_copied = jax.eval_shape(operator.columns, np.zeros(1, np.int32)) is not None
        return max(operator.shape) + width * operator.shape[0] * is_copied

    def gather(self, x: Array) -> Array:
        return jnp.where(self.used, take(x, self.indices, -1), 0)

    def scatter(self, c: Array) -> Array:
        return scatter(jnp.where(self.used, c, 0), self.indices, self.operator.shape[1])

    def forward(self, c: Array) -> Array:
        if self.block is None:
            return along_rows(self.operator.matvec, self.scatter(c)).astype(c.dtype)
        return matmul(jnp.where(self.used, c, 0), self.block)

    def adjoint(self, r: Array) -> Array:
        if self.block is None:
            return self.gather(along_rows(self.operator.rmatvec, r)).astype(r.dtype)
        return jnp.where(self.used, along_rows(Dense(self.block).matvec, r.conj()).conj(), 0)

    def as_rows(self, dtype: Any) -> Array:
        """A_S transposed, by a product for each column if it is not at hand."""
        if self.block is not None:
            return self.block * self.used[:, None]
        return lax.map(self.forward, jnp.eye(len(self.indices), dtype=dtype))

    def squared_frobenius_norm(self, dtype: Any, key: Array) -> Array:
        """‖A_S‖²_F: exact, but for over 256 columns of an operator, where signs probe it."""
        if self.block is not None:
            return energy(jnp.where(self.used[:, None], self.block, 0))
        width = len(self.indices)
        if width <= 256:
            probes = jnp.eye(width, dtype=dtype)
        else:
            probes = jax.random.rademacher(key, (16, width)).astype(dtype) / 4
        return jnp.sum(lax.map(lambda probe: energy(self.forward(probe)), probes))

    def scale(self, dtype: Any) -> Array:
        """The reciprocal column norms where the columns are at hand, and otherwise ones."""
        if self.block is None:
            return jnp.ones(len(self.indices), real_dtype(dtype))
        return divide(self.used, norm(lax.stop_gradient(self.block), axis=1))

    def factor(self, scale: Array, single: bool = False) -> Array | None:
        """The Cholesky factor of the scaled columns' Gram matrix, where they are at hand."""
        if self.block is None:
            return None
        unit = lax.stop_gradient(self.block).T * scale
        unit = unit.astype(single_precision(unit.dtype)) if single else unit
        unit = lax.optimization_barrier(unit)  # fused with the scaling, the product is half as fast
        return gram_factor(matmul(unit.conj().T, unit), scale > 0).astype(self.block.dtype)


class Fit(NamedTuple):
    coefficients: Array
    residual: Array
    converged: Array


def least_squares(
    columns: Columns,
    y: Array,
    *,
    start: Array | None = None,
    scale: Array | None = None,
    well_conditioned: Array | bool = False,
    nonnegative: bool = False,
) -> Fit:
    """Minimise ‖y − A_S c‖, for a y of moderate size. It has no derivative of its own.

    Args:
        start: a guess at c. It serves where there is no exact preconditioner.
        scale: the reciprocal norms of the columns in the slots, if they are known.
        well_conditioned: whether to spare the exact preconditioner, as random columns allow.
        nonnegative: whether to drop the columns whose coefficient is negative, and fit again.
    """
    scale = columns.scale(y.dtype) if scale is None else scale
    start = jnp.zeros((*y.shape[:-1], len(scale)), y.dtype) if start is None else start
    if not nonnegative:
        return _fit(columns, y, start, scale, well_conditioned)

    def refit(old: tuple[Array, Fit]) -> tuple[Array, Fit]:
        own = Columns(columns.operator, columns.indices, old[0], columns.block)
        found = _fit(own, y, start * old[0], scale * old[0], well_conditioned)
        return old[0] & (found.coefficients >= 0), found

    first = columns.used, Fit(-jnp.ones_like(start), y, jnp.bool_(False))
    return lax.while_loop(lambda now: jnp.any(now[1].coefficients < 0), refit, first)[1]


def _fit(columns: Columns, y: Array, start: Array, scale: Array, plain: Array | bool) -> Fit:
    most, skipped = most_steps(len(scale)), False
    if columns.block is None or plain is False:
        factor = columns.factor(scale)
    else:
        if scale.dtype == jnp.float64:  # a rough factor saves most of the many steps
            rough, steps = lambda: columns.factor(scale, single=True), 8
        else:
            rough, steps, skipped = lambda: None, _PLAIN_STEPS, plain
        factor, most = rough(), jnp.where(plain, steps, most)
        if plain is not True:
            factor = jnp.eye(len(scale), dtype=columns.block.dtype) if factor is None else factor
            factor = when(~plain, lambda: columns.factor(scale), factor)
    # From zero, the fit on dependent columns is the shortest.
    start = start if factor is None else select(jnp.asarray(skipped), start, 0 * start)
    return solve_normal_equations(columns, scale, factor, y, start, most=most, skipped=skipped)


def solve_normal_equations(
    columns: Columns,
    scale: Array,
    factor: Array | None,
    y: Array,
    start: Array,
    *,
    most: Array | int,
    b: Array | float = 0.0,
    skipped: Array | bool = False,
) -> Fit:
    """Solve A_SᴴA_S c = A_Sᴴy + b by conjugate gradients, with `factor` unless it is `skipped`.

    These are the heavy ball with its best step and momentum, found anew at each step by the
    Lanczos recurrence. With a Cholesky factor as preconditioner two steps are usual, and they
    win back the digits that forming the Gram matrix loses.
    """

    def precondition(s: Array) -> Array:
        if factor is None:
            return s

        lower = factor.astype(s.dtype)

        def solve() -> Array:
            return jax.scipy.linalg.cho_solve((lower, True), s.T).T

        return solve() if skipped is False else when_cheap(~jnp.asarray(skipped), solve, s)

    found = conjugate_gradients(
        columns.forward,
        lambda r: columns.adjoint(r) + b,
        start,
        y - columns.forward(start),
        most=most,
        size=energy(y),
        scale=scale,
        factor=precondition,
    )
    return Fit(found.x, found.residual, found.settled)
