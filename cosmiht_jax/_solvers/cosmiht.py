"""Algorithm 2 of the paper, line for line."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jax.typing import ArrayLike

from .._core.problem import Problem, column_mask
from .._linalg.least_squares import Columns
from .._linalg.threshold import count
from .._support.batching import run_if
from .._support.checks import MOMENTUM, POSITIVE, as_count, as_key, setting
from .._support.numerics import abs2, divide, real_dtype, sqrt
from .._support.pytrees import pytree, static
from .base import SupportSolver


class CoSMIHTState(NamedTuple):
    x: Array
    v: Array
    mu: ArrayLike
    beta: ArrayLike
    previous_support: Array
    was_matched: Array
    """Whether S_{t−1} = S_{t−2}."""
    b0: Array
    """The start of the power method, which serves every tuning."""
    key: Array
    """New for each tuning. It draws the probes of ‖A_S‖_F for a large operator."""


@pytree
class CoSMIHT(SupportSolver):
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

    mu: ArrayLike = setting(POSITIVE, default=0.6)
    beta: ArrayLike = setting(MOMENTUM, default=0.8)
    power_iterations: int = static(default=10)

    def check_problem(self, problem: Problem) -> None:
        as_count(self.power_iterations, "power_iterations")

    def init(self, problem: Problem, x0: Array, key: Array) -> CoSMIHTState:
        key = as_key(key)
        b0 = jax.random.normal(key, (problem.width(),), real_dtype(x0.dtype)).astype(x0.dtype)
        mu, beta = problem.step_size(self.mu), problem.real(self.beta)
        # An empty support has nothing to tune on, so its match counts as old.
        empty, matched = jnp.zeros(x0.shape[-1], bool), jnp.bool_(True)
        return CoSMIHTState(x0, jnp.zeros_like(x0), mu, beta, empty, matched, b0, key)

    def step(self, problem: Problem, state: CoSMIHTState) -> CoSMIHTState:
        support = column_mask(state.x)
        matched = count(support != state.previous_support) == 0

        @partial(jax.checkpoint, prevent_cse=False)  # or each step holds room for a tuning
        def retune() -> tuple[Array, Array, Array]:
            mu, beta = self.tune(problem, support, state)
            return problem.real(mu), problem.real(beta), _next_key(state.key)

        untuned = (problem.real(state.mu), problem.real(state.beta), state.key)
        mu, beta, key = run_if(matched & ~state.was_matched, retune, untuned)
        mu, beta = checkpoint_name((mu, beta), "tuned")  # or reverse mode tunes a third time
        v = state.v * beta - problem.gradient(state.x) * mu
        x = problem.threshold(state.x + v, near=state.x)
        return CoSMIHTState(x, v, mu, beta, support, matched, state.b0, key)

    def tune(self, problem: Problem, support: Array, state: CoSMIHTState) -> tuple[Array, Array]:
        """Return the μ and β for a support that has just repeated. A subclass may replace this.

        `support` is a mask of the columns. `state` has the present `x`, `v`, `mu` and `beta`, the
        power method's start `b0`, and a `key` that is new for each tuning.
        """
        probes = jax.random.split(state.key)[1]
        A_S = Columns.of(problem.A, support, problem.width())
        b0 = jnp.where(A_S.used, state.b0, 0)
        shift = A_S.squared_frobenius_norm(b0.dtype, probes).astype(real_dtype(b0.dtype))

        @partial(jax.checkpoint, prevent_cse=False)
        def power_step(_: Array, pair: Array) -> Array:
            """Algorithm 1 on A_SᴴA_S and on shift − A_SᴴA_S at once, in units of the shift."""
            b, c = divide(A_S.adjoint(A_S.forward(pair)), shift)
            images = jnp.stack([b, pair[1] - c])
            return divide(images, _lengths(images)[:, None], otherwise=pair)

        pair = lax.fori_loop(0, self.power_iterations, power_step, jnp.stack([b0, b0]))
        root_L, root_l = divide(_lengths(A_S.forward(pair)), _lengths(pair))
        mu = divide(4, (root_L + root_l) ** 2, otherwise=state.mu)
        beta = divide((root_L - root_l) ** 2, (root_L + root_l) ** 2, otherwise=state.beta)
        return mu, beta


def _next_key(key: Array) -> Array:
    """Neighbouring keys give independent draws, and a split costs a dozen kernels."""
    return jax.random.wrap_key_data(jax.random.key_data(key) + 1, impl=jax.random.key_impl(key))


def _lengths(rows: Array) -> Array:
    return sqrt(jnp.sum(abs2(rows), axis=1))
