"""Monte-Carlo sweeps over solvers, sizes and noise levels."""

import dataclasses
import functools
import hashlib
import os
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tqdm import tqdm

from .._core.problem import make_problem
from .._core.result import Status
from .._core.solver import Solver, is_built_in
from .._driver.request import checked_method
from .._driver.solve import solve
from .._linalg.threshold import largest
from .._solvers.cascade.cascade import Cascade
from .._solvers.omp import OMP
from .._support.checks import TOLERANCE, as_count, as_key, check_setting
from .._support.modes import in_usual_modes
from ._ensemble import Ensemble, drawn, fingerprint, trial_key
from ._instances import (
    draws_prefixes,
    fit_on_support,
    gaussian_problem,
    recovered,
    relative_error,
    stopping_rule,
)
from ._table import Row, Table, as_table, resume, write

_SECONDS_BETWEEN_SAVES = 2.0


@in_usual_modes
def sweep(
    solvers: Mapping[str, Solver | None] | Sequence[Solver],
    *,
    m: int | Sequence[int],
    n: int | Sequence[int],
    k: int | Sequence[int],
    sigma: float | Sequence[float] = 0.0,
    trials: int = 200,
    key: Array | None = None,
    max_iterations: int = 1000,
    path: str | os.PathLike[str] | None = None,
    chunk: int = 10,
    progress: bool = True,
    problem: Ensemble | None = None,
) -> Table:
    """Run every solver on the same random problems, at every combination of the sizes.

    A trial's problem depends only on the key, the sizes and its number. Trials are shared among
    all devices, and each device holds one problem at a time. Points with k > m are left out.

    Args:
        solvers: solvers by name, or a list, which is named by class.
        m, n, k, sigma: one value or several.
        trials: problems at each point, each with its own A.
        path: a CSV file that is kept up to date. If it exists, the sweep resumes from it.
        chunk: trials for each device between updates of the progress. It changes no result.
        progress: whether to show a bar.
        problem: a JAX function `problem(key, m, n, k, sigma)` that gives `A, x, y`, in place of
            `gaussian_problem`. All but the key are Python numbers, and A may be an operator.

    Returns:
        Columns by name, with a row for each solver and point; `pandas.DataFrame` takes it.
        `recovery` is the share within 1e-3 of x̂, in the 95% interval from `recovery_low` to
        `recovery_high`. `converged`, `diverged` and `capped` count the trials by status.
        `mean_iterations` counts a trial that did not converge as `max_iterations`, and
        `mean_iterations_converged` leaves it out. Converged means ‖Δx‖ < 1e-10 in float64.

    >>> table = cj.experiments.sweep([cj.MIHT()], m=40, n=80, k=2, trials=4, progress=False)
    >>> table["recovery"].tolist()
    [1.0]
    """
    named, key = _by_name(solvers), as_key(key)
    trials, chunk = as_count(trials, "trials"), as_count(chunk, "chunk")
    limit = as_count(max_iterations, "max_iterations")
    common = (trials, limit, jnp.result_type(float).name, str(jax.random.key_data(key).tolist()))
    sigmas = _noise_levels(sigma)
    if not (problem is None or callable(problem)):
        raise TypeError("problem must be a function of key, m, n, k and sigma that gives A, x, y.")
    own = None if problem is gaussian_problem else problem
    mark = functools.cache(lambda *point: "" if own is None else fingerprint(own, key, *point))
    rows = [
        Row(name, *size, level, *common, _describe(_checked(solver, *size)), mark(*size, level))
        for size in _sizes(m, n, k)
        for name, solver in named.items()
        for level in sigmas
    ]
    file = None if path is None else Path(path)
    if file is not None and file.exists():
        rows = resume(file, rows)
    leader = jax.process_index() == 0

    def save() -> float:
        if file is not None and leader:
            write(file, rows)
        return time.monotonic()

    finished = all(row.trials == trials for row in rows)
    saved = 0.0 if finished else save()  # a path that cannot be written fails before the work
    done, quiet = sum(row.trials for row in rows), not (progress and leader)
    with tqdm(total=len(rows) * trials, initial=done, unit="solve", disable=quiet) as bar:
        for (name, *size, _), group in _by_program(rows, named, key, own).items():
            # One program at a time, since each holds tens of megabytes.
            points = [(row.k, row.sigma) for row in group]
            run = _chunk_runner(named[name], own, key, size, points, limit, trials, chunk)
            for place, row in enumerate(group):
                while row.trials < trials:
                    outcomes = run(row.trials, place)[: trials - row.trials]
                    if any(status == Status.INVALID_INPUT for status, *_ in outcomes):
                        raise ValueError(
                            f"problem gives NaN or infinity at m={row.m}, n={row.n}, k={row.k}, "
                            f"sigma={row.sigma}. Make it finite."
                        )
                    for outcome in outcomes:  # in order, so that sums round alike for any chunk
                        row.add(*outcome)
                    bar.update(len(outcomes))
                    if time.monotonic() - saved > _SECONDS_BETWEEN_SAVES or row.trials == trials:
                        saved = save()
    return as_table(rows)


def _checked(solver: Any, m: int, n: int, k: int) -> Solver:
    method = checked_method(solver)
    jax.eval_shape(
        lambda: method.check_problem(make_problem(jnp.zeros((m, n)), jnp.zeros(m), k, None))
    )
    return method if solver is None else solver


