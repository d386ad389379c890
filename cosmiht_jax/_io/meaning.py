"""What a table means: which of its columns and rows are data, and which only label or sum them.

What the file makes plain is dropped, and reported. For the rest, the user is asked.
"""

import shlex
from typing import Any, NamedTuple

import numpy as np

from .cells import Misread, Row
from .grid import Grid
from .names import is_index, is_notes, is_summary, is_time, is_unnamed, respelled, split_names
from .source import FileError, Hints, listed

_EVEN = 5
"""Fewer rows than this can be evenly spaced, or add up, by chance."""


class Label(NamedTuple):
    name: str
    values: np.ndarray
    certain: bool
    """False for a column that is merely not in use."""


class Contents(NamedTuple):
    values: Any
    names: list[str] | None = None
    labels: tuple[Label, ...] = ()
    dropped: tuple[str, ...] = ()


def interpret(grid: Grid, pick: str | None, hints: Hints, target: dict[str, str]) -> Contents:
    """The data in the grid, or in the columns that `pick` names. `target` has others' roles."""
    try:
        return _Table(grid, hints).contents(pick, target)
    except Misread as error:
        raise FileError(f"{grid.source.path}, {error}") from None


def is_count(values: np.ndarray) -> bool:
    """Whether the values are 0, 1, 2, … or 1, 2, 3, …."""
    return values.dtype.kind == "f" and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def is_distinct(values: np.ndarray) -> bool:
    return len(np.unique(values)) == len(values)


