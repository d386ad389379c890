"""What a table means: which of its columns and rows are data, and which only label or sum them.

What the file makes plain is dropped, and reported. For the rest, the user is asked.
"""

import shlex
from typing import Any, NamedTuple

import numpy as np

from .grid import Grid
from .layout import SAMPLE
from .names import AXIS, ID, INDEX, NOTES, SUMMARY, UNNAMED, respelled, split_names
from .source import FileError, Source, listed

_EVEN = 5
"""Fewer rows than this can be evenly spaced, or add up, by chance."""
_FEATURE = "could be a feature, but holds text. Code it as numbers"


class Label(NamedTuple):
    name: str
    values: np.ndarray
    certain: bool
    """This is false for a column that is merely not in use."""


class Contents(NamedTuple):
    values: Any
    names: list[str] | None = None
    labels: tuple[Label, ...] = ()
    dropped: tuple[str, ...] = ()


def interpret(grid: Grid, source: Source, taken: dict[str, str]) -> Contents:
    """Return the data in the columns that `source` picks. `taken` gives others' columns a role."""
    names = grid.names
    drop, keep = (tuple(respelled(asked, names)) for asked in (source.drop, source.keep))
    source = source._replace(keep=keep)
    # A margin is empty and has no name. A gap between two columns of numbers is an error.
    filled = [j for j, name in enumerate(names) if j in grid.filled or name]
    columns = range(filled[0], filled[-1] + 1) if len(grid.lines) else range(0)
    asked = split_names(source.name, names) or respelled(source.columns, names)
    if unknown := [name for name in asked if names.count(name) != 1]:
        cure = f"Pick one of: {listed(filter(None, names))}." if any(names) else "Give it a header."
        if not (source.encoding or "".join([*names, *asked]).isascii()):
            cure += " If those are garbled, pass --encoding."
        raise source.error(f"has no single column named {unknown[0]!r}. {cure}")
    picked = [names.index(name) for name in asked]

    dropped, labels, data = list(dict.fromkeys(grid.notes)), [], []
    for j in picked or columns:
        if (name := names[j]) and (name in taken or name in drop):
            dropped.append(f"column {name!r}" + f", which is {taken.get(name)}" * (name in taken))
        elif not picked and (meaning := _meaning(grid, source, columns, j, not data)):
            if meaning.startswith("could"):
                raise _doubt(grid, j, not data and j not in grid.words, meaning)
            dropped.append(f"column {repr(name) if name else j + 1}, {meaning}")
            labels.append(j)
        else:
            data.append(j)
    unused = sorted({*columns} - {*data, *labels})
    if picked:
        meanings = {j: _meaning(grid, source, columns, j, j == columns[0]) for j in unused}
        labels = [j for j in unused if meanings[j] not in (None, _FEATURE)]
        if unpicked := len({*columns} - {*picked}):
            dropped.append(f"{unpicked} column{'s' * (unpicked > 1)} not picked")
    _check_cells(grid, source, data)
    is_run = data == list(range(data[0], data[-1] + 1))  # which needs no copy
    values = grid.values[:, slice(data[0], data[-1] + 1) if is_run else data]
    last = names[data[-1]]
    if not picked and SUMMARY.fullmatch(last) and last not in keep and _sums_up(values.T):
        raise _doubt(grid, data[-1], False, "could be a total of the others or data")
    if totals := _count_totals(grid, source, values):
        dropped.append(f"the last {f'{totals} rows' if totals > 1 else 'row'}, of totals")
    rows = len(values) - totals
    spare = labels + [j for j in unused if j not in labels and names[j]]
    found = (
        Label(names[j], _cells(grid, j)[:rows], j in labels) for j in spare if j not in grid.faults
    )
    own_names = [names[j] for j in data] if grid.headed else None
    return Contents(values[:rows], own_names, tuple(found), tuple(dropped))


def is_count(values: np.ndarray) -> bool:
    """Tell whether the values are 0, 1, 2, … or 1, 2, 3, …."""
    return values.dtype.kind == "f" and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def is_distinct(values: np.ndarray) -> bool:
    return len(set(values.tolist())) == len(values)


def _cells(grid: Grid, j: int) -> np.ndarray:
    return np.array(grid.words[j], object) if j in grid.words else np.real(grid.values[:, j])


def _doubt(grid: Grid, j: int, leading: bool, what: str) -> FileError:
    cures = ["--row-labels yes or no"] * leading
    if name := grid.names[j]:
        name = ("=" if name.startswith("-") else " ") + shlex.quote(name)
        cures.append(f"--drop{name}" + f" or --keep{name}" * (j not in grid.words))
    cure = f"Pass {', or '.join(cures)}." if cures else "Give it a name, and pass --drop NAME."
    return grid.source.error_at(grid.lines[0], j, f"this column {what}. {cure}")


