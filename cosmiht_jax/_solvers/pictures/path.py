"""What the two picture solvers share: their checks, and a smooth start for a path of levels."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.bounds import Bounds
from ..._core.loop import Loop, Solution
from ..._core.problem import Problem
from ..._core.solver import Solver
from ..._core.structure import Groups, Joint
from ..._linalg.krylov import positive_solve
from ..._support.checks import Range, as_count
from ..._support.control import when
from ..._support.numerics import abs2, divide, energy, epsilon, sqrt
from ...operators._base import as_shape
from ..base import StepsInUsualModes
from .correlated_noise import correlated_noise_of
from .units import Units


class PictureSolver(StepsInUsualModes, Solver):
    """A solver whose x is a picture, flat and in C order."""

    shape: Any
    channel_axis: int | None
    spacing: Any
    accepted_options: ClassVar = frozenset({"no k", "noise"})

    def __post_init__(self) -> None:
        shape, axis = as_shape(self.shape), self.channel_axis
        if axis is not None and as_count(axis, "channel_axis", -len(shape)) >= len(shape):
            raise ValueError(f"channel_axis={axis} is no axis of {shape}. Count the channels in.")
        if not 1 <= len(shape) - (axis is not None) <= 3:
            raise ValueError(
                f"shape={shape} must have one to three axes, and one more for channels. Name that "
                "one with channel_axis=, and solve several pictures as a batch."
            )
        vars(self)["shape"] = shape
        if self.spacing is not None:
            spacing, axes = np.atleast_1d(self.spacing), len(shape) - (axis is not None)
            if spacing.shape != (axes,) or not np.all(Range().holds(spacing)):
                raise ValueError(
                    f"spacing={self.spacing} must have a positive distance for each of the {axes} "
                    "axes. Leave the channels out."
                )
            vars(self)["spacing"] = tuple(map(float, spacing))

    @property
    def closeness(self) -> tuple[float, ...]:
        """For each axis, the least spacing over its own."""
        spacing = self.spacing or (1,) * (len(self.shape) - (self.channel_axis is not None))
        return tuple(min(spacing) / distance for distance in spacing)

    def check_problem(self, problem: Problem) -> None:
        name, A = type(self).__name__, problem.A
        if math.prod(self.shape) != A.shape[1]:
            raise ValueError(
                f"shape={self.shape} has {math.prod(self.shape)} entries, but A has {A.shape[1]} "
                "columns. Give the shape of the picture that A acts on, channels included."
            )
        if problem.has_k:
            raise ValueError(f"{name} finds the picture itself, which is not sparse. Drop k.")
        if isinstance(problem.structure, Bounds) and problem.structure.total is not None:
            raise ValueError(f"{name} takes Bounds with no total. Add the sum as a row of A.")
        if isinstance(problem.structure, Groups | Joint):
            raise ValueError(
                f"{name} has no meaning for {type(problem.structure).__name__}. Drop the "
                "structure; planes that belong together go in one picture, with channel_axis=."
            )

    def most_steps(self) -> int | None:
        return None

    def prefers_implicit(self, problem: Problem, x0: Array | None) -> bool:
        return False  # a path forgets its start

    def solve_signal(self, problem: Problem, x0: Array | None, loop: Loop) -> Solution:
        if loop.implicit:
            raise ValueError(
                f"{type(self).__name__} has no implicit derivative. Use gradient='unrolled'."
            )
        most = None if loop.has_tolerance else self.most_steps()
        # A state holds two rows, and their differences along each axis.
        loop = replace(loop, max_steps=most, workspace=4, keeps_products=False)
        return super().solve_signal(problem, x0, loop)

    def as_picture(self, x: Array) -> Array:
        """With the channels last, one at least."""
        x = x.reshape(self.shape)
        return x[..., None] if self.channel_axis is None else jnp.moveaxis(x, self.channel_axis, -1)

    def as_flat(self, picture: Array) -> Array:
        return jnp.moveaxis(
            picture, -1, -1 if self.channel_axis is None else self.channel_axis
        ).ravel()

    def differences(self, x: Array) -> Array:
        """To the next pixel along each axis, and zero at the edge."""
        picture = self.as_picture(x)

        def along(axis: int) -> Array:
            return jnp.diff(picture, axis=axis, append=lax.slice_in_dim(picture, -1, None, 1, axis))

        return jnp.stack([scale * along(axis) for axis, scale in enumerate(self.closeness)])

    def shrink_variation(self, x: Array, penalty: Array) -> Array:
        """Denoise by total variation, roughly: a few of Chambolle's steps on the dual."""
        back, first = adjoint_of(self.differences, x), 0 * self.differences(x)
        bound = penalty * first.shape[-1] ** 0.5

        def step(dual: Array, _: None) -> tuple[Array, None]:
            return shortened(dual + 0.4 / len(dual) * self.differences(x - back(dual)), bound), None

        return when(penalty > 0, lambda: x - back(lax.scan(step, first, length=8)[0]), x)

    def start(self, problem: Problem, x0: Array, units: Units, count: int) -> tuple[Units, Array]:
        """Return `count` rows of least squares with a penalty on differences."""

        # No measurement reaches into a wide hole. It is left out of the fit, and filled from it.
        seen = units.adjoint(problem, units.y[1] * jnp.linspace(1, 2, len(units.measured))) != 0
        hole = self._near(~self._near(seen, 2), 2)
        linked = self.differences(jnp.where(hole, jnp.nan, 0)) == 0

        def rough(x: Array) -> Array:
            return 0.5 * adjoint_of(self.differences, x)(linked * self.differences(x))

        # The mean is fitted first, so that an offset changes nothing else.
        first = jnp.where(jnp.any(x0 != 0), divide(x0, units.x), mean_of(problem, units))
        rows = jnp.stack([first, 0 * first])[:count]
        # Pixels that A hardly sees, as at the rim of a blurred frame, are the last to converge.
        rows = units.fit(problem, rows, rough, -jax.vmap(rough)(rows), most=60, rtol=1e-4)

        def filled(x: Array) -> Array:
            def apply(change: Array) -> Array:
                return jnp.where(hole, self._bending(hole * change), change)

            return x - positive_solve(apply, hole * self._bending(x), most=2000, rtol=1e-4)

        rows = jax.vmap(filled)(rows)
        return self._measured(problem, units._replace(far=~self._near(seen, 6)), rows), rows

    def _near(self, mask: Array, reach: int) -> Array:
        """Return the pixels within `reach` of the mask, in the same channel."""
        picture = self.as_picture(mask)
        for axis in range(picture.ndim - 1):
            window, strides = np.ones((2, picture.ndim), int).tolist()
            window[axis] = 2 * reach + 1
            picture = lax.reduce_window(picture, False, lax.bitwise_or, window, strides, "SAME")
        return self.as_flat(picture)

    def _bending(self, x: Array) -> Array:
        """Return the gradient of a thin plate's energy, with a little tension against overshoot."""

        def bends(x: Array) -> list[Array]:
            axes, picture = list(enumerate(self.closeness)), self.as_picture(x)
            slopes = [scale * jnp.diff(picture, axis=axis) for axis, scale in axes]
            curves = [scale * jnp.diff(s, axis=axis) for s in slopes for axis, scale in axes]
            return [*curves, *(0.03 * slope for slope in slopes)]

        return jax.linear_transpose(bends, x)(bends(x))[0]

    def _measured(self, problem: Problem, units: Units, rows: Array) -> Units:
        picture = self.as_picture(rows[0])
        axes, least = tuple(range(picture.ndim - 1)), epsilon(picture.dtype)
        std = jnp.maximum(sqrt(energy(picture - jnp.mean(picture, axes)) / picture.size), least)
        sample = lax.stop_gradient(picture).reshape(-1, picture.shape[-1])
        sample = sample[:: len(sample) // 4096 | 1]
        centre = jnp.median(sample.real, 0)
        centre = (
            lax.complex(centre, jnp.median(sample.imag, 0)) if jnp.iscomplexobj(sample) else centre
        )
        robust = jnp.clip(3 * jnp.quantile(jnp.abs(sample - centre), 0.8), 1e-3 * std, std)

        r = units.y[0] - units.forward(problem, rows[0])
        noise, (m, n) = units.correlated_noise, problem.A.shape
        if m == n:  # y may be the picture itself, plus noise
            is_picture = energy(units.forward(problem, units.y[1]) - units.y[1]) < 0.1 * m
            noise = is_picture * correlated_noise_of(self.as_picture(units.y[0]))
            if (known := units.variance(problem)) is not None:
                noise = jnp.minimum(noise, 0.6 * known)
        misfit = jnp.sum(jnp.minimum(abs2(r), 9 * robust**2)) / problem.rows
        return units._replace(std=std, robust_std=robust, misfit=misfit, correlated_noise=noise)


def mean_of(problem: Problem, units: Units) -> Array:
    """Return the constant picture that fits best."""
    flat = units.forward(problem, problem.zeros() + 1)
    ridge = epsilon(flat.dtype) * problem.A.shape[1]
    return jnp.sum(flat.conj() * units.y[0]) / (energy(flat) + ridge)


def shortened(differences: Array, bound: Array) -> Array:
    """Limit the norm at each pixel, which takes in every axis and channel."""
    size = sqrt(jnp.sum(abs2(differences), axis=(0, -1), keepdims=True))
    return differences * jnp.where(size > bound, divide(bound, size), 1)


def adjoint_of(linear: Callable[[Array], Array], like: Array) -> Callable[[Array], Array]:
    """Of a map with real coefficients."""
    return lambda image: jax.linear_transpose(linear, like)(image)[0]
