"""The checks at the door: from what a caller passes to one checked request."""

import warnings
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._checks import as_count, as_key, as_numbers
from ._numerics import all_finite, real_dtype
from ._prepare import Prepared
from ._problem import Problem
from ._solvers.adaptive.schedule import AdaptiveCoSMIHT
from ._solvers.base import Range, Solver
from ._structure import Joint, NonNegative, Structure
from ._tracing import Classes, is_traced
from .operators._base import Dense, RealParts, as_operator, natural_dtype, with_precision

TOLERANCE = Range(closed=True)


class Request(NamedTuple):
    """Every array of a call to `solve`. In a batch, y and x0 have a leading axis."""

    problem: Problem
    solver: Solver
    x0: Array | None
    key: Array | None
    rtol: Any
    atol: Any
    classes: Classes

    @property
    def is_batch(self) -> bool:
        return self.problem.y.ndim == 2 and not isinstance(self.problem._structure, Joint)


def make_request(
    A: Any, y: Any, k: Any, solver: Any, structure: Any, x0: Any, key: Any, rtol: Any, atol: Any
) -> Request:
    """Check everything that does not need a pass over the data."""
    operator = A._operator if isinstance(A, Prepared) else as_operator(A)
    m, n = operator.shape
    solver = check_solver(solver, (m, n))
    structure = _check_structure(structure, solver)
    y = _check_y(y, m, n, isinstance(structure, Joint))
    k = _check_k(k, solver, structure, m, n)

    dtype = natural_dtype(operator, y)
    operator, y = with_precision(operator, dtype), y if y.dtype == dtype else y.astype(dtype)
    prepared = A._conditioning if isinstance(A, Prepared) else None
    if prepared is not None and prepared.scale.dtype != real_dtype(dtype):
        prepared = None
    if isinstance(structure, NonNegative) and dtype.kind == "c":
        operator, prepared = RealParts(operator), None
        y = jnp.concatenate([y.real, y.imag], axis=-1)

    for name, value in (("rtol", rtol), ("atol", atol)):
        if value is not None:
            check_setting(name, value, TOLERANCE)
    # An absent tolerance lets the default solver skip two norms an iteration.
    atol = None if isinstance(atol, int | float) and atol == 0 else atol
    problem = Problem(operator, y, k, structure, k, prepared)
    key = None if key is None else as_key(key)
    return Request(problem, solver, _check_x0(x0, y, n), key, rtol, atol, Classes.of(solver))


def check_setting(name: str, value: Any, allowed: Range) -> None:
    number = value if isinstance(value, int | float) else as_numbers(value, name)
    if np.ndim(number) or np.iscomplexobj(number) or isinstance(value, list | tuple):
        raise TypeError(f"{name} must be one real number. Use jax.vmap to try several.")
    if not is_traced(number) and not allowed.holds(float(number)):
        raise ValueError(f"{name}={value} is out of range. Choose a value in {allowed}.")


def check_solver(solver: Any, shape: tuple[int, int]) -> Solver:
    if solver is None:
        return AdaptiveCoSMIHT()
    if not isinstance(solver, Solver):
        raise TypeError(
            f"solver must be an instance of cj.Solver, got {solver!r}. "
            "Pass one such as cj.CoSMIHT(), with the parentheses."
        )
    if jax.tree_util.all_leaves([solver]):
        raise TypeError(
            f"{type(solver).__name__} is not a pytree. Decorate it with "
            "@jax.tree_util.register_dataclass and @dataclasses.dataclass(frozen=True)."
        )
    solver._check(shape)
    for setting in solver._ranges():
        check_setting(*setting)
    return solver


def _check_structure(structure: Any, solver: Solver) -> Structure:
    structure = Structure() if structure is None else structure
    if not isinstance(structure, Structure):
        raise TypeError(
            f"Unknown structure {structure!r}. Pass cj.NonNegative(), cj.Groups(labels) or "
            "cj.Joint(), with the parentheses."
        )
    if type(structure) not in solver._structures:
        raise ValueError(
            f"{type(solver).__name__} has no meaning for {type(structure).__name__}. "
            "Use the default solver, or drop the structure."
        )
    return structure


