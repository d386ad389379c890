"""Choosing k from the data."""

import dataclasses
import math
import warnings
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._core.bounds import Bounds
from .._core.problem import Problem, column_mask, make_problem, with_least_squares_derivative
from .._core.result import DIVERGED, INVALID_INPUT, RUNNING, Status
from .._core.solver import Solver
from .._core.structure import Joint, Structure
from .._linalg.prepared import Prepared
from .._linalg.projection import Kept
from .._support.batching import run_if
from .._support.checks import TOLERANCE, as_count, as_key, as_numbers, check_setting
from .._support.mappings import leaving_room
from .._support.modes import in_usual_modes
from .._support.numerics import norm
from .._support.pytrees import is_traced, pytree
from ..operators._reduced import has_own_view
from .axes import over_leading_axes
from .channels import as_channels, as_groups, has_channel_weights
from .criteria import choose
from .finish import with_true_residual
from .precision import in_double, is_eager, needs_double
from .prepare import all_work_on
from .rank import warn_if_too_few_rows
from .reduction import parts_of_a_measurement, reduce
from .request import Request, highest, make_request, raise_if_invalid
from .run import Plan, over_batch, solve_one
from .sharding import with_automatic_sharding


@pytree
class Selection:
    """The outcome of `select_k`. In a batch every field has a leading axis.

    Attributes:
        k: the chosen count, from 0 to `k_max`.
        x: the fit with that count.
        status: the `Status` of that fit. `MAX_ITERATIONS` also means that no fit reached `noise`,
            and `DIVERGED` that the next fit blew up.
        residual_norm: ‖y − Ax‖.
        path: (k_max + 1, N); `path[j]` is the fit with at most j nonzeros.
        scores: the criterion for each fit of the path; lower is better. A count too small for
            the total of `Bounds` has an infinite score, and zeros for its fit.
    """

    k: Array
    x: Array
    status: Array
    residual_norm: Array
    path: Array
    scores: Array

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.k) or not isinstance(self.k, Array | np.ndarray):
            return f"Selection(x of shape {getattr(self.x, 'shape', '?')})"
        status = Status(int(self.status)).name
        return f"Selection(k={self.k}, {status}, residual {self.residual_norm:.3g})"


class _Rule(NamedTuple):
    plan: Plan
    criterion: str
    held_out: int


