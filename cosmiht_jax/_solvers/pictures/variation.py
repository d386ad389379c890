"""Total variation."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..._core.loop import Loop, Progress
from ..._core.problem import Problem
from ..._core.structure import NonNegative
from ..._support.numerics import abs2, divide, norm, sqrt
from ..._support.pytrees import pytree, select, static
from .path import Choice, PictureMethod, Units, adjoint_of

_STEPS, _BOTTOM = 400, 1e-4
"""The path of penalties. Its end is in deviations of the picture."""


class TotalVariationState(NamedTuple):
    x: Array
    penalty: Array
    """The one that x belongs to, in the caller's units."""
    pair: Array
    split: Array
    """The differences, plus the scaled dual variable."""
    steps: Array
    gap: Array
    """The last change in `split`; infinite while the penalty falls."""
    units: Units
    choice: Choice


@pytree
class TotalVariation(PictureMethod):
    """min ½‖y − Ax‖² + penalty·Σ‖∇x‖, by ADMM down a path of penalties. It suits flat regions.

    The norm at a pixel takes in its differences along every axis, in all channels. With no
    `penalty`, y chooses it. `shape` and `channel_axis` are as for `PlugAndPlay`.

    >>> y = jnp.array([0.0, 0.0, 1.0, 1.0])
    >>> found = cj.solve(jnp.eye(4), y, solver=cj.TotalVariation(4, penalty=0.2)).x
    >>> bool(jnp.allclose(found, jnp.array([0.1, 0.1, 0.9, 0.9]), atol=1e-3))
    True
    """

    shape: int | tuple[int, ...] = static()
    penalty: ArrayLike | None = None
    channel_axis: int | None = static(default=None)

    def check_problem(self, problem: Problem) -> None:
        super().check_problem(problem)
        if np.ndim(self.penalty):  # pyright: ignore[reportArgumentType]
            raise TypeError("penalty must be one real number. Use jax.vmap to try several.")

    def uses_noise(self, problem: Problem) -> bool:
        return self.penalty is None

    def most_steps(self) -> int | None:
        return _STEPS if self.penalty is None else None

    def run_loop(self, problem: Problem, x0: Array | None, key: Array, loop: Loop) -> Progress:
        if self.penalty is not None and loop.rtol is None:  # ADMM's last digits take very long
            loop = replace(loop, rtol=problem.real(1e-5))
        return super().run_loop(problem, x0, key, loop)

    def has_settled(self, state: TotalVariationState, step: Array, tolerance: Array) -> Array:
        if self.penalty is None:
            return (state.steps >= _STEPS) & (tolerance >= 0)
        return (step <= tolerance) & (state.gap <= 10 * tolerance)

    def init(self, problem: Problem, x0: Array, key: Array) -> TotalVariationState:
        units, pair = self.start(problem, x0, key)
        pair = pair if self.penalty is None else pair[:1]
        x, never = problem.structure.project(pair[0]) * units.x, problem.real(jnp.inf)
        split = jax.vmap(lambda x: self._lifted(problem, x))(pair)
        rest = (jnp.int32(0), never, units, Choice.first(problem))
        return TotalVariationState(x, problem.real(0), pair, split, *rest)

    def step(self, problem: Problem, state: TotalVariationState) -> TotalVariationState:
        units, steps = state.units, state.steps + 1
        top, unit = 1 + 4 * units.misfit, units.x * units.gain * units.gain
        penalty = units.spread * top * (_BOTTOM / top) ** (problem.real(steps) / _STEPS)
        arrived = steps >= _STEPS
        if self.penalty is not None:
            given = divide(divide(problem.real(self.penalty), units.x * units.gain), units.gain)
            arrived |= penalty <= given
            penalty = jnp.where(arrived, given, penalty)
        pair, split = self._iterate(problem, state, penalty)
        x = problem.structure.project(pair[0]) * units.x
        if self.penalty is not None:
            gap = jnp.where(
                arrived, lax.stop_gradient(norm(split - state.split) * units.x), jnp.inf
            )
            return TotalVariationState(
                x, penalty * unit, pair, split, steps, gap, units, state.choice
            )
        # The first iterates still show the start, and belong to no penalty.
        choice = select(steps < 12, Choice.first(problem), state.choice)
        choice, better = choice.after(problem, units, pair, penalty)
        better &= state.steps < _STEPS
        return state._replace(
            x=jnp.where(better, x, state.x),
            penalty=jnp.where(better, penalty * unit, state.penalty),
            pair=pair,
            split=split,
            steps=jnp.where(choice.past, _STEPS, jnp.minimum(steps, _STEPS)),
            choice=choice,
        )

    def _lifted(self, problem: Problem, x: Array) -> Array:
        """What ADMM splits off: the differences, and a picture that must not be negative."""
        if not isinstance(problem.structure, NonNegative):
            return self.differences(x)
        return jnp.concatenate([self.differences(x), self.as_picture(x)[None]])

    def _iterate(
        self, problem: Problem, state: TotalVariationState, penalty: Array
    ) -> tuple[Array, Array]:
        # With the threshold fixed, the scaled dual variable stays right as the penalty falls.
        threshold, axes = 0.2 * state.units.spread, state.split.ndim - 3
        weight = jnp.maximum(penalty / threshold, _BOTTOM)

        def lift(x: Array) -> Array:
            return self._lifted(problem, x)

        def dual(split: Array) -> Array:
            size, bound = (
                sqrt(jnp.sum(abs2(split[:axes]), axis=(0, -1), keepdims=True)),
                penalty / weight,
            )
            clipped = split[:axes] * jnp.where(size > bound, divide(bound, size), 1)
            return jnp.concatenate(
                [clipped, split[axes:] - problem.structure.project(split[axes:])]
            )

        if self.penalty is None:
            value, change = jax.jvp(dual, (state.split[0],), (state.split[1],))
            duals = jnp.stack([value, lax.stop_gradient(change)])
        else:
            duals = jax.vmap(dual)(state.split)
        back = adjoint_of(lift, state.x)
        pull = weight * jax.vmap(back)(state.split - 2 * duals - jax.vmap(lift)(state.pair))
        pair = state.units.fit(problem, state.pair, lambda x: weight * back(lift(x)), pull, most=5)
        return pair, jax.vmap(lift)(pair) + duals
