"""`solve`: the checks, then one compiled program for any solver."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._core.loop import Loop, status_of
from .._core.problem import make_problem
from .._core.result import Result, Status
from .._core.solver import Solver, with_harmless_settings
from .._core.structure import Joint, Structure
from .._solvers.adaptive.schedule import AdaptiveCoSMIHT, Opening
from .._solvers.staged import Staged
from .._support.batching import matrix_by_matrix
from .._support.checks import as_count, as_key
from .._support.control import constant_unless
from .._support.modes import in_usual_modes
from .._support.numerics import all_finite, norm, with_derivative_of
from .._support.pytrees import is_traced
from .rank import warn_if_rank_is_low, warn_if_too_few_rows
from .request import Request, highest, make_request, raise_if_invalid, validity
from .sharding import with_automatic_sharding


class Plan(NamedTuple):
    """The static choices of a call."""

    limit: int
    history: bool | Callable[[Any], Any] = False
    implicit: bool = False
    cut: bool = False
    """Whether the last iterate may have more than k nonzeros."""


@in_usual_modes
def solve(
    A: Any,
    y: Any,
    k: ArrayLike | None = None,
    *,
    k_max: int | None = None,
    solver: Solver | None = None,
    max_iterations: int = 1000,
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    x0: Any = None,
    key: Array | None = None,
    history: bool | Callable[[Any], Any] = False,
    gradient: Literal["unrolled", "implicit"] = "unrolled",
    structure: Structure | None = None,
) -> Result:
    """Find an x with at most `k` nonzeros that makes ‖y − Ax‖ small, or with no k, estimate x.

    Args:
        A: (M, N), real or complex: an array or nested list, a SciPy or JAX sparse matrix, an
            operator, or `prepare(A)`.
        y: (M,) or (M, 1) for one signal, (B, M) for a batch.
        k: the most nonzeros allowed. `EmpiricalBayes` and the L1 solvers need none.
        k_max: a static bound on k, which may then be traced. Time and memory follow the bound.
        solver: `None` is `AdaptiveCoSMIHT()`, or with no k, `EmpiricalBayes()`.
        max_iterations: the cap; static. Iterations after the stop cost next to nothing.
        rtol, atol: stop at ‖Δx‖ ≤ atol + rtol·‖x‖. `None` is 1e-6 in single precision and 1e-11
            in double. With both 0, all iterations run. The default solver needs neither, and
            stops once it has verified its fit or has nothing left to try.
        x0: a warm start.
        key: for the start of the power method; a fixed one if `None`.
        history: `True` records a `History`. A function of the solver's state records its values.
            Row t is taken after iteration t + 1, and rows after the stop repeat the last.
        gradient: differentiate through the iterations, or through least squares on the final
            support. The default solver ends in that fit, so for it the two are the same.
        structure: `Real()`, `NonNegative()`, `Groups(labels)` or `Joint()`.

    Raises:
        TypeError, ValueError: for bad input. Bad values that JAX is tracing give the status
            `INVALID_INPUT` instead.

    >>> A = jax.random.normal(jax.random.key(0), (20, 50))
    >>> x = jnp.zeros(50).at[jnp.array([3, 17])].set(jnp.array([2.0, -1.0]))
    >>> jnp.flatnonzero(cj.solve(A, A @ x, 2).support).tolist()
    [3, 17]
    """
    request = make_request(make_problem(A, y, k, structure, k_max), solver, x0, key, rtol, atol)
    warned = warn_if_too_few_rows(request.problem)
    if gradient not in ("unrolled", "implicit"):
        raise ValueError(f"Unknown gradient={gradient!r}. Use 'unrolled' or 'implicit'.")
    if not (isinstance(history, bool) or callable(history)):
        raise TypeError(f"history must be True, False or a function of the state, not {history!r}.")
    # A run that blows up at once ends at x0, and a caller's solver may take k_max for k.
    cut = k is not None and (x0 is not None or k_max is not None)
    plan = Plan(as_count(max_iterations, "max_iterations"), history, gradient == "implicit", cut)
    return solve_request(plan, request, check_rank=not warned)


def solve_request(
    plan: Plan, request: Request, *, check_rank: bool = False, may_be_easy: bool = True
) -> Result:
    # Outside jit the outcome can be read, so an easy problem need not compile what hard ones do.
    alone = not (plan.history or request.problem.is_batch or is_traced(request))
    default = type(request.solver) is AdaptiveCoSMIHT
    if may_be_easy and alone and default and Opening.suits(request.problem):
        result = with_automatic_sharding(_solve_all, plan, request._replace(solver=Opening()))
        if not is_traced(result.status) and highest(result.status) == Status.CONVERGED:
            return result
    result = with_automatic_sharding(_solve_all, plan, request)
    raise_if_invalid(request, result.status)
    if check_rank and not is_traced(result):
        warn_if_rank_is_low(request.problem)
    return result


def over_batch(solve_one: Callable[..., Any], request: Request, *rows: Array) -> Any:
    """Map `solve_one(request, *rows)` over the signals, after the work on A that they share."""
    signals = len(request.problem.y) if request.problem.is_batch else 1
    # The shared work on a bad A would turn a zero derivative into NaN.
    A = constant_unless(all_finite(lax.stop_gradient(request.problem.A)), request.problem.A)
    problem = request.solver.share_work(replace(request.problem, A=A), signals)
    request = request._replace(problem=problem)
    if not request.problem.is_batch:
        return solve_one(request, *rows)

    def one(y: Array, x0: Array | None, *rows: Array) -> Any:
        return solve_one(request._replace(problem=replace(request.problem, y=y), x0=x0), *rows)

    return jax.vmap(one)(request.problem.y, request.x0, *rows)


@partial(jax.jit, static_argnums=0)
def _solve_all(plan: Plan, request: Request) -> Result:
    run = partial(over_batch, partial(solve_one, plan), request)
    return matrix_by_matrix(run, request.problem.A) if isinstance(request.solver, Staged) else run()


def solve_one(plan: Plan, request: Request) -> Result:
    sound, valid = validity(lax.stop_gradient(request))
    solver = with_harmless_settings(request.solver)
    # Zeros in place of a bad signal keep NaN out of the gradient that its batch shares.
    y, x0 = jax.tree.map(lambda leaf: jnp.where(valid, leaf, 0), (request.problem.y, request.x0))
    problem, solver = replace(request.problem, y=y), constant_unless(sound, solver)

    loop = Loop(*lax.stop_gradient((request.rtol, request.atol)), valid, plan.limit, plan.history)
    run = (solver, problem, x0)
    run = lax.stop_gradient(run) if plan.implicit and not plan.history else run
    progress = run[0].run_loop(run[1], run[2], as_key(request.key), loop)
    x = lax.stop_gradient(progress.x) if plan.implicit else progress.x
    x = problem.threshold(x) if plan.cut else x
    progress = solver.conclude(problem, progress._replace(x=x), plan.implicit)

    x, r = progress.x, problem.residual(progress.x)
    residual = norm(r, axis=-1)
    if progress.residual is not None:
        residual = with_derivative_of(residual, progress.residual)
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
    return Result(x, x != 0, status, converged, iterations, lock_in, residual, rows)
