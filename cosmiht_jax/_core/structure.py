"""Kinds of sparsity. A structure says what k counts, and which values x may take."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._linalg.threshold import largest
from .._support.checks import refuse_masked
from .._support.numerics import abs2, divide, reciprocal_scale, sqrt
from .._support.pytrees import is_traced, pytree

_SMOOTHING = 0.3
"""The width of the soft mask, against its level. A narrower one sees few entries, and so has a
noisy derivative. A wider one sees entries that would never cross."""


@pytree
class Structure:
    """Plain sparsity, and the base of the other kinds. A unit is what k counts."""

    is_bounded: ClassVar[bool] = False

    def units(self, n: int) -> int:
        return n

    def width(self, k: int, n: int) -> int:
        """The most columns that k units can cover."""
        return min(k, n)

    def pool(self, values: Array) -> Array:
        """Sum values of x's shape over each unit."""
        return values

    def broadcast_to_columns(self, values: Array) -> Array:
        """Give each column the value of its unit."""
        return values

    def members(self, n: int) -> Array:
        """The columns of each unit, down a column of this table. Spare places hold n."""
        return jnp.arange(n, dtype=jnp.int32)[None]

    def project(self, z: Array) -> Array:
        """The nearest allowed values, however many are nonzero."""
        return z

    def project_on_support(self, z: Array, support: Array) -> Array:
        """The nearest allowed x on that support."""
        return jnp.where(support, self.project(z), 0)

    def onto_tangent_cone(self, x: Array, slope: Array) -> Array:
        """The nearest direction to `slope` in which x may move."""
        return slope

    def relaxed(self) -> "Structure":
        """The structure without any limits on size or sum."""
        return self

    def allows(self, k: ArrayLike, like: Array) -> Array | bool:
        """Whether some x with k nonzeros has this structure."""
        return True

    def without(self, indices: Array, like: Array) -> "Structure":
        """The structure of the other columns, once these are projected out."""
        return self

    def in_units(self, unit: Array) -> "Structure":
        """The structure of x/unit."""
        return self

    def scores(self, z: Array) -> Array:
        return jnp.abs(self.project(z))

    def select(self, z: Array, k: ArrayLike, near: Array | None = None) -> Array:
        """A mask of the columns in the k units where z is largest."""
        guess = None if near is None else self.pool(jnp.where(near != 0, 1, 0)) > 0
        return self.broadcast_to_columns(largest(self.scores(lax.stop_gradient(z)), k, guess))

    def soft_mask(self, z: Array, support: Array) -> Array:
        """A sigmoid at the level that parts the `support` from the rest of z, for its derivative.

        The level follows the units near it, so that as many enter as leave.
        """
        sizes = sqrt(self.pool(abs2(self.project(z) * reciprocal_scale(jnp.max(jnp.abs(z))))))
        held, inside = (
            lax.stop_gradient(sizes),
            self.pool(jnp.broadcast_to(support, z.shape) * 1) > 0,
        )
        level = (jnp.min(jnp.where(inside, held, 1)) + jnp.max(jnp.where(inside, 0, held))) / 2
        share = jax.nn.sigmoid(divide(held - level, _SMOOTHING * level))
        slopes = share * (1 - share)
        level += divide(jnp.sum(slopes * (sizes - held)), jnp.sum(slopes))
        return self.broadcast_to_columns(jax.nn.sigmoid(divide(sizes - level, _SMOOTHING * level)))


@pytree
class Real(Structure):
    """x is real, though A and y are complex."""


@pytree
class NonNegative(Real):
    """x is real and no entry is negative."""

    is_bounded: ClassVar[bool] = True

    def project(self, z: Array) -> Array:
        return jnp.where(z < 0, 0, z)


class _Pooled(Structure):
    def scores(self, z: Array) -> Array:
        return self.pool(abs2(divide(z, jnp.max(jnp.abs(z)))))


@pytree
class Joint(_Pooled):
    """The rows of a (B, M) `y` come from B signals that share one support."""

    def pool(self, values: Array) -> Array:
        return jnp.sum(values, axis=0)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Groups(_Pooled):
    """Entries with the same label are zero or nonzero together, and k counts groups.

    `labels` has one integer or string for each column of A. Groups may differ in size and need
    not be contiguous. Thresholding keeps the groups of largest Euclidean norm.
    """

    _members: Any
    _sizes: tuple[int, ...]

    def __init__(self, labels: Any) -> None:
        if is_traced(labels):
            raise TypeError("Group labels cannot be traced. Build cj.Groups outside jit or vmap.")
        refuse_masked(labels, "labels")
        labels = np.asarray(labels)
        if labels.ndim != 1 or not labels.size or np.any(labels != labels):
            raise ValueError("labels must be a flat list, with no NaN. Give one for each column.")
        _, members, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        vars(self).update(_members=members.astype(np.int32), _sizes=tuple(np.sort(sizes).tolist()))

    def __repr__(self) -> str:
        return f"Groups({len(self._sizes)} groups of {sum(self._sizes)} entries)"

    def tree_flatten(self) -> tuple[tuple[Any], tuple[int, ...]]:
        return (self._members,), self._sizes

    @classmethod
    def tree_unflatten(cls, sizes: tuple[int, ...], leaves: tuple[Any]) -> "Groups":
        groups = object.__new__(cls)
        vars(groups).update(_members=leaves[0], _sizes=sizes)
        return groups

    def units(self, n: int) -> int:
        if sum(self._sizes) != n:
            raise ValueError(
                f"Groups has {sum(self._sizes)} labels but A has {n} columns. "
                "Give one label for each column."
            )
        return len(self._sizes)

    def width(self, k: int, n: int) -> int:
        return sum(self._sizes[-k:])

    def pool(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self._members, len(self._sizes))

    def broadcast_to_columns(self, values: Array) -> Array:
        return values[self._members]

    def members(self, n: int) -> Array:
        order = jnp.argsort(self._members).astype(jnp.int32)
        groups, places = jnp.asarray(self._members)[order], jnp.arange(n, dtype=jnp.int32)
        firsts = jax.ops.segment_min(places, groups, len(self._sizes))
        table = jnp.full((self._sizes[-1], len(self._sizes)), n, jnp.int32)
        return table.at[places - firsts[groups], groups].set(order)
