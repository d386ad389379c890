"""Algorithm 2 of the paper, line for line."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._checks import as_count
from .._columns import Columns
from .._numerics import divide, norm, real_dtype
from .._problem import Problem, column_mask
from .._spectrum import power_iterate
from .._tracing import pytree, static
from .base import Solver


class CoSMIHTState(NamedTuple):
    x: Array
    v: Array
    mu: ArrayLike
    beta: ArrayLike
    previous_support: Array
    was_matched: Array
    """Whether S_{t−1} = S_{t−2}."""
    b0: Array


@pytree
class CoSMIHT(Solver):
    """The paper's Algorithm 2, with no rescaling and no safeguard.

    v ← βv + μAᴴ(y − Ax), then x ← H_K(x + v). When a support first repeats, the power method
    estimates the extreme eigenvalues l and L of A_SᴴA_S, and μ = 4/(√L + √l)²,
    β = ((√L − √l)/(√L + √l))². It expects unit columns of low coherence.

    Mukhopadhyay and Mukherjee, "Consecutive Support Matching Induced Parameter Tuning
    Accelerates Momentum Iterative Hard Thresholding".

    >>> A, x, y = cj.experiments.gaussian_problem(jax.random.key(0), 60, 150, 7)
    >>> bool(jnp.allclose(cj.solve(A, y, 7, solver=cj.CoSMIHT()).x, x, atol=1e-4))
    True
    """

    mu: ArrayLike = 0.6
    beta: ArrayLike = 0.8
    power_iterations: int = static(default=10)

    def _check(self, shape: tuple[int, int]) -> None:
        as_count(self.power_iterations, "power_iterations")

    def init(self, problem: Problem, x0: Array, key: Array) -> CoSMIHTState:
        b0 = jax.random.normal(key, (problem._width(),), real_dtype(x0.dtype)).astype(x0.dtype)
        empty = jnp.zeros(x0.shape[-1], bool)
        return CoSMIHTState(x0, jnp.zeros_like(x0), self.mu, self.beta, empty, jnp.bool_(False), b0)

    def step(self, problem: Problem, state: CoSMIHTState) -> CoSMIHTState:
        support = column_mask(state.x)
        matched = jnp.all(support == state.previous_support)
        mu, beta = problem._when_on_columns(
            matched & ~state.was_matched & jnp.any(support),
            lambda: self._tune(problem, support, state),
            (state.mu, state.beta),
        )
        v = state.v * beta - problem.gradient(state.x) * mu
        x = problem.threshold(state.x + v, near=state.x)
        return CoSMIHTState(x, v, mu, beta, support, matched, state.b0)

    def _coasts(self) -> bool:
        return type(self) is CoSMIHT  # a subclass may step otherwise

    def _tune(self, problem: Problem, support: Array, state: CoSMIHTState) -> tuple[Array, Array]:
        A_S = Columns.of(problem.A, support, problem._width())
        b0 = jnp.where(A_S.used, state.b0, 0)
        shift = A_S.squared_frobenius_norm(b0.dtype).astype(real_dtype(b0.dtype))

        def gram(c: Array) -> Array:
            return A_S.adjoint(A_S.forward(c))

        b = power_iterate(gram, b0, self.power_iterations)
        c = power_iterate(lambda c: shift * c - gram(c), b0, self.power_iterations)
        root_L, root_l = norm(A_S.forward(b)), norm(A_S.forward(c))
        mu = divide(4, (root_L + root_l) ** 2, otherwise=state.mu)
        beta = divide((root_L - root_l) ** 2, (root_L + root_l) ** 2, otherwise=state.beta)
        return mu, beta
