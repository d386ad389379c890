"""What the two picture solvers share: units, a smooth start, and the choice of a level.

Each walks down a path of levels. Beside the picture it carries the change that a random probe in y
would make, which gives the degrees of freedom (Ramani, Blu and Unser). Such a pair is an array
whose first axis has the value and then the change.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.loop import Iteration, Loop, Progress
from ..._core.problem import Problem
from ..._core.solver import Method
from ..._core.structure import Groups, Joint
from ..._linalg.krylov import positive_solve
from ..._support.checks import as_count
from ..._support.numerics import divide, energy, epsilon, norm, real_dtype, sqrt
from ..._support.pytrees import select
from ...operators._base import as_shape


class PictureMethod(Method):
    """A solver whose x is a picture, flat and in C order."""

    shape: Any
    channel_axis: int | None
    needs_k, is_sparse, can_stall = False, False, False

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

    def check_problem(self, problem: Problem) -> None:
        super().check_problem(problem)
        name, A = type(self).__name__, problem.A
        if math.prod(self.shape) != A.shape[1]:
            raise ValueError(
                f"shape={self.shape} has {math.prod(self.shape)} entries, but A has {A.shape[1]} "
                "columns. Give the shape of the picture that A acts on, channels included."
            )
        if problem.has_k:
            raise ValueError(f"{name} finds the picture itself, which is not sparse. Drop k.")
        if isinstance(problem.structure, Groups | Joint):
            raise ValueError(
                f"{name} has no meaning for {type(problem.structure).__name__}. Drop the "
                "structure; planes that belong together go in one picture, with channel_axis=."
            )

    def most_steps(self) -> int | None:
        return None

    def workspace_size(self, problem: Problem) -> int:
        return 4 * super().workspace_size(problem)  # the probe, and differences along each axis

    def loop_body(self, problem: Problem, x0: Array | None, loop: Loop) -> Iteration:
        most = None if loop.watches else self.most_steps()
        return super().loop_body(problem, x0, loop)._replace(most=most, keeps_products=False)

    def conclude(self, problem: Problem, progress: Progress, implicit: bool) -> Progress:
        if implicit:
            raise ValueError(
                f"{type(self).__name__} has no implicit derivative. Use gradient='unrolled'."
            )
        return progress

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
        ends = (
            (axis, lax.slice_in_dim(picture, -1, None, axis=axis))
            for axis in range(picture.ndim - 1)
        )
        return jnp.stack([jnp.diff(picture, axis=axis, append=end) for axis, end in ends])

    def start(self, problem: Problem, x0: Array, key: Array) -> tuple["Units", Array]:
        """Least squares with a penalty on differences, as a pair."""
        units = Units.of(problem, key)
        flat = units.forward(problem, jnp.ones_like(x0))
        # The mean is fitted first, so that an offset changes nothing else.
        mean = jnp.sum(flat.conj() * units.y[0]) / (energy(flat) + epsilon(x0.dtype) * x0.size)
        first = jnp.where(jnp.any(x0 != 0), divide(x0, units.x), mean)

        def rough(x: Array) -> Array:
            return 0.5 * adjoint_of(self.differences, x)(self.differences(x))

        pair = jnp.stack([first, 0 * first])
        pair = units.fit(problem, pair, rough, -jax.vmap(rough)(pair), most=30)
        picture = self.as_picture(pair[0])
        picture -= jnp.mean(picture, axis=tuple(range(picture.ndim - 1)))
        spread = jnp.maximum(sqrt(energy(picture) / x0.size), epsilon(x0.dtype))
        misfit = energy(units.y[0] - units.forward(problem, pair[0])) / problem.rows
        return units._replace(spread=spread, misfit=misfit / spread**2), pair


def adjoint_of(linear: Callable[[Array], Array], like: Array) -> Callable[[Array], Array]:
    """Of a map with real coefficients."""
    return lambda image: jax.linear_transpose(linear, like)(image)[0]


class Units(NamedTuple):
    """Those in which an entry of y is about 1, and so is the mean squared singular value of A."""

    y: Array
    """The pair of y and the probe."""
    gain: Array
    """Of A."""
    x: Array
    """The caller's x over ours."""
    typical: Array
    """The mean of the squared singular values, each weighted by itself."""
    spread: Array
    """The deviation of the start about its mean."""
    misfit: Array
    """The start's mean squared residual, over the square of that. It bounds the noise."""

    @staticmethod
    def of(problem: Problem, key: Array) -> "Units":
        y, real = problem.y, real_dtype(problem.y.dtype)
        signs = jax.random.rademacher(key, (2, len(y)), real)
        probe = lax.complex(*signs) / 2**0.5 if jnp.iscomplexobj(y) else signs[0]
        rank = problem.real(jnp.minimum(problem.rows, problem.A.shape[1]))
        pull, size = problem.adjoint(probe), norm(y) / problem.real(problem.rows) ** 0.5
        gain = norm(pull) / rank**0.5
        typical = divide(norm(problem.forward(divide(pull, norm(pull)))), gain) ** 2
        pair, unset = jnp.stack([divide(y, size), probe]), problem.real(0)
        return Units(pair, gain, divide(size, gain), typical, unset, unset)

    def forward(self, problem: Problem, x: Array) -> Array:
        return divide(problem.forward(x), self.gain)

    def variance(self, problem: Problem) -> Array | None:
        """Of the noise, if the caller knows it."""
        return None if problem.noise is None else divide(problem.noise, self.x * self.gain) ** 2

    def fit(
        self, problem: Problem, pair: Array, prior: Callable[[Array], Array], pull: Array, most: int
    ) -> Array:
        """The minimiser of ‖y − Ax‖² and a quadratic, whose downhill slope at `pair` is `pull`."""

        def adjoint(r: Array) -> Array:
            return divide(problem.adjoint(r), self.gain)

        def apply(x: Array) -> Array:
            return adjoint(self.forward(problem, x)) + prior(x)

        def one(y: Array, x: Array, pull: Array) -> Array:
            slope = adjoint(y - self.forward(problem, x)) + pull
            return x + positive_solve(apply, slope, most=most, rtol=1e-2)

        return jax.vmap(one)(self.y[: len(pair)], pair, pull)


class Choice(NamedTuple):
    """The best point of the path so far."""

    score: Array
    level: Array
    variance: Array
    """Of the noise, as that point leaves it."""
    past: Array
    """Whether the score has since risen clearly, or y is so nearly fitted that it is unsure."""

    @staticmethod
    def first(problem: Problem) -> "Choice":
        return Choice(problem.real(jnp.inf), problem.real(0), problem.real(1e6), jnp.bool_(False))

    def after(
        self, problem: Problem, units: Units, pair: Array, level: Array
    ) -> tuple["Choice", Array]:
        """The choice with one more point, and whether that point is it."""
        fit, change = jax.vmap(lambda x: units.forward(problem, x))(pair)
        misfit, known = energy(units.y[0] - fit) / problem.rows, units.variance(problem)
        freedom = lax.stop_gradient(jnp.sum(units.y[1].conj() * change).real / problem.rows)
        spare = jnp.maximum(1 - freedom, 0.01)  # less is within the probe's own error
        # Generalised cross-validation, or with a known noise, Stein's estimate of the risk.
        score = misfit / spare**2 if known is None else misfit + 2 * known * (1 - spare)
        better = ~(score > self.score)  # a NaN is passed on, to be reported
        new = Choice(score, level, misfit / spare if known is None else known, jnp.bool_(False))
        past = ((score > 1.3 * self.score) | (spare < 0.05)) & (level < 0.7 * self.level)
        return select(better, new, self._replace(past=past)), better
