"""The two compiled programs of an experiment: one draws trials, and one solves them.

Each is cached by what fixes its shapes. Settings, keys and counts are its arguments.
"""

import dataclasses
import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from .. import HBHT, IHT, MIHT, NIHT, CoSMIHT, Solver, Status
from .._core.problem import make_problem
from .._driver.request import make_request
from .._driver.run import Plan, solve_one
from .._linalg.threshold import largest
from .._support.mappings import leaving_room
from .._support.modes import enable_x64
from .._support.pytrees import Classes
from ._digests import own_solvers
from ._ensemble import Ensemble, Point, trial_key
from ._instances import (
    RECOVERED,
    Instance,
    draws_prefixes,
    fit_on_support,
    padded_problem,
    relative_error,
    stopping_rule,
)
from ._table import Row

_AXIS = "trials"
_MOST_ENTRIES = 2**23
"""In the matrices that a device holds at once."""
_CHEAP_TO_PAD = 2**17
"""Up to these entries, rows of zeros take less time than compiling for each M of a diagram."""
_BLIND_TO_ZERO_ROWS = (IHT, MIHT, CoSMIHT, HBHT, NIHT)


class _Drawing(NamedTuple):
    shape: tuple[int, int]
    k_max: int
    is_exact: bool
    """Whether k is that bound."""
    point: Point | None


class _Solving(NamedTuple):
    m: int
    k_max: int
    is_exact: bool
    plan: Plan
    classes: Classes
    code: str
    """Edited code keeps its classes, and must be traced again."""


