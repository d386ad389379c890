"""Heavy-ball hard thresholding, with and without a refit."""

from typing import ClassVar, NamedTuple

from jax import Array
from jax.typing import ArrayLike

from .._core.loop import Step
from .._core.problem import Problem
from .._core.schedule import Schedule
from .._support.checks import MOMENTUM, POSITIVE, setting
from .._support.numerics import norm
from .._support.pytrees import pytree
from .base import fit_on_largest
from .thresholding import Scheduled


class HeavyBallState(NamedTuple):
    x: Array
    previous: Array
    previous_step: ArrayLike
    mu: ArrayLike
    beta: ArrayLike
    steps: Array | None = None


@pytree
class HBHT(Scheduled):
    """Heavy-ball hard thresholding: x ← H_K(x + μAᴴ(y − Ax) + β(x − x⁻))."""

    mu: ArrayLike | Schedule = setting(POSITIVE, default=0.6)
    beta: ArrayLike | Schedule = setting(MOMENTUM, default=0.1)

    def init(self, problem: Problem, x0: Array, key: Array) -> HeavyBallState:
        settings = self.first_settings(problem, self.mu, self.beta)
        return HeavyBallState(x0, x0, problem.real(0), *settings)

    def step(self, problem: Problem, state: HeavyBallState) -> HeavyBallState:
        state = self.next_settings(problem, state)
        velocity = state.x - state.previous
        z = state.x - state.mu * problem.gradient(state.x) + state.beta * velocity
        x = self._sparsify(problem, z)
        return state._replace(x=x, previous=state.x, previous_step=norm(velocity))

    def _sparsify(self, problem: Problem, z: Array) -> Array:
        return problem.threshold(z)


@pytree
class HBHTP(HBHT):
    """Heavy-ball hard thresholding pursuit: `HBHT`'s support, then least squares on it."""

    mu: ArrayLike | Schedule = setting(POSITIVE, default=1.7)
    beta: ArrayLike | Schedule = setting(MOMENTUM, default=0.7)

    accepted_options: ClassVar = frozenset({"keep", "schedule", "smoothed"})

    def _sparsify(self, problem: Problem, z: Array) -> Array:
        return fit_on_largest(problem, z)

    def terminate(self, problem: Problem, state: HeavyBallState, step: Step) -> Array:
        # A repeated support gives a zero step, but the next, without momentum, may move again.
        return super().terminate(problem, state, step) & (state.previous_step <= step.tolerance)
