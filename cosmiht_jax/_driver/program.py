"""From a checked request to its result: shared work, the batch, the iterations and the status."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.fixed_point import run_to_fixed_point
from .._core.loop import Loop, Progress
from .._core.problem import Problem
from .._core.result import Posterior, Result, Status, status_of
from .._core.solver import Method, has_own_step, has_stalled, with_harmless_settings
from .._core.structure import Joint
from .._solvers.cascade import scheduler
from .._solvers.cascade.stage import Needs
from .._support.batching import run_if
from .._support.checks import as_key
from .._support.control import constant_unless
from .._support.indexing import take_or_zero
from .._support.numerics import all_finite, norm, with_derivative_of
from .._support.pytrees import Classes, is_traced
from .request import Request, validity


class Plan(NamedTuple):
    """The static choices of a call."""

    limit: int
    history: bool | Callable[[Any], Any] = False
    implicit: bool = False
    cut: bool = False
    """Whether a solver may take `k_max` for k."""
    posterior: bool = False
    signals: int = 1
    """How many share the work on A; 0 if `problem.shared` has it already."""


class Outcome(NamedTuple):
    result: Result
    sparse: tuple[Array, Array] | None = None
    """The indices and values of x, from a solver that holds only those."""
    easy: Any = False
    """Whether a cascade's first stage verified x, which needs a matrix of ample rank."""


def over_batch(function: Callable[..., Any], request: Request, *rows: Any) -> Callable[[], Any]:
    """Return the call `function(request, *rows)`, mapped over the signals of a batch."""
    if not request.problem.is_batch:
        return partial(function, request, *rows)
    axes = Request(request.problem.batch_axes(), None, 0, None, None, None)  # pyright: ignore[reportArgumentType]
    return partial(jax.vmap(function, (axes, *[0] * len(rows))), request, *rows)


@partial(jax.jit, static_argnums=0)
def solve_all(plan: Plan, request: Request) -> Outcome:
    """Solve in one compiled program."""
    # The shared work on a bad A would turn a zero derivative into NaN.
    A = constant_unless(all_finite(lax.stop_gradient(request.problem.A.common)), request.problem.A)
    request = request._replace(problem=replace(request.problem, A=A))
    return run_if(True, over_batch(partial(solve_one, plan), request), matrix=A.common, workspace=0)


def solve_one(plan: Plan, request: Request) -> Outcome:
    """Solve for one signal. Outside `jit`, each part of a cascade is a program of its own."""
    if request.solver.is_cascade:
        first, unfinished, rest = _begin_cascade(plan, request)
        return _finish_cascade(plan, request, *rest) if scheduler.may_hold(unfinished) else first
    solver, problem, x0, loop = _begin(plan, request)
    run, key = (solver, problem, x0), problem.key
    if plan.implicit and (has_own_step(solver) or (problem.likelihood and solver.needs_k)):
        progress = run_to_fixed_point(solver, problem, x0, as_key(key), loop)
        return _conclude(plan._replace(implicit=False), solver, problem, loop, progress)
    run = lax.stop_gradient(run) if plan.implicit and not plan.history else run
    iterate = partial(run[0].run_loop, *run[1:], as_key(key), loop)
    size = solver.workspace_size(problem)
    progress = run_if(loop.valid, iterate, matrix=problem.A.common, workspace=size)
    x = progress.x
    if x0 is not None and problem.has_k:  # a run that blows up at once ends at a dense x0
        x = jnp.where(jnp.all(x == x0), problem.threshold(x), x)
    return _conclude(plan, solver, problem, loop, progress._replace(x=x))


def _begin(plan: Plan, request: Request) -> tuple[Any, Problem, Array | None, Loop]:
    """Do the work on A, and check the values."""
    problem, solver = request.problem, request.solver
    if plan.signals:
        problem = replace(problem, shared=solver.share_work(problem, plan.signals))
    sound, valid = validity(lax.stop_gradient(request._replace(problem=problem)))
    solver = constant_unless(sound, with_harmless_settings(solver, problem.weight))
    # Zeros in place of a bad signal keep NaN out of the gradient that its batch shares.
    usable = valid if problem.weight is None else valid & (problem.weight > 0)
    y, x0 = jax.tree.map(lambda leaf: jnp.where(usable, leaf, 0), (problem.y, request.x0))
    loop = Loop(*lax.stop_gradient((request.rtol, request.atol)), valid, plan.limit, plan.history)
    return solver, replace(problem, y=y), x0, loop


