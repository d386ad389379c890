"""Total variation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ..._core.loop import Step
from ..._core.problem import Problem
from ..._support.checks import TOLERANCE, setting
from ..._support.numerics import divide, epsilon, norm
from ..._support.pytrees import pytree, select, static
from .level import Choice
from .path import PictureSolver, adjoint_of, mean_of, shortened
from .units import Units

_STEPS, _BOTTOM = 400, 1e-4
"""The path of penalties. Its end is in deviations of the picture."""


class TotalVariationState(NamedTuple):
    x: Array
    penalty: Array
    """The one that x belongs to, in the caller's units."""
    rows: Array
    offset: Array
    """Taken from the rows, so that it costs them no digits."""
    split: Array
    """The differences, plus the scaled dual variable."""
    steps: Array
    gap: Array
    """The last change in the picture and in `split`; infinite while the penalty falls."""
    units: Units
    choice: Choice


@pytree
class TotalVariation(PictureSolver):
    """min ½‖y − Ax‖² + penalty·Σ‖∇x‖, by ADMM down a path of penalties. It suits flat regions.

    The norm at a pixel takes in its differences along every axis, in all channels. With no
    `penalty`, y chooses it. `shape`, `channel_axis` and `spacing` are as for `PlugAndPlay`, and
    each difference is divided by its spacing.

    >>> y = jnp.array([0.0, 0.0, 1.0, 1.0])
    >>> found = cj.solve(jnp.eye(4), y, solver=cj.TotalVariation(4, penalty=0.2)).x
    >>> bool(jnp.allclose(found, jnp.array([0.1, 0.1, 0.9, 0.9]), atol=1e-3))
    True
    """

    shape: int | tuple[int, ...] = static()
    penalty: ArrayLike | None = setting(TOLERANCE, default=None)
    channel_axis: int | None = static(default=None)
    spacing: tuple[float, ...] | None = static(default=None)

    def check_problem(self, problem: Problem) -> None:
        super().check_problem(problem)
        if self.penalty is not None and problem.noise is not None:
            raise ValueError("TotalVariation with a penalty has no use for noise=. Drop one.")

    def most_steps(self) -> int | None:
        return _STEPS if self.penalty is None else None

    def terminate(self, problem: Problem, state: TotalVariationState, step: Step) -> Array:
        if self.penalty is None:
            return (state.steps >= _STEPS) & (step.tolerance >= 0)
        # The picture's mean is left out of its size. ADMM's last digits take very long.
        picture, unit = state.rows[0], state.units.x
        size = (norm(picture) + 100 * epsilon(unit.dtype) * picture.size**0.5) * unit
        return state.gap <= step.loop.tolerance(size, 1e-5)

    def init(self, problem: Problem, x0: Array, key: Array) -> TotalVariationState:
        units = Units.of(problem, key, damps=self.penalty is None)
        # A bound is on the picture with its offset, which must then stay.
        offset = mean_of(problem, units) * (not problem.structure.is_bounded)
        units = units._replace(y=units.y.at[0].add(-units.forward(problem, offset + 0 * x0)))
        x0 = jnp.where(jnp.any(x0 != 0), x0 - offset * units.x, 0)
        units, rows = self.start(problem, x0, units, 2 if self.penalty is None else 1)
        x, never = problem.structure.project((rows[0] + offset) * units.x), problem.real(jnp.inf)
        split = jax.vmap(lambda x: self._lifted(problem, x))(rows)
        rest = (jnp.int32(0), never, units, Choice.first(problem, rows[0]))
        return TotalVariationState(x, problem.real(0), rows, offset, split, *rest)

    def step(self, problem: Problem, state: TotalVariationState) -> TotalVariationState:
        units, steps, finest = state.units, state.steps + 1, min(self.spacing or (1,))
        top, progress = 1 + 4 * units.misfit / units.std**2, problem.real(steps) / _STEPS
        std, unit = units.std_at(progress), units.x * units.gain * units.gain * finest
        penalty, arrived = std * top * (_BOTTOM / top) ** progress, steps >= _STEPS
        if self.penalty is not None:
            given = divide(problem.real(self.penalty) / finest, units.x * units.gain)
            arrived |= penalty <= (given := divide(given, units.gain))
            penalty = jnp.where(arrived, given, penalty)
        rows, split = self._iterate(problem, state, penalty, 0.2 * std)
        x = problem.structure.project((rows[0] + state.offset) * units.x)
        new = state._replace(x=x, penalty=penalty * unit, rows=rows, split=split, steps=steps)
        if self.penalty is not None:
            gap = jnp.maximum(norm(rows - state.rows), norm(split - state.split) / 10) * units.x
            return new._replace(gap=jnp.where(arrived, lax.stop_gradient(gap), jnp.inf))
        # The first iterates still show the start, and belong to no penalty.
        choice = select(steps < 12, Choice.first(problem, rows[0]), state.choice)
        # Outliers last down this path for as long as they matter, so none is remembered.
        choice = choice._replace(outliers=problem.real(0))
        later = choice.after(problem, units, rows, penalty, self.differences(rows[0]), 0.092)
        choice = select(state.steps < _STEPS, later, choice)
        best = choice.best(units)
        x = problem.structure.project((best.x + state.offset) * units.x)
        steps = jnp.where(choice.past, _STEPS, jnp.minimum(steps, _STEPS))
        return new._replace(x=x, penalty=best.level * unit, steps=steps, choice=choice)

    def _lifted(self, problem: Problem, x: Array) -> Array:
        """What ADMM splits off: the differences, and an image that has bounds."""
        if not problem.structure.is_bounded:
            return self.differences(x)
        return jnp.concatenate([self.differences(x), self.as_picture(x)[None]])

    def _iterate(
        self, problem: Problem, state: TotalVariationState, penalty: Array, threshold: Array
    ) -> tuple[Array, Array]:
        # With the threshold fixed, the scaled dual variable stays right as the penalty falls.
        weight, axes = jnp.maximum(penalty / threshold, _BOTTOM), state.split.ndim - 3

        def lift(x: Array) -> Array:
            return self._lifted(problem, x)

        def dual(split: Array) -> Array:
            images = jax.vmap(self.as_flat)(split[axes:])
            beyond = jax.vmap(self.as_picture)(images - state.units.clip(problem, images))
            return jnp.concatenate([shortened(split[:axes], penalty / weight), beyond])

        if self.penalty is None:
            value, change = jax.jvp(dual, (state.split[0],), (state.split[1],))
            duals = jnp.stack([value, lax.stop_gradient(change)])
        else:
            duals = jax.vmap(dual)(state.split)
        back = adjoint_of(lift, state.x)
        pull = weight * jax.vmap(back)(state.split - 2 * duals - jax.vmap(lift)(state.rows))
        rows = state.units.fit(problem, state.rows, lambda x: weight * back(lift(x)), pull, most=5)
        return rows, jax.vmap(lift)(rows) + duals
