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
from jax import Array, lax

from .._columns import Columns
from .._loop import Loop, Progress, Stage, status_of
from .._numerics import norm
from .._problem import Problem
from .._structure import Structure
from .._threshold import count
from .._tracing import anywhere, packs, when
from ..operators._base import Dense

_FIRST_MARGIN, _RETREAT = 6.0, 4.0
"""Coasting starts at a step this many times below the gap, and lower after each early end."""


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


def pays(problem: Problem) -> bool:
    """A small matrix is as quick as its columns."""
    m, n = problem.A.shape
    plain = isinstance(problem.A, Dense) and type(problem._structure) is Structure
    return plain and packs() and m * n >= 2**16 and 4 * problem.k <= n


def run(
    problem: Problem,
    loop: Loop,
    stage: Stage,
    rtol: float,
    start: tuple[Any, Progress],
) -> Progress:
    """Alternate full steps with coasting. μ and β must not change once a support has repeated."""

    def lap(carry: tuple[Array, tuple[Any, Progress]]) -> tuple[Array, tuple[Any, Progress]]:
        margin, first = carry

        def ready(now: tuple[Any, Progress]) -> Array:
            steady = now[1].iterations > jnp.maximum(now[1].lock_in + 1, first[1].iterations)
            return when(steady, partial(_is_slow, problem, now[0], margin), jnp.bool_(False))

        paused = loop.run(problem, stage, *first, ready)
        coast = partial(_coast, problem, loop, rtol, *paused)
        return margin * _RETREAT, when(loop.running(paused[1]), coast, paused)

    first = (jnp.float32(_FIRST_MARGIN), start)
    return lax.while_loop(lambda carry: anywhere(loop.running(carry[1][1])), lap, first)[1][1]


def _is_slow(problem: Problem, state: Any, margin: Array) -> Array:
    inside, speed = state.x != 0, jnp.abs(state.v)
    gap = jnp.min(jnp.where(inside, jnp.abs(state.x), jnp.inf)) - jnp.max(speed * ~inside)
    return (count(inside) == problem._budget) & (margin * norm(speed * inside) < gap)


def _coast(
    problem: Problem,
    loop: Loop,
    rtol: float,
    state: Any,
    progress: Progress,
) -> tuple[Any, Progress]:
    assert isinstance(problem.A, Dense)
    inside, mu, beta = state.x != 0, state.mu, state.beta
    columns = Columns.of(problem.A, inside, problem.k)
    x = columns.gather(state.x)
    r0 = problem.y - columns.forward(x)
    pull = problem.adjoint(r0)
    v_peak, pull_peak = (jnp.max(jnp.abs(each) * ~inside) for each in (state.v, pull))
    longest = jnp.max(problem.A._column_norms(problem.y.dtype))

    def from_point(old: _Point) -> _Coast:
        r = problem.y - columns.forward(old.x)
        v = beta * old.v + mu * columns.adjoint(r)
        new = _Point(old.x + v, v, beta * old.u + mu * (r - r0), beta * old.a, beta * old.b + mu)
        outside = new.a * v_peak + new.b * pull_peak + longest * norm(new.u)
        smallest = jnp.min(jnp.where(columns.used, jnp.abs(new.x), jnp.inf))
        # A blow-up, too, is left to the full steps: it makes u as large as x.
        return _Coast(old, new, 1.001 * outside < smallest)

    def verdict(previous: Array, point: _Point) -> Array:
        return status_of(converged=norm(point.x - previous) <= loop.tolerance(norm(point.x), rtol))

    stage = Stage(
        step=lambda coast: from_point(coast.next),
        verdict=verdict,
        view=lambda coast: coast.now,
        ended=lambda coast: ~coast.safe,
        can_diverge=False,
    )
    one = jnp.ones_like(longest)
    first = from_point(_Point(x, columns.gather(state.v), jnp.zeros_like(r0), one, 0 * one))
    last, progress = loop.run(problem, stage, first, progress._replace(x=x))
    x, _, u, a, b = last.now
    v = when(loop.running(progress), lambda: a * state.v + b * pull + problem.adjoint(u), state.v)
    x = columns.scatter(x)
    return state._replace(x=x, v=v), progress._replace(x=x)
