"""The table of a sweep: its running totals, its columns, and its file."""

import csv
import dataclasses
import io
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from .._core.result import Status
from .._io.atomic import atomic_write
from .._io.cells import as_text, encoding_of, from_text, number

Table = dict[str, np.ndarray]
FORMAT_VERSION = 3
"""In 2, a name that a spreadsheet would run starts with an apostrophe. 3 has the column `problem`,
for a caller's own ensemble. A row has the lowest version that holds it."""
_ROUNDED = 1e-5
"""A spreadsheet keeps six digits or more of a noise level."""
_Z = 1.959963984540054  # for 95% intervals


@dataclasses.dataclass
class Row:
    """One solver at one point. Totals stand in for trials, so that memory does not grow."""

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
    trials: int = 0
    recovered: int = 0
    converged: int = 0
    diverged: int = 0
    capped: int = 0
    converged_iterations: int = 0
    total_error: float = 0.0
    remarks: dict[str, str] = dataclasses.field(default_factory=dict)
    """The cells of any columns that the user added to the file."""

    def add(self, status: int, iterations: int, error: float, recovered: bool) -> None:
        self.trials += 1
        self.recovered += recovered
        self.total_error += error
        self.diverged += status == Status.DIVERGED
        self.capped += status == Status.MAX_ITERATIONS
        if status == Status.CONVERGED:
            self.converged += 1
            self.converged_iterations += iterations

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
        point = {name: own[name] for name in ("solver", "m", "n", "k", "sigma", "trials")}
        version = 3 if self.problem else 1 if as_text(self.solver) == self.solver else 2
        return point | derived | own | {"format_version": version}


_TYPES: dict[str, Any] = {field.name: field.type for field in dataclasses.fields(Row)[:-1]}
_SETTINGS = [f.name for f in dataclasses.fields(Row)[:-1] if f.default is dataclasses.MISSING]


def as_table(rows: list[Row]) -> Table:
    columns = [row.columns() for row in rows]
    return {name: np.array([row[name] for row in columns]) for name in columns[0]}


def write(path: Path, rows: list[Row]) -> None:
    columns = [row.columns() | {"solver": as_text(row.solver)} | row.remarks for row in rows]
    text = io.StringIO()
    writer = csv.DictWriter(text, list(columns[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(columns)
    with atomic_write(path) as file:
        file.write(text.getvalue().encode())


def read(path: Path) -> list[Row]:
    """The rows, also after a spreadsheet has sorted them or saved them in its own way."""
    refusal = f"{path} is damaged, or is not the table of a sweep. Choose another path."
    try:
        records = _records(path)
        floats = [record.get(name, "") for record in records for name in ("sigma", "total_error")]
        floats += [
            record.get("recovery_high", "") + record.get("recovery_low", "") for record in records
        ]
        decimal = "," if any("," in cell and "." not in cell for cell in floats) else "."
        version = max(_value(int, record["format_version"], decimal) for record in records)
        if version <= FORMAT_VERSION:
            return [_row(record, decimal) for record in records]
    except (KeyError, StopIteration, TypeError, ValueError, csv.Error) as error:
        raise ValueError(refusal) from error
    raise ValueError(f"{path} has format version {version}, which is newer. Upgrade cosmiht-jax.")


def _records(path: Path) -> list[dict[str, str]]:
    with path.open(newline="", encoding=encoding_of(path)) as file:
        lines = list(file)
    start = next(i for i, line in enumerate(lines) if "format_version" in line)
    records = csv.DictReader(lines[start:], delimiter=max(",;\t", key=lines[start].count))
    return [record for record in records if any(record.values())]


def _value(kind: Any, cell: str, decimal: str) -> Any:
    if kind is str:
        return cell
    value: Any = number(cell.strip(), decimal)
    if kind is int and value != int(value):
        raise ValueError(cell)
    return kind(value)


def _row(record: dict[str, str], decimal: str) -> Row:
    version = _value(int, record["format_version"], decimal)
    cells = record if version > 2 else record | {"problem": ""}  # before 3 it is the user's column
    row = Row(*(_value(kind, cells[name], decimal) for name, kind in _TYPES.items()))
    if version > 1:
        row.solver = from_text(row.solver)
    ours = row.columns()
    row.remarks = {name: cell for name, cell in record.items() if name and name not in ours}
    return row


def resume(path: Path, planned: list[Row]) -> list[Row]:
    """The stored rows in the order of `planned`, if they belong to the same sweep."""

    def point(row: Row) -> tuple[Any, ...]:
        return row.solver, row.m, row.n, row.k, row.sigma

    def agree(name: str, old: Row, new: Row) -> bool:
        if name == "sigma":
            return math.isclose(old.sigma, new.sigma, rel_tol=_ROUNDED)
        if name == "problem":
            a, b = (np.array(row.problem.strip("[]").split(), float) for row in (old, new))
            return len(a) == len(b) and np.allclose(a, b, rtol=0, atol=2e-4)
        return getattr(old, name) == getattr(new, name)

    stored = sorted(read(path), key=point)
    pairs = list(zip(stored, sorted(planned, key=point), strict=False))
    names = (*_SETTINGS, "problem")
    differing = [name for name in names if not all(agree(name, *pair) for pair in pairs)]
    if differing or len(stored) != len(planned):
        cause = "the solvers or the grid" if len(stored) != len(planned) else ", ".join(differing)
        raise ValueError(
            f"{path} holds a sweep with other settings ({cause}). "
            "Repeat its settings to resume it, or choose another path."
        )
    found = {point(new): dataclasses.replace(old, sigma=new.sigma) for old, new in pairs}
    return [found[point(row)] for row in planned]


def load(path: str | os.PathLike[str]) -> Table:
    """The table that `sweep` saved, finished or not. `pandas.read_csv` reads the file too."""
    return as_table(read(Path(path)))
