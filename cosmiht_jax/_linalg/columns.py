"""Least squares on a chosen set of columns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array, lax

from .._support.indexing import scatter, take
from .._support.numerics import divide, energy, epsilon, matmul, norm, real_dtype
from .._support.pytrees import pytree
from ..operators._base import Operator
from ..operators._reduced import Reduced
from ..operators._stored import Dense
from .krylov import conjugate_gradients
from .threshold import positions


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
    gram += jnp.diag(jnp.where(used, ridge, 1).astype(gram.dtype))
    return lax.linalg.cholesky(gram, symmetrize_input=False)


@pytree
class Columns:
    """A_S, in a fixed number of slots, of which the unused ones act as zero columns.

    Of a dense matrix the columns are copied. Any other operator is applied whole, so that
    nothing of size M×K is built.
    """

    operator: Operator
    indices: Array
    used: Array
    block: Array | None
    """A_S transposed: a column in each row. The rows of unused slots mean nothing."""

    @staticmethod
    def of(operator: Operator, mask: Array, width: int) -> "Columns":
        return Columns.at(operator, *positions(mask, min(width, len(mask))))

    @staticmethod
    def at(operator: Operator, indices: Array, used: Array) -> "Columns":
        if isinstance(operator, Reduced) and isinstance(operator.inner, Dense):
            block = Columns.at(operator.inner, indices, used).block
            assert block is not None
            return Columns(operator, indices, used, operator.view.on_columns(block, indices))
        if not isinstance(operator, Dense):
            return Columns(operator, indices, used, None)
        if operator.transposed is None:
            # Gathered as rows, since a transpose would be redone in each pass of a loop.
            block = jax.vmap(lambda j: take(operator.matrix, j, 1))(indices)
        else:
            block = take(operator.transposed, indices)
        return Columns(operator, indices, used, block)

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


class Fit(NamedTuple):
    coefficients: Array
    residual: Array
    settled: Array


@pytree
class NormalEquations:
    """Solves A_SᴴA_S c = A_Sᴴy + b by conjugate gradients.

    These are the heavy ball with its best step and momentum, found anew at each step by the
    Lanczos recurrence. With a Cholesky factor as preconditioner two steps are usual, and they
    win back the digits that forming the Gram matrix loses.
    """

    columns: Columns
    scale: Array
    """The reciprocal column norms, or an estimate of them."""
    factor: Array | None

    @staticmethod
    def of(columns: Columns, dtype: Any, scale: Array | None = None) -> "NormalEquations":
        """`dtype` is the precision of the factor, which may be below that of the solve."""
        if columns.block is None:
            ones = jnp.ones(len(columns.indices), real_dtype(dtype))
            return NormalEquations(columns, ones if scale is None else columns.gather(scale), None)
        block = lax.stop_gradient(columns.block)
        scale = (
            divide(columns.used, norm(block, axis=1)) if scale is None else columns.gather(scale)
        )
        # Fused with the scaling, the product runs at half the speed.
        unit = block.T * scale
        precision = real_dtype(dtype)
        unit = unit.astype(
            jnp.promote_types(precision, "complex64") if jnp.iscomplexobj(unit) else precision
        )
        unit = lax.optimization_barrier(unit)
        gram = matmul(unit.conj().T, unit)
        return NormalEquations(columns, scale, gram_factor(gram, scale > 0))

    def fit(
        self,
        y: Array,
        start: Array | None = None,
        b: Array | float = 0.0,
        limit: Array | int | None = None,
    ) -> Fit:
        """The solution, and y − A_S c. Not differentiable; y should be of moderate size."""
        columns, zero = self.columns, jnp.zeros((*y.shape[:-1], len(self.scale)), y.dtype)

        def factor(s: Array) -> Array:
            if self.factor is None:
                return s
            return jax.scipy.linalg.cho_solve((self.factor.astype(s.dtype), True), s.T).T

        found = conjugate_gradients(
            columns.forward,
            lambda r: columns.adjoint(r) + b,
            *((zero, y) if start is None else (start, y - columns.forward(start))),
            most=most_steps(len(self.scale)) if limit is None else limit,
            size=energy(y),
            scale=self.scale,
            factor=factor,
        )
        return Fit(found.x, found.residual, found.settled)
