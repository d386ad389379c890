"""Hard thresholding with a fixed step: the paper's three baselines."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._core.problem import Problem
from .._core.solver import Method
from .._support.pytrees import pytree
from .coasting import Coasting


class MomentumState(NamedTuple):
    x: Array
    v: Array
    mu: ArrayLike
    beta: ArrayLike


class StepState(NamedTuple):
    x: Array
    mu: ArrayLike


@pytree
class IHT(Method):
    """Iterative hard thresholding (Blumensath and Davies): x ← H_K(x + μAᴴ(y − Ax))."""

    mu: ArrayLike = 0.6

    def init(self, problem: Problem, x0: Array, key: Array) -> StepState:
        return StepState(x0, problem.real(self.mu))

    def step(self, problem: Problem, state: StepState) -> StepState:
        z = state.x - state.mu * problem.gradient(state.x)
        return state._replace(x=problem.threshold(z, near=state.x))


@pytree
class MIHT(Coasting):
    """Momentum IHT (Jin and Xie): v ← βv + μAᴴ(y − Ax), then x ← H_K(x + v). v stays dense."""

    mu: ArrayLike = 0.6
    beta: ArrayLike = 0.8

    def init(self, problem: Problem, x0: Array, key: Array) -> MomentumState:
        return MomentumState(x0, jnp.zeros_like(x0), problem.real(self.mu), problem.real(self.beta))

    def step(self, problem: Problem, state: MomentumState) -> MomentumState:
        v = state.beta * state.v - state.mu * problem.gradient(state.x)
        return state._replace(x=problem.threshold(state.x + v, near=state.x), v=v)


class FLIHTState(NamedTuple):
    x: Array
    z: Array
    a: ArrayLike
    mu: ArrayLike
    beta: ArrayLike


@pytree
class FLIHT(Method):
    """Fast Lipschitz IHT (Cevher): x⁺ = H_K(z + μAᴴ(y − Az)), z⁺ = x⁺ + τ(x⁺ − x).

    The paper does not define τ, so it is FISTA's; the history reports it as `beta`.
    `mu=None` is the paper's 5/(1 + √(6K/M) + √2)².
    """

    mu: ArrayLike | None = None

    def init(self, problem: Problem, x0: Array, key: Array) -> FLIHTState:
        columns = problem.real(problem.budget) * (problem.width() / problem.k)
        published = 5 / (1 + (6 * columns / problem.A.shape[0]) ** 0.5 + 2**0.5) ** 2
        mu = problem.real(published if self.mu is None else self.mu)
        return FLIHTState(x0, x0, problem.real(1), mu, problem.real(0))

    def step(self, problem: Problem, state: FLIHTState) -> FLIHTState:
        x = problem.threshold(state.z - state.mu * problem.gradient(state.z), near=state.x)
        a = (1 + jnp.sqrt(1 + 4 * state.a**2)) / 2
        tau = (state.a - 1) / a
        return FLIHTState(x, x + tau * (x - state.x), a, state.mu, tau)