@in_usual_modes
def select_k(
    A: Any,
    y: Any,
    k_max: int,
    *,
    criterion: Literal["ebic", "noise", "holdout", "knee"] | None = None,
    noise: ArrayLike | None = None,
    gamma: ArrayLike | None = None,
    holdout: float = 0.15,
    solver: Solver | None = None,
    max_iterations: int = 1000,
    key: Array | None = None,
    structure: Structure | None = None,
    weights: Any = None,
    keep: Any = None,
) -> Selection:
    """Fit k = 1, …, `k_max`, each from the last, in one compiled program, and choose one.

    Without noise, every criterion but the knee gives the smallest k that fits y.

    Args:
        criterion: `None` is `"noise"` if `noise` is given, and otherwise `"ebic"`.
            `"ebic"`: the least M·log(RSS/M) + k·log M + 2γ·log C(N, k). Beyond k = M/4, where
            a search starts to fit any y, the penalty is raised by 3M/(4(M − k)).
            `"noise"`: the smallest k whose residual that noise explains.
            `"holdout"`: the smallest k that predicts held-out measurements about as well as any.
            The path is fitted without them, and `x` is refitted with them.
            `"knee"`: the least RSS/‖y‖² + k/1000, for data whose error is not noise.
        noise: the standard deviation of a measurement of weight 1.
        gamma: γ. `None` is 2 where the fit explains nearly all of y, since with the usual 1 a
            search this thorough chooses too many. It falls to 1.1 where noise is a quarter of
            ‖y‖², since there a weak feature that is left out costs more than a false one.
            With `None`, the fit's F statistic also replaces M in k·log M, where it is larger.
        holdout: the share of measurements held out, which `key` draws.
        A, y, solver, max_iterations, structure, weights, keep: as in `solve`.

    >>> A, x, y = cj.experiments.gaussian_problem(jax.random.key(0), 60, 150, 7)
    >>> int(cj.select_k(A, y, 12).k)
    7
    """
    criterion = criterion or ("ebic" if noise is None else "noise")
    if criterion not in ("ebic", "noise", "holdout", "knee"):
        raise ValueError(
            f"Unknown criterion {criterion!r}. Use 'ebic', 'noise', 'holdout' or 'knee'."
        )
    if (criterion == "noise") != (noise is not None):
        raise ValueError("criterion='noise' and noise= go together. Pass both, or neither.")
    if gamma is not None and criterion != "ebic":
        raise ValueError(f"gamma is for criterion='ebic', and {criterion!r} has none. Drop gamma.")
    name, level = ("gamma", gamma) if noise is None else ("noise", noise)
    if level is not None:
        check_setting(name, level, TOLERANCE)
    options: Any = {"k_max": k_max, "criterion": criterion, "noise": noise, "gamma": gamma}
    options |= {"holdout": holdout, "solver": solver, "max_iterations": max_iterations, "key": key}
    call = partial(select_k, A, structure=structure, keep=keep, **options)
    if needs_double(A, y, weights, keep) and is_eager(A, y, call.keywords, weights):
        return in_double(partial(call, y, weights=weights))
    if (y := as_numbers(y, "y")).ndim > 2:
        return over_leading_axes(call, y, isinstance(structure, Joint), weights=weights)
    plain = make_problem(A, y, as_count(k_max, "k_max"), structure, key=key)
    if has_channel_weights(plain, weights):
        found = select_k(**as_groups(plain, y, weights, keep), **options)
        return as_channels(found, plain, weights, "x", "path")
    problem, kept = reduce(plain, weights, None, keep)
    request = make_request(problem, solver)
    if noise is not None:  # each part of a complex measurement has half of its variance
        level = noise / parts_of_a_measurement(plain) ** 0.5
    warn_if_too_few_rows(request.problem)

    m = request.problem.A.shape[0]
    held_out = max(round(holdout * m), 1) if criterion == "holdout" else 0
    if not 0 < holdout < 1 or held_out >= m:
        raise ValueError(f"holdout={holdout} of {m} rows leaves none. Give a share in (0, 1).")
    rule = _Rule(
        Plan(as_count(max_iterations, "max_iterations"), threshold_to_k=True, signals=0),
        criterion,
        held_out,
    )
    with leaving_room():
        selection = with_automatic_sharding(_select_all, request)(rule, request, level, kept)
    if not is_traced(level):
        raise_if_invalid(request, selection.status)
    if not is_traced(selection) and highest(selection.k) == problem.k:
        warnings.warn(
            f"select_k chose k_max={problem.k}. If y needs more columns, raise k_max. If its error "
            "is not noise but a misfit of the model, every column helps: use criterion='knee'.",
            stacklevel=3,
        )
    return selection if kept is None else with_true_residual(selection, plain, weights)


@partial(jax.jit, static_argnums=0)
def _select_all(rule: _Rule, request: Request, level: Array | None, kept: Any) -> Selection:
    def alone(problem: Problem) -> Selection:
        A: Any = problem.A

        def run() -> Selection:
            own = request._replace(problem=dataclasses.replace(problem, A=A.for_all()))
            return _select(rule, own, level)

        return run_if(True, run, workspace=math.prod(A.shape))

    def restored(problem: Problem, found: Selection, kept: Kept) -> Selection:
        valid = jnp.all(found.status != Status.INVALID_INPUT.value)
        axis = int(isinstance(problem.structure, Joint))
        path = jax.vmap(kept.restore, axis, axis)(found.path)
        x, path = (jnp.where(valid, each, 0) for each in (kept.restore(found.x), path))
        return dataclasses.replace(found, x=x, path=path)

    problem = request.problem
    found = problem.for_each(alone) if has_own_view(problem.A) else _select(rule, request, level)
    return found if kept is None else problem.for_each(restored, found, kept)


