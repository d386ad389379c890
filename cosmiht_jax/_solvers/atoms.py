"""The products that OMP needs, in the way that is cheapest for a given A."""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.problem import Problem
from .._linalg.columns import along_rows
from .._linalg.scaling import column_norms, lazily_stored
from .._support.control import anywhere
from .._support.indexing import scatter, take
from .._support.numerics import divide, matmul
from ..operators._base import Operator
from ..operators._reduced import Reduced
from ..operators._stored import Dense

_GATHERED = 8
"""An entry that is gathered costs as much as this many in a batch's product."""
_FUSED = 16
"""Rows of G in one pass. More take long to compile."""


class Atoms(NamedTuple):
    """The unit columns. A `block` holds the chosen ones in rows, where A is stored and G is not."""

    A: Operator
    scale: Array
    """The reciprocal norms."""
    rows: Array | None = None
    gram: Array | None = None
    """With it, Aᴴr = Aᴴy − Σ xᵢGᵢ needs no product (Rubinstein, Zibulevsky and Elad)."""

    @staticmethod
    def of(problem: Problem, signals: int) -> "Atoms":
        A, (m, n), dtype = lax.stop_gradient(problem.A), problem.A.shape, problem.y.dtype
        A, width = A if isinstance(A, Dense) else lazily_stored(A, dtype), problem.width()
        scale, steps = divide(1, column_norms(A, dtype)), max(signals, problem.channels) * width
        if not isinstance(A, Dense) or 8 * steps < n:
            return Atoms(A, scale)
        # G costs n products to form. A step then reads half the slots' rows of it on average,
        # in place of a product and two passes over the block. It must not dwarf A in memory.
        by_gram = n * n * m / steps + _GATHERED * width * n * 0.6
        if by_gram > m * n + 2 * _GATHERED * width * m or n > 8 * m + 2048:
            return Atoms(Dense(A.matrix, lax.optimization_barrier(A.matrix.T)), scale)
        rows = lax.optimization_barrier((A.matrix * scale).T)
        return Atoms(A, scale, rows, matmul(rows, rows.conj().T))

    @property
    def has_block(self) -> bool:
        return self.gram is None and isinstance(self.A.common, Dense)

    def overlaps(self, r: Array) -> Array:
        """Aᴴr."""
        if self.rows is not None:
            return matmul(r, self.rows.conj().T)
        # By the transpose the matches would come out strided, which slows the search among them.
        A = Dense(self.A.matrix) if isinstance(self.A, Dense) else self.A
        return along_rows(A.rmatvec, r).astype(r.dtype) * self.scale

    def less_rows(self, overlaps: Array, x: Array, slots: Array) -> Array:
        """Less Σ xᵢGᵢ. The sum is written out, so that it compiles into one pass."""
        gram, count = self.gram, -(-len(slots) // _FUSED)
        assert gram is not None

        def less(overlaps: Array, x: Array, slots: Array) -> Array:
            rows = (x[..., i, None] * take(gram, slots[i]) for i in range(len(slots)))
            return overlaps - reduce(jnp.add, rows)

        if count == 1:
            return less(overlaps, x, slots)
        size, end = -(-len(slots) // count), jnp.max((slots < len(gram)) * jnp.arange(len(slots)))
        x, slots = (jnp.concatenate([v, 0 * v[..., :count]], axis=-1) for v in (x, slots))

        def one_pass(pair: tuple[Array, Array]) -> tuple[Array, Array]:
            parts = (lax.dynamic_slice_in_dim(v, pair[0], size, -1) for v in (x, slots))
            return pair[0] + size, less(pair[1], *parts)

        first = (jnp.int32(size), less(overlaps, x[..., :size], slots[:size]))
        return lax.while_loop(lambda pair: anywhere(pair[0] <= end), one_pass, first)[1]

    def column(self, index: Array, dtype: jnp.dtype) -> Array:
        A, scale = self.A.common, take(self.scale, index)
        if not isinstance(A, Dense):
            return self.A.matvec((jnp.arange(A.shape[1]) == index) * scale.astype(dtype)).astype(
                dtype
            )
        column = take(A.matrix, index, 1) if A.transposed is None else take(A.transposed, index)
        if isinstance(self.A, Reduced):
            column = self.A.view.on_columns(column[None], index[None])[0]
        return column * scale

    def block(self, slots: Array, dtype: jnp.dtype) -> Array:
        return jax.vmap(lambda index: self.column(index, dtype))(slots)

    def at(self, slots: Array, block: Array | None, r: Array) -> Array:
        """A_Sᴴr."""
        block = block if self.rows is None else take(self.rows, slots)
        if block is None:
            return take(self.overlaps(r), slots, -1)
        return along_rows(Dense(block).matvec, r.conj()).conj()

    def combined(self, slots: Array, block: Array | None, x: Array) -> Array:
        """A_S x."""
        block = block if self.rows is None else take(self.rows, slots)
        if block is not None:
            return matmul(x, block)
        whole = scatter(x, slots, len(self.scale)) * self.scale
        return along_rows(self.A.matvec, whole).astype(x.dtype)
