"""A solver's settings. Each declares its range on its field."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._support.checks import Range, check_setting
from .problem import Problem
from .schedule import Schedule
from .solver import Solver, accepts


def _ranged(solver: Solver) -> Iterator[tuple[dataclasses.Field[Any], Any, Range]]:
    for field in dataclasses.fields(solver) if dataclasses.is_dataclass(solver) else ():
        if "range" in field.metadata and (value := getattr(solver, field.name)) is not None:
            yield (
                field,
                value,
                Range(-math.inf) if isinstance(value, Schedule) else field.metadata["range"],
            )


def _with_inner_solvers(solver: Solver) -> Iterator[Solver]:
    yield solver
    for leaf in jax.tree.leaves(
        solver, lambda node: node is not solver and isinstance(node, Solver)
    ):
        yield from _with_inner_solvers(leaf) if isinstance(leaf, Solver) else ()


def check_settings(solver: Solver) -> None:
    for each in _with_inner_solvers(solver):
        for field, value, allowed in _ranged(each):
            if not isinstance(value, Schedule):
                check_setting(field.name, value, allowed, field.metadata["for_each_column"])
            elif accepts(each, "schedule"):
                value.check(field.name)
            else:
                raise TypeError(
                    f"{type(each).__name__} takes one number for {field.name}. A Schedule is for "
                    "IHT, MIHT, HBHT and HBHTP."
                )


def check_suits(solver: Solver, problem: Problem) -> None:
    """Raise if the solver needs a k that the problem lacks, or refuses the problem."""
    if not (problem.has_k or accepts(solver, "no k")):
        raise TypeError(
            f"{type(solver).__name__} needs k, the most nonzeros allowed. "
            "Pass an integer, or drop the solver, or let cj.select_k choose it."
        )
    solver.check_problem(problem)


def settings_hold(solver: Solver) -> Array:
    """`check_settings` as a flag, for values that are traced."""
    holds = jnp.bool_(True)
    for each in _with_inner_solvers(solver):
        for _, value, allowed in _ranged(each):
            holds &= jnp.all(allowed.holds(value.values if isinstance(value, Schedule) else value))
    return holds


def with_harmless_settings(solver: Any) -> Any:
    """A setting out of range is replaced, or its NaN would reach a gradient that a batch shares."""
    if not isinstance(solver, Solver):
        return solver
    is_inner = lambda node: node is not solver and isinstance(node, Solver)  # noqa: E731
    found = jax.tree.map(with_harmless_settings, solver, is_leaf=is_inner)
    changes = {
        field.name: jax.tree.map(lambda v, holds=allowed.holds: jnp.where(holds(v), v, 0.5), value)
        for field, value, allowed in _ranged(found)
    }
    return dataclasses.replace(found, **changes) if changes else found
