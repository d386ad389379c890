"""Monte-Carlo sweeps over solvers, sizes and noise levels."""

import functools
import itertools
import os
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm import tqdm

from .. import AdaptiveCoSMIHT, Solver
from .._core.problem import make_problem
from .._driver.request import make_request
from .._support.checks import TOLERANCE, as_count, as_key, check_setting
from .._support.modes import in_usual_modes
from ._digests import code_digest, describe
from ._ensemble import Ensemble, fingerprint
from ._instances import ErrorQuartiles, gaussian_problem
from ._table import Row, Table, as_table, resume, sole_writer, write
from ._trials import Trials

_SECONDS_BETWEEN_SAVES = 2.0


@in_usual_modes
def sweep(
    solvers: Mapping[str, Solver | None] | Sequence[Solver],
    *,
    m: int | Sequence[int] | None = None,
    n: int | Sequence[int],
    k: int | Sequence[int] | None = None,
    delta: float | Sequence[float] | None = None,
    rho: float | Sequence[float] | None = None,
    sigma: float | Sequence[float] = 0.0,
    trials: int = 200,
    key: Array | None = None,
    max_iterations: int = 1000,
    path: str | os.PathLike[str] | None = None,
    chunk: int = 10,
    progress: bool = True,
    problem: Ensemble | None = None,
    per_trial: bool = False,
    k_max: int | None = None,
) -> Table:
    """Run every solver on the same random problems, at every combination of the sizes.

    A trial's problem depends only on the key, the sizes and its number. Trials are shared among
    all devices. Points with k > m are left out.

    Args:
        solvers: solvers by name, or a list, which is named by class.
        m, n, k, sigma: one value or several.
        delta, rho: M/N in place of `m`, and K/M in place of `k`. M and K are the nearest
            integers, and at least 1. The table then has the columns `delta` and `rho` too.
        trials: problems at each point, each with its own A.
        path: a CSV file that is kept up to date. If it exists, the sweep resumes from it,
            or refuses if the settings or the code of a solver have changed.
        chunk: trials for each device between updates of the progress. It changes no result.
        progress: whether to show a bar.
        problem: a JAX function `problem(key, m, n, k, sigma)` that gives `A, x, y`, in place of
            `gaussian_problem`. All but the key are Python numbers, and A may be an operator.
        per_trial: whether the table and its file have a row for each trial, with the columns
            `solver`, `m`, `n`, `k`, `sigma`, `trial`, `error`, `iterations` and `status`.
        k_max: as in `solve`, a bound under which one program serves every k. The library's solvers
            share one without it, and a solver of your own gets each k as `problem.k`.

    Returns:
        Columns by name, with a row for each solver and point; `pandas.DataFrame` takes it.
        `recovery` is the share within 1e-3 of x̂, in the 95% interval from `recovery_low` to
        `recovery_high`. `converged`, `diverged` and `capped` count the trials by status.
        `mean_iterations` counts a trial that did not converge as `max_iterations`, and
        `mean_iterations_converged` leaves it out. Converged means ‖Δx‖ < 1e-10 in float64.
        `median_error` is against x̂, as is `mean_error`, which one diverged trial swamps.
        `seconds` is the time to solve one trial, without compiling.

    >>> table = cj.experiments.sweep([cj.MIHT()], m=40, n=80, k=2, trials=4, progress=False)
    >>> table["recovery"].tolist()
    [1.0]
    """
    if not isinstance(per_trial, bool):
        raise TypeError(f"per_trial must be True or False, not {per_trial!r}.")
    named, source = _by_name(solvers), _trials(key, problem, chunk, k_max)
    points = _points(m, n, k, delta, rho)
    planned = _rows(named, source, points, sigma, trials, max_iterations, per_trial)
    file, leader = None if path is None else Path(path), jax.process_index() == 0

    def stored() -> list[Row]:
        return resume(file, planned) if file is not None and file.exists() else planned

    rows = stored()
    if all(row.trials == row.planned_trials for row in rows):
        return as_table(rows)
    if file is None or not leader:
        _run(named, source, rows, lambda: None, progress and leader)
        return as_table(rows)
    with sole_writer(file):
        rows = stored()  # another sweep may have written it in the meantime
        _run(named, source, rows, functools.partial(write, file, rows), progress)
    return as_table(rows)


def _run(
    named: dict[str, Any], source: Trials, rows: list[Row], save: Callable[[], None], progress: bool
) -> None:
    save()  # a path that cannot be written fails before the work
    trials, done, saved = rows[0].planned_trials, sum(row.trials for row in rows), time.monotonic()
    # Points that share a program follow one another, in case memory runs short of programs.
    waiting = [row for row in rows if row.trials < trials]
    waiting.sort(key=lambda row: (row.n, row.m, list(named).index(row.solver)))
    with tqdm(total=len(rows) * trials, initial=done, unit="solve", disable=not progress) as bar:
        source.compile(named, list({row.solver: row for row in waiting[::-1]}.values()), rows)
        for row in waiting:
            run = source.runner(named[row.solver], row, rows)
            while row.trials < trials:
                for outcome in (outcomes := run(row.trials)):  # in order, so that sums round alike
                    row.add(*outcome)
                bar.update(len(outcomes))
                # A file of trials is too long to write again after each point.
                ended = (waiting[-1] if row.per_trial else row).trials == trials
                if time.monotonic() - saved > _SECONDS_BETWEEN_SAVES or ended:
                    save()
                    saved = time.monotonic()


