"""`solve`: the checks, then one compiled program for any solver."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from ._checks import as_count, as_key
from ._inputs import Request, is_valid, make_request, raise_invalid
from ._loop import Loop, Progress
from ._numerics import norm
from ._problem import column_mask, with_least_squares_derivative
from ._result import Result, Status
from ._sharding import with_automatic_sharding
from ._solvers import coasting
from ._solvers.base import Solver
from ._structure import Joint, Structure
from ._tracing import by_batch, is_traced, when_packed


class Plan(NamedTuple):
    """The static choices of a call."""

    limit: int
    history: bool | Callable[[Any], Any] = False
    implicit: bool = False
    prune: bool = False


def solve(
    A: Any,
    y: Any,
    k: int | None,
    *,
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
    """Find an x with at most `k` nonzeros that makes ‖y − Ax‖ small.

    Args:
        A: (M, N), real or complex: an array or nested list, a SciPy or JAX sparse matrix, an
            operator, or `prepare(A)`.
        y: (M,) or (M, 1) for one signal, (B, M) for a batch.
        k: the most nonzeros allowed; static. `Lasso` and `BasisPursuit` also take `None`.
        solver: `None` is `AdaptiveCoSMIHT()`.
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
        structure: `NonNegative()`, `Groups(labels)` or `Joint()`.

    Raises:
        TypeError, ValueError: for bad input. Bad values that JAX is tracing give the status
            `INVALID_INPUT` instead.

    >>> A = jax.random.normal(jax.random.key(0), (20, 50))
    >>> x = jnp.zeros(50).at[jnp.array([3, 17])].set(jnp.array([2.0, -1.0]))
    >>> jnp.flatnonzero(cj.solve(A, A @ x, 2).support).tolist()
    [3, 17]
    """
    request = make_request(A, y, k, solver, structure, x0, key, rtol, atol)
    if gradient not in ("unrolled", "implicit"):
        raise ValueError(f"Unknown gradient={gradient!r}. Use 'unrolled' or 'implicit'.")
    if not (isinstance(history, bool) or callable(history)):
        raise TypeError(f"history must be True, False or a function of the state, not {history!r}.")
    limit = request.solver._limit(as_count(max_iterations, "max_iterations"))
    prune = k is not None and not request.solver._needs_k
    if gradient == "implicit" and not prune:
        request.solver._check_implicit(request.problem)
    return dispatch(Plan(limit, history, gradient == "implicit", prune), request)


def dispatch(plan: Plan, request: Request) -> Result:
    """Run the compiled program for a checked request."""
    opening = request.solver._opening()
    # Outside jit the outcome can be read, so an easy problem need not compile what hard ones do.
    if opening is not None and not (plan.history or request.is_batch or is_traced(request)):
        result = with_automatic_sharding(_solve_all, plan, request._replace(solver=opening))
        if not is_traced(result.converged) and _highest(result.status) == Status.CONVERGED:
            return result
    result = with_automatic_sharding(_solve_all, plan, request)
    raise_if_invalid(request, result.status)
    return result


def raise_if_invalid(request: Request, status: Array) -> None:
    """Values are checked inside the compiled solve, where it is almost free."""
    if not is_traced((status, request)) and _highest(status) == Status.INVALID_INPUT:
        raise_invalid(request)


def _highest(status: Array) -> int:
    return int(np.asarray(status).max() if status.is_fully_addressable else jnp.max(status))


def over_batch(solve_one: Callable[..., Any], request: Request, *rows: Array) -> Any:
    """Map `solve_one(request, *rows)` over the signals, after the work on A that they share."""
    signals = len(request.problem.y) if request.is_batch else 1
    request = request._replace(problem=request.solver._condition(request.problem, signals))
    if not request.is_batch:
        return solve_one(request, *rows)

    def one(y: Array, x0: Array | None, *rows: Array) -> Any:
        problem = dataclasses.replace(request.problem, y=y)
        return solve_one(request._replace(problem=problem, x0=x0), *rows)

    return jax.vmap(one)(request.problem.y, request.x0, *rows)


@partial(jax.jit, static_argnums=0)
def _solve_all(plan: Plan, request: Request) -> Result:
    return over_batch(partial(solve_one, plan), request)


def solve_one(plan: Plan, request: Request) -> Result:
    valid = is_valid(lax.stop_gradient(request))
    # Zeros in place of a bad signal keep NaN out of the gradient that its batch shares.
    request = _with_signal_if(valid, request)
    problem, solver = dataclasses.replace(request.problem, _prepared=None), request.solver
    refits = solver._refits or plan.implicit or plan.prune

    if plan.history:
        progress = _iterate(plan, request, valid, differentiable=True)
    elif refits:
        progress = _iterate_fast(plan, lax.stop_gradient(request), valid)
    else:
        progress = _iterate_unrolled(plan, request, valid)

    x = progress.x
    if request.x0 is not None and solver._needs_k and not solver._refits:
        x = problem.threshold(x)  # a run that blows up at once ends at its start
    if plan.prune:
        x = problem.least_squares(problem._select(x))
    elif refits:
        x = lax.stop_gradient(x)
        support = column_mask(x) & (progress.status != Status.DIVERGED.value)
        width = problem._width() if solver._needs_k else None
        x = with_least_squares_derivative(problem, x, support, solver._penalty(), width)
    if solver._debiases:
        x = jnp.where(progress.status == Status.CONVERGED, problem.least_squares(column_mask(x)), x)

    residual = jnp.where(valid, norm(problem.residual(x), axis=-1), jnp.nan)
    shared = (progress.status, progress.iterations, progress.lock_in, progress.rows)
    if isinstance(problem._structure, Joint):
        shared = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(x), *leaf.shape)), shared)
    status, iterations, lock_in, rows = shared
    converged = status == Status.CONVERGED.value
    return Result(x, x != 0, status, converged, iterations, lock_in, residual, rows)


def _with_signal_if(keep: Array, request: Request) -> Request:
    y, x0 = jax.tree.map(lambda leaf: jnp.where(keep, leaf, 0), (request.problem.y, request.x0))
    return request._replace(problem=dataclasses.replace(request.problem, y=y), x0=x0)


def _iterate(plan: Plan, request: Request, valid: Array, **manner: bool) -> Progress:
    loop = Loop(request.rtol, request.atol, plan.limit, plan.history, **manner)
    return request.solver._run(request.problem, request.x0, as_key(request.key), loop, valid)


def _iterate_fast(plan: Plan, request: Request, valid: Array) -> Progress:
    run = partial(_iterate_packed, plan)
    if request.solver._coasts() and coasting.pays(request.problem):
        return by_batch(run, partial(run, coasts=True), request.problem.A, request, valid)
    return run(request, valid)


def _iterate_packed(plan: Plan, request: Request, valid: Array, coasts: bool = False) -> Progress:
    run = partial(_iterate, plan, request, valid, coasts=coasts)
    problem, zero = request.problem, jnp.int32(0)
    x = jnp.zeros((*problem.y.shape[:-1], problem.A.shape[1]), problem.y.dtype)
    refused = Progress(x, jnp.int32(Status.INVALID_INPUT.value), zero, zero, None)
    return when_packed(valid, run, refused, matrix=problem.A, piece=request.solver._piece)


_iterate_unrolled = jax.custom_jvp(_iterate_fast, nondiff_argnums=(0,))


@partial(_iterate_unrolled.defjvp, symbolic_zeros=True)
def _differentiate_iterations(plan: Plan, primals: Any, tangents: Any) -> tuple[Progress, Progress]:
    """The fast loop has no reverse mode, so the same steps run again as a checkpointed scan."""
    request, valid = primals
    progress = _iterate_unrolled(plan, request, valid)
    leaves, layout = jax.tree.flatten(request)
    changes = layout.flatten_up_to(tangents[0])
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def run(*values: Array) -> Progress:
        given = dict(zip(moving, values, strict=True))
        moved = layout.unflatten([given.get(i, leaf) for i, leaf in enumerate(leaves)])
        # A run that blew up has no useful derivative, and would overflow that of its batch.
        moved = _with_signal_if(progress.status != Status.DIVERGED.value, moved)
        return _iterate(plan, moved, valid, differentiable=True)

    return progress, jax.jvp(run, [leaves[i] for i in moving], [changes[i] for i in moving])[1]
