"""`solve`: the checks, then the compiled programs."""

from collections.abc import Callable
from typing import Any, Literal

from jax import Array
from jax.typing import ArrayLike

from .._core.problem import Problem, make_problem
from .._core.result import Coded, Result
from .._core.solver import Solver
from .._core.structure import Structure
from .._support.checks import as_count
from .._support.modes import in_usual_modes
from .._support.pytrees import is_traced
from .finish import finished
from .known import Kept, parts_of_a_measurement, with_known
from .program import Plan, solve_all
from .rank import warn_if_rank_is_low, warn_if_too_few_rows
from .request import Request, make_request, name_of, raise_if_invalid
from .sharding import with_automatic_sharding
from .turns import solve_in_turns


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
    weights: Any = None,
    noise: Any = None,
    keep: Any = None,
    posterior: bool = False,
) -> Result:
    """Find an x with at most `k` nonzeros that makes ‖y − Ax‖ small, or with no k, estimate x.

    Args:
        A: (M, N), real or complex: an array or nested list, a SciPy or JAX sparse matrix, an
            operator, or `prepare(A)`.
        y: (M,) or (M, 1) for one signal, (B, M) for a batch.
        k: the most nonzeros allowed. The default needs none, nor do `VAMP`, `SBL`, `Stepwise`
            and the L1 solvers.
        k_max: a static bound on k, which may then be traced. Time and memory follow the bound.
        solver: `None` is `AdaptiveCoSMIHT()`, or with no k, `EmpiricalBayes()`.
        max_iterations: the cap; static. Iterations after the stop cost next to nothing.
        rtol, atol: stop at ‖Δx‖ ≤ atol + rtol·‖x‖. `None` is 1e-6 in single precision and 1e-11
            in double. With both 0, all iterations run. The default solver needs neither, and
            stops once it has verified its fit or has nothing left to try.
        x0: a warm start.
        key: for the start of the power method, and an operator's probes; a fixed one if `None`.
        history: `True` records a `History`. A function of the solver's state records its values.
            Row t is taken after iteration t + 1, and rows after the stop repeat the last.
        gradient: differentiate through the iterations, or through least squares on the final
            support; for a solver of your own, the fixed point of its `step`. The default solver
            ends in that fit, so for it the two are the same.
        structure: `Real()`, `NonNegative()`, `Groups(labels)` or `Joint()`.
        weights: (M,) or (B, M), to minimise Σ w·|y − Ax|². Where w is 0 the measurement is
            missing, and y may be NaN.
        noise: the known deviation of a measurement of weight 1; one, or one for each signal.
        keep: the indices or a mask of columns that are always in the model. They are not shrunk,
            k does not count them, and `NonNegative` does not bind them.
        posterior: whether to fill `result.posterior`. For the two defaults, `VAMP` and `SBL`.

    Raises:
        TypeError, ValueError: for bad input. Bad values that JAX is tracing give the status
            `INVALID_INPUT` instead.

    >>> A = jax.random.normal(jax.random.key(0), (20, 50))
    >>> x = jnp.zeros(50).at[jnp.array([3, 17])].set(jnp.array([2.0, -1.0]))
    >>> jnp.flatnonzero(cj.solve(A, A @ x, 2).support).tolist()
    [3, 17]
    """
    plain = make_problem(A, y, k, structure, k_max)
    problem, kept = with_known(plain, weights, noise, keep)
    request = make_request(problem, solver, x0, key, rtol, atol)
    if kept is not None and not request.solver.is_sparse:
        raise ValueError(f"{name_of(request.solver)} keeps every pixel already. Drop keep.")
    if kept is not None and request.x0 is not None:
        request = request._replace(x0=problem.for_each(_without, request.x0, kept))
    if not isinstance(posterior, bool):
        raise TypeError(f"posterior must be True or False, not {posterior!r}.")
    if posterior and not request.solver.has_posterior:
        raise ValueError(
            f"{name_of(request.solver)} has no posterior. Use a default, VAMP or SBL, or drop "
            "posterior=True."
        )
    warned = warn_if_too_few_rows(request.problem)
    if gradient not in ("unrolled", "implicit"):
        raise ValueError(f"Unknown gradient={gradient!r}. Use 'unrolled' or 'implicit'.")
    if not (isinstance(history, bool) or callable(history)):
        raise TypeError(f"history must be True, False or a function of the state, not {history!r}.")
    limit = as_count(max_iterations, "max_iterations")
    plan = Plan(limit, history, gradient == "implicit", k_max is not None, posterior)
    result = solve_request(plan, request, check_rank=not warned)
    if kept is None and not posterior:
        return result
    return finished(problem, result, kept, request.key, parts_of_a_measurement(plain))


def _without(problem: Problem, x0: Array, kept: Kept) -> Array:
    return x0 * ~kept.mask


def solve_request(
    plan: Plan, request: Request, *, check_rank: bool = False, may_be_easy: bool = True
) -> Result:
    result = solve_in_turns(plan, request) if may_be_easy else None
    verified = result is not None and result[1]
    result = result[0] if result else with_automatic_sharding(solve_all, plan, request)
    result = result.plain() if isinstance(result, Coded) else result
    if not verified:
        raise_if_invalid(request, result.status)
        if check_rank and not is_traced(result):
            warn_if_rank_is_low(request.problem)
    return result
