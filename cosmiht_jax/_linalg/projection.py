"""Kept columns, projected out of A and fitted at the end (Frisch, Waugh and Lovell)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._support.checks import as_key
from .._support.indexing import put, scatter
from .._support.numerics import divide, epsilon, matmul, norm, real_dtype
from ..operators._base import Operator
from ..operators._reduced import View
from ..operators._stored import Dense
from .inverse import pseudo_inverse
from .least_squares import Columns, along_rows
from .scaling import stored_if_small

_ROUNDING = 0.8
"""In machine epsilons, what the rounding of one term leaves of a column or of y. It is about 0.3
for the data and as much for the subtraction. With more, a date in float32 would be lost."""


class Kept(NamedTuple):
    """What the fit of the kept columns needs. Signals that share weights differ only in y."""

    indices: Array
    """N for a spare place."""
    coefficients_of_y: Array
    """Their coefficients where the rest of x is zero."""
    inverse: Array
    """(p, M): the map from a weighted y to those."""
    coefficients_of_columns: Array
    """(p, N): their coefficients in a fit of each column of A."""
    basis: Array
    """(p, M): orthonormal rows that span them."""
    inside: Array
    overlaps: Array
    refinement: Array
    """y and A in that basis, and the map from it to the coefficients."""

    @staticmethod
    def axes(of_weights: int | None) -> Any:
        axes: Any = (of_weights, 0, *[of_weights] * 3, 0, of_weights, of_weights)
        return Kept(*axes)

    def batch_axes(self) -> Any:
        return Kept.axes(0 if self.coefficients_of_columns.ndim == 3 else None)

    def restore(self, x: Array) -> Array:
        """Return x with its kept entries, for one signal."""
        x = self.substitute(x)
        # Where they are nearly dependent, an inverse leaves a residual far above rounding.
        change = matmul(self.inside - matmul(x, self.overlaps.T), self.refinement.T)
        return x + scatter(lax.stop_gradient(change), self.indices, x.shape[-1])

    def substitute(self, x: Array) -> Array:
        others = jnp.where(self.mask, 0, x)
        values = self.coefficients_of_y - matmul(others, self.coefficients_of_columns.T)
        return others + scatter(values, self.indices, x.shape[-1])

    @property
    def mask(self) -> Array:
        return put(jnp.zeros(self.coefficients_of_columns.shape[-1], bool), self.indices, True)


def centre(A: Operator, root: Array, indices: Array, dtype: Any) -> Operator:
    """Subtract from a stored matrix its fit by those columns, and zero what is only rounding.

    The projection makes both the same, but in a product with A a large offset would cancel.
    """
    if not isinstance(A := stored_if_small(A, dtype), Dense):
        return A
    columns, root = (
        Columns.at(A, indices, indices < A.shape[1]).as_rows(dtype),
        lax.stop_gradient(root),
    )
    frozen, left, terms = lax.stop_gradient(columns) * root, A.matrix, jnp.zeros(())
    scale = divide(1, norm(frozen, axis=1))[:, None]
    inverse = pseudo_inverse((frozen * scale).T) * scale * root
    for _ in range(2):  # once leaves the rounding of the fit
        fit = matmul(inverse, lax.stop_gradient(left))
        left, terms = left - matmul(columns.T, fit), terms + divide(jnp.abs(fit), scale)
    bound = _ROUNDING * epsilon(dtype) * len(indices) ** 0.5 * norm(terms, axis=0)
    return Dense(jnp.where(norm(lax.stop_gradient(left) * root[:, None], axis=0) > bound, left, 0))


def is_rounding(left: Array, y: Array, kept: Kept) -> Array:
    """Whether the projection has `left` no more of y than that."""
    return norm(left) <= _ROUNDING * epsilon(y.dtype) * len(kept.indices) ** 0.5 * norm(y)


def project_out(
    A: Operator, centred: Operator, root: Array, indices: Array, y: Array, key: Array | None
) -> tuple[View, Kept, Array]:
    """Return the view without those columns, their fit of the weighted y, and their rank."""
    (m, n), rounding = A.shape, epsilon(y.dtype)
    columns = Columns.at(A, indices, indices < n).as_rows(y.dtype)
    scale = divide(1, norm(columns * root, axis=1))[:, None]
    unit = columns * root * scale
    inverse = pseudo_inverse(unit.T)
    view, rank = View(root, unit, inverse), jnp.round(jnp.sum(inverse * unit).real)

    def adjoint(rows: Array) -> Array:
        return along_rows(A.rmatvec, root * rows)

    # Scaled to unit length, the rounding that is left of a column would count as a feature.
    probes = jax.random.normal(as_key(key), (8, m), real_dtype(y.dtype)).astype(y.dtype)
    before, after = (
        norm(along_rows(centred.rmatvec, root * g), axis=0) for g in (probes, view.project(probes))
    )
    inverse = inverse * scale
    basis = jnp.linalg.qr(lax.stop_gradient(unit.T))[0]
    rough = matmul(y, inverse.T), inverse, adjoint(inverse.conj()).conj()
    kept = Kept(
        indices,
        *rough,
        basis.T,
        matmul(y, basis.conj()),
        adjoint(basis.T).conj(),
        matmul(inverse, basis),
    )
    return view._replace(alive=(after > 30 * rounding * before) & ~kept.mask), kept, rank