def _meaning(grid: Grid, source: Source, columns: range, j: int, leading: bool) -> str | None:
    """Say why the column is no data, or what it could be. If `leading`, no data lies before it."""
    name, rows = grid.names[j], len(grid.lines)
    indexed, timed = name and INDEX.fullmatch(name), AXIS.fullmatch(name)
    if (name and name in source.keep) or (leading and j == columns[-1]):
        return None
    if NOTES.fullmatch(name) and 2 * np.isnan(grid.values[:, j]).sum() > rows:
        return "of notes"
    if j in grid.words:
        if j != columns[0] and 2 * grid.words[j].count("") > rows:
            return "of notes"
        return (
            "of labels" if j == columns[0] or indexed or is_distinct(_cells(grid, j)) else _FEATURE
        )
    if not (leading or indexed or timed) or j in grid.faults:
        return None

    cells, doubt, is_y = _cells(grid, j), None, rows == source.length
    whole, steps = np.array_equal(cells, cells.round()), np.diff(cells)
    unnamed = grid.headed and UNNAMED.fullmatch(name)
    is_dummy = rows > 2 and np.isin(cells, (0, 1)).all()
    if (unnamed or indexed) and (whole or (unnamed and leading)) and not is_dummy:
        is_key = ID.fullmatch(name) or (leading and (unnamed or name.lower() in ("index", "idx")))
        is_ordered = whole or (steps > 0).all() or (steps < 0).all()
        if (whole and _numbers_rows(cells)) or (is_key and is_ordered and is_distinct(cells)):
            return "an index"
        doubt = "an id"
    elif timed and steps.any() and ((steps >= 0).all() or (steps <= 0).all()):
        if is_y and _is_even(cells):  # a trend can be a feature, but is no signal
            return "an axis"
        doubt = "an axis, such as time,"
    elif timed and leading and _is_even(np.sort(cells)):
        doubt = "an axis, such as time,"
    elif leading and rows >= 3:
        if is_count(cells) and is_y and len(columns) == 2:
            return "an index"
        others = {i for i in columns if j < i < SAMPLE and i not in grid.words}
        apart = others and others <= grid.fractional and j not in grid.fractional
        if is_count(cells) or (whole and apart and cells.min() >= 0 and is_distinct(cells)):
            doubt = "row numbers"
        elif _is_even(cells):
            doubt = "an axis, such as time,"
    if leading and source.row_labels is not None and (doubt or j == columns[0]):
        fits = source.row_labels and source.length in (None, rows)
        return "of labels" if fits and (doubt or is_distinct(cells)) else None
    return doubt and f"could be {doubt} or data"


def _numbers_rows(values: np.ndarray) -> bool:
    """Tell whether whole numbers count the rows: in any order, or anew for each joined table."""
    gaps, steps = np.diff(np.sort(values)), np.diff(values)
    restarts = (steps == 1) | ((steps < 0) & (values[1:] == values[0]) & (values[0] in (0, 1)))
    return bool((gaps == 1).all() or _is_even(values) or (restarts.all() and len(steps) >= _EVEN))


def _is_even(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return len(values) >= _EVEN and steps[0] != 0 and np.allclose(steps, steps[0], 0.02, 0)


def _check_cells(grid: Grid, source: Source, data: list[int]) -> None:
    if not data:
        raise source.error("has no numbers left. Check --drop and --columns.")
    for j in grid.words.keys() & data:
        problem = f"{grid.words[j][0][:40]!r} is not a number. Pick another column."
        raise source.error_at(grid.lines[0], j, problem)
    if faults := [grid.faults[j] for j in data if j in grid.faults]:
        raise source.error_at(*min(faults))
    # In a single column an empty cell is a blank row, and shows only in the count.
    if len(data) == 1 and (rows := len(grid.lines)) < (source.length or 0):
        for i in np.flatnonzero(np.diff(grid.lines) > 1):
            problem = f"the cell is empty, and there are {rows} of {source.length} values."
            raise source.error_at(grid.lines[i] + 1, data[0], f"{problem} Fill it in.")


def _count_totals(grid: Grid, source: Source, values: np.ndarray) -> int:
    """Count the rows of totals at the end. Higher up, a word such as "mean" is a name."""
    rows, named = len(values), 0
    while named < rows and grid.lines[-1 - named] in grid.summaries:
        named += 1
    if source.totals is False or (rows == source.length and not named):
        return 0
    adds_up = rows > _EVEN and _sums_up(values[: rows + 1 - max(named, 1)])
    if not (named or adds_up or (source.totals and source.length in (None, rows - 1))):
        return 0
    if not (source.totals or (named and adds_up)):
        problem = "this row could be a total or data. Pass --totals yes or no."
        raise source.error_at(grid.lines[-1], 0, problem)
    return named or 1


def _sums_up(values: np.ndarray) -> bool:
    """Tell whether the last row is the sum or the mean of the others, to a spreadsheet's digits."""
    last, rest = values[-1], values[:-1]
    if len(rest) < 2 or np.count_nonzero(last) < max(len(last) / 2, 1):
        return False
    total = rest.sum(axis=0)
    sums = np.allclose(last, total, 1e-4, 1e-4 * np.abs(last).max())
    means = np.allclose(last, total / len(rest), 1e-4, 1e-4 * np.abs(last).max())
    return bool(sums or (means and (rest[0] != last).any()))