def _select(rule: _Rule, request: Request, level: Array | None) -> Selection:
    whole = request.problem
    order = jax.random.permutation(as_key(whole.key), whole.A.shape[0]) if rule.held_out else None
    fitted = whole if order is None else _with_rows(whole, order[rule.held_out :])
    # A path solves the signal for every count, so its work on A pays as a large batch's would.
    signals = whole.k * whole.signals
    A = request.solver.precompute(fitted, signals)
    if isinstance(A, Prepared):  # a path always meets a count that a first stage cannot verify
        A = Prepared(A.source, all_work_on(A, whole.y.dtype, whole.key))
    fitted = dataclasses.replace(fitted, A=A)

    def select(own: Request, y: Array) -> Selection:
        problem = dataclasses.replace(whole, y=y)
        path, statuses, residuals = _fit_path(rule.plan, lax.stop_gradient(own))
        if order is not None:
            held = _with_rows(problem, order[: rule.held_out])
            residuals = lax.map(lambda x: norm(held.residual(x)), path)
        judged = lax.stop_gradient((problem, path, residuals, level))
        scores, k, found = choose(rule.criterion, rule.held_out, *judged)

        x, support = path[k], column_mask(path[k])
        if order is None and not isinstance(problem.structure, Bounds):
            x = with_least_squares_derivative(problem, x, support, 0.0, problem.width())
        else:
            x = problem.least_squares(support)
        valid = (statuses[-1] != Status.INVALID_INPUT) & jnp.isfinite(norm(y))
        cut_short = statuses[jnp.minimum(k + 1, problem.k)] == Status.DIVERGED
        status = jnp.where(cut_short, DIVERGED, jnp.where(found, statuses[k], RUNNING))
        is_valid = valid & (level is None or TOLERANCE.holds(level))
        status = jnp.where(is_valid, status, INVALID_INPUT).astype(jnp.int32)
        x = jnp.where(valid, x, 0)
        shared = (k, status, scores)
        if isinstance(problem.structure, Joint):
            shared = [jnp.broadcast_to(leaf, (len(x), *leaf.shape)) for leaf in shared]
            path = path.swapaxes(0, 1)
        return Selection(shared[0], x, shared[1], norm(problem.residual(x), -1), path, shared[2])

    return over_batch(select, request._replace(problem=fitted), whole.y)()


def _fit_path(plan: Plan, request: Request) -> tuple[Array, Array, Array]:
    """The fits for k = 0, 1, …, with their statuses and residual norms."""

    def fit(x0: Array, k: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        problem = dataclasses.replace(request.problem, budget=k)
        result = solve_one(plan, request._replace(problem=problem, x0=x0)).result
        warm = jnp.where(jnp.max(result.status) == Status.DIVERGED, x0, result.x)
        return warm, (result.x, jnp.max(result.status), norm(result.residual_norm))

    zero = request.problem.zeros()
    fits = lax.scan(fit, zero, jnp.arange(1, request.problem.k + 1, dtype=jnp.int32))[1]
    first = (zero, jnp.int32(Status.CONVERGED.value), norm(request.problem.y))
    return jax.tree.map(lambda head, tail: jnp.concatenate([head[None], tail]), first, fits)


def _with_rows(problem: Problem, rows: Array) -> Problem:
    A, share = problem.A.source.with_rows(rows), len(rows) / problem.A.shape[0]
    measured = None if problem.measured is None else problem.measured * share
    return dataclasses.replace(problem, A=A, y=problem.y[..., rows], measured=measured)
