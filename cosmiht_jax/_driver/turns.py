"""A cascade outside `jit`, where each outcome can be read, so a stage is compiled when it is due.

The programs are the parts of `walk.take_turns`, and the walk passes from one to the next.
"""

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
from .._solvers.cascade.walk import Attempt, Turn, Walk
from .._support.checks import as_key
from .._support.mappings import leaving_room
from .._support.meshes import explicit_mesh
from .._support.pytrees import Classes, is_traced
from ..operators._reduced import has_own_view
from .program import Plan, begun, concluded, over_batch, with_shared_work
from .request import Request

_VERIFIED, _ENDED, _OPEN = range(3)
_program = partial(jax.jit, static_argnums=0)
_zero = jax.jit(lambda: 0)
"""A tracer inside a caller's `jit`, even one that closes over every argument."""


@leaving_room
def solve_in_turns(plan: Plan, request: Request) -> tuple[Any, bool] | None:
    """The result, and whether the head verified it. `None` if one program must do."""
    solver = request.solver
    if not isinstance(solver, Staged) or is_traced((request, _zero())) or explicit_mesh(request):
        return None
    result, walk, state = _head(plan, request)
    if result is not None and (state := int(state)) != _OPEN:
        return result, state == _VERIFIED
    if has_own_view(request.problem.A):  # each signal then examines a matrix, which is not kept
        return None if walk is None else (_tail(plan, request, walk), False)
    if not (tail := solver.plan(request.problem, request.x0 is not None)[1]):
        return result, False
    request, walk, place = _examine(plan, request, walk)
    while (place := int(place)) < len(tail) or result is None:
        # Without the cascade in its request, a stage's program serves every list that has it.
        stage, *numbers, _ = tail[min(place, len(tail) - 1)]
        alone = request._replace(problem=solver.posed(request.problem), solver=stage)
        turn = _run(plan, alone._replace(classes=Classes.of(stage)), walk, *numbers)
        result, walk, place = _judge(plan, request, turn)
    return result, False


@_program
def _head(plan: Plan, request: Request) -> tuple[Any, Walk | None, Any]:
    def one(request: Request) -> tuple[Result, Walk, Array]:
        solver, problem, x0, loop = begun(plan, request)
        scaled = Scaled.of(solver.posed(problem), False)
        head, walk = solver.plan(problem, x0 is not None)[0], walking.first_walk(scaled, x0, loop)
        walk = walking.take_turns(head, scaled, loop, as_key(request.key), walk)
        result = concluded(plan, solver, problem, loop, walking.outcome(scaled, loop, walk))
        state = jnp.where(walk.best.done & walk.best.trusted, _VERIFIED, _ENDED)
        return result, walk, jnp.where(walking.is_open(loop, walk), _OPEN, state)

    solver: Any = request.solver
    if not solver.plan(request.problem, False)[0]:
        return None, None, None
    result, walk, states = over_batch(one, with_shared_work(request))
    return result, walk, jnp.max(states)


@_program
def _tail(plan: Plan, request: Request, walk: Walk) -> Result:
    def one(request: Request, walk: Walk) -> Result:
        solver, problem, _, loop = begun(plan, request)
        posed = solver.posed(problem)
        walk = solver.after_head(
            posed, lambda: solver.examined(posed), loop, as_key(request.key), walk
        )
        progress = walking.outcome(Scaled.of(posed, False), loop, walk)
        return concluded(plan, solver, problem, loop, progress)

    return over_batch(one, request, walk)


@_program
def _examine(plan: Plan, request: Request, walk: Any) -> tuple[Request, Walk, Array]:
    solver: Any = request.solver
    problem = with_shared_work(request).problem
    request = request._replace(problem=replace(problem, shared=solver.examined(problem)))
    walk, places = over_batch(partial(_moved_on, plan, 0), request, walk)
    return request, walk, jnp.min(places)


@_program
def _run(plan: Plan, request: Request, walk: Walk, place: Array, start: Array) -> Turn:
    def one(request: Request, walk: Walk) -> Turn:
        stage, problem, _, loop = begun(plan, request)
        turn = partial(walking.take_turn, Attempt(stage, place, start), Scaled.of(problem, True))
        return turn(loop, as_key(request.key), walk.place == place, walk, 0)

    return over_batch(one, request, walk)


@_program
def _judge(plan: Plan, request: Request, turn: Turn) -> tuple[Result, Walk, Array]:
    def one(request: Request, turn: Turn) -> tuple[Result, Walk, Array]:
        solver, problem, _, loop = begun(plan, request)
        scaled = Scaled.of(solver.posed(problem), True)
        walk = walking.judged(scaled, loop, turn)
        result = concluded(plan, solver, problem, loop, walking.outcome(scaled, loop, walk))
        return result, *_moved_on(plan, 1, request, walk)

    result, walk, places = over_batch(one, request, turn)
    return result, walk, jnp.min(places)


def _moved_on(plan: Plan, past: int, request: Request, walk: Walk | None) -> tuple[Walk, Array]:
    """The walk at the signal's next attempt, and that one's place in the tail, from `past` on."""
    solver, problem, x0, loop = begun(plan, request)
    scaled, tail = Scaled.of(solver.posed(problem), True), solver.plan(problem, x0 is not None)[1]
    walk = walk or walking.first_walk(scaled, x0, loop)
    due = [walking.is_due(a, scaled, walk) & walking.is_open(loop, walk) for a in tail[past:]]
    place = past + jnp.argmax(jnp.stack([*due, True])).astype(jnp.int32)
    return walk._replace(place=tail[0].place + place), place
