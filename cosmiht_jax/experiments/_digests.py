"""How a table recognises a solver: by its settings, and by the program that it traces."""

import dataclasses
import hashlib
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import cosmiht_jax as cj

from .. import OMP, Cascade
from .._core.problem import make_problem
from .._driver.request import make_request
from .._driver.run import Plan, solve_one

_OURS = {type(None), *(v for v in vars(cj).values() if isinstance(v, type))}


def own_solvers(solver: Any) -> list[Any]:
    """Return the solvers in this one whose class is the caller's."""
    inner = solver.solvers if isinstance(solver, Cascade) else ()
    is_ours = type(solver) in _OURS or type(solver) is cj.learn.LearnedSolver  # a slow import
    return [own for each in inner for own in own_solvers(each)] if is_ours else [solver]


def describe(value: Any) -> str:
    """Give a solver's settings, in words that are the same in every process and JAX version."""
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
        if isinstance(value, OMP) and value.max_residual is None:  # as stored sweeps have it
            names.remove("max_residual")
        settings = ", ".join(f"{name}={describe(getattr(value, name))}" for name in names)
        return f"{type(value).__name__}({settings})"
    if isinstance(value, Cascade):
        return f"Cascade({describe(value.solvers)}, max_steps={value.max_steps})"
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)  # pyright: ignore[reportArgumentType]
        return _hash(np.asarray(value).tobytes()) if value.ndim else repr(value.item())
    if isinstance(value, dict):
        return describe(sorted(value.items()))
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(describe, value))}]"
    return getattr(value, "__qualname__", None) or re.sub(r" at 0x\w+", "", repr(value))


def code_digest(solver: Any, m: int, n: int, k: int) -> str:
    """Return the versions of JAX and of this library, and a hash of the caller's solvers in it."""

    def run(A: Any, y: Any, solvers: list[Any]) -> Any:
        problem = make_problem(A, y, k, None)
        return [solve_one(Plan(1), make_request(problem, solver)) for solver in solvers]

    if not (own := own_solvers(solver)):
        return ""
    A, y = (jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in ((m, n), (m,)))
    return f"{jax.__version__}+{cj.__version__} {digest(run, A, y, own)}"


def digest(function: Callable[..., Any], *arguments: Any) -> str:
    """Hash the program that a function traces, with the constants that it reads."""
    traced = jax.jit(lambda *arguments: function(*arguments)).trace(*arguments)
    return _hash(traced.lower(lowering_platforms=("cpu",)).as_text().encode())


def same_code(old: str, new: str) -> bool:
    """Other versions trace other programs, so a solver is then taken on trust."""
    return old == new or bool(old and new and old.split()[0] != new.split()[0])


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:12]
