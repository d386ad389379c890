"""The one loop over the stages of a cascade.

Outside `jit` its flags can be read, so a stage is compiled only when a signal first needs it.
Under `jit` every stage is compiled, and skipped where no signal needs it.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.loop import Iteration, Loop, Progress
from ..._core.problem import Problem
from ..._linalg.matrix_info import examine, is_worth_storing
from ..._support.batching import run_if
from ..._support.checks import as_key
from ..._support.control import anywhere
from ..._support.numerics import all_finite
from ..._support.pytrees import is_traced
from ...operators._reduced import has_own_view
from .judge import (
    Best,
    first_best,
    noise_of,
    normalise_warm_start,
    refit_and_compare,
    trim,
    unnormalise,
)
from .normalised import NormalisedProblem
from .stage import Iterate, Needs, Stage, Start


class CascadeState(NamedTuple):
    best: Best
    progress: Progress
    x0: Array | None
    searching: Array
    """Whether the signal is neither verified nor out of iterations."""


def first_state(problem: Problem, x0: Array | None, loop: Loop) -> CascadeState:
    problem = NormalisedProblem.from_problem(problem)
    best = first_best(problem, x0)
    state = CascadeState(
        best, loop.start(problem.original, _view(problem, loop, best)), x0, loop.valid
    )
    # Batched from the start, or `vmap` traces every stage twice to find out that it is.
    return jax.tree.map(lambda leaf: jnp.where(loop.valid, leaf, leaf), state)


def run_stages(
    stages: tuple[Stage, ...], problem: Problem, loop: Loop, state: CascadeState
) -> CascadeState:
    """Run each stage that a signal still needs. `problem.shared` is the `MatrixInfo`."""
    for index, stage in enumerate(stages):
        if not may_hold(state.searching):
            break
        if lacks_information(stage, problem):
            rest = _compiled_rest if is_traced(problem.A) else _rest
            return rest(stages[index:], problem, loop, state)
        due = state.searching if stage.applies is None else is_due(stage, problem, state)
        if may_hold(due):
            state = _run_stage(stage, problem, loop, due, state)
    return state


def may_hold(flag: Array) -> bool:
    """Whether `flag` holds for a member of the batch, or cannot be read."""
    flag = anywhere(flag) if is_traced(flag) else flag
    return is_traced(flag) or bool(flag)


def lacks_information(stage: Stage, problem: Problem) -> bool:
    if stage.needs == Needs.ENTRIES and problem.shared.whitening is None:
        return problem.shared.spectrum is None or is_worth_storing(problem.A)
    return stage.needs >= Needs.SPECTRUM and problem.shared.spectrum is None


def examined(stage: Stage, problem: Problem) -> Problem:
    store = stage.needs == Needs.ENTRIES and is_worth_storing(problem.A)
    info = examine(problem.shared, problem.A, problem.y.dtype, problem.key, store)
    return replace(problem, shared=info)


def _rest(stages: tuple[Stage, ...], problem: Problem, loop: Loop, state: Any) -> CascadeState:
    return run_stages(stages, examined(stages[0], problem), loop, state)


@jax.jit
def _compiled_rest(stages: tuple[Stage, ...], problem: Problem, loop: Loop, state: Any) -> Any:
    # A batch examines A once, but a signal with its own weights examines a copy of it.
    workspace = math.prod(problem.A.shape) * has_own_view(problem.A)
    rest = partial(_rest, stages, problem, loop, state)
    return run_if(state.searching, rest, state, workspace=workspace)


@jax.jit
def is_due(stage: Stage, problem: Problem, state: CascadeState) -> Array:
    if stage.applies is None:
        return state.searching
    frozen = lax.stop_gradient((NormalisedProblem.from_problem(problem), state))
    return state.searching & stage.applies(*frozen)


@jax.jit
def _run_stage(stage: Stage, problem: Problem, loop: Loop, due: Array, state: Any) -> CascadeState:
    normalised, loop = NormalisedProblem.from_problem(problem), replace(loop, valid=due)

    def search() -> CascadeState:
        own, body = bound(stage, normalised, loop)
        first, progress = stage_state(stage, own, state), state.progress
        if not loop.history:
            progress = progress._replace(x=body.view(first).x)
        last, progress = loop.run(problem, body, first, progress)
        return judged(stage, own, loop, last, state._replace(progress=progress))

    size = stage.workspace_size(normalised)
    return run_if(due, search, state, matrix=problem.A.common, workspace=size)


def bound(stage: Stage, problem: Any, loop: Loop) -> tuple[NormalisedProblem, Iteration]:
    """Return the problem with the stage's own work on A, and the stage's step on it."""
    problem = replace(problem, shared=stage.share_work(problem, 1))
    return problem, stage.loop_body(problem, None, loop)


def stage_state(stage: Any, problem: NormalisedProblem, state: CascadeState) -> Any:
    x0 = None
    if stage.start == Start.WARM and state.x0 is not None:
        x0 = normalise_warm_start(problem, state.x0)
    elif stage.start == Start.BEST:
        # Columns that cancel explain y only together, so no single swap could replace one.
        x0 = problem.normalise(jnp.where(state.best.unstable, 0, state.best.x * problem.y_norm))
    return stage.init(problem, x0, as_key(problem.key))


def judged(
    stage: Stage, problem: NormalisedProblem, loop: Loop, last: Any, state: CascadeState
) -> CascadeState:
    """Return the state after a stage that ended in its own state `last`."""
    candidate, progress, no = stage.candidate(problem, last), state.progress, jnp.bool_(False)
    # The caller's tolerance, or a blow-up, ends one stage and not the cascade.
    met_tolerance = progress.settled & ~stage.has_ended(last)
    candidate = candidate._replace(settled=candidate.settled | met_tolerance)
    problem = replace(problem, shared=None)
    best = refit_and_compare(problem, loop.valid, candidate, state.best, stage.needs > Needs.NORMS)
    progress = progress._replace(settled=no, diverged=no)
    progress = loop.amend(problem.original, progress, _view(problem, loop, best))
    return CascadeState(best, progress, state.x0, loop.running(progress) & ~best.verified)


@jax.jit
def trimmed(problem: Problem, loop: Loop, state: CascadeState) -> CascadeState:
    normalised = NormalisedProblem.from_problem(problem)
    best = trim(*lax.stop_gradient((normalised, state.best)))
    progress = loop.amend(problem, state.progress, _view(normalised, loop, best))
    return state._replace(best=best, progress=progress)


def outcome(problem: Problem, loop: Loop, state: CascadeState) -> Progress:
    """Return the answer in the caller's units."""
    problem, best = NormalisedProblem.from_problem(problem), state.best
    x = unnormalise(problem, best)
    finite = all_finite(lax.stop_gradient(x))  # x can lie outside the range of the dtype
    return state.progress._replace(
        x=jnp.where(finite, x, 0),
        settled=best.verified | (state.searching & best.settled),
        diverged=~finite,
        noise=noise_of(problem, best),
    )


def _view(problem: NormalisedProblem, loop: Loop, best: Best) -> Iterate:
    return Iterate.of(problem, unnormalise(problem, best) if loop.history else best.x != 0)
