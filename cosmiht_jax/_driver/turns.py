"""A cascade outside `jit`. There each outcome can be read, so a stage is compiled when it is due."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core.result import Result
from .._solvers.cascade import walk as walking
from .._solvers.cascade.cascade import Staged
from .._solvers.cascade.units import Scaled
from .._solvers.cascade.walk import Turn, Walk
from .._support.checks import as_key
from .._support.mappings import leaving_room
from .._support.meshes import explicit_mesh
from .._support.pytrees import Classes, is_traced
from .program import Plan, begun, concluded, over_batch, with_shared_work
from .request import Request


@leaving_room
def solve_in_turns(plan: Plan, request: Request) -> tuple[Result, bool] | None:
    """The result, and whether the first attempt verified it. `None` if one program must do."""
    solver = request.solver
    if not isinstance(solver, Staged) or is_traced((request, _zero())) or explicit_mesh(request):
        return None
    head, tail = solver.plan(request.problem, request.x0 is not None)
    result = walk = None
    if head:
        result, walk, verified, is_open = _head(plan, request)
        if (verified := bool(verified)) or not (tail and is_open):
            return result, verified
    request, walk, place = _examine(plan, request, walk)
    while (place := int(place)) < len(tail) or result is None:
        # Without the cascade in its request, a stage's program serves every list that has it.
        stage, *numbers, _ = tail[min(place, len(tail) - 1)]
        alone = request._replace(problem=solver.posed(request.problem), solver=stage)
        turn = _run(plan, alone._replace(classes=Classes.of(stage)), walk, *numbers)
        result, walk, place = _judge(plan, request, turn)
    return result, False


@jax.jit
def _zero() -> int:
    """A tracer inside a caller's `jit`, though that closes over every argument."""
    return 0


@partial(jax.jit, static_argnums=0)
def _head(plan: Plan, request: Request) -> tuple[Result, Walk, Array, Array]:
    def one(request: Request) -> tuple[Result, Walk, Array, Array]:
        solver, problem, x0, loop = begun(plan, request)
        scaled, head = (
            solver.scaled(problem, problem.shared)[0],
            solver.plan(problem, x0 is not None)[0],
        )
        walk = walking.first_walk(scaled, x0, loop)
        walk = walking.take_turns(head, scaled, loop, as_key(request.key), walk)
        result = concluded(plan, solver, problem, loop, walking.outcome(scaled, loop, walk))
        return result, walk, walk.best.done & walk.best.trusted, walking.is_open(loop, walk)

    result, walk, verified, is_open = over_batch(one, with_shared_work(request))
    return result, walk, jnp.all(verified), jnp.any(is_open)


@partial(jax.jit, static_argnums=0)
def _examine(plan: Plan, request: Request, walk: Walk | None) -> tuple[Request, Walk, Array]:
    solver: Any = request.solver
    problem = with_shared_work(request).problem
    request = request._replace(problem=replace(problem, shared=solver.examined(problem)))
    walk, places = over_batch(partial(_moved_on, plan), request, walk)
    return request, walk, jnp.min(places)


@partial(jax.jit, static_argnums=0)
def _run(plan: Plan, request: Request, walk: Walk, place: Array, start: Array) -> Turn:
    def one(request: Request, walk: Walk) -> Turn:
        stage, problem, _, loop = begun(plan, request)
        scaled, attempt = (
            Scaled.of(problem, problem.shared, True),
            walking.Attempt(stage, place, start),
        )
        return walking.take_turn(
            attempt, scaled, loop, as_key(request.key), walk.place == place, walk, 0
        )

    return over_batch(one, request, walk)


@partial(jax.jit, static_argnums=0)
def _judge(plan: Plan, request: Request, turn: Turn) -> tuple[Result, Walk, Array]:
    def one(request: Request, turn: Turn) -> tuple[Result, Walk, Array]:
        solver, problem, _, loop = begun(plan, request)
        scaled = solver.scaled(problem, problem.shared)[1]
        walk = walking.judged(scaled, loop, turn)
        result = concluded(plan, solver, problem, loop, walking.outcome(scaled, loop, walk))
        return result, *_moved_on(plan, request, walk)

    result, walk, places = over_batch(one, request, turn)
    return result, walk, jnp.min(places)


def _moved_on(plan: Plan, request: Request, walk: Walk | None) -> tuple[Walk, Array]:
    """The walk at the signal's next attempt, and the place of that in the tail."""
    solver, problem, x0, loop = begun(plan, request)
    scaled, tail = (
        solver.scaled(problem, problem.shared)[1],
        solver.plan(problem, x0 is not None)[1],
    )
    walk = walk or walking.first_walk(scaled, x0, loop)
    due = jnp.stack([walking.is_due(attempt, scaled, walk) for attempt in tail])
    place = jnp.argmax(jnp.append(due & walking.is_open(loop, walk), True)).astype(jnp.int32)
    return walk._replace(place=tail[0].place + place), place
