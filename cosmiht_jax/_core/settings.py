"""A solver's settings. Each declares its range on its field."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._support.checks import check_setting
from .._support.numerics import all_finite
from .problem import Problem
from .schedule import Schedule
from .solver import Solver, accepts


def _ranged(solver: Solver) -> Iterator[tuple[dataclasses.Field[Any], Any]]:
    for field in dataclasses.fields(solver) if dataclasses.is_dataclass(solver) else ():
        if "range" in field.metadata and (value := getattr(solver, field.name)) is not None:
            yield field, value


def _with_inner_solvers(solver: Solver) -> Iterator[Solver]:
    yield solver
    for leaf in jax.tree.leaves(
        solver, lambda node: node is not solver and isinstance(node, Solver)
    ):
        yield from _with_inner_solvers(leaf) if isinstance(leaf, Solver) else ()


def check_settings(solver: Solver) -> None:
    for each in _with_inner_solvers(solver):
        for field, value in _ranged(each):
            if not isinstance(value, Schedule):
                check_setting(
                    field.name, value, field.metadata["range"], field.metadata["for_each_column"]
                )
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
    """Whether they are finite. Training may move a traced one out of its range, and back."""
    return all_finite([value for each in _with_inner_solvers(solver) for _, value in _ranged(each)])


def with_harmless_settings(solver: Any) -> Any:
    """Replace a setting that is not finite, which would reach a gradient that a batch shares."""
    if not isinstance(solver, Solver):
        return solver
    is_inner = lambda node: node is not solver and isinstance(node, Solver)  # noqa: E731
    found = jax.tree.map(with_harmless_settings, solver, is_leaf=is_inner)
    changes = {field.name: value for field, value in _ranged(found)}
    changes = jax.tree.map(lambda value: jnp.where(jnp.isfinite(value), value, 0.5), changes)
    return dataclasses.replace(found, **changes) if changes else found