class _Table:
    def __init__(self, grid: Grid, hints: Hints) -> None:
        self.grid, self.values = grid, grid.values
        self.names = grid.layout.names or [""] * grid.layout.width
        drop, keep, columns = (
            tuple(respelled(asked, self.names)) for asked in (hints.drop, hints.keep, hints.columns)
        )
        self.hints = hints._replace(drop=drop, keep=keep, columns=columns)
        self.words = set(grid.layout.words)
        # A margin is empty and has no name. A gap between two columns of numbers is an error.
        filled = [j for j, name in enumerate(self.names) if grid.filled[j] or name]
        self.columns = list(range(filled[0], filled[-1] + 1))

    def contents(self, pick: str | None, target: dict[str, str]) -> Contents:
        grid, hints, names = self.grid, self.hints, self.names
        picked = [self._place(name) for name in split_names(pick, names) or hints.columns]
        dropped, labels, data = list(grid.notes), [], []
        for j in picked or self.columns:
            if names[j] and names[j] in target:
                dropped.append(f"column {names[j]!r}, which is {target[names[j]]}")
            elif names[j] and names[j] in hints.drop:
                dropped.append(f"column {names[j]!r}")
            elif not picked and (meaning := self._meaning(j, not data, asks=True)):
                dropped.append(f"column {repr(names[j]) if names[j] else j + 1}, {meaning}")
                labels.append(j)
            else:
                data.append(j)
        unused = sorted(set(self.columns) - {*data, *labels})
        if picked:
            labels = [j for j in unused if self._meaning(j, j == self.columns[0], asks=False)]
            if unpicked := len(set(self.columns) - set(picked)):
                dropped.append(f"{unpicked} column{'s' * (unpicked > 1)} not picked")
        self._check_cells(data)
        values = self.values if data == list(range(len(names))) else self.values.take(data, axis=1)
        if not picked:
            self._ask_of_total_column(values, data)
        if (rows := self._rows_without_totals(values, dropped)) is not None:
            values = values[rows]
        found = [
            Label(names[j], self._cells(j)[slice(None) if rows is None else rows], j in labels)
            for j in (*labels, *(j for j in unused if j not in labels and names[j]))
            if j not in grid.faults
        ]
        own_names = grid.layout.names and [names[j] for j in data]
        return Contents(values, own_names, tuple(found), tuple(dropped))

    def _cells(self, j: int) -> np.ndarray:
        return self.grid.words(j) if j in self.words else np.real(self.values[:, j])

    def _place(self, name: str) -> int:
        if self.names.count(name) != 1:
            known = listed(filter(None, self.names))
            cure = f"Pick one of: {known}." if known else "Give it a header."
            raise FileError(f"{self.grid.source.path} has no single column named {name!r}. {cure}")
        return self.names.index(name)

    def _doubt(self, j: int, leading: bool, what: str) -> Misread:
        name, cures = shlex.quote(self.names[j]), []
        if leading:
            cures.append("--row-labels yes or no")
        if self.names[j]:
            name = f"={name}" if self.names[j].startswith("-") else f" {name}"
            cures.append(f"--drop{name}" + f" or --keep{name}" * (j not in self.words))
        cure = f"Pass {', or '.join(cures)}." if cures else "Give it a name, and pass --drop NAME."
        return Misread(Row(self.grid.first_line, []), j, f"this column {what}. {cure}")

    def _meaning(self, j: int, leading: bool, asks: bool) -> str | None:
        """Why the column is no data, if it is not. `leading` says that no data lies before it."""
        name, hints, last = self.names[j], self.hints, j == self.columns[-1]
        if (name and name in hints.keep) or (leading and last):
            return None
        if is_notes(name) and 2 * np.isnan(self.values[:, j]).sum() > len(self.values):
            return "of notes"
        if j in self.words:
            if j != self.columns[0] and 2 * np.sum(self._cells(j) == "") > len(self.values):
                return "of notes"
            if j == self.columns[0] or (name and is_index(name)) or is_distinct(self._cells(j)):
                return "of labels"
            if asks:
                raise self._doubt(
                    j, False, "holds text, which may be a feature. Code it as numbers"
                )
            return None
        headed = self.grid.layout.names is not None
        if not (leading or (name and is_index(name)) or is_time(name)) or j in self.grid.faults:
            return None
        certain, doubt = self._signs(j, leading, headed)
        if certain:
            return certain
        if leading and hints.row_labels is not None and (doubt or j == self.columns[0]):
            fits = hints.length in (None, len(self.values))
            labels = hints.row_labels and fits and (doubt or is_distinct(self._cells(j)))
            return "of labels" if labels else None
        if doubt and asks:
            raise self._doubt(j, leading, f"could be {doubt} or data")
        return doubt

    def _signs(self, j: int, leading: bool, headed: bool) -> tuple[str | None, str | None]:
        """What a column of numbers plainly is, and else what it may be."""
        name, cells = self.names[j], self._cells(j)
        whole, steps = not (cells % 1).any(), np.diff(cells)
        even = len(cells) >= _EVEN and steps[0] != 0 and np.allclose(steps, steps[0], 0.02, 0)
        is_y = len(cells) == self.hints.length
        if headed and is_unnamed(name) and (leading or whole):
            return "an index", None
        if name and is_index(name) and (whole or leading):
            plain = whole and (is_distinct(cells) or name.lower() in ("index", "idx"))
            return ("an index", None) if plain else (None, "an id")
        if is_time(name) and steps.any() and ((steps >= 0).all() or (steps <= 0).all()):
            # A trend can be a feature, but is no signal.
            return ("an axis", None) if is_y and even else (None, "an axis, such as time,")
        if is_time(name) and len(cells) >= _EVEN and leading:
            shuffled = np.diff(np.sort(cells))
            if shuffled[0] and np.allclose(shuffled, shuffled[0], 0.02, 0):
                return None, "an axis, such as time,"
        if not leading or len(cells) < 3:
            return None, None
        if is_count(cells) and is_y and len(self.columns) == 2:
            return "an index", None
        others = [i for i in self.columns if j < i < 50 and i not in self.words]
        apart = j not in self.grid.layout.fractional and {*others} <= {*self.grid.layout.fractional}
        if is_count(cells) or (
            whole and apart and others and cells.min() >= 0 and is_distinct(cells)
        ):
            return None, "row numbers"
        return None, "an axis, such as time," if even else None

    def _check_cells(self, data: list[int]) -> None:
        grid = self.grid
        if not data or not grid.size:
            raise FileError(f"{grid.source.path} has no numbers left. Check --drop and --columns.")
        for j in self.words.intersection(data):
            problem = f"{str(grid.words(j)[0])[:40]!r} is not a number. Pick another column."
            raise Misread(Row(grid.first_line, []), j, problem)
        if faults := [(grid.faults[j][0], j) for j in data if j in grid.faults]:
            raise grid.faults[min(faults)[1]][1]
        # In a single column an empty cell is a blank row, and shows only in the count.
        if len(data) == 1 and grid.gap and grid.size < (self.hints.length or 0):
            problem = f"the cell is empty, and there are {grid.size} of {self.hints.length} values."
            raise Misread(Row(grid.gap, []), data[0], f"{problem} Fill it in.")

    def _ask_of_total_column(self, values: np.ndarray, data: list[int]) -> None:
        name = self.names[data[-1]]
        if is_summary(name) and name not in self.hints.keep and _sums_up(values.T):
            raise self._doubt(data[-1], False, "could be a total of the others or data")

    def _rows_without_totals(self, values: np.ndarray, dropped: list[str]) -> np.ndarray | None:
        grid, hints, last = self.grid, self.hints, len(values) - 1
        # Words such as "mean" end a table. Higher up they are names.
        places: list[int] = []
        while last - len(places) in grid.summaries:
            places.append(last - len(places))
        if hints.totals is False or (len(values) == hints.length and not places):
            return None
        adds_up = last >= _EVEN and _sums_up(values[: min(places, default=last) + 1])
        if not (places or adds_up or (hints.totals and hints.length in (None, last))):
            return None
        row = grid.summaries.get(last, Row(grid.last_line, []))
        if not (hints.totals or (places and adds_up)):
            raise Misread(row, 0, "this row could be a total or data. Pass --totals yes or no.")
        count = len(places) or 1
        dropped.append(f"the last {f'{count} rows' if count > 1 else 'row'}, of totals")
        return np.arange(len(values) - count)


def _sums_up(values: np.ndarray) -> bool:
    """Whether the last row is the sum or the mean of the others, to the digits of a spreadsheet."""
    last, rest = values[-1], values[:-1]
    if len(rest) < 2 or np.count_nonzero(last) < max(len(last) / 2, 1):
        return False
    total = rest.sum(axis=0)
    sums = np.allclose(last, total, 1e-4, 1e-4 * np.abs(last).max())
    means = np.allclose(last, total / len(rest), 1e-4, 1e-4 * np.abs(last).max())
    return bool(sums or (means and (rest[0] != last).any()))
