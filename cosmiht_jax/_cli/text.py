"""Delimited text as people save it: find the delimiter, the block of numbers, and its decimal mark.

Where the file allows two readings, the user is asked for a flag. Nothing is guessed.
"""

import cmath
import contextlib
import csv
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .cells import FileError, Row, decode, is_number, number, split

_SAMPLE = 50
_INDEX_NAMES = {"", "#", "id", "idx", "index", "label", "no", "no.", "row", "sample", "unnamed: 0"}
_MISSING = {"na", "n/a", "#n/a", "null", "none", "-", "?"}


class Hints(NamedTuple):
    """Answers for a file that could be read two ways. They do not override a clear one."""

    decimal: str | None = None
    header: bool | None = None
    row_labels: bool | None = None
    length: int | None = None
    """The length of y, once A is known."""


class _Misread(Exception):
    def __init__(self, row: Row, column: int, problem: str) -> None:
        super().__init__(f"row {row.line}, column {column + 1}: {problem}")


def read_text(path: Path, name: str | None, hints: Hints) -> tuple[np.ndarray, Hints]:
    """The numbers of a file, or of its column `name`, and hints for the next file."""
    lines = decode(path)
    try:
        delimiter = _find_delimiter(lines, hints)
        header, body = _find_body(split(lines, delimiter), hints)
        if not body:
            raise FileError(f"{path} has no rows of numbers. Check that it is the right file.")
        if name:
            columns = _named_column(path, name, header, body)
        else:
            columns = _number_columns(header, body, hints)
        if len(columns) == 1 and len(body) < (hints.length or 0):
            _find_gap(header, body, columns[0], hints.length)
        decimal = _find_decimal(body, columns, delimiter, hints)
        values = np.array([_values(row, columns, decimal) for row in body])
    except (_Misread, csv.Error) as error:
        raise FileError(f"{path}, {error}") from None
    return values, hints._replace(decimal="," if decimal == "," else hints.decimal)


def _find_delimiter(lines: list[str], hints: Hints) -> str:
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):  # Excel's convention
        return declared[1]
    ends = lines[: 2 * _SAMPLE] + lines[2 * _SAMPLE :][-_SAMPLE:]
    rows = {}
    for delimiter in "\t;|, ":
        with contextlib.suppress(csv.Error):  # the wrong delimiter can make a cell too long
            rows[delimiter] = split(ends, delimiter)
    # Spaces also occur in titles and labels, so they count for less.
    scores = {d: sum(_fit(row) for row in rows[d]) * (0.6 if d == " " else 1) for d in rows}
    best = max(
        scores,
        key=lambda d: (
            scores[d],
            max((len(r.cells) for r in rows[d]), default=0) > 1 and d in "\t;|",
        ),
    )
    numeric = [row for row in rows[best] if _is_data(row)]
    if (
        best != ","
        and scores.get(",", 0) >= scores[best]
        and all(len(r.cells) == 1 for r in numeric)
    ):
        return best if _has_decimal_commas(rows[best], hints) else ","
    return best


def _fit(row: Row) -> float:
    """How well a row was split: 1 for numbers, after a label perhaps, and less for each stray."""
    first, *rest = row.cells[:_SAMPLE]
    label = rest and not re.fullmatch(r".*[;|\t].*|[-+\d.eE]*[, ][-+\d.eE, ]*", first)
    cells = [cell for cell in (rest if label and not is_number(first) else [first, *rest]) if cell]
    return (sum(map(is_number, cells)) / len(cells)) ** 2 if cells else 0


def _has_decimal_commas(rows: list[Row], hints: Hints) -> bool:
    """Whether lines such as 1,5 are one number each, and not two."""
    split_rows = [row for row in rows if "," in row.cells[0] and is_number(row.cells[0])]
    if not split_rows or any(number(row.cells[0], ",") is None for row in split_rows):
        return False
    # No integer is written as -0 or 05, and a row of one cell is no row of two.
    telling = re.compile(r"^-0,|,0\d|,\d+[eE]|,\d{10}|^[+-]?\d+$")
    if any(telling.search(row.cells[0]) for row in rows):
        return True
    if hints.decimal:
        return hints.decimal == ","
    raise _Misread(
        split_rows[0],
        0,
        f"{split_rows[0].cells[0]!r} could be one number or two. "
        "Pass --decimal comma for one, or --decimal point for two.",
    )


def _is_data(row: Row) -> bool:
    cells = [cell for cell in row.cells[:_SAMPLE] if cell]
    return bool(cells) and 2 * sum(is_number(c) or c.lower() in _MISSING for c in cells) >= len(
        cells
    )


def _width(row: Row) -> int:
    return next(i for i in range(len(row.cells), 0, -1) if row.cells[i - 1])


