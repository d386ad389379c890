"""Momentum thresholding with a denoiser in place of the threshold."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.loop import Step
from ..._core.problem import Problem
from ..._support.control import when
from ..._support.numerics import divide, energy, sqrt
from ..._support.pytrees import Function, zeros_like_result
from .level import Choice, product
from .patches import find_groups, shrink_cosines, shrink_groups
from .path import PictureSolver
from .units import Units

_LEVELS, _TOP, _BOTTOM = 32, 0.4, 0.006
"""The path, in deviations of the picture. The last is below the rounding of eight bits."""
_REFINEMENTS = 16


class PlugAndPlayState(NamedTuple):
    x: Array
    """The best picture so far."""
    level: Array
    """Of the last denoising, in the caller's units."""
    rows: Array
    last: Array
    steps: Array
    """Those of the refinement count on from the end of the path."""
    units: Units
    choice: Choice
    groups: Array | None
    lowest: Array
    """The L-curve's product for x, during the refinement."""


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class PlugAndPlay(PictureSolver):
    """Recover a picture by turns of least squares and denoising, at a level that y chooses.

    Attributes:
        shape: of the picture, with one to three axes and any for channels. x is its `ravel()`.
        denoiser: `denoiser(picture, level)` gets a picture of that shape, and the deviation of the
            noise to remove, both in the caller's units. `None` shrinks the cosine transforms of
            patches, then groups of like ones, and the total variation. Gradients reach what it
            closes over. As a pytree, such as `jax.tree_util.Partial(f, weights)`, new weights
            compile nothing.
        channel_axis: the axis of colours or other planes, which are denoised together.
        spacing: the distance between samples along each other axis. Our patches do not cross
            slices that are three or more pixels apart.

    >>> picture = jnp.outer(jnp.arange(24) > 9, jnp.linspace(1, 2, 30))
    >>> A = cj.operators.Subsample(jax.random.permutation(jax.random.key(0), 720)[:400], 720)
    >>> found = cj.solve(A, A @ picture.ravel(), solver=cj.PlugAndPlay((24, 30))).x
    >>> bool(jnp.linalg.norm(found - picture.ravel()) < 0.03 * jnp.linalg.norm(picture))
    True
    """

    shape: int | tuple[int, ...]
    denoiser: Callable[[Array, Array], Array] | None = None
    channel_axis: int | None = None
    spacing: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.denoiser is None or callable(self.denoiser)):
            raise TypeError("denoiser must be a function of the picture and the level, or None.")

    def tree_flatten(self) -> tuple[list[Function], tuple[Any, ...]]:
        return [Function(self.denoiser)], (self.shape, self.channel_axis, self.spacing)

    @classmethod
    def tree_unflatten(cls, held: tuple[Any, ...], moving: Any) -> "PlugAndPlay":
        return cls(held[0], moving[0].function, *held[1:])

    @property
    def _joined(self) -> tuple[bool, ...]:
        return tuple(closeness > 1 / 3 for closeness in self.closeness)

    def most_steps(self) -> int:
        return _LEVELS + _REFINEMENTS * (self.denoiser is None)

    def terminate(self, problem: Problem, state: PlugAndPlayState, step: Step) -> Array:
        return (state.steps >= self.most_steps()) & (step.tolerance >= 0)

    def init(self, problem: Problem, x0: Array, key: Array) -> PlugAndPlayState:
        units, rows = self.start(problem, x0, Units.of(problem, key, damps=True), 2)
        x, groups = problem.structure.project(rows[0] * units.x), None
        if self.denoiser is None:
            groups = zeros_like_result(lambda: find_groups(self.as_picture(x0), self._joined))
        first = (jnp.int32(0), units, Choice.first(problem, rows[0]), groups, problem.real(0))
        return PlugAndPlayState(x, _TOP * units.std * units.x, rows, rows, *first)

    def step(self, problem: Problem, state: PlugAndPlayState) -> PlugAndPlayState:
        new = when(state.steps < _LEVELS, lambda: self._descend(problem, state), state)
        if self.denoiser is not None:
            return new
        refines = (state.steps >= _LEVELS) & (state.steps < self.most_steps())
        return when(refines, lambda: self._refine(problem, state), new)

    def _descend(self, problem: Problem, state: PlugAndPlayState) -> PlugAndPlayState:
        units = state.units
        progress = problem.real(state.steps) / (_LEVELS - 1)
        std = units.std_at(progress)
        level = _TOP * (_BOTTOM / _TOP) ** progress * std
        # The noise that the fit lets through must lie below the first level, or it would stay.
        noise = jnp.minimum(units.misfit, state.choice.least.variance) / std**2
        value, change = _fitted(problem, state, 2, 0.25 + 2 * noise / _TOP**2)

        def denoise(x: Array) -> Array:
            found = self._denoise(x, level, units)
            # Where no patch holds a measurement, ours could only flatten the start.
            return units.clip(problem, jnp.where(units.far & (self.denoiser is None), x, found))

        # A difference and no derivative, since a denoiser may jump.
        nudge = lax.stop_gradient(0.05 * level)
        value, nudged = lax.map(denoise, jnp.stack([value, value + nudge * change]))
        rows = jnp.stack([value, lax.stop_gradient(nudged - value) / nudge])
        choice = state.choice.after(problem, units, rows, level, self.differences(value), 0.115)
        return state._replace(
            x=choice.best(units).x * units.x,
            level=level * units.x,
            rows=rows,
            last=state.rows,
            steps=jnp.where(choice.past, _LEVELS, state.steps + 1),
            choice=choice,
        )

    def _refine(self, problem: Problem, state: PlugAndPlayState) -> PlugAndPlayState:
        """Groups cost ten times as much, so they only take over from the chosen picture."""
        units, choice, begins = state.units, state.choice.best(state.units), state.steps == _LEVELS
        chosen = divide(state.x, units.x)
        groups = when(
            begins, lambda: find_groups(self.as_picture(chosen), self._joined), state.groups
        )
        assert groups is not None
        rows, last = (jnp.where(begins, chosen, old) for old in (state.rows, state.last))
        # What A does not see moves only under a level as large as its error.
        low = 1.35 * choice.level
        left = problem.real(self.most_steps() - 1 - state.steps) / (_REFINEMENTS - 1)
        level = low * jnp.maximum(divide(0.15 * units.robust_std, low), 1) ** left
        # The weight of a prior that errs by the level, as in half-quadratic splitting. The noise
        # that the fit lets through, √(seen·ratio)/(typical + weight) levels, must not survive.
        ratio, seen = divide(choice.variance, level**2), jnp.minimum(problem.rows / chosen.size, 1)
        weight = jnp.maximum(0.25 * ratio, 1.8 * sqrt(seen * ratio) - units.typical).clip(0.1)
        value = _fitted(problem, state._replace(rows=rows, last=last), 1, weight)[0]
        # Total variation holds the edges that left outliers, and would only blur a photograph.
        share = 0.3 * state.choice.outliers
        value = shrink_groups(
            self.as_picture(value), (1 - 0.6 * share) * level, groups, self._joined
        )
        value = self.shrink_variation(self.as_flat(value), share * level)
        value = units.clip(problem, jnp.where(units.far, chosen, value))
        rests = (level <= low) & (energy(value - rows[0]) < (0.05 * level) ** 2 * value.size)
        misfit = energy(units.y[0] - units.forward(problem, value)) / problem.rows
        # Under an exact model, a much closer fit is of the noise. Under a wrong one, it may ring.
        is_doubted = state.choice.is_doubted(units)
        rests |= state.choice.past & ~is_doubted & (misfit < 0.7 * choice.misfit)
        lowest = jnp.where(begins, product(choice.misfit, choice.variation), state.lowest)
        cost = product(misfit, jnp.sum(jnp.abs(self.differences(value))))
        return state._replace(
            x=jnp.where(is_doubted & (cost > lowest), state.x, value * units.x),
            level=level * units.x,
            rows=jnp.broadcast_to(value, rows.shape),
            last=rows,
            steps=jnp.where(rests, self.most_steps(), state.steps + 1),
            groups=groups,
            lowest=jnp.minimum(cost, lowest),
        )

    def _denoise(self, x: Array, level: Array, units: Units) -> Array:
        if self.denoiser is None:
            # Cosines ring at a sharp edge, and a blur or a scan cannot tell that from the truth.
            share = 0.25 * units.amplifies_errors
            found = shrink_cosines(self.as_picture(x), (1 - 0.6 * share) * level, self._joined)
            return self.shrink_variation(self.as_flat(found), share * level)
        unit = units.x
        denoiser, given = Function(self.denoiser), ((x * unit).reshape(self.shape), level * unit)
        denoiser.shape_of(*given, name="denoiser")
        found = jnp.asarray(denoiser(*given))
        if found.shape != self.shape or jnp.iscomplexobj(found) > jnp.iscomplexobj(x):
            raise TypeError(
                f"denoiser got {x.dtype} of shape {self.shape}, and gave {found.dtype} of shape "
                f"{found.shape}. Return a picture like the one given."
            )
        return jnp.where(unit == 0, 0, divide(found.ravel().astype(x.dtype), unit))


def _fitted(problem: Problem, state: PlugAndPlayState, count: int, weight: Array) -> Array:
    """Least squares, held with `weight` near where the momentum leads."""
    ahead = (state.rows + 0.7 * (state.rows - state.last))[:count]
    return state.units.fit(problem, ahead, lambda x: weight * x, jnp.zeros_like(ahead), most=8)
