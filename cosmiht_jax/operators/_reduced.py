"""A matrix with its rows weighted, and with the span of some columns projected out."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._support.numerics import abs2, epsilon, matmul, sqrt
from ._base import Operator
from ._stored import Dense, Sparse


class View(NamedTuple):
    """What one signal does to the common matrix."""

    root: Array
    """The square roots of the weights."""
    kept: Array | None = None
    """The weighted columns that are projected out, one in each row."""
    inverse: Array | None = None
    """Their pseudo-inverse."""
    alive: Array | None = None
    """A mask of the columns of which the projection leaves more than rounding."""

    def project(self, r: Array) -> Array:
        """Along the last axis. Once would leave the rounding of a large offset."""
        if self.kept is not None and self.inverse is not None:
            for _ in range(2):
                r = r - matmul(matmul(r, self.inverse.T), self.kept)
        return r

    def on_columns(self, block: Array, indices: Array | slice = slice(None)) -> Array:
        """Of the common matrix, given in rows."""
        block = self.project(block * self.root)
        return block if self.alive is None else block * self.alive[indices, None]


class Reduced(Operator):
    """With `own`, each signal of a batch may have a view of its own, so no copy of A is made."""

    _leaves = ("inner", "view")

    def __init__(self, inner: Operator, view: View, own: bool) -> None:
        self.inner, self.view, self.own, self.shape = inner, view, own, inner.shape

    @property
    def common(self) -> Operator:
        return self.inner

    def for_all(self) -> Operator:
        """The form for signals that share the view."""
        if isinstance(self.inner, Dense):
            return Dense(self.to_matrix(None))
        return Reduced(self.inner, self.view, False)

    def matvec(self, x: Array) -> Array:
        return self.view.project(self.view.root * self.inner.matvec(self._alive(x)))

    def rmatvec(self, r: Array) -> Array:
        return self._alive(self.inner.rmatvec(self.view.root * self.view.project(r)))

    def to_matrix(self, dtype: Any) -> Array:
        """`View.on_columns` for all of them, without the copies that transposing would make."""
        root, kept, inverse, _ = self.view
        matrix = self.inner.to_matrix(dtype) * root[:, None]
        if kept is not None and inverse is not None:
            for _ in range(2):
                matrix = matrix - matmul(kept.T, matmul(inverse, matrix))
        return self._alive(matrix)

    def columns(self, indices: Array) -> Array | None:
        block = self.inner.columns(indices)
        return None if block is None else self.view.on_columns(block, indices)

    def column_norms(self, dtype: Any) -> Array | None:
        """A column gets 0 if so little of it is left that its norm would be lost in rounding."""
        inner, (root, kept, inverse, _) = self.inner, self.view
        if not isinstance(inner, Dense | Sparse):
            return None
        # In units of the largest entries, so that no square overflows.
        values = inner.matrix if isinstance(inner, Dense) else inner.values
        high, heavy = (jax.lax.stop_gradient(jnp.max(abs(v))) for v in (values, root))
        high = jnp.where(high > 0, high, 1)
        powers = jax.tree.map(lambda v: abs2(v / high) if v.dtype.kind in "fc" else v, inner)
        squares = powers.rmatvec((root / heavy) ** 2)
        if kept is not None and inverse is not None:
            pull = jax.vmap(lambda r: inner.rmatvec(root / heavy * r) / high)
            inside = jnp.sum(pull(kept) * pull(inverse.conj()).conj(), axis=0).real
            resolved = squares - inside > epsilon(dtype) ** 0.5 * squares
            squares = self._alive(jnp.where(resolved, squares - inside, 0))
        return high * heavy * sqrt(squares)

    def _alive(self, x: Array) -> Array:
        return x if self.view.alive is None else jnp.where(self.view.alive, x, 0)


def has_own_view(A: Operator) -> bool:
    return isinstance(A.source, Reduced) and A.source.own
