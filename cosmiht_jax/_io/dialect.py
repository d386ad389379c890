"""The delimiter and the decimal mark of a text. Where it allows two readings, the user is asked."""

import contextlib
import csv
import re

from .cells import COMMENT, PAIR, Row, is_number, number, split
from .grid import Grid
from .layout import SAMPLE, is_data
from .names import respelled, split_names
from .source import Source

_LONGEST = 4000
"""This many characters of a line suffice to tell its delimiter."""


def find_delimiter(source: Source, lines: list[str], marked: bool) -> str:
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):  # Excel's convention
        return declared[1]
    lines = [line for line in lines if marked or not COMMENT.match(line)]
    ends = [line[:_LONGEST] for line in lines[: 2 * SAMPLE] + lines[2 * SAMPLE :][-SAMPLE:]]
    rows = {}
    for delimiter in "\t;|, ":
        with contextlib.suppress(csv.Error):  # the wrong delimiter can make a cell too long
            rows[delimiter] = split(ends, delimiter, marked=marked)
    # Spaces also occur in titles and labels, so they count for less.
    scores = {d: sum(map(_fit, rows[d])) * (0.6 if d == " " else 1) for d in rows}
    best = max(rows, key=lambda d: (scores[d], d in "\t;|" and any(r.cells[1:] for r in rows[d])))
    single = all(len(row.cells) == 1 for row in rows[best] if is_data(row))
    if best != "," and scores.get(",", 0) >= scores[best] and single:
        return best if _has_decimal_commas(source, rows[best]) else ","
    return best


def _fit(row: Row) -> float:
    """Score a split: 1 for numbers, after a label perhaps, and less for each stray cell."""
    first, *rest = row.cells[:SAMPLE]
    label = rest and not re.fullmatch(r".*[;|\t].*|[-+\d.eE]*[, ][-+\d.eE, ]*", first)
    cells = [cell for cell in (rest if label and not is_number(first) else [first, *rest]) if cell]
    return (sum(map(is_number, cells)) / len(cells)) ** 2 if cells else 0


def _has_decimal_commas(source: Source, rows: list[Row]) -> bool:
    """Tell whether lines such as 1,5 are one number each, and not two."""
    cells = [(row.line, c) for row in rows if "," in (c := row.cells[0]) and is_number(c)]
    if not cells or any(number(cell, ",") is None for _, cell in cells):
        return False
    # No integer is written as -0 or 05, and a row of one cell is no row of two.
    if any(re.search(r"^-0,|,0\d|,\d+[eE]|,\d{10}|^[+-]?\d+$", row.cells[0]) for row in rows):
        return True
    if source.decimal:
        return source.decimal == ","
    line, cell = cells[0]
    cure = "Pass --decimal comma for one, or --decimal point for two."
    raise source.error_at(line, 0, f"{cell!r} could be one number or two. {cure}")


def find_decimal(grid: Grid, rows: list[Row], delimiter: str) -> str | None:
    """Return the mark of the first unmistakable cell, looking first in the columns picked."""
    source, names = grid.source, grid.names
    picked = {*split_names(source.name, names), *respelled(source.columns, names)}
    dropped = respelled(source.drop, names)
    numeric = [j for j, name in enumerate(names) if j not in grid.words and name not in dropped]
    for columns in ([j for j in numeric if names[j] in picked], numeric):
        full = (row for row in rows if len(row.cells) > max(columns, default=0))
        doubts = []
        for line, j, cell in ((row.line, j, row.cells[j]) for row in full for j in columns):
            if "," in cell or "." in cell:
                point, comma = number(cell, "."), number(cell, ",")
                if (point is None) != (comma is None) and not PAIR.fullmatch(cell):
                    return "." if comma is None else ","
                doubts += [(line, j, cell)] * (point != comma)
        for line, j, cell in doubts[:1]:
            if source.decimal:
                return source.decimal
            if PAIR.fullmatch(cell):
                cure = "Write a complex number as 1+2i, or pass --decimal comma or point."
                raise source.error_at(line, j, f"{cell!r} could be complex or negative. {cure}")
            if ("," in cell) == (delimiter == ";"):
                return "," if "," in cell else "."
            cure = "Pass --decimal point or comma."
            raise source.error_at(line, j, f"{cell!r} could be a fraction or thousands. {cure}")
    return None