@partial(jax.jit, static_argnums=0)
def _begin_cascade(plan: Plan, request: Request) -> tuple[Outcome, Array, tuple[Any, ...]]:
    """Run a first stage that needs no work on A, so that an easy signal needs no other program."""
    solver, problem, x0, loop = _begin(plan, request)
    posed = solver.posed(_frozen(plan, problem, problem))
    state = scheduler.first_state(posed, _frozen(plan, problem, x0), loop)
    stages = _frozen(plan, problem, solver).schedule(problem, x0 is not None, plan.limit)
    opening = int(stages[0].needs == Needs.NORMS)
    state = scheduler.run_stages(stages[:opening], posed, loop, state)
    first = _conclude_cascade(plan, solver, problem, loop, state, request.classes)
    # A and what was already known of it are not returned, since that would copy them.
    shared = problem.shared if request.problem.shared is None else None
    rest = (solver, stages[opening:], problem.y, shared, loop, state)
    return first, state.searching | state.best.unstable, rest


def _finish_cascade(
    plan: Plan,
    request: Request,
    solver: Any,
    stages: Any,
    y: Array,
    shared: Any,
    loop: Loop,
    state: Any,
) -> Outcome:
    problem = replace(request.problem, y=y, shared=shared or request.problem.shared)
    posed = solver.posed(_frozen(plan, problem, problem))
    state = scheduler.run_stages(stages, posed, loop, state)
    if posed.has_k and solver.trims and scheduler.may_hold(state.best.unstable):
        state = scheduler.trimmed(posed, loop, state)
    return _conclude_cascade(plan, solver, problem, loop, state, request.classes)


def _frozen(plan: Plan, problem: Problem, tree: Any) -> Any:
    """With a k the answer has a derivative of its own, so only a history needs the stages'."""
    if plan.history or not problem.has_k:
        return tree
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


@partial(jax.jit, static_argnums=0)
def _conclude_cascade(
    plan: Plan, solver: Any, problem: Problem, loop: Loop, state: Any, _: Classes
) -> Outcome:
    progress = scheduler.outcome(solver.posed(problem), loop, state)
    found = _conclude(plan._replace(cut=False), solver, problem, loop, progress)
    return found._replace(easy=state.best.easy)


def _conclude(
    plan: Plan, solver: Method, problem: Problem, loop: Loop, progress: Progress
) -> Outcome:
    x, valid = lax.stop_gradient(progress.x) if plan.implicit else progress.x, loop.valid
    indices, values, problem = progress.indices, x, replace(problem, shared=None)
    x = problem.threshold(x) if plan.cut and indices is None else x
    progress = solver.conclude(problem, progress._replace(x=x), plan.implicit)

    x, r, settled = progress.x, problem.residual(progress.x), progress.settled
    residual = norm(r, axis=-1)
    if progress.residual is not None and r.ndim == 1:
        residual = with_derivative_of(residual, progress.residual)
    if solver.can_stall and problem.likelihood is None:
        settled &= ~has_stalled(*lax.stop_gradient((problem, x, r)), loop)
    diverged = progress.diverged | ~all_finite(residual)
    x, residual, rows = constant_unless(valid & ~diverged, (x, residual, progress.rows))
    status = status_of(valid=valid, settled=settled, diverged=diverged)
    shared = (status, progress.iterations, progress.lock_in, rows)
    if isinstance(problem.structure, Joint):
        shared = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(x), *leaf.shape)), shared)
    status, iterations, lock_in, rows = shared
    converged, residual = status == Status.CONVERGED.value, jnp.where(valid, residual, jnp.nan)
    # The error bars are a program of their own, which starts from the solver's noise.
    noise: Any = progress.noise
    posterior = Posterior(noise, noise, noise) if plan.posterior else None
    if plan.posterior and progress.posterior is not None:
        posterior = jax.tree.map(lambda leaf: jnp.where(valid, leaf, jnp.nan), progress.posterior)
    result = Result(x, x != 0, status, converged, iterations, lock_in, residual, rows, posterior)
    if indices is None:
        return Outcome(result)
    values = with_derivative_of(take_or_zero(x, indices), values)
    return Outcome(result, (jnp.broadcast_to(indices, values.shape), values))
