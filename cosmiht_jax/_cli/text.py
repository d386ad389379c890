"""Delimited text as people save it: its delimiter, its decimal mark and its values.

Where the file allows two readings, the user is asked for a flag. Nothing is guessed.
"""

import cmath
import contextlib
import csv
import re
from pathlib import Path

import numpy as np

from .cells import FileError, Row, decode, is_number, number, split
from .layout import (
    SAMPLE,
    Hints,
    Misread,
    find_body,
    find_gap,
    is_data,
    named_column,
    number_columns,
)


def read_text(path: Path, name: str | None, hints: Hints) -> tuple[np.ndarray, Hints]:
    """The numbers of a file, or of its column `name`, and hints for the next file."""
    lines = decode(path)
    try:
        delimiter = _find_delimiter(lines, hints)
        above, body = find_body(split(lines, delimiter), hints)
        header = next((row for row in above if name in row.cells), above[-1] if above else None)
        if not body:
            raise FileError(f"{path} has no rows of numbers. Check that it is the right file.")
        if name:
            columns = named_column(path, name, header, body)
        else:
            columns = number_columns(header, body, hints)
        if len(columns) == 1 and len(body) < (hints.length or 0):
            find_gap(header, body, columns[0], hints.length)
        decimal = _find_decimal(body, columns, delimiter, hints)
        values = np.array([_values(row, columns, decimal) for row in body])
    except (Misread, csv.Error) as error:
        raise FileError(f"{path}, {error}") from None
    return values, hints._replace(decimal="," if decimal == "," else hints.decimal)


def _find_delimiter(lines: list[str], hints: Hints) -> str:
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):  # Excel's convention
        return declared[1]
    ends = lines[: 2 * SAMPLE] + lines[2 * SAMPLE :][-SAMPLE:]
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
    numeric = [row for row in rows[best] if is_data(row)]
    if (
        best != ","
        and scores.get(",", 0) >= scores[best]
        and all(len(r.cells) == 1 for r in numeric)
    ):
        return best if _has_decimal_commas(rows[best], hints) else ","
    return best


def _fit(row: Row) -> float:
    """How well a row was split: 1 for numbers, after a label perhaps, and less for each stray."""
    first, *rest = row.cells[:SAMPLE]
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
    raise Misread(
        split_rows[0],
        0,
        f"{split_rows[0].cells[0]!r} could be one number or two. "
        "Pass --decimal comma for one, or --decimal point for two.",
    )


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
    raise Misread(row, j, problem)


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
            raise Misread(row, j, "the cell is empty. Fill it in, with 0 if that is meant.")
        if (value := number(cell, decimal)) is None or not cmath.isfinite(value):
            problem = f"{cell[:40]!r} is not a finite number with {decimal!r} as decimal mark."
            raise Misread(row, j, f"{problem} Correct it.")
        values.append(value)
    return values
