"""From a checked request to its result: the work on A, the batch, and the status."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.loop import Loop
from .._core.result import CONVERGED, DIVERGED, INVALID_INPUT, RUNNING, Posterior, Result
from .._core.settings import with_harmless_settings
from .._core.structure import Joint
from .._support.batching import run_if
from .._support.control import constant_unless
from .._support.numerics import all_finite, norm
from .request import Request, validity


class Plan(NamedTuple):
    """The static choices of a call."""

    max_iterations: int
    history: bool | Callable[[Any], Any] = False
    limit_if: str | None = None
    threshold_to_k: bool = False
    """Whether a solver may take `k_max` for k."""
    posterior: bool = False
    smoothed: bool = False
    signals: int = 1
    """How many share the work on A; 0 if `problem.A` has it already."""


class Outcome(NamedTuple):
    result: Result
    nonzeros: tuple[Array, Array] | None = None
    """The indices and values of x, from a solver that holds only those."""


def over_batch(function: Callable[..., Any], request: Request, *rows: Any) -> Callable[[], Any]:
    """Return the call `function(request, *rows)`, mapped over the signals of a batch."""
    if not request.problem.is_batch:
        return partial(function, request, *rows)
    axes = Request(request.problem.batch_axes(), None, 0, None, None, None)  # pyright: ignore[reportArgumentType]
    return partial(jax.vmap(function, (axes, *[0] * len(rows))), request, *rows)


@partial(jax.jit, static_argnums=0)
def solve_all(plan: Plan, request: Request, earlier: Outcome | None = None) -> Outcome:
    """Solve in one compiled program. A signal that converged `earlier` keeps that answer."""
    # The shared work on a bad A would turn a zero derivative into NaN.
    A = constant_unless(all_finite(lax.stop_gradient(request.problem.A.common)), request.problem.A)
    request = request._replace(problem=replace(request.problem, A=A))
    run = over_batch(partial(solve_one, plan), request, earlier)
    return run_if(True, run, matrix=A.common, workspace=0)


def solve_one(plan: Plan, request: Request, earlier: Outcome | None = None) -> Outcome:
    """Solve for one signal."""
    problem = replace(request.problem, smoothed=plan.smoothed)
    if plan.signals:
        problem = replace(problem, A=request.solver.precompute(problem, plan.signals))
    sound, valid = validity(lax.stop_gradient(request._replace(problem=problem)))
    solver = constant_unless(sound, with_harmless_settings(request.solver))
    # Zeros in place of a bad signal keep NaN out of the gradient that its batch shares.
    usable = valid if problem.weight is None else valid & (problem.weight > 0)
    y, x0 = jax.tree.map(lambda leaf: jnp.where(usable, leaf, 0), (problem.y, request.x0))
    problem, done = replace(problem, y=y), earlier is not None and jnp.all(earlier.result.converged)
    tolerances = lax.stop_gradient((request.rtol, request.atol))
    found = solver.solve_signal(
        problem, x0, Loop(*tolerances, valid & jnp.logical_not(done), *plan[:4])
    )

    x, residual_norm = found.x, found.residual_norm
    residual_norm = norm(problem.residual(x), axis=-1) if residual_norm is None else residual_norm
    status = jnp.where(all_finite(residual_norm), found.status, DIVERGED)
    status = jnp.where(valid, status, INVALID_INPUT).astype(jnp.int32)
    x, residual_norm, rows = constant_unless(status < DIVERGED, (x, residual_norm, found.history))
    if found.stalled is not None:
        status = jnp.where(found.stalled & (status == CONVERGED), RUNNING, status)
    shared = (status, found.iterations, found.lock_in, rows)
    if isinstance(problem.structure, Joint):
        shared = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(x), *leaf.shape)), shared)
    status, iterations, lock_in, rows = shared
    # The error bars of a Gaussian model are a program of their own, which starts from the noise.
    noise: Any = found.noise
    posterior = (found.posterior or Posterior(noise, noise, noise)) if plan.posterior else None
    residual_norm, posterior = jax.tree.map(
        lambda a: jnp.where(valid, a, jnp.nan), (residual_norm, posterior)
    )
    fields = status, status == CONVERGED, iterations, lock_in, residual_norm, rows, posterior
    outcome = Outcome(Result(x, x != 0, *fields), found.nonzeros)
    return outcome if earlier is None else jax.tree.map(partial(jnp.where, done), earlier, outcome)