def _by_program(
    rows: list[Row], named: dict[str, Solver | None], key: Array, own: Ensemble | None
) -> dict[tuple[Any, ...], list[Row]]:
    """One program serves every k, but not for a caller's solver, which may read k as an integer."""
    groups: dict[tuple[Any, ...], list[Row]] = {}
    traceable, first = own is not None or draws_prefixes(key), rows[0]
    point = (first.m, first.n, first.k, first.sigma)
    # Two operators need not have one structure, so each point then has its own program.
    stored = own is None or isinstance(
        jax.eval_shape(lambda: drawn(own, key, *point)).A, jax.ShapeDtypeStruct
    )
    for row in rows:
        shared = traceable and _takes_traced_k(named[row.solver])
        part = (row.k, row.sigma) if not stored else None if shared else row.k
        groups.setdefault((row.solver, row.m, row.n, part), []).append(row)
    return groups


def _chunk_runner(
    solver: Solver | None,
    own: Ensemble | None,
    key: Array,
    size: list[int],
    points: list[tuple[int, float]],
    limit: int,
    trials: int,
    chunk: int,
) -> Callable[[int, int], list[Any]]:
    (m, n), ks = size, {k for k, _ in points}
    k_max = max(ks)
    mesh, everywhere = Mesh(np.array(jax.devices()), ("trials",)), PartitionSpec()
    chunk = min(chunk, -(-trials // mesh.size), 10_000)

    def trial(number: Array, place: Array) -> tuple[Array, ...]:
        k, sigma = (jnp.array(values)[place] for values in zip(*points, strict=True))
        k = k if len(ks) > 1 else k_max
        seed = trial_key(key, m, n, k, number)
        if own is None:
            instance = gaussian_problem(seed, m, n, k, sigma)
        else:
            draws = [functools.partial(drawn, own, seed, m, n, *point) for point in points]
            instance = lax.switch(place, draws)
            # Where x has more than k nonzeros, x̂ is the fit on its k largest.
            instance = instance._replace(x=instance.x * largest(jnp.abs(1.0 * instance.x), k))
        A, _, y = instance
        options = {"solver": solver, "max_iterations": limit, **stopping_rule(y.dtype)}
        result = solve(A, y, k, k_max=k_max if len(ks) > 1 else None, **options)
        x, x_hat = result.x, fit_on_support(instance, k_max)
        return result.status, result.iterations, relative_error(x, x_hat), recovered(x, x_hat)

    # Trials with a matrix each share no work, and one by one none waits for a slower one.
    def on_device(first: Array, place: Array) -> tuple[Array, ...]:
        numbers = first + lax.axis_index("trials") * chunk + jnp.arange(chunk)
        return lax.map(lambda number: trial(number, place), numbers)

    spread = jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=everywhere,
        out_specs=PartitionSpec("trials"),
        check_vma=False,
    )
    compiled = jax.jit(spread, out_shardings=NamedSharding(mesh, everywhere))

    def run(first: int, place: int) -> list[Any]:
        with jax.set_mesh(mesh):
            return list(zip(*(field.tolist() for field in compiled(first, place)), strict=True))

    return run


def _takes_traced_k(solver: Any) -> bool:
    inner = solver.solvers if isinstance(solver, Cascade) else ()
    return solver is None or (is_built_in(solver) and all(map(_takes_traced_k, inner)))


def _by_name(solvers: Any) -> dict[str, Solver | None]:
    if isinstance(solvers, Mapping):
        pairs = [(str(name), solver) for name, solver in solvers.items()]
    else:
        listed = [solvers] if solvers is None or isinstance(solvers, Solver) else solvers
        pairs = [("AdaptiveCoSMIHT" if s is None else type(s).__name__, s) for s in listed]
    if not pairs or len(dict(pairs)) < len(pairs):
        raise ValueError("solvers is empty or repeats a name. Pass a dict from names to solvers.")
    return dict(pairs)


def _values(given: Any) -> list[Any]:
    return list(dict.fromkeys(np.atleast_1d(np.asarray(given)).tolist()))


def _sizes(m: Any, n: Any, k: Any) -> list[tuple[int, int, int]]:
    named = zip("mnk", (m, n, k), strict=True)
    ms, ns, ks = ([as_count(value, name) for value in _values(given)] for name, given in named)
    sizes = [(m, n, k) for m in ms for n in ns for k in ks if k <= min(m, n)]
    if not sizes:
        raise ValueError("No point of the grid has k ≤ m and k ≤ n. Lower k.")
    return sizes


def _noise_levels(sigma: Any) -> list[float]:
    if not (levels := _values(sigma)):
        raise ValueError("sigma is empty. Give at least one noise level.")
    for level in levels:
        check_setting("sigma", level, TOLERANCE)
    return [float(level) for level in levels]


def _describe(value: Any) -> str:
    """A solver's settings, in words that are the same in every process and JAX version."""
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
        if isinstance(value, OMP) and value.max_residual is None:  # as stored sweeps have it
            names.remove("max_residual")
        settings = ", ".join(f"{name}={_describe(getattr(value, name))}" for name in names)
        return f"{type(value).__name__}({settings})"
    if isinstance(value, Cascade):
        return f"Cascade({_describe(value.solvers)}, max_steps={value.max_steps})"
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        if not value.ndim:
            return repr(value.item())
        return hashlib.sha256(np.asarray(value).tobytes()).hexdigest()[:12]
    if isinstance(value, dict):
        return _describe(sorted(value.items()))
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_describe, value))}]"
    return getattr(value, "__qualname__", None) or repr(value)