@in_usual_modes
def mean_error_curves(
    solvers: Mapping[str, Solver | None] | Sequence[Solver],
    *,
    m: int,
    n: int,
    k: int,
    sigma: float = 0.0,
    trials: int = 200,
    key: Array | None = None,
    max_iterations: int = 1000,
    progress: bool = True,
    problem: Ensemble | None = None,
    k_max: int | None = None,
) -> dict[str, ErrorQuartiles]:
    """Follow the error against x̂ through the trials that `sweep` runs at one point.

    Returns:
        For each solver the arrays `median`, `lower` and `upper`, which are the median and the
        quartiles after iterations 1, 2, … until its last trial stops. A trial that has stopped
        keeps its last error. `plot_errors` draws them. The arguments are those of `sweep`.

    >>> curves = cj.experiments.mean_error_curves([cj.MIHT()], m=40, n=80, k=2, progress=False)
    >>> bool(curves["MIHT"].upper[-1] < 1e-3)
    True
    """
    if any(np.ndim(value) for value in (m, n, k, sigma)):
        raise ValueError("Curves are for one point. Give one number for each of m, n, k and sigma.")
    named, source, curves = _by_name(solvers), _trials(key, problem, 10, k_max), {}
    rows = _rows(named, source, _points(m, n, k), sigma, trials, max_iterations)
    quiet = not progress or jax.process_index() > 0
    with tqdm(total=len(rows) * rows[0].planned_trials, unit="solve", disable=quiet) as bar:
        for row in rows:
            run, errors, last = source.runner(named[row.solver], row, rows, curves=True), [], 1
            while len(errors) < row.planned_trials:
                for _, iterations, error, *_ in run(len(errors)):
                    # A quantile between two infinite errors would be NaN.
                    errors.append(np.fmin(error, np.finfo(np.float32).max))
                    last = max(last, iterations)
                    bar.update()
            quartiles = np.quantile(np.array(errors)[:, :last], [0.5, 0.25, 0.75], axis=0)
            curves[row.solver] = ErrorQuartiles(*quartiles)
    return curves


def _trials(key: Any, problem: Any, chunk: int, k_max: Any) -> Trials:
    if not (problem is None or callable(problem)):
        raise TypeError("problem must be a function of key, m, n, k and sigma that gives A, x, y.")
    own = None if problem is gaussian_problem else problem
    k_max = None if k_max is None else as_count(k_max, "k_max")
    return Trials(as_key(key), own, as_count(chunk, "chunk"), k_max)


def _rows(
    named: dict[str, Solver | None],
    source: Trials,
    points: list[tuple[int, int, int, float, float]],
    sigma: Any,
    trials: int,
    max_iterations: int,
    per_trial: bool = False,
) -> list[Row]:
    """Check the experiment, and give its empty rows."""
    counts = as_count(trials, "trials"), as_count(max_iterations, "max_iterations")
    key, own, sigmas = source.key, source.ensemble, _noise_levels(sigma)
    common = (*counts, jnp.result_type(float).name, str(jax.random.key_data(key).tolist()))
    mark = functools.cache(lambda *point: "" if own is None else fingerprint(own, key, *point))
    if source.k_max is not None and (k := max(point[2] for point in points)) > source.k_max:
        raise ValueError(f"k={k} exceeds k_max={source.k_max}. Raise k_max.")
    rows = []
    for solver in named.values():
        for point in points:
            _check(solver, *point[:3])
    settings = {name: describe(AdaptiveCoSMIHT() if s is None else s) for name, s in named.items()}
    codes = {name: code_digest(solver, *max(points)[:3]) for name, solver in named.items()}
    for (m, n, k, delta, rho), name, level in itertools.product(points, named, sigmas):
        stamps = settings[name], mark(m, n, k, level), codes[name]
        rows.append(Row(name, m, n, k, level, *common, *stamps, delta, rho, per_trial))
    return rows


def _check(solver: Any, m: int, n: int, k: int) -> None:
    def check() -> None:
        make_request(make_problem(jnp.zeros((m, n)), jnp.zeros(m), k, None), solver)

    jax.eval_shape(check)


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


def _points(
    m: Any, n: Any, k: Any, delta: Any = None, rho: Any = None
) -> list[tuple[int, int, int, float, float]]:
    """Give each point's m, n, k, δ and ρ. The ratios are 0 if the caller gave neither."""
    ms, ks = _axis("m", m, "delta", delta), _axis("k", k, "rho", rho)
    ns, points = [as_count(value, "n") for value in _values(n)], []
    for first, length, second in itertools.product(ms, ns, ks):
        rows = first if delta is None else max(round(first * length), 1)
        count = second if rho is None else max(round(second * rows), 1)
        ratios = rows / length if delta is None else first, count / rows if rho is None else second
        if count <= min(rows, length):
            points.append((rows, length, count, *((0, 0) if delta is rho is None else ratios)))
    if not points:
        raise ValueError("No point of the grid has k ≤ m and k ≤ n. Lower k.")
    return points


def _axis(size: str, sizes: Any, ratio: str, ratios: Any) -> list[Any]:
    if (sizes is None) == (ratios is None):
        raise TypeError(f"Give either {size} or {ratio}, and not both.")
    if ratios is None:
        return [as_count(value, size) for value in _values(sizes)]
    values = _values(ratios)
    if not values or not all(type(v) in (int, float) and 0 < v <= 1 for v in values):
        raise ValueError(f"{ratio} is a ratio of sizes, not {ratios!r}. Give values in (0, 1].")
    return [float(value) for value in values]


def _noise_levels(sigma: Any) -> list[float]:
    if not (levels := _values(sigma)):
        raise ValueError("sigma is empty. Give at least one noise level.")
    for level in levels:
        check_setting("sigma", level, TOLERANCE)
    return [float(level) for level in levels]
