"""`solve`: the checks, then the compiled programs."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import jax
from jax import Array
from jax.typing import ArrayLike

from .._core.bounds import Bounds
from .._core.problem import Problem, make_problem
from .._core.result import Result, Status, with_slots
from .._core.solver import Solver, accepts
from .._core.structure import Joint, Structure
from .._linalg.projection import Kept
from .._support.checks import as_count, as_numbers
from .._support.mappings import leaving_room
from .._support.meshes import explicit_mesh
from .._support.modes import in_usual_modes
from .._support.pytrees import is_traced
from .axes import over_leading_axes
from .channels import as_channels, as_groups, has_channel_weights
from .finish import finished, with_true_residual
from .likelihood import solver_for_likelihood, with_likelihood
from .precision import in_double, is_eager, needs_double
from .rank import warn_if_rank_is_low, warn_if_too_few_rows
from .reduction import parts_of_a_measurement, reduce
from .request import Request, checked_x0, highest, make_request, raise_if_invalid
from .run import Plan, solve_all
from .sharding import with_automatic_sharding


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
    gradient: Literal["unrolled", "implicit", "smoothed"] = "unrolled",
    structure: Structure | None = None,
    weights: Any = None,
    noise: Any = None,
    keep: Any = None,
    posterior: bool = False,
    likelihood: Any = None,
) -> Result:
    """Find an x with at most `k` nonzeros that makes ‖y − Ax‖ small, or with no k, estimate x.

    Args:
        A: (M, N), real or complex: an array or nested list, a SciPy or JAX sparse matrix, an
            operator, or `prepare(A)`.
        y: (M,) or (M, 1) for one signal, and (..., M) for a batch. The result has the same leading
            axes, and `weights`, `noise` and `x0` may. With `Joint` the last two are one problem.
        k: the most nonzeros allowed. The default needs none, nor do `VAMP`, `SBL`, `Stepwise`
            and the L1 solvers.
        k_max: a static bound on k, which may then be traced. Time and memory follow the bound.
        solver: `None` is `AdaptiveCoSMIHT()`, or with no k, `EmpiricalBayes()`.
        max_iterations: the cap; static. Iterations after the stop cost next to nothing.
        rtol, atol: stop at ‖Δx‖ ≤ atol + rtol·‖x‖. `None` is 1e-6 in single precision and 1e-11
            in double. With both 0, all iterations run. The default solver needs neither, and
            stops once it has verified its fit or has nothing left to try.
        x0: a warm start.
        key: draws the start of the power method and every probe; a fixed one if `None`.
        history: `True` records a `History`. A function of the solver's state records its values.
            Row t is taken after iteration t + 1, and rows after the stop repeat the last.
        gradient: `"unrolled"` differentiates the iterations, or the limit of a run that converged.
            `"implicit"` always takes the limit: least squares on the final support, or for a solver
            of your own, the fixed point of its `step`. `"smoothed"` differentiates the iterations
            with an H_K whose derivative sees entries enter and leave the support.
        structure: `Real()`, `NonNegative()`, `Bounds(lower, upper, total)`, `Groups(labels)` or
            `Joint()`.
        weights: (M,) or (..., M), to minimise Σ w·|y − Ax|². Where w is 0 the measurement is
            missing, and y may be NaN. A signal of a batch that has none left gets x = 0.
        noise: the known standard deviation of a measurement of weight 1, or one for each signal.
        keep: the indices or a mask of columns that are always in the model. They are not shrunk,
            k does not count them, and neither `NonNegative` nor `Bounds` binds them.
        posterior: whether to fill `result.posterior`. For the two defaults, `VAMP` and `SBL`.
        likelihood: how y follows from z = Ax, if not by Gaussian noise: one of `cj.likelihoods`,
            or a JAX function `L(y, z)` that gives each measurement's log-likelihood.

    Raises:
        TypeError, ValueError: for bad input. Bad values that JAX is tracing give the status
            `INVALID_INPUT` instead.

    >>> A = jax.random.normal(jax.random.key(0), (20, 50))
    >>> x = jnp.zeros(50).at[jnp.array([3, 17])].set(jnp.array([2.0, -1.0]))
    >>> jnp.flatnonzero(cj.solve(A, A @ x, 2).support).tolist()
    [3, 17]
    """
    options: Any = {"k": k, "k_max": k_max, "solver": solver, "max_iterations": max_iterations}
    options |= {"rtol": rtol, "atol": atol, "key": key, "history": history, "gradient": gradient}
    options |= {"posterior": posterior, "structure": structure}
    options |= {"keep": keep, "likelihood": likelihood}
    if needs_double(A, y, weights, keep) and is_eager(A, y, options, weights, x0, noise):
        return in_double(partial(solve, A, y, **options, weights=weights, x0=x0, noise=noise))
    if (y := as_numbers(y, "y")).ndim > 2:
        call, joint = partial(solve, A, **options), isinstance(structure, Joint)
        return over_leading_axes(call, y, joint, weights=weights, x0=x0, noise=noise)
    plain = make_problem(A, y, k, structure, k_max, key)
    if likelihood is None and has_channel_weights(plain, weights):
        x0 = None if x0 is None else checked_x0(x0, plain).ravel()
        found = solve(**options | as_groups(plain, y, weights, keep), x0=x0, noise=noise)
        return as_channels(found, plain, weights, "x", "support", "std", "probability")
    if likelihood is None:
        problem, kept = reduce(plain, weights, noise, keep)
    else:
        problem, kept = with_likelihood(plain, likelihood, weights, noise, keep), None
        solver = solver_for_likelihood(solver, x0)
    request = make_request(problem, solver, x0, rtol, atol)
    if kept is not None and not accepts(request.solver, "keep"):
        raise ValueError(f"{type(request.solver).__name__} keeps every pixel already. Drop keep.")
    if kept is not None and request.x0 is not None:
        request = request._replace(x0=problem.for_each(_without, request.x0, kept))
    if not isinstance(posterior, bool):
        raise TypeError(f"posterior must be True or False, not {posterior!r}.")
    if posterior and not accepts(request.solver, "posterior"):
        raise ValueError(
            f"{type(request.solver).__name__} has no posterior. Use a default, VAMP or SBL, or "
            "drop posterior=True."
        )
    if isinstance(structure, Bounds) and (posterior or likelihood is not None):
        raise ValueError("Bounds go with neither posterior nor likelihood. Use cj.NonNegative().")
    warned = likelihood is not None or warn_if_too_few_rows(request.problem)
    if gradient not in ("unrolled", "implicit", "smoothed"):
        raise ValueError(
            f"Unknown gradient={gradient!r}. Use 'unrolled', 'implicit' or 'smoothed'."
        )
    if gradient == "smoothed" and not accepts(request.solver, "smoothed"):
        raise ValueError(
            f"{type(request.solver).__name__} takes no hard threshold that could be smoothed. Use "
            "gradient='unrolled', or a solver such as cj.CoSMIHT()."
        )
    if not (isinstance(history, bool) or callable(history)):
        raise TypeError(f"history must be True, False or a function of the state, not {history!r}.")
    limit = as_count(max_iterations, "max_iterations")
    stops = not (request.atol is None and isinstance(rtol, int | float) and rtol == 0)
    # A run that never stops needs no derivative of its limit, which is long to compile.
    limit_if = {"implicit": "always", "unrolled": "converged" if stops else None}.get(gradient)
    plan = Plan(limit, history, limit_if, k_max is not None, posterior, gradient == "smoothed")
    result = solve_request(plan, request, check_rank=not warned)
    if likelihood is not None or (kept is None and not posterior):
        return result
    result = finished(problem, result, kept, parts_of_a_measurement(plain))
    return result if kept is None else with_true_residual(result, plain, weights)


def _without(problem: Problem, x0: Array, kept: Kept) -> Array:
    return x0 * ~kept.mask


def solve_request(plan: Plan, request: Request, *, check_rank: bool = False) -> Result:
    problem = request.problem
    plan = plan._replace(signals=problem.signals)
    leaves = jax.tree.leaves(request)
    tries_first = is_eager(leaves) and not explicit_mesh(leaves)
    first, earlier = request.solver.first_attempt(problem) if tries_first else None, None
    with leaving_room():
        if first is not None:
            earlier = solve_all(plan, request._replace(solver=first))
            if highest(earlier.result.status) == Status.CONVERGED:
                return with_slots(*earlier)
        result, nonzeros = with_automatic_sharding(solve_all, request)(plan, request, earlier)
    raise_if_invalid(request, result.status)
    if check_rank and not is_traced(result):
        warn_if_rank_is_low(problem)
    return with_slots(result, nonzeros)
