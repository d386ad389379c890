"""Hard thresholding with a fixed step: the paper's three baselines."""

from functools import reduce
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._core.loop import Step
from .._core.problem import Problem
from .._core.schedule import Schedule
from .._support.checks import MOMENTUM, POSITIVE, setting
from .._support.pytrees import pytree
from .base import SupportSolver


class MomentumState(NamedTuple):
    x: Array
    v: Array
    mu: ArrayLike
    beta: ArrayLike
    steps: Array | None = None


class StepState(NamedTuple):
    x: Array
    mu: ArrayLike
    steps: Array | None = None


class Scheduled(SupportSolver):
    """A solver whose μ and β may be a `Schedule`. Only then does its state count the steps."""

    accepted_options: ClassVar = frozenset({"keep", "likelihood", "schedule", "smoothed"})

    def _schedules(self) -> dict[str, Schedule]:
        settings = {name: getattr(self, name, None) for name in ("mu", "beta")}
        return {name: value for name, value in settings.items() if isinstance(value, Schedule)}

    def first_settings(self, problem: Problem, *settings: Any) -> tuple[Any, ...]:
        """Return the state's fields for the settings, and then its count of steps."""
        mu, *beta = (problem.real(s.at(0) if isinstance(s, Schedule) else s) for s in settings)
        return (problem.step_size(mu), *beta, jnp.int32(0) if self._schedules() else None)

    def next_settings(self, problem: Problem, state: Any) -> Any:
        """Return the state with the μ and β of the coming step."""
        if not (schedules := self._schedules()):
            return state
        convert = {"mu": problem.step_size, "beta": problem.real}
        values = {name: convert[name](s.at(state.steps)) for name, s in schedules.items()}
        return state._replace(**values, steps=state.steps + 1)

    def terminate(self, problem: Problem, state: Any, step: Step) -> Array:
        # A step may be short only because its μ is.
        used = (state.steps >= len(schedule.values) for schedule in self._schedules().values())
        return reduce(jnp.logical_and, used, step.norm <= step.tolerance)


@pytree
class IHT(Scheduled):
    """Iterative hard thresholding (Blumensath and Davies): x ← H_K(x + μAᴴ(y − Ax))."""

    mu: ArrayLike | Schedule = setting(POSITIVE, default=0.6)

    def init(self, problem: Problem, x0: Array, key: Array) -> StepState:
        return StepState(x0, *self.first_settings(problem, self.mu))

    def step(self, problem: Problem, state: StepState) -> StepState:
        state = self.next_settings(problem, state)
        z = state.x - state.mu * problem.gradient(state.x)
        return state._replace(x=problem.threshold(z, near=state.x))


@pytree
class MIHT(Scheduled):
    """Momentum IHT (Jin and Xie): v ← βv + μAᴴ(y − Ax), then x ← H_K(x + v). v stays dense."""

    mu: ArrayLike | Schedule = setting(POSITIVE, default=0.6)
    beta: ArrayLike | Schedule = setting(MOMENTUM, default=0.8)

    def init(self, problem: Problem, x0: Array, key: Array) -> MomentumState:
        settings = self.first_settings(problem, self.mu, self.beta)
        return MomentumState(x0, jnp.zeros_like(x0), *settings)

    def step(self, problem: Problem, state: MomentumState) -> MomentumState:
        state = self.next_settings(problem, state)
        v = state.beta * state.v - state.mu * problem.gradient(state.x)
        return state._replace(x=problem.threshold(state.x + v, near=state.x), v=v)


class FLIHTState(NamedTuple):
    x: Array
    z: Array
    a: ArrayLike
    mu: ArrayLike
    beta: ArrayLike


@pytree
class FLIHT(SupportSolver):
    """Fast Lipschitz IHT (Cevher): x⁺ = H_K(z + μAᴴ(y − Az)), z⁺ = x⁺ + τ(x⁺ − x).

    The paper does not define τ, so it is FISTA's; the history reports it as `beta`.
    `mu=None` is the paper's 5/(1 + √(6K/M) + √2)².
    """

    mu: ArrayLike | None = setting(POSITIVE, default=None)

    def init(self, problem: Problem, x0: Array, key: Array) -> FLIHTState:
        columns = problem.real(problem.budget) * (problem.width() / problem.k)
        published = 5 / (1 + (6 * columns / problem.A.shape[0]) ** 0.5 + 2**0.5) ** 2
        mu = problem.step_size(published if self.mu is None else self.mu)
        return FLIHTState(x0, x0, problem.real(1), mu, problem.real(0))

    def step(self, problem: Problem, state: FLIHTState) -> FLIHTState:
        x = problem.threshold(state.z - state.mu * problem.gradient(state.z), near=state.x)
        a = (1 + jnp.sqrt(1 + 4 * state.a**2)) / 2
        tau = (state.a - 1) / a
        return FLIHTState(x, x + tau * (x - state.x), a, state.mu, tau)
