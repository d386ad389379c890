"""Momentum thresholding with a denoiser in place of the threshold."""

import dataclasses
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.problem import Problem
from ..._support.control import when
from ..._support.numerics import divide, energy, sqrt
from ..._support.pytrees import zeros_like_result
from .patches import find_groups, shrink_cosines, shrink_groups
from .path import Choice, PictureMethod, Units

_LEVELS, _TOP, _BOTTOM = 32, 0.4, 0.006
"""The path, in deviations of the picture. The last is below the rounding of eight bits."""
_REFINEMENTS = 16


class PlugAndPlayState(NamedTuple):
    x: Array
    """The best picture so far."""
    level: Array
    """Of the last denoising, in the caller's units."""
    pair: Array
    last: Array
    steps: Array
    """Those of the refinement count on from the end of the path."""
    units: Units
    choice: Choice
    groups: Array | None


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class PlugAndPlay(PictureMethod):
    """Recover a picture by turns of least squares and denoising, at a level that y chooses.

    Attributes:
        shape: of the picture, with one to three axes and any for channels. x is its `ravel()`.
        denoiser: `denoiser(picture, level)` gets a picture of that shape, and the deviation of the
            noise to remove, both in the caller's units. `None` shrinks the cosine transforms of
            patches, and then groups of like patches. Gradients reach what it closes over. As a
            pytree, such as `jax.tree_util.Partial(f, weights)`, new weights compile nothing.
        channel_axis: the axis of colours or other planes, which are denoised together.

    >>> picture = jnp.outer(jnp.arange(24) > 9, jnp.linspace(1, 2, 30))
    >>> A = cj.operators.Subsample(jax.random.permutation(jax.random.key(0), 720)[:400], 720)
    >>> found = cj.solve(A, A @ picture.ravel(), solver=cj.PlugAndPlay((24, 30))).x
    >>> bool(jnp.linalg.norm(found - picture.ravel()) < 0.03 * jnp.linalg.norm(picture))
    True
    """

    shape: int | tuple[int, ...]
    denoiser: Callable[[Array, Array], Array] | None = None
    channel_axis: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.denoiser is None or callable(self.denoiser)):
            raise TypeError("denoiser must be a function of the picture and the level, or None.")
        if jax.tree_util.all_leaves([self.denoiser]) and not isinstance(self.denoiser, Hashable):
            vars(self)["denoiser"] = partial(self.denoiser)  # pyright: ignore[reportArgumentType]

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        leaves, layout = jax.tree.flatten(self.denoiser)
        fixed = tuple(v if callable(v) or isinstance(v, str | int) else None for v in leaves)
        moving = [leaf for leaf, value in zip(leaves, fixed, strict=True) if value is None]
        return moving, (self.shape, self.channel_axis, layout, fixed)

    @classmethod
    def tree_unflatten(cls, held: tuple[Any, ...], moving: Any) -> "PlugAndPlay":
        (shape, channel_axis, layout, fixed), moving = held, iter(moving)
        leaves = [next(moving) if value is None else value for value in fixed]
        return cls(shape, layout.unflatten(leaves), channel_axis)

    def uses_noise(self, problem: Problem) -> bool:
        return True

    def most_steps(self) -> int:
        return _LEVELS + _REFINEMENTS * (self.denoiser is None)

    def has_settled(self, state: PlugAndPlayState, step: Array, tolerance: Array) -> Array:
        return (state.steps >= self.most_steps()) & (tolerance >= 0)

    def init(self, problem: Problem, x0: Array, key: Array) -> PlugAndPlayState:
        units, pair = self.start(problem, x0, key)
        x, groups = problem.structure.project(pair[0]) * units.x, None
        if self.denoiser is None:
            groups = zeros_like_result(lambda: find_groups(self.as_picture(x0)))
        first = (jnp.int32(0), units, Choice.first(problem), groups)
        return PlugAndPlayState(x, _TOP * units.spread * units.x, pair, pair, *first)

    def step(self, problem: Problem, state: PlugAndPlayState) -> PlugAndPlayState:
        new = when(state.steps < _LEVELS, lambda: self._descend(problem, state), state)
        if self.denoiser is not None:
            return new
        refines = (state.steps >= _LEVELS) & (state.steps < self.most_steps())
        return when(refines, lambda: self._refine(problem, state), new)

    def _descend(self, problem: Problem, state: PlugAndPlayState) -> PlugAndPlayState:
        units = state.units
        share = _TOP * (_BOTTOM / _TOP) ** (problem.real(state.steps) / (_LEVELS - 1))
        level = share * units.spread
        # The noise that the fit lets through must lie below the first level, or it would stay.
        noise = jnp.minimum(units.misfit, state.choice.variance / units.spread**2)
        value, change = _fitted(problem, state, 2, 0.25 + 2 * noise / _TOP**2)

        def denoise(x: Array) -> Array:
            return problem.structure.project(self._denoise(x, level, units.x))

        # A difference and no derivative, since a denoiser may jump.
        nudge = lax.stop_gradient(0.05 * level)
        value, nudged = lax.map(denoise, jnp.stack([value, value + nudge * change]))
        pair = jnp.stack([value, lax.stop_gradient(nudged - value) / nudge])
        choice, better = state.choice.after(problem, units, pair, level)
        return state._replace(
            x=jnp.where(better, value * units.x, state.x),
            level=level * units.x,
            pair=pair,
            last=state.pair,
            steps=jnp.where(choice.past, _LEVELS, state.steps + 1),
            choice=choice,
        )

    def _refine(self, problem: Problem, state: PlugAndPlayState) -> PlugAndPlayState:
        """Groups cost ten times as much, so they only take over from the chosen picture."""
        units, choice, begins = state.units, state.choice, state.steps == _LEVELS
        chosen = divide(state.x, units.x)
        groups = when(begins, lambda: find_groups(self.as_picture(chosen)), state.groups)
        assert groups is not None
        pair, last = (jnp.where(begins, chosen, old) for old in (state.pair, state.last))
        # What A does not see moves only under a level as large as its error.
        low = 1.35 * choice.level
        left = problem.real(self.most_steps() - 1 - state.steps) / (_REFINEMENTS - 1)
        level = low * jnp.maximum(divide(0.15 * units.spread, low), 1) ** left
        # The weight of a prior that errs by the level, as in half-quadratic splitting. The noise
        # that the fit lets through, √(seen·ratio)/(typical + weight) levels, must not survive.
        ratio, seen = divide(choice.variance, level**2), jnp.minimum(problem.rows / chosen.size, 1)
        weight = jnp.maximum(0.25 * ratio, 1.8 * sqrt(seen * ratio) - units.typical).clip(0.1)
        value = _fitted(problem, state._replace(pair=pair, last=last), 1, weight)[0]
        value = self.as_flat(shrink_groups(self.as_picture(value), level, groups))
        value = problem.structure.project(value)
        rests = (level <= low) & (energy(value - pair[0]) < (0.05 * level) ** 2 * value.size)
        return state._replace(
            x=value * units.x,
            level=level * units.x,
            pair=jnp.broadcast_to(value, pair.shape),
            last=pair,
            steps=jnp.where(rests, self.most_steps(), state.steps + 1),
            groups=groups,
        )

    def _denoise(self, x: Array, level: Array, unit: Array) -> Array:
        if self.denoiser is None:
            return self.as_flat(shrink_cosines(self.as_picture(x), level))
        with jax.default_matmul_precision("highest"):
            found = jnp.asarray(self.denoiser((x * unit).reshape(self.shape), level * unit))
        if found.shape != self.shape or jnp.iscomplexobj(found) > jnp.iscomplexobj(x):
            raise TypeError(
                f"denoiser got {x.dtype} of shape {self.shape}, and gave {found.dtype} of shape "
                f"{found.shape}. Return a picture like the one given."
            )
        return jnp.where(unit == 0, 0, divide(found.ravel().astype(x.dtype), unit))


def _fitted(problem: Problem, state: PlugAndPlayState, rows: int, weight: Array) -> Array:
    """Least squares, held with `weight` near where the momentum leads."""
    ahead = (state.pair + 0.7 * (state.pair - state.last))[:rows]
    return state.units.fit(problem, ahead, lambda x: weight * x, jnp.zeros_like(ahead), most=8)
