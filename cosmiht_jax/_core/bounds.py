"""`Bounds`: a box, and perhaps a fixed sum."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._linalg.threshold import largest
from .._support.checks import as_numbers
from .._support.indexing import put
from .._support.numerics import divide, epsilon, sqrt
from .._support.pytrees import is_traced
from .structure import NonNegative, Real, Structure


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Bounds(Real):
    """x is real, lower ≤ x ≤ upper, and Σx = total if that is given.

    Attributes:
        lower, upper: a number, or one for each column, with lower ≤ 0 ≤ upper.
        total: the sum. Kept columns do not count towards it, and have no bounds.

    >>> shares = cj.Bounds(0, 0.6, total=1)
    >>> found = cj.solve(jnp.eye(3), jnp.array([0.9, 0.3, 0.1]), 2, structure=shares).x
    >>> bool(jnp.allclose(found, jnp.array([0.6, 0.4, 0])))
    True
    """

    lower: Any
    upper: Any
    total: Any
    signs: Structure = dataclasses.field(repr=False)
    """What is known of them before any value is traced."""

    is_bounded: ClassVar[bool] = True

    def __init__(
        self,
        lower: ArrayLike = -math.inf,
        upper: ArrayLike = math.inf,
        total: ArrayLike | None = None,
    ) -> None:
        lower, upper = _checked(lower, "lower", 1), _checked(upper, "upper", 1)
        total = None if total is None else _checked(total, "total", 0)
        for name, value, holds in (
            ("lower", lower, np.less_equal),
            ("upper", upper, np.greater_equal),
        ):
            if not is_traced(value) and not np.all(holds(value, 0)):
                raise ValueError(
                    f"{name} is NaN or excludes 0, which most of a sparse x is. Give lower ≤ 0 ≤ "
                    "upper, and take a fixed part of x out of y first."
                )
        if not (total is None or is_traced(total) or np.isfinite(total)):
            raise ValueError(f"total={total} is not finite. Give a number, or leave it out.")
        signs = Real() if is_traced(lower) or np.any(lower) else NonNegative()
        vars(self).update(lower=lower, upper=upper, total=total, signs=signs)

    def tree_flatten(self) -> tuple[tuple[Any, ...], Structure]:
        return (self.lower, self.upper, self.total), self.signs

    @classmethod
    def tree_unflatten(cls, signs: Structure, leaves: Any) -> "Bounds":
        bounds = object.__new__(cls)
        vars(bounds).update(zip(("lower", "upper", "total"), leaves, strict=True), signs=signs)
        return bounds

    def units(self, n: int) -> int:
        if shapes := {np.shape(self.lower), np.shape(self.upper)} - {(), (n,)}:
            raise ValueError(
                f"A bound has shape {shapes.pop()}, but A has {n} columns. Give one number, or one "
                "for each column."
            )
        return n

    def relaxed(self) -> Structure:
        return self.signs

    def limits(self, like: Array) -> tuple[Array, Array]:
        lower, upper = (jnp.full_like(like, bound) for bound in (self.lower, self.upper))
        return lower, upper

    def in_units(self, unit: Array) -> "Bounds":
        def scaled(bound: Array) -> Array:
            finite = jnp.isfinite(bound)  # or its derivative would be NaN
            return jnp.where(finite, divide(jnp.where(finite, bound, 0), unit), bound)

        return jax.tree.map(lambda bound: scaled(jnp.asarray(bound, unit.dtype)), self)

    def without(self, indices: Array, like: Array) -> "Bounds":
        limits = (put(bound, indices, 0) for bound in self.limits(like))
        return self.tree_unflatten(self.signs, (*limits, self.total))

    def allows(self, k: ArrayLike, like: Array) -> Array:
        lower, upper = self.limits(like)
        valid = jnp.all((lower <= 0) & (upper >= 0))
        if self.total is None:
            return valid
        widest = largest(jnp.where(self.total < 0, lower, upper), k)
        return valid & jnp.isfinite(self.total) & self.reaches_total(widest, like)

    def reaches_total(self, support: Array, like: Array) -> Array:
        if self.total is None:
            return jnp.bool_(True)
        return jnp.abs(self.total - self.nearest_total(support, like)) <= self._slack(like)

    def nearest_total(self, support: Array, like: Array) -> Array:
        low, high = (jnp.sum(jnp.where(support, bound, 0)) for bound in self.limits(like))
        return _clip(jnp.asarray(self.total, like.dtype), low, high)

    def project(self, z: Array) -> Array:
        return _clip(z, *self.limits(z))

    def scores(self, z: Array) -> Array:
        """The root of what an entry takes from the squared distance to z."""
        x = self.project(z)
        return sqrt(jnp.abs(x)) * sqrt(jnp.abs(2 * z - x))

    def select(self, z: Array, k: ArrayLike, near: Array | None = None) -> Array:
        """A Lagrange multiplier shifts z, until the best k entries reach the total."""
        if self.total is None:
            return super().select(z, k, near)
        bounds, z = lax.stop_gradient((self, z))
        sign, size = jnp.where(bounds.total < 0, -1, 1), jnp.abs(bounds.total)

        def best(shift: Array) -> Array:
            return largest(bounds.scores(z + sign * shift), k)

        def reaches(shift: Array) -> Array:
            x = jnp.where(best(shift), bounds.project(z + sign * shift), 0)
            return sign * jnp.sum(x) >= size - bounds._slack(z)

        return best(_least_shift(reaches, jnp.max(jnp.abs(z)) + size, 20))

    def project_on_support(
        self, z: Array, support: Array, steps: Any = 1.0, level: Any = 0.0
    ) -> Array:
        """The x on `support` that minimises Σ ((x − z)²/2 + level·|x|)/steps."""

        def at(bounds: Bounds, z: Array, steps: Any, level: Any, shift: Any) -> Array:
            moved = z + shift * steps
            shrunk = jnp.where(jnp.abs(moved) < level, 0, moved - level * jnp.sign(moved))
            return jnp.where(support, bounds.project(shrunk), 0)

        if self.total is None:
            return at(self, z, steps, level, 0)
        frozen, total = lax.stop_gradient((self, z, steps, level)), self.nearest_total(support, z)
        size, goal = lax.stop_gradient((jnp.max(jnp.abs(z)) + jnp.abs(total), total))
        halvings, size = jnp.finfo(z.dtype).nmant + 7, divide(size, jnp.max(frozen[2]))
        shift = _least_shift(lambda shift: jnp.sum(at(*frozen, shift)) >= goal, size, halvings)
        x = at(self, z, steps, level, shift)
        # The free entries share what is left. That is rounding, but it carries the derivative.
        shares = jnp.where(self.is_free(x), steps, 0)
        return self.project(x + (total - jnp.sum(x)) * divide(shares, jnp.sum(shares)))

    def is_inside(self, x: Array) -> Array:
        lower, upper = self.limits(x)
        return (lower < x) & (x < upper)

    def is_free(self, x: Array) -> Array:
        return (x != 0) & self.is_inside(x)

    def multiplier(self, x: Array, slope: Array, free: Array) -> Array | float:
        """Lagrange's, for the total: the slope that the `free` entries share at an optimum."""
        if self.total is None:
            return 0.0
        (lower, upper), gap = self.limits(x), self.total - jnp.sum(x)
        giving = (x != 0) & (x > lower)
        level = jnp.where(jnp.any(giving), jnp.min(jnp.where(giving, slope, jnp.inf)), 0)
        level = divide(jnp.sum(jnp.where(free, slope, 0)), jnp.sum(free, dtype=x.dtype), level)
        # Short of the total, some entry has to move towards it.
        sign, has_room = jnp.sign(gap), jnp.where(gap > 0, x < upper, x > lower)
        needed = 2 * sign * jnp.minimum(jnp.max(jnp.where(has_room, sign * slope, -1e30)), 0)
        is_short = ~self.reaches_total(x != 0, x) & ~jnp.any(free)
        return jnp.where(is_short, needed, level)

    def onto_tangent_cone(self, x: Array, slope: Array, free: Array | None = None) -> Array:
        slope = slope - self.multiplier(x, slope, self.is_free(x) if free is None else free)
        lower, upper = self.limits(x)
        return jnp.where(jnp.where(slope > 0, x < upper, x > lower), slope, 0)

    def _slack(self, like: Array) -> Array:
        """Ten times 0.1 need not round to 1."""
        return 16 * epsilon(like.dtype) * jnp.abs(jnp.asarray(self.total, like.dtype))


def _checked(value: Any, name: str, axes: int) -> Any:
    array = as_numbers(value, name)
    if array.ndim > axes or jnp.iscomplexobj(array):
        also = ", or one for each column" * axes
        raise TypeError(f"{name} must be one real number{also}. Use jax.vmap to try several.")
    return 1.0 * array if is_traced(value) else np.asarray(value, float)


def _clip(z: Array, lower: Array, upper: Array) -> Array:
    """At a tie `jnp.clip` would halve the derivative."""
    return jnp.where(z <= lower, lower, jnp.where(z >= upper, upper, z))


def _least_shift(suffices: Callable[[Array], Array], size: Array, halvings: int) -> Array:
    """By bisection, evenly within `size` of zero, and in the logarithm for 17 decades beyond."""

    def halve(_: Array, bracket: Array) -> Array:
        middle = jnp.mean(bracket)
        is_high = suffices(size * jnp.sinh(middle))
        return jnp.where(jnp.stack([~is_high, is_high]), middle, bracket)

    return size * jnp.sinh(lax.fori_loop(0, halvings, halve, jnp.array([-40, 40], size.dtype))[1])
