"""The compiled programs that run trials, and the points of a grid that each one serves."""

import dataclasses
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .. import Problem, Solver, Status, solve
from .._linalg.threshold import largest
from ._ensemble import Ensemble, drawn, trial_key
from ._instances import (
    Instance,
    draws_prefixes,
    fit_on_support,
    padded_problem,
    recovered,
    relative_error,
    stopping_rule,
)
from ._sharing import at_traced_k, takes_traced_k, takes_zero_rows
from ._table import Row

_ZEROS_PER_COMPILATION = 4e10
"""The most added entries of A, times the trials and the cap on iterations, that save time. With
less, small problems wait for the compiler. With more, large ones spend longer on the zeros."""


@dataclasses.dataclass
class Trials:
    """The random problems of an experiment, and how many a device solves in one call."""

    key: Array
    ensemble: Ensemble | None
    chunk: int

    def groups(self, solver: Solver | None, rows: list[Row]) -> Iterator[list[Row]]:
        """Split one solver's rows into those that can share a program."""
        traceable = self.ensemble is not None or draws_prefixes(self.key)
        waiting = _split(rows, lambda row: (row.n, row.m))
        while waiting:
            group = max(waiting, key=lambda g: g[0].m) if rows[0].delta else waiting[0]
            waiting.remove(group)
            first = group[0]
            draw = functools.partial(self._draw, [first], 0, 0)
            problem = functools.partial(self._problem, first)
            if self.ensemble and not isinstance(jax.eval_shape(draw).A, jax.ShapeDtypeStruct):
                # Two operators need not have one structure.
                yield from _split(group, lambda row: (row.k, row.sigma))
            elif not (traceable and takes_traced_k(solver, problem)):
                yield from _split(group, lambda row: row.k)
            elif first.delta and not self.ensemble and takes_zero_rows(solver, problem):
                cost = first.n * first.planned_trials * first.max_iterations
                near = [g for g in waiting if g[0].n == first.n]
                near = [
                    g for g in near if (first.m - g[0].m) * len(g) * cost < _ZEROS_PER_COMPILATION
                ]
                waiting = [g for g in waiting if g not in near]
                yield [row for g in (*near, group) for row in g]
            else:
                yield group

    def runner(
        self, solver: Solver | None, rows: list[Row], curves: bool = False
    ) -> Callable[[int, int], list[Any]]:
        """Compile `run(place, first)`, which solves the next trials of `rows[place]`.

        Each gives its status, iterations, error, recovery and seconds. With `curves` the error is
        a list, with an entry for each iteration.
        """
        planned, limit, k_max = rows[0].planned_trials, rows[0].max_iterations, _most(rows, "k")
        # The name is part of the key of JAX's caches, so edited code is traced again.
        axis = f"trials {rows[0].code}"
        mesh, everywhere = Mesh(np.array(jax.devices()), (axis,)), PartitionSpec()
        chunk = min(self.chunk, -(-planned // mesh.size), 10_000)

        def trial(place: Array, number: Array) -> tuple[Array, ...]:
            instance = A, _, y = self._draw(rows, place, number)
            k, x_hat = _at(rows, "k", place), fit_on_support(instance, k_max)
            call = (
                {"solver": solver, "k": k} if isinstance(k, int) else at_traced_k(solver, k, k_max)
            )
            history = curves and (lambda state: relative_error(state.x, x_hat))
            rule = stopping_rule(y.dtype)
            result = solve(A, y, max_iterations=limit, history=history, **call, **rule)
            error: Any = result.history if curves else relative_error(result.x, x_hat)
            return result.status, result.iterations, error, recovered(result.x, x_hat)

        # Trials with a matrix each share no work, and one by one none waits for a slower one.
        def on_device(place: Array, first: Array) -> tuple[Array, ...]:
            numbers = first + lax.axis_index(axis) * chunk + jnp.arange(chunk)
            return lax.map(lambda number: trial(place, number), numbers)

        specs: Any = {"in_specs": everywhere, "out_specs": PartitionSpec(axis)}
        mapped = jax.shard_map(on_device, mesh=mesh, check_vma=False, **specs)
        with jax.set_mesh(mesh):
            program = jax.jit(mapped, out_shardings=NamedSharding(mesh, everywhere))
            compiled = program.lower(0, 0).compile()

        def run(place: int, first: int) -> list[Any]:
            start, row = time.perf_counter(), rows[place]
            with jax.set_mesh(mesh):
                fields = [field.tolist()[: planned - first] for field in compiled(place, first)]
            seconds = (time.perf_counter() - start) / chunk
            if Status.INVALID_INPUT in fields[0]:
                raise ValueError(
                    f"problem gives NaN or infinity at m={row.m}, n={row.n}, k={row.k}, "
                    f"sigma={row.sigma}. Make it finite."
                )
            return [(*outcome, seconds) for outcome in zip(*fields, strict=True)]

        return run

    def _problem(self, row: Row) -> Problem:
        A, _, y = self._draw([row], 0, 0)
        return Problem.of(A, y, row.k)

    def _draw(self, rows: list[Row], place: Any, number: Any) -> Instance:
        (m, k, sigma), n = (_at(rows, name, place) for name in ("m", "k", "sigma")), rows[0].n
        key = trial_key(self.key, m, n, k, number)
        if self.ensemble is None:
            return padded_problem(key, (_most(rows, "m"), n), m, k, sigma)
        draws = [functools.partial(drawn, self.ensemble, key, m, n, r.k, r.sigma) for r in rows]
        A, x, y = lax.switch(place, draws)
        # Where x has more than k nonzeros, x̂ is the fit on its k largest.
        return Instance(A, x * largest(jnp.abs(1.0 * x), k), y)


def _at(rows: list[Row], name: str, place: Any) -> Any:
    """Give a setting of `rows[place]`. It is a Python number if all the rows agree on it."""
    values = [getattr(row, name) for row in rows]
    return values[0] if len(set(values)) == 1 else jnp.array(values)[place]


def _most(rows: list[Row], name: str) -> int:
    return max(getattr(row, name) for row in rows)


def _split(rows: list[Row], by: Callable[[Row], Any]) -> list[list[Row]]:
    groups: dict[Any, list[Row]] = {}
    for row in rows:
        groups.setdefault(by(row), []).append(row)
    return list(groups.values())
