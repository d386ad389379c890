"""The table of a sweep: its running totals, its columns, and its file."""

import contextlib
import dataclasses
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import pandas as pd

from .. import Status
from .._io.atomic import atomic_write, check_destination
from .._io.cells import as_text, from_text, number, open_text
from ._digests import same_code

Table = dict[str, np.ndarray]
FORMAT_VERSION = 5
"""An older table keeps its version until it gains a trial. docs/sweeps.md lists the differences."""
_ROUNDED = 1e-5
"""A spreadsheet keeps six digits or more of a noise level or a ratio."""
_Z = 1.959963984540054  # for 95% intervals


@dataclasses.dataclass(eq=False)
class Row:
    """One solver at one point. Once it is finished, totals stand in for its trials."""

    solver: str
    m: int
    n: int
    k: int
    sigma: float
    planned_trials: int
    max_iterations: int
    dtype: str
    key: str
    settings: str
    problem: str = ""
    """The fingerprint of a caller's own ensemble."""
    code: str = ""
    """The digest of a caller's own solver."""
    delta: float = 0.0
    rho: float = 0.0
    per_trial: bool = False
    trials: int = 0
    recovered: int = 0
    converged: int = 0
    diverged: int = 0
    capped: int = 0
    converged_iterations: int = 0
    total_error: float = 0.0
    median_error: float = math.nan
    seconds: float = math.nan
    version: int = FORMAT_VERSION
    errors: list[float] = dataclasses.field(default_factory=list)
    """The errors so far, for the median. If an older table lacked some, it stays unknown."""
    outcomes: list[tuple[float, int, int]] = dataclasses.field(default_factory=list)
    """The error, iterations and status of each trial, with `per_trial`."""
    remarks: dict[int, dict[str, str]] = dataclasses.field(default_factory=dict)
    """The cells of any columns that the user added, for each of the row's lines in the file."""

    def add(
        self, status: int, iterations: int, error: float, recovered: bool, seconds: float
    ) -> None:
        before = self.seconds * self.trials if self.trials else 0.0
        self.trials += 1
        self.seconds = (before + seconds) / self.trials
        self.errors.append(error)
        self.outcomes += [(error, iterations, status)] * self.per_trial
        self.median_error = math.nan
        if self.trials == self.planned_trials:
            self.median_error, self.errors = self._median(), []
        self.recovered += recovered
        self.total_error += error
        self.diverged += status == Status.DIVERGED
        self.capped += status == Status.MAX_ITERATIONS
        if status == Status.CONVERGED:
            self.converged += 1
            self.converged_iterations += iterations

    def _median(self) -> float:
        known = 0 < self.trials == len(self.errors)
        return float(np.median(self.errors)) if known else self.median_error

    def point(self) -> dict[str, Any]:
        names = ("solver", "m", "n", "k", "sigma", *("delta", "rho") * bool(self.delta))
        return {name: getattr(self, name) for name in names}

    def lines(self) -> list[dict[str, Any]]:
        """Give the row's lines in the file. One without a trial records what is planned."""
        if not self.per_trial:
            # Brackets show whether a spreadsheet has cut the cell short.
            so_far = {"errors_so_far": f"[{' '.join(map(repr, self.errors))}]"}
            return [self.columns() | (so_far if self.errors else {})]
        settings = {name: getattr(self, name) for name in (*_SETTINGS, "problem")}
        trials = [(i, *outcome) for i, outcome in enumerate(self.outcomes)] or [("",) * 4]
        point, rest = self.point(), settings | self._stamps()
        return [point | dict(zip(_TRIAL, trial, strict=True)) | rest for trial in trials]

    def columns(self) -> dict[str, Any]:
        def ratio(total: float, count: int) -> float:
            return total / count if count else math.nan

        # Wilson's interval, which stays honest at 0 and at 100%.
        spread = ratio(self.recovered * (self.trials - self.recovered), self.trials)
        centre, half = self.recovered + _Z**2 / 2, _Z * math.sqrt(spread + _Z**2 / 4)
        rate = ratio(self.recovered, self.trials)
        unfinished = (self.trials - self.converged) * self.max_iterations
        derived = {
            "recovery": rate,
            "recovery_low": min(max((centre - half) / (self.trials + _Z**2), 0.0), rate),
            "recovery_high": max(min((centre + half) / (self.trials + _Z**2), 1.0), rate),
            "mean_error": ratio(self.total_error, self.trials),
            "mean_iterations": ratio(self.converged_iterations + unfinished, self.trials),
            "mean_iterations_converged": ratio(self.converged_iterations, self.converged),
        }
        own = {name: getattr(self, name) for name in _TYPES if name != "problem" or self.problem}
        if self.version > 3:
            own |= {"median_error": self._median(), "seconds": self.seconds}
        return self.point() | {"trials": self.trials} | derived | own | self._stamps()

    def _stamps(self) -> dict[str, Any]:
        # `grid` tells our δ and ρ from columns of those names that the user added.
        stamps = {"grid": "ratios" if self.delta else "", "code_digest": self.code}
        stamps = {name: value for name, value in stamps.items() if value}
        return {"format_version": self.version} | stamps


