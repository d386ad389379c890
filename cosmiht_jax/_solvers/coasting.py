"""The steps of MIHT on K columns, for as long as no other column can enter the support.

From a state with momentum v₀ and residual r₀, later ones have v = a·v₀ + b·Aᴴr₀ + Aᴴu, for
numbers a and b and a short vector u. That bounds v outside the support without a product with A.
While the bound stays below the smallest entry of x, the iterates are those of the full steps.

It serves batches with a matrix each. One solve gains less than the compilation costs, and signals
that share a matrix already share its products.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.loop import Iteration, Loop, Progress, status_of
from .._core.problem import Problem
from .._core.solver import Method, begin, is_built_in, run_in_pieces
from .._core.structure import Real, Structure
from .._linalg.columns import Columns
from .._linalg.threshold import count
from .._support.batching import Pieces, by_batch
from .._support.control import when
from .._support.numerics import norm
from ..operators._stored import Dense

_MARGINS = (6.0, 24.0, 96.0, 384.0, 1536.0, float("inf"))
"""Coasting starts at a step this many times below the gap: lower after each early end."""


class _Point(NamedTuple):
    x: Array
    v: Array
    u: Array
    a: Array
    b: Array


class _Coast(NamedTuple):
    now: _Point
    next: _Point
    safe: Array
    """Whether `next` is what a full step would give."""


class Coasting(Method):
    """A solver whose `step` is MIHT's, at the state's μ and β, once a support has repeated."""

    def run_loop(self, problem: Problem, x0: Array | None, key: Array, loop: Loop) -> Progress:
        m, n = problem.A.shape
        plain = isinstance(problem.A, Dense) and type(problem.structure) in (Structure, Real)
        pays = m * n >= 2**16 and 4 * problem.k <= n  # a small matrix is as quick as its columns
        if not (plain and pays and is_built_in(self)) or loop.history:
            return super().run_loop(problem, x0, key, loop)
        return by_batch(Method.run_loop, _run, problem.A, self, problem, x0, key, loop)


def _run(method: Method, problem: Problem, x0: Array | None, key: Array, loop: Loop) -> Progress:
    """Alternate full steps with coasting."""

    def run() -> Progress:
        iteration, *start = begin(method, problem, x0, key, loop)

        def lap(first: tuple[Any, Progress], margin: Array) -> tuple[Any, Progress]:
            def ready(state: Any, now: Progress) -> Array:
                steady = now.iterations > jnp.maximum(now.lock_in + 1, first[1].iterations)
                return when(steady, partial(_is_slow, problem, state, margin), jnp.bool_(False))

            paused = loop.run(problem, iteration._replace(ended=ready), *first)
            return when(loop.running(paused[1]), partial(_coast, problem, loop, *paused), paused)

        def lap_if_running(first: tuple[Any, Progress], margin: Array) -> tuple[Any, None]:
            return when(loop.running(first[1]), partial(lap, first, margin), first), None

        return lax.scan(lap_if_running, (start[0], start[1]), problem.real(np.array(_MARGINS)))[0][
            1
        ]

    return run_in_pieces(run, problem, loop, Pieces(1))


def _is_slow(problem: Problem, state: Any, margin: Array) -> Array:
    inside, speed = state.x != 0, jnp.abs(state.v)
    gap = jnp.min(jnp.where(inside, jnp.abs(state.x), jnp.inf)) - jnp.max(speed * ~inside)
    return (count(inside) == problem.budget) & (margin * norm(speed * inside) < gap)


def _coast(problem: Problem, loop: Loop, state: Any, progress: Progress) -> tuple[Any, Progress]:
    assert isinstance(problem.A, Dense)
    inside, mu, beta = state.x != 0, state.mu, state.beta
    columns = Columns.of(problem.A, inside, problem.k)
    x = columns.gather(state.x)
    r0 = problem.y - columns.forward(x)
    pull = problem.adjoint(r0)
    v_peak, pull_peak = (jnp.max(jnp.abs(each) * ~inside) for each in (state.v, pull))
    longest = jnp.max(problem.A.column_norms(problem.y.dtype))

    def from_point(old: _Point) -> _Coast:
        r = problem.y - columns.forward(old.x)
        v = beta * old.v + mu * columns.adjoint(r)
        new = _Point(old.x + v, v, beta * old.u + mu * (r - r0), beta * old.a, beta * old.b + mu)
        outside = new.a * v_peak + new.b * pull_peak + longest * norm(new.u)
        smallest = jnp.min(jnp.where(columns.used, jnp.abs(new.x), jnp.inf))
        # A blow-up, too, is left to the full steps: it makes u as large as x.
        return _Coast(old, new, 1.001 * outside < smallest)

    def verdict(previous: Array, point: _Point) -> Array:
        return status_of(converged=norm(point.x - previous) <= loop.tolerance(norm(point.x)))

    iteration = Iteration(
        step=lambda coast: from_point(coast.next),
        verdict=verdict,
        view=lambda coast: coast.now,
        ended=lambda coast, _: ~coast.safe,
    )
    one = jnp.ones_like(longest)
    first = from_point(_Point(x, columns.gather(state.v), jnp.zeros_like(r0), one, 0 * one))
    last, progress = loop.run(problem, iteration, first, progress._replace(x=x))
    x, _, u, a, b = last.now
    v = when(loop.running(progress), lambda: a * state.v + b * pull + problem.adjoint(u), state.v)
    x = columns.scatter(x)
    return state._replace(x=x, v=v), progress._replace(x=x)