def _check_y(y: Any, m: int, n: int, joint: bool) -> Array:
    y = as_numbers(y, "y")
    if y.shape == (m, 1) and not (joint and m == 1):
        y = y[:, 0]
    if y.ndim == 2 and y.shape[0] == m != y.shape[1]:
        raise ValueError(
            f"y has shape {y.shape}, but a batch has one signal in each row: (B, {m}). Pass y.T."
        )
    if y.ndim not in (1, 2) or y.shape[-1] != m:
        cure = "Use jax.vmap for more batch axes." if y.ndim > 2 else "Give one entry for each row."
        cure = "Perhaps A is transposed." if y.shape == (n,) else cure
        raise ValueError(f"A has {m} rows, so y must be ({m},) or (B, {m}), not {y.shape}. {cure}")
    if not y.size:
        raise ValueError("y is an empty batch. Pass at least one signal.")
    if joint and y.ndim != 2:
        raise ValueError(f"Joint needs a (B, {m}) y. Stack the channels as rows.")
    return y


def _check_k(k: Any, solver: Solver, structure: Structure, m: int, n: int) -> int:
    units = structure._units(n)
    if k is None:
        if solver._needs_k:
            raise TypeError(
                f"{type(solver).__name__} needs k, the most nonzeros allowed. "
                "Pass an integer, or let cj.select_k choose it."
            )
        return units
    k = as_count(k, "k")
    if k > units:
        raise ValueError(f"k={k} exceeds the {units} columns (or groups) of A. Lower k.")
    if k > m or structure._width(k, n) > m:
        warnings.warn(
            f"k={k} allows more nonzeros than there are measurements ({m}), so the answer is not "
            "unique. Lower k or measure more.",
            stacklevel=4,
        )
    return k


def _check_x0(x0: Any, y: Array, n: int) -> Array | None:
    if x0 is None:
        return None
    x0, shape = as_numbers(x0, "x0"), (*y.shape[:-1], n)
    x0 = x0[:, 0] if x0.shape == (n, 1) != shape else x0
    if x0.shape not in ((n,), shape):
        raise ValueError(f"x0 has shape {x0.shape}. Pass one of the shape of x, {shape}.")
    if jnp.iscomplexobj(x0) and not jnp.iscomplexobj(y):
        raise TypeError("x0 is complex but x is real. Pass x0.real, or a complex y.")
    return jnp.broadcast_to(x0.astype(y.dtype), shape)


def is_valid_matrix(problem: Problem) -> Array:
    if isinstance(problem.A, Dense):
        if problem._prepared is not None:
            return all_finite(problem._prepared.scale)  # the column norms have met every entry
        # The adjoint would transpose a stack of matrices.
        n = problem.A.shape[1]
        return all_finite(problem.forward(jnp.full(n, 1 / n, problem.y.dtype)))
    # One product meets every entry of any kind of operator.
    probe = jnp.full(problem.A.shape[0], 1 / problem.A.shape[0], problem.y.dtype)
    return all_finite(problem.adjoint(probe)) & problem.A._is_linear()


def is_valid(request: Request) -> Array:
    """The checks on values, for one signal, as a flag that can be traced."""
    valid = all_finite((request.problem.y, request.x0)) & is_valid_matrix(request.problem)
    tolerances = [("", v, TOLERANCE) for v in (request.rtol, request.atol) if v is not None]
    for _, value, allowed in (*request.solver._ranges(), *tolerances):
        valid &= allowed.holds(value)
    return valid


def raise_invalid(request: Request) -> NoReturn:
    """Name the concrete input that `is_valid` refused."""
    for name, value in (("y", request.problem.y), ("x0", request.x0)):
        if value is not None and not all_finite(value):
            where = tuple(np.argwhere(~np.isfinite(value))[0].tolist())
            raise ValueError(
                f"{name} contains NaN or infinity, first at index {where}. Replace those entries, "
                "or drop them together with the matching part of A."
            )
    raise ValueError(
        "A contains NaN or infinity, or is not linear. Remove or replace those entries."
    )