_SETTINGS = [f.name for f in dataclasses.fields(Row) if f.default is f.default_factory]
_TOTALS = ["trials", "recovered", "converged", "diverged", "capped"]
_TOTALS += ["converged_iterations", "total_error"]
_TYPES = {name: Row.__annotations__[name] for name in (*_SETTINGS, "problem", *_TOTALS)}
_TRIAL = {"trial": int, "error": float, "iterations": int, "status": int}


def as_table(rows: list[Row]) -> Table:
    if rows[0].per_trial:
        lines = [line for row in rows if row.trials for line in row.lines()]
        names = [*rows[0].point(), *_TRIAL]
    else:
        names = _names(lines := [row.columns() for row in rows])
    return {name: np.array([line.get(name, "") for line in lines]) for name in names}


def _names(lines: list[dict[str, Any]]) -> list[str]:
    return list(dict.fromkeys(name for line in lines for name in line))


def write(path: Path, rows: list[Row]) -> None:
    lines = [
        line | {"solver": as_text(row.solver)} | row.remarks.get(i, {})
        for row in rows
        for i, line in enumerate(row.lines())
    ]
    names = _names(lines)
    table = pd.DataFrame(
        [[str(line.get(name, "")) for name in names] for line in lines], None, names
    )
    with atomic_write(path) as file:
        table.to_csv(file, index=False, lineterminator="\n")