def _counts(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2, … or 1, 2, 3, …, as pandas and R label rows and columns."""
    return any(cells == [str(i + first) for i in range(len(cells))] for first in (0, 1))


def _find_body(rows: list[Row], hints: Hints) -> tuple[Row | None, list[Row]]:
    """The row above the numbers, if there is one, and the rows of numbers."""
    data = [row for row in rows if _is_data(row)]
    if not data:
        return None, []
    width = Counter(map(_width, reversed(data))).most_common(1)[0][0]
    labelled = not is_number(data[-1].cells[0]) and bool(data[-1].cells[0])

    def is_title(row: Row) -> bool:
        worded = not is_number(row.cells[0]) and row.cells[0].lower() not in _MISSING | {""}
        return worded and (_width(row) != width or (width == 2 and not labelled))

    start = rows.index(next((row for row in data if not is_title(row)), data[0]))
    if len(rows) > start + 1 and _is_numeric_header(rows[start], rows[start + 1 :], hints):
        start += 1
    return rows[start - 1] if start else None, rows[start:]


def _is_numeric_header(row: Row, below: list[Row], hints: Hints) -> bool:
    cells = row.cells[: _width(row)]
    corner = not is_number(cells[0])
    if not _counts(cells[corner:]):
        return False
    if corner and cells[0].lower() in _INDEX_NAMES:
        return _counts([r.cells[0] for r in below]) or not is_number(below[0].cells[0])
    if len(cells) - corner < 3:  # too few to tell by, but the length of y may
        return len(below) == hints.length
    if hints.header is not None:
        return hints.header
    if not any(re.fullmatch(r"[+-]?\d+", c) for r in below[:_SAMPLE] for c in r.cells[corner:]):
        return True
    raise _Misread(row, 0, "this row could be a header or data. Pass --header yes or --header no.")


def _number_columns(header: Row | None, body: list[Row], hints: Hints) -> range:
    """The columns of the block, without empty margins and without row labels."""
    width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    if max(map(_width, body)) <= width or len(body) == 1:
        width = max(map(_width, body))
    for row in body:
        if len(row.cells) < width or _width(row) > width:
            problem = f"this row has {_width(row)} cells, and others {width}. Make them equal."
            raise _Misread(row, min(_width(row), width), problem)
    first = next(j for j in range(width) if any(row.cells[j] for row in body))
    named = header is not None and _width(header) == width
    for j in (*range(first), *range(width, _width(header) if header and first + 1 < width else 0)):
        if header and _width(header) >= width > 1 and header.cells[j] and len(body[0].cells) > j:
            raise _Misread(body[0], j, "the cell is empty. Fill it in, or remove the column.")
    if first == width - 1:
        return range(first, width)

    cells = [row.cells[first] for row in body]
    words = sum(not is_number(cell) and cell.lower() not in _MISSING | {""} for cell in cells)
    labels = 2 * words > len(cells)
    if not labels and len(cells) > 1 and _counts(cells):
        if header and (
            header.cells[first].lower() in _INDEX_NAMES
            if named
            else _width(header) == width - 1 > 1
        ):
            labels = True
        elif hints.row_labels is not None or len(cells) < 3:
            labels = bool(hints.row_labels)
        elif len(cells) == hints.length and width - first == 2:
            labels = True
        else:
            problem = "this column could be row numbers or data. Pass --row-labels yes or no."
            raise _Misread(body[0], first, problem)
    return range(first + labels, width)


def _find_gap(header: Row | None, body: list[Row], column: int, length: int | None) -> None:
    """In a single column an empty cell is a blank row, and shows only in the count."""
    first = header.line + 1 if header else body[0].line
    gaps = sorted(set(range(first, body[-1].line)) - {row.line for row in body})
    if gaps:
        problem = (
            f"the cell is empty, and the column has {len(body)} of {length} values. Fill it in."
        )
        raise _Misread(Row(gaps[0], []), column, problem)


def _named_column(path: Path, name: str, header: Row | None, body: list[Row]) -> range:
    names = header.cells if header else []
    if header is None or names.count(name) != 1:
        raise FileError(f"{path} has no single column named {name!r}. Pick one of {names}.")
    for row in body:
        if len(row.cells) < _width(header) or _width(row) > len(names):
            problem = f"this row has {_width(row)} cells, and the header {len(names)}. Mend it."
            raise _Misread(row, min(_width(row), len(names)), problem)
    return range(names.index(name), names.index(name) + 1)


def _find_decimal(body: list[Row], columns: range, delimiter: str, hints: Hints) -> str:
    """The mark that the first unmistakable cell shows."""
    doubt = None
    for row in body:
        for j in columns:
            if "," in (cell := row.cells[j]) or "." in cell:
                point, comma = number(cell, "."), number(cell, ",")
                if (point is None) != (comma is None):
                    return "." if comma is None else ","
                doubt = doubt or (point != comma and (row, j))
    if not doubt:
        return "."
    row, j = doubt
    mark = "," if "," in row.cells[j] else "."
    if hints.decimal or (mark == ",") == (delimiter == ";"):
        return hints.decimal or mark
    problem = f"{row.cells[j]!r} could be a fraction or thousands. Pass --decimal point or comma."
    raise _Misread(row, j, problem)


def _values(row: Row, columns: range, decimal: str) -> np.ndarray | list[complex]:
    cells = row.cells[columns.start : columns.stop]
    with contextlib.suppress(ValueError):  # the usual row, at NumPy's speed
        if decimal == "." and "_" not in "".join(cells):
            plain = np.array(cells, float)
            if np.isfinite(plain).all():
                return plain
    values = []
    for j, cell in zip(columns, cells, strict=True):
        if not cell:
            raise _Misread(row, j, "the cell is empty. Fill it in, with 0 if that is meant.")
        if (value := number(cell, decimal)) is None or not cmath.isfinite(value):
            problem = f"{cell[:40]!r} is not a finite number with {decimal!r} as decimal mark."
            raise _Misread(row, j, f"{problem} Correct it.")
        values.append(value)
    return values