@dataclasses.dataclass
class Trials:
    """The random problems of an experiment, and how many a device solves in one call."""

    key: Array
    ensemble: Ensemble | None
    chunk: int
    k_max: int | None

    def runner(
        self, solver: Solver | None, row: Row, grid: list[Row], curves: bool = False
    ) -> Callable[[int], list[Any]]:
        """Return `run(first)`, which solves the next trials of the `row`, a point of the `grid`.

        Each gives its status, iterations, error, recovery and seconds. With `curves` the error is
        a list, with an entry for each iteration. The seconds are NaN where rows of zeros would
        count in them.
        """
        draw, solving, settings, most = self._programs(solver, row, grid, curves)
        mesh = _mesh()

        def solved(first: int, count: int) -> tuple[Any, float]:
            with jax.set_mesh(mesh):
                drawn = jax.block_until_ready(draw(count, first))
                start = time.perf_counter()
                fields = jax.device_get(_solve(solving, count, drawn, settings, row.k))
            return fields, time.perf_counter() - start

        def run(first: int) -> list[Any]:
            count = min(row.planned_trials - first, most * mesh.size)
            (statuses, iterations, x, x_hat, *history), seconds = solved(first, count)
            seconds = seconds / -(-count // mesh.size) if solving.m == row.m else math.nan
            errors = _errors(x, x_hat)  # on the host, where they take no time to compile
            fields = statuses, iterations, *(history or [errors]), errors < RECOVERED
            fields = [field[:count].tolist() for field in fields]
            if Status.INVALID_INPUT in fields[0]:
                raise ValueError(
                    f"problem gives NaN or infinity at m={row.m}, n={row.n}, k={row.k}, "
                    f"sigma={row.sigma}. Make it finite."
                )
            return [(*each, seconds) for each in zip(*fields, strict=True)]

        with leaving_room():
            solved(0, 0)  # so that no trial is timed with the compiler
        return run

    def compile(self, solvers: dict[str, Any], rows: list[Row], grid: list[Row]) -> None:
        """Compile the programs of these rows side by side, since much of that uses one core."""
        is_double = jnp.result_type(float) == np.float64

        def compile_one(lowered: Any) -> None:
            with jax.set_mesh(_mesh()), enable_x64(is_double):  # or the call would not find it
                lowered.compile()

        with leaving_room(), ThreadPoolExecutor() as pool, jax.set_mesh(_mesh()):
            for row in rows:
                draw, solving, settings, _ = self._programs(solvers[row.solver], row, grid, False)
                pool.submit(compile_one, _solve.lower(solving, 0, draw(0, 0), settings, row.k))

    def _programs(self, solver: Any, row: Row, grid: list[Row], curves: bool) -> tuple[Any, ...]:
        """Return `draw(count, first)`, two arguments of `_solve`, and a device's most trials."""
        near = [other for other in grid if other.n == row.n]
        tallest = max(other.m for other in near)
        pads = bool(row.delta) and tallest * row.n <= _CHEAP_TO_PAD and self.ensemble is None
        pads &= draws_prefixes(self.key)
        alike = [other for other in near if other.m == row.m]
        drawing = self._drawing(row, near if pads else alike)
        if pads and type(solver) in _BLIND_TO_ZERO_ROWS:
            alike = [other for other in near if (2 * other.m > tallest) == (2 * row.m > tallest)]
        m, ks, is_own = max(o.m for o in alike), {o.k for o in alike}, bool(own_solvers(solver))
        shares = self.k_max is not None or (len(ks) > 1 and not is_own)
        k_max = min(self.k_max or max(ks), m, row.n) if shares else row.k
        plan = Plan(row.max_iterations, curves, threshold_to_k=shares and is_own)
        solving = _Solving(m, k_max, not shares, plan, Classes.of(solver), row.code)
        kind, point = jax.random.key_impl(self.key), (row.m, row.k, row.sigma)
        bits, settings = jax.device_get((jax.random.key_data(self.key), solver))
        chunk = min(self.chunk, max(_MOST_ENTRIES // math.prod(drawing.shape), 1), 10_000)

        def draw(count: int, first: int) -> Instance:
            return _draw(drawing, kind, chunk, count, first, bits, *point)

        return draw, solving, settings, chunk

    def _drawing(self, row: Row, near: list[Row]) -> _Drawing:
        if self.ensemble is not None:
            point = Point.of(self.ensemble, row.m, row.n, row.k, row.sigma)
            return _Drawing((row.m, row.n), row.k, True, point)
        if not draws_prefixes(self.key):
            return _Drawing((row.m, row.n), row.k, True, None)
        m, k_max = max(other.m for other in near), self.k_max or max(other.k for other in near)
        return _Drawing((m, row.n), min(k_max, m, row.n), False, None)


def _mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), (_AXIS,))


def _errors(x: np.ndarray, x_hat: np.ndarray) -> np.ndarray:
    """`relative_error`, in NumPy."""
    error, size = (np.hypot.reduce(np.abs(v), axis=1, dtype=float) for v in (x - x_hat, x_hat))
    return np.divide(error, size, out=np.where(error == 0, 0, np.inf), where=size > 0)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _draw(drawing: _Drawing, kind: Any, chunk: int, count: Array, *settings: Any) -> Any:
    def one(number: Array, _: None, first: Array, bits: Array, m: Any, k: Any, sigma: Any) -> Any:
        key = jax.random.wrap_key_data(bits, impl=kind)
        key = trial_key(key, m, drawing.shape[1], k, first + number)
        if drawing.point is None:
            k = drawing.k_max if drawing.is_exact else k
            instance = padded_problem(key, drawing.shape, m, k, sigma)
        else:  # where x has more than k nonzeros, x̂ is the fit on its k largest
            A, x, y = drawing.point.draw(key)
            instance = Instance(A, x * largest(jnp.abs(1.0 * x), drawing.k_max), y)
        return instance._replace(x=fit_on_support(instance, drawing.k_max))

    return _over_trials(one, chunk, count, None, settings, gathers=False)


@partial(jax.jit, static_argnums=0)
def _solve(solving: _Solving, count: Array, instances: Instance, *settings: Any) -> Any:
    def one(_: Array, instance: Instance, solver: Solver | None, k: Any) -> tuple[Array, ...]:
        A, x_hat, y = instance
        A, y = (A, y) if len(y) == solving.m else (A[: solving.m], y[: solving.m])
        k, k_max = (solving.k_max, None) if solving.is_exact else (k, solving.k_max)
        request = make_request(make_problem(A, y, k, None, k_max), solver, **stopping_rule(y.dtype))
        history = solving.plan.history and (lambda state: relative_error(state.x, x_hat))
        result = solve_one(solving.plan._replace(history=history), request).result
        return result.status, result.iterations, result.x, x_hat, *[result.history] * bool(history)

    chunk = len(instances.y) // jax.device_count()
    return _over_trials(one, chunk, count, instances, settings, gathers=True)


def _over_trials(
    one: Callable[..., Any], chunk: int, count: Array, inputs: Any, settings: Any, gathers: bool
) -> Any:
    """Deal the first `count` trials to the devices, which take theirs in turn and no others.

    Trials with a matrix each share no work, and one by one none waits for a slower one.
    """
    devices = jax.device_count()

    def on_device(inputs: Any, count: Array, settings: Any) -> Any:
        @jax.jit
        def trial(i: Array) -> Any:
            own = jax.tree.map(lambda rows: rows[i], inputs)
            return one(i * devices + lax.axis_index(_AXIS), own, *settings)

        def advance(i: Array, found: Any) -> Any:
            return jax.tree.map(lambda rows, new: rows.at[i].set(new), found, trial(i))

        last = jnp.int32((count - lax.axis_index(_AXIS) + devices - 1) // devices)
        shapes = jax.eval_shape(trial, last)
        empty = jax.tree.map(lambda s: jnp.zeros((chunk, *s.shape), s.dtype), shapes)
        found = lax.fori_loop(jnp.int32(0), last, advance, empty)
        if not gathers:
            return found
        return [lax.collapse(lax.all_gather(rows, _AXIS, axis=1), 0, 2) for rows in found]

    apart, everywhere = PartitionSpec(_AXIS), PartitionSpec()
    specs: Any = {"in_specs": (apart, everywhere, everywhere), "check_vma": False}
    mapped = jax.shard_map(on_device, out_specs=everywhere if gathers else apart, **specs)
    return mapped(inputs, count, settings)
