"""One compiled program for any solver: shared work, the batch, the loop and the result."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.fixed_point import run_to_fixed_point
from .._core.loop import Loop, Progress, status_of
from .._core.problem import Problem
from .._core.result import Coded, Posterior, Result, Status
from .._core.solver import Method, has_own_step, with_harmless_settings
from .._core.structure import Joint
from .._solvers.cascade.cascade import Staged
from .._support.batching import matrix_by_matrix
from .._support.checks import as_key
from .._support.control import constant_unless
from .._support.indexing import take_or_zero
from .._support.numerics import all_finite, norm, with_derivative_of
from ..operators._reduced import has_own_view
from .request import Request, validity


class Plan(NamedTuple):
    """The static choices of a call."""

    limit: int
    history: bool | Callable[[Any], Any] = False
    implicit: bool = False
    cut: bool = False
    """Whether a solver may take `k_max` for k."""
    posterior: bool = False


def with_shared_work(request: Request) -> Request:
    """With the work on A that all its signals share."""
    if request.problem.is_batch and has_own_view(request.problem.A):
        return request  # `over_batch` does it for each
    signals = len(request.problem.y) if request.problem.is_batch else 1
    # The shared work on a bad A would turn a zero derivative into NaN.
    A = request.problem.A
    A = constant_unless(all_finite(lax.stop_gradient(A.common)), A)
    problem = request.solver.share_work(replace(request.problem, A=A), signals)
    return request._replace(problem=problem)


def over_batch(solve_one: Callable[..., Any], request: Request, *rows: Any) -> Any:
    """Map `solve_one(request, *rows)` over the signals."""
    apart = request.problem.is_batch and has_own_view(request.problem.A)

    def one(problem: Problem, x0: Array | None, *rows: Any) -> Any:
        own = request._replace(problem=problem, x0=x0)
        return solve_one(with_shared_work(own) if apart else own, *rows)

    return request.problem.for_each(one, request.x0, *rows)


@partial(jax.jit, static_argnums=0)
def solve_all(plan: Plan, request: Request) -> Result:
    def run() -> Result:
        return over_batch(partial(solve_one, plan), with_shared_work(request))

    return matrix_by_matrix(run, request.problem.A) if isinstance(request.solver, Staged) else run()


def solve_one(plan: Plan, request: Request) -> Result:
    solver, problem, x0, loop = begun(plan, request)
    if plan.implicit and has_own_step(solver):
        progress = run_to_fixed_point(solver, problem, x0, as_key(request.key), loop)
        return concluded(plan._replace(implicit=False), solver, problem, loop, progress)
    run = (solver, problem, x0)
    run = lax.stop_gradient(run) if plan.implicit and not plan.history else run
    progress = run[0].run_loop(run[1], run[2], as_key(request.key), loop)
    if x0 is not None and problem.has_k and not isinstance(solver, Staged):
        x = progress.x  # a run that blows up at once ends at x0, which may not be sparse
        progress = progress._replace(x=jnp.where(jnp.all(x == x0), problem.threshold(x), x))
    return concluded(plan, solver, problem, loop, progress)


def begun(plan: Plan, request: Request) -> tuple[Any, Problem, Array | None, Loop]:
    sound, valid = validity(lax.stop_gradient(request))
    solver = with_harmless_settings(request.solver, request.problem.weight)
    # Zeros in place of a bad signal keep NaN out of the gradient that its batch shares.
    y, x0 = jax.tree.map(lambda leaf: jnp.where(valid, leaf, 0), (request.problem.y, request.x0))
    problem, solver = replace(request.problem, y=y), constant_unless(sound, solver)

    loop = Loop(*lax.stop_gradient((request.rtol, request.atol)), valid, plan.limit, plan.history)
    return solver, problem, x0, loop


def concluded(
    plan: Plan, solver: Method, problem: Problem, loop: Loop, progress: Progress
) -> Result:
    x, valid = lax.stop_gradient(progress.x) if plan.implicit else progress.x, loop.valid
    slots, values = progress.slots, x
    x = problem.threshold(x) if plan.cut and slots is None and not isinstance(solver, Staged) else x
    progress = solver.conclude(problem, progress._replace(x=x), plan.implicit)

    x, r = progress.x, problem.residual(progress.x)
    residual = norm(r, axis=-1)
    if progress.residual is not None:
        residual = with_derivative_of(residual, progress.residual) if r.ndim == 1 else residual
    at_rest = solver.is_at_rest(*lax.stop_gradient((problem, x, r)), loop)
    status = status_of(
        converged=(progress.status == Status.CONVERGED.value) & at_rest,
        diverged=(progress.status == Status.DIVERGED.value) | ~all_finite(residual),
    )
    useful = valid & (status != Status.DIVERGED.value)
    x, residual, rows = constant_unless(useful, (x, residual, progress.rows))
    status = jnp.where(valid, status, Status.INVALID_INPUT.value)
    shared = (status, progress.iterations, progress.lock_in, rows)
    if isinstance(problem.structure, Joint):
        shared = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(x), *leaf.shape)), shared)
    status, iterations, lock_in, rows = shared
    converged, residual = status == Status.CONVERGED.value, jnp.where(valid, residual, jnp.nan)
    # The error bars are a program of their own, which starts from the solver's noise.
    noise: Any = progress.noise
    posterior = Posterior(noise, noise, noise) if plan.posterior else None
    fields = (x, x != 0, status, converged, iterations, lock_in, residual, rows, posterior)
    if slots is None:
        return Result(*fields)
    values = with_derivative_of(take_or_zero(x, slots), values)
    return Coded(*fields, jnp.broadcast_to(slots, values.shape), values)