@contextlib.contextmanager
def sole_writer(path: Path) -> Iterator[None]:
    """Hold a lock beside the table, which the system frees if the process dies."""
    check_destination(target := path.resolve())
    lock = filelock.FileLock(target.with_name(f".{target.name}.lock"), blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        cure = "Wait for it to end, or choose another path."
        raise ValueError(f"Another sweep is writing {path}. {cure}") from None
    try:
        yield
    finally:
        lock.release()


def read(path: Path) -> list[Row]:
    """The rows, also after a spreadsheet has sorted them or saved them in its own way."""
    refusal = f"{path} is damaged, or is not the table of a sweep. Choose another path."
    try:
        records = _records(path)
        names = ("sigma", "total_error" if "trials" in records[0] else "error")
        floats = [record.get(name, "") for record in records for name in names]
        floats += [
            record.get("recovery_high", "") + record.get("recovery_low", "") for record in records
        ]
        decimal = "," if any("," in cell and "." not in cell for cell in floats) else "."
        version = max(_value(int, record["format_version"], decimal) for record in records)
        if version <= FORMAT_VERSION:
            if "trials" not in records[0]:
                return _rows_of_trials(records, decimal)
            return [_row(record, decimal) for record in records]
    except (LookupError, StopIteration, TypeError, ValueError) as error:
        raise ValueError(refusal) from error
    raise ValueError(f"{path} has format version {version}, which is newer. Upgrade cosmiht-jax.")


def _records(path: Path) -> list[dict[str, str]]:
    with open_text(path) as file:
        start, names = next(pair for pair in enumerate(file) if "format_version" in pair[1])
        file.seek(0)
        options: Any = {"sep": max(",;\t", key=names.count), "skiprows": start, "header": None}
        names, *lines = pd.read_csv(file, dtype=str, na_filter=False, **options).to_numpy()
    return [dict(zip(names, line, strict=True)) for line in lines if any(line)]


def _value(kind: Any, cell: str, decimal: str) -> Any:
    if kind is str:
        return cell
    value: Any = number(cell.strip(), decimal)
    if kind is int and value != int(value):
        raise ValueError(cell)
    return kind(value)


def _row(record: dict[str, str], decimal: str, per_trial: bool = False) -> Row:
    version, problem = _value(int, record["format_version"], decimal), record.get("problem", "")
    # Before version 3 `problem` is the user's column, and from 4 it may be.
    ours = version == 3 or (version > 3 and re.fullmatch(r"\[[-\d. ]+\]", problem))
    cells = record | {"problem": problem if ours else ""}
    cells |= dict.fromkeys(_TOTALS * per_trial, "0")
    row = Row(**{name: _value(kind, cells[name], decimal) for name, kind in _TYPES.items()})
    row.version, row.per_trial = version, per_trial
    if version > 1:
        row.solver = from_text(row.solver)
    if version > 3:
        row.code, so_far = record.get("code_digest", ""), record.get("errors_so_far", "")
        row.errors = list(map(float, so_far[1:-1].split())) if so_far.endswith("]") else []
        names = [] if per_trial else ["median_error", "seconds"]
        for name in names + ["delta", "rho"] * (record.get("grid") == "ratios"):
            setattr(row, name, _value(float, record[name] or "nan", decimal))
    row.remarks[0] = _remarks(record, row.lines()[0], version)
    return row


def _rows_of_trials(records: list[dict[str, str]], decimal: str) -> list[Row]:
    points: dict[tuple[str, ...], list[dict[str, str]]] = {}
    for record in records:
        names = _SETTINGS + ["delta", "rho"] * (record.get("grid") == "ratios")
        points.setdefault(tuple(record[name] for name in names), []).append(record)
    rows = [_row(lines[0], decimal, per_trial=True) for lines in points.values()]
    for row, lines in zip(rows, points.values(), strict=True):
        ours, lines = row.lines()[0], [line for line in lines if line["trial"]]
        for line in sorted(lines, key=lambda line: _value(int, line["trial"], decimal)):
            trial, *outcome = (_value(kind, line[name], decimal) for name, kind in _TRIAL.items())
            if trial != row.trials:
                raise ValueError("A trial is missing or repeated.")
            row.remarks[trial], row.trials = _remarks(line, ours, row.version), trial + 1
            row.outcomes.append(tuple(outcome))
    return rows


def _remarks(record: dict[str, str], ours: dict[str, Any], version: int) -> dict[str, str]:
    theirs = {name: cell for name, cell in record.items() if name and name not in ours}
    for name in ("code_digest", "errors_so_far", *("median_error", "seconds") * (version < 4)):
        cell = theirs.pop(name, None)
        if cell is not None and version < 4:  # it makes way for ours, should the table gain trials
            theirs[f"{name} (yours)"] = cell
    return theirs


def resume(path: Path, planned: list[Row]) -> list[Row]:
    """The stored rows in the order of `planned`, if they belong to the same sweep."""

    def point(row: Row) -> tuple[Any, ...]:
        return row.solver, row.m, row.n, row.k, row.sigma, row.delta, row.rho

    def agree(name: str, old: Row, new: Row) -> bool:
        if name in ("sigma", "delta", "rho"):
            return math.isclose(getattr(old, name), getattr(new, name), rel_tol=_ROUNDED)
        if name == "problem":
            a, b = (np.array(row.problem.strip("[]").split(), float) for row in (old, new))
            return len(a) == len(b) and np.allclose(a, b, rtol=0, atol=2e-4)
        return getattr(old, name) == getattr(new, name)

    stored = sorted(read(path), key=point)
    pairs = list(zip(stored, sorted(planned, key=point), strict=False))
    names = (*_SETTINGS, "problem", "delta", "rho", "per_trial")
    differing = [name for name in names if not all(agree(name, *pair) for pair in pairs)]
    if differing or len(stored) != len(planned):
        cause = "the solvers or the grid" if len(stored) != len(planned) else ", ".join(differing)
        raise ValueError(
            f"{path} holds a sweep with other settings ({cause}). "
            "Repeat its settings to resume it, or choose another path."
        )
    finished, found = all(row.trials == row.planned_trials for row in stored), {}
    for old, new in pairs:
        if old.version > 3 and not same_code(old.code, new.code):
            raise ValueError(
                f"{path} holds a sweep with other code: the solver {old.solver!r}, or something "
                "that it reads, has changed. Choose another path, or delete the file."
            )
        old.sigma, old.delta, old.rho = new.sigma, new.delta, new.rho
        if not finished:
            old.version, old.code = new.version, new.code
        found[new] = old
    return [found[row] for row in planned]


def load(path: str | os.PathLike[str]) -> Table:
    """The table that `sweep` saved, finished or not. `pandas.read_csv` reads the file too."""
    return as_table(read(Path(path)))
