"""Which solvers give the same answers when one program serves several k, or several M.

A caller's solver is traced on a view of the problem that hides the size. If it runs there, it
cannot depend on that size.
"""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .. import HBHT, IHT, MIHT, NIHT, Cascade, CoSMIHT, Problem, Solver

# They never count the rows, and they fit no least squares, whose cost would follow the largest k.
_FIRST_ORDER = (Solver, IHT, MIHT, CoSMIHT, HBHT, NIHT)
_WITHOUT_SIZES = ("gradient", "threshold", "select", "zeros", "real")
_WITHOUT_K = (*_WITHOUT_SIZES, "A", "y", "forward", "adjoint", "residual")


class _View:
    """A problem of which a caller's code sees only the given attributes."""

    def __init__(self, problem: Problem, names: tuple[str, ...], **replaced: Any) -> None:
        vars(self).update({name: getattr(problem, name) for name in names} | replaced)
        self._problem = problem

    def __getattr__(self, name: str) -> Any:
        return _for_the_library(self._problem, name)


def _for_the_library(holder: Any, name: str) -> Any:
    """Give an attribute to an inherited step, which masks the places that its k does not use."""
    frame: Any = inspect.currentframe()
    if name == "k" or not _is_ours(frame.f_back.f_back.f_globals.get("__name__", "")):
        raise LookupError(f"{name} is not known in a program that serves several sizes.")
    return getattr(holder, name)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _AtK(Solver):
    """A caller's solver at a traced k. `k_max=` would threshold its x, which may be dense."""

    solver: Solver
    k: Array | int

    def init(self, problem: Problem, x0: Array, key: Array) -> Any:
        return self.solver.init(self._view(problem), x0, key)

    def step(self, problem: Problem, state: Any) -> Any:
        return self.solver.step(self._view(problem), state)

    def _view(self, problem: Problem) -> Any:
        def least_squares(support: Array, size: int | None = None) -> Array:
            fitted = support if size else support & (jnp.cumsum(support) <= self.k)
            return problem.least_squares(fitted, size)

        at_k = dataclasses.replace(problem, budget=self.k)
        return _View(at_k, _WITHOUT_K, least_squares=least_squares)


def at_traced_k(solver: Any, k: Array, k_max: int) -> dict[str, Any]:
    """Give the arguments of `solve` for a solver that `takes_traced_k`."""
    if _base(solver) is Solver:
        return {"solver": _AtK(solver, k), "k": k_max}
    return {"solver": solver, "k": k, "k_max": k_max}


def takes_traced_k(solver: Any, problem: Callable[[], Problem], alone: bool = True) -> bool:
    """Tell whether `at_traced_k` gives what each k would, for a solver alone or in a cascade."""
    if solver is None or _base(solver) is type(solver):
        stages = solver.solvers if isinstance(solver, Cascade) else ()
        return all(takes_traced_k(stage, problem, alone=False) for stage in stages)

    def run(problem: Problem) -> bool:
        if alone and _base(solver) is Solver:
            return bool(_iterates(_AtK(solver, problem.k), problem, problem.zeros()))
        sparse = [problem.zeros()]

        def threshold(*arguments: Any, **options: Any) -> Array:
            sparse.append(problem.threshold(*arguments, **options))
            return sparse[-1]

        iterates = _iterates(solver, _View(problem, _WITHOUT_K, threshold=threshold), sparse[0])
        return all(any(x is known for known in sparse) for x in iterates)

    return _base(solver) in _FIRST_ORDER and _holds(run, problem)


def takes_zero_rows(solver: Any, problem: Callable[[], Problem]) -> bool:
    """Tell whether rows of zeros in A and y leave the solver's iterates as they are."""

    def run(problem: Problem) -> bool:
        # A vector of length M is sealed in a function, and only the adjoint opens it.
        sealed = {
            "forward": lambda x: lambda: problem.forward(x),
            "residual": lambda x: lambda: problem.residual(x),
            "adjoint": lambda r: problem.adjoint(r()),
        }
        return bool(_iterates(solver, _View(problem, _WITHOUT_SIZES, **sealed), problem.zeros()))

    return _base(solver) in _FIRST_ORDER and (_base(solver) is type(solver) or _holds(run, problem))


def _iterates(solver: Solver, problem: Any, x0: Array) -> list[Array]:
    first = solver.init(problem, x0, jax.random.key(0))
    state: Any = first
    if isinstance(solver, CoSMIHT) and isinstance(first, tuple):  # its b0 has k entries
        b0 = property(lambda _: _for_the_library(first, "b0"))
        shielded: Any = type("State", (type(first),), {"b0": b0})
        state = shielded(*first)
    return [state.x, solver.step(problem, state).x]


def _holds(run: Callable[[Problem], bool], problem: Callable[[], Problem]) -> bool:
    answers = []
    try:
        jax.eval_shape(lambda: answers.append(run(problem())))
    except Exception:  # a fault of the solver's own is raised again when it runs for one size
        return False
    return answers[0]


def _base(solver: Any) -> type | None:
    """Give the nearest class of the library that the solver derives from."""
    return next((cls for cls in type(solver).__mro__ if _is_ours(cls.__module__)), None)


def _is_ours(module: str) -> bool:
    return module.partition(".")[0] == __name__.partition(".")[0]
