"""The checks at the door: from what a caller passes to one checked request."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arguments import raise_if_not_finite
from .._core.problem import Problem
from .._core.result import Status
from .._core.settings import check_settings, check_suits, settings_hold
from .._core.solver import Solver, accepts, check_solver
from .._solvers.defaults.defaults import AdaptiveCoSMIHT, EmpiricalBayes
from .._support.checks import TOLERANCE, as_numbers, check_setting
from .._support.numerics import all_finite
from .._support.pytrees import Classes, is_traced


class Request(NamedTuple):
    """Every array of a call to `solve`. In a batch, y and x0 have a leading axis."""

    problem: Problem
    solver: Solver
    x0: Array | None
    rtol: Any
    atol: Any
    classes: Classes


def make_request(
    problem: Problem, solver: Any, x0: Any = None, rtol: Any = None, atol: Any = 0
) -> Request:
    """Check everything that does not need a pass over the data."""
    solver = checked_solver(EmpiricalBayes() if solver is None and not problem.has_k else solver)
    check_suits(solver, problem)
    if problem.noise is not None and not problem.likelihood and not accepts(solver, "noise"):
        raise ValueError(
            f"{type(solver).__name__} has no use for noise=. Drop it, or use a default, VAMP or "
            "SBL. For OMP, give max_residual."
        )
    # An absent tolerance lets the default solver skip two norms an iteration.
    atol = None if isinstance(atol, int | float) and atol == 0 else atol
    for name, value in (("rtol", rtol), ("atol", atol)):
        if value is not None:
            check_setting(name, value, TOLERANCE)
    x0 = None if x0 is None else checked_x0(x0, problem)
    return Request(problem, solver, x0, rtol, atol, Classes.of(solver))


def checked_solver(solver: Any) -> Solver:
    solver = check_solver(AdaptiveCoSMIHT() if solver is None else solver)
    check_settings(solver)
    return solver


def checked_x0(x0: Any, problem: Problem) -> Array:
    y, n = problem.y, problem.A.shape[1]
    x0, shape = as_numbers(x0, "x0"), (*y.shape[:-1], n)
    x0 = x0[:, 0] if x0.shape == (n, 1) != shape else x0
    if x0.shape not in ((n,), shape):
        raise ValueError(f"x0 has shape {x0.shape}. Pass one of the shape of x, {shape}.")
    if jnp.iscomplexobj(x0) and not jnp.iscomplexobj(y):
        raise TypeError("x0 is complex but x is real. Pass x0.real, or a complex y.")
    return jnp.broadcast_to(x0.astype(y.dtype), shape)


def validity(request: Request) -> tuple[Array, Array]:
    """The checks on values, as flags that can be traced: on A, and on all of a signal's inputs."""
    problem = request.problem
    sound = problem.A.is_finite(problem.y.dtype) & problem.A.is_sound(problem.key)
    valid = sound & all_finite((problem.y, request.x0))
    valid &= (problem.budget >= 1) & (problem.budget <= problem.k)
    valid &= problem.structure.allows(problem.budget, problem.zeros())
    valid &= settings_hold(request.solver)
    for tolerance in (request.rtol, request.atol):
        valid &= tolerance is None or TOLERANCE.holds(tolerance)
    return sound, valid


def raise_if_invalid(request: Request, status: Array) -> None:
    """Values are checked inside the compiled solve, where it is almost free. This names them."""
    if not is_traced((status, request)) and highest(status) == Status.INVALID_INPUT:
        raise_if_not_finite(y=request.problem.y, x0=request.x0)
        problem = request.problem
        if not problem.structure.allows(
            problem.budget, problem.zeros().reshape(-1, problem.A.shape[1])[0]
        ):
            raise ValueError(
                f"No x with {problem.budget} nonzeros reaches the total within its bounds. Raise "
                "k, or widen the bounds."
            )
        raise ValueError(
            "A contains NaN or infinity, or is not linear. Remove or replace those entries."
        )


def highest(status: Array) -> int:
    return int(np.asarray(status if status.is_fully_addressable else jnp.max(status)).max())
