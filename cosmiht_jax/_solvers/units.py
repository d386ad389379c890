"""One signal's problem in units that do not depend on the caller's."""

from dataclasses import replace
from typing import NamedTuple

from jax import Array

from .._core.problem import Problem
from .._linalg.conditioning import Conditioning, single
from .._support.numerics import divide, norm
from ..operators._stored import Dense


class Scaled(NamedTuple):
    """y at unit length, and x in the units of unit columns."""

    A: Conditioning
    size: Array
    fitting: Problem
    """With the caller's columns."""
    unit: Problem
    """With unit columns."""
    searching: Problem
    """The same in single precision, where A is stored so."""

    @staticmethod
    def of(caller: Problem) -> "Scaled":
        A, size = caller.shared, norm(caller.y)
        y, caller = divide(caller.y, size), replace(caller, shared=None)
        rounded = y if A.rounded is None else y.astype(single(y.dtype))
        fitting, unit = replace(caller, A=A.A, y=y), replace(caller, A=A.unit(), y=y)
        return Scaled(A, size, fitting, unit, replace(caller, A=A.for_search(), y=rounded))

    @property
    def matrix(self) -> Array | None:
        return self.A.A.matrix if isinstance(self.A.A, Dense) else None

    def whitened(self) -> "Scaled":
        return self._replace(A=self.A.with_whitening())

    def outward(self, x: Array) -> Array:
        return x * self.A.scale * self.size

    def inward(self, x: Array) -> Array:
        return divide(divide(x, self.size), self.A.scale)
