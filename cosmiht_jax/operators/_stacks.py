"""Operators side by side, or one above another."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._support.modes import in_usual_modes
from .._support.numerics import promoted
from ._algebra import Adjoint
from ._base import Layout, Operator
from ._stored import as_operator


class SideBySide(Operator):
    _leaves = ("parts",)

    def __init__(self, parts: list[Operator]) -> None:
        self.parts, self.shape = parts, (parts[0].shape[0], sum(part.shape[1] for part in parts))

    def matvec(self, x: Array) -> Array:
        pieces = jnp.split(x, np.cumsum([part.shape[1] for part in self.parts[:-1]], dtype=int))
        images = (part.matvec(piece) for part, piece in zip(self.parts, pieces, strict=True))
        return reduce(jnp.add, promoted(*images))

    def rmatvec(self, r: Array) -> Array:
        return jnp.concatenate(promoted(*(part.rmatvec(r) for part in self.parts)))

    def layouts(self, of_output: bool = False) -> tuple[Layout, ...] | None:
        if of_output:
            return super().layouts(of_output)
        return sum((part.layouts() or (Layout(part.shape[1:]),) for part in self.parts), ())

    def takes_real(self) -> bool:
        return all(part.takes_real() for part in self.parts)

    def column_norms(self, dtype: Any) -> Array | None:
        norms: list[Any] = [part.column_norms(dtype) for part in self.parts]
        return None if any(part is None for part in norms) else jnp.concatenate(promoted(*norms))


class BlockDiagonal(Operator):
    """Copies of one operator down the diagonal."""

    _leaves = ("block",)

    def __init__(self, block: Operator, copies: int) -> None:
        self.block, self.shape = block, (copies * block.shape[0], copies * block.shape[1])

    def matvec(self, x: Array) -> Array:
        return jax.vmap(self.block.matvec)(x.reshape(-1, self.block.shape[1])).ravel()

    def rmatvec(self, r: Array) -> Array:
        return jax.vmap(self.block.rmatvec)(r.reshape(-1, self.block.shape[0])).ravel()

    def to_matrix(self, dtype: Any) -> Array:
        block = self.block.to_matrix(dtype)
        return jnp.kron(jnp.eye(self.shape[0] // len(block), dtype=block.dtype), block)

    def layouts(self, of_output: bool = False) -> None:
        return None


class Stacked(Adjoint):
    def takes_real(self) -> bool:
        return any(part.H.takes_real() for part in getattr(self.inner, "parts", ()))


@in_usual_modes
def hstack(parts: Sequence[Any]) -> Operator:
    """[A₁ A₂ …], for operators or matrices with equally many rows. x is their inputs in turn.

    >>> A = cj.operators.hstack([jnp.ones((2, 1)), cj.operators.Identity(2)])
    >>> (A @ jnp.array([10.0, 1.0, 2.0])).tolist()
    [11.0, 12.0]
    """
    return SideBySide(_checked(parts, axis=0))


@in_usual_modes
def vstack(parts: Sequence[Any]) -> Operator:
    """Operators or matrices with equally many columns, one above another. y is their outputs."""
    return Stacked(SideBySide([part.H for part in _checked(parts, axis=1)]))


def _checked(parts: Any, axis: int) -> list[Operator]:
    if isinstance(parts, Operator) or not (parts := list(parts)):
        raise ValueError(
            "parts is empty, or is one operator. Pass a list of operators or matrices."
        )
    parts = [as_operator(part, f"Part {i}") for i, part in enumerate(parts)]
    if len({part.shape[axis] for part in parts}) > 1:
        raise ValueError(
            f"The parts have shapes {[part.shape for part in parts]}. "
            f"Give them equally many {('rows', 'columns')[axis]}."
        )
    return parts
