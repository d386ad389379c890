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

Table = dict[str, np.ndarray]
FORMAT_VERSION = 1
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
    trials: int = 0
    recovered: int = 0
    converged: int = 0
    diverged: int = 0
    capped: int = 0
    converged_iterations: int = 0
    total_error: float = 0.0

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
        own = dataclasses.asdict(self)
        point = {name: own[name] for name in ("solver", "m", "n", "k", "sigma", "trials")}
        return point | derived | own | {"format_version": FORMAT_VERSION}


_TYPES: dict[str, Any] = {field.name: field.type for field in dataclasses.fields(Row)}
_SETTINGS = [f.name for f in dataclasses.fields(Row) if f.default is dataclasses.MISSING]


def as_table(rows: list[Row]) -> Table:
    columns = [row.columns() for row in rows]
    return {name: np.array([row[name] for row in columns]) for name in columns[0]}


def write(path: Path, rows: list[Row]) -> None:
    columns, text = [row.columns() for row in rows], io.StringIO()
    writer = csv.DictWriter(text, list(columns[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(columns)
    with atomic_write(path) as file:
        file.write(text.getvalue().encode())


def read(path: Path) -> list[Row]:
    refusal = f"{path} is damaged, or is not the table of a sweep. Choose another path."
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            records = list(csv.DictReader(file))
        version = max(int(record["format_version"]) for record in records)
        if version <= FORMAT_VERSION:
            return [
                Row(*(kind(record[name]) for name, kind in _TYPES.items())) for record in records
            ]
    except (KeyError, TypeError, ValueError, csv.Error) as error:
        raise ValueError(refusal) from error
    raise ValueError(f"{path} has format version {version}, which is newer. Upgrade cosmiht-jax.")


def resume(path: Path, planned: list[Row]) -> list[Row]:
    """The stored rows, if they belong to the same sweep as `planned`."""
    stored = read(path)
    differing = [
        name
        for name in _SETTINGS
        if [getattr(row, name) for row in stored] != [getattr(row, name) for row in planned]
    ]
    if differing:
        cause = "the solvers or the grid" if len(stored) != len(planned) else ", ".join(differing)
        raise ValueError(
            f"{path} holds a sweep with other settings ({cause}). "
            "Repeat its settings to resume it, or choose another path."
        )
    return stored


def load(path: str | os.PathLike[str]) -> Table:
    """The table that `sweep` saved, finished or not. `pandas.read_csv` reads the file too."""
    return as_table(read(Path(path)))
