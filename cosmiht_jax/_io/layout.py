"""Where the numbers are in rows of cells: below titles and a header, and beside labels."""

import re
from collections import Counter
from typing import NamedTuple

from .cells import Misread, Row, from_text, is_missing, is_number, is_whole, is_word
from .names import is_index, is_notes, is_unit, respelled, split_names
from .source import FileError, Hints, Source

SAMPLE = 50


class Layout(NamedTuple):
    width: int
    names: list[str] | None
    words: list[int]
    """The columns that hold text."""
    fractional: list[int]
    """The columns in which no number is written as a whole one."""
    notes: list[str]

    def telling(self, source: Source, hints: Hints) -> list[list[int]]:
        """The columns whose cells show the decimal mark: first the picked, then any."""
        names, words = self.names or [""] * self.width, set(self.words)
        picked = {*split_names(source.name, names), *respelled(hints.columns, names)}
        drop = respelled(hints.drop, names)
        numeric = [j for j in range(self.width) if j not in words and names[j] not in drop]
        return [[j for j in numeric if names[j] in picked], numeric]


def find_layout(source: Source, rows: list[Row], hints: Hints) -> tuple[Layout, list[Row]]:
    """What the first rows of a table show, and those of them that hold numbers."""
    asked = {source.name or "", *split_names(source.name), *hints.columns, *hints.drop} - {""}
    start = _first_data(source, rows)
    notes, start = [], start + (start > 0 and _are_units(rows[start], rows[start + 1 :]))
    units = start > 1 and _are_units(rows[start - 1], rows[start:])
    if units and _names(*rows[start - 2 : start]) and not asked & set(rows[start - 1].cells):
        notes.append(f"row {rows[start - 1].line}, of units")
        rows, start = rows[: start - 1] + rows[start:], start - 1
    body = rows[start:]
    headed = start > 0 and filled_width(rows[start - 1]) == filled_width(body[0]) > 1
    if not headed and body[1:] and _is_numeric_header(body[0], body[1:], hints, asked):
        start, body = start + 1, body[1:]
        notes.append(f"row {rows[start - 1].line}, a header of numbers (or pass --header no)")
    width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    longest = max(map(filled_width, body))
    width = longest if longest <= width or len(body) == 1 else width
    header = _header(rows[:start], width, asked)
    if skipped := start - (header is not None):
        notes.append(f"{skipped} row{'s' * (skipped > 1)} above the numbers")

    names = None
    if header:
        names = [from_text(cell) for cell in header.cells[: filled_width(header)]]
        # R leaves out the corner above its row names.
        corner = [row.cells[0] for row in body]
        labels = all(map(is_word, corner)) or all(map(str.isdecimal, corner))
        cornerless = len(header.cells) == width - 1 and labels and not is_data(header)
        width = max(width, min(len(names), len(body[0].cells) + is_notes(names[-1])))
        cornerless &= not is_notes(names[-1]) or len(names) < longest
        names = [""] * cornerless + names
        names = names + [""] * (width - len(names)) if len(names) <= width else None

    sample = body[:SAMPLE]
    columns = [[r.cells[j] for r in sample if len(r.cells) > j] for j in range(width)]
    words = [j for j, cells in enumerate(columns) if _is_text(cells)]
    fractional = [j for j, cells in enumerate(columns[:SAMPLE]) if not any(map(is_whole, cells))]
    return Layout(width, names, words, fractional, notes), body


def _are_units(row: Row, below: list[Row]) -> bool:
    """Some may look like values: a dash or a 1 stands for no unit."""
    pairs = zip(row.cells, below[0].cells if below else (), strict=False)
    cells = [cell for cell, under in pairs if is_number(under)]
    if any(map(is_number, cells)):
        return all(map(is_unit, cells)) and any(map(is_word, cells))
    known = sum(map(is_unit, filter(None, cells)))
    return known > 0 and all(is_unit(cell) or not is_missing(cell) for cell in cells)


def _names(row: Row, units: Row) -> bool:
    return filled_width(row) >= max(
        filled_width(units), len(units.cells) - 1, 1 + is_number(row.cells[0])
    )


def _is_text(cells: list[str]) -> bool:
    cells = [cell for cell in cells if cell]
    if not cells or all(map(is_number, cells[:3])):
        return False
    return 2 * sum(map(is_word, cells)) > len(cells)


def is_data(row: Row) -> bool:
    cells = [cell for cell in row.cells[:SAMPLE] if cell]
    return bool(cells) and 2 * sum(is_number(c) or is_missing(c) for c in cells) >= len(cells)


def filled_width(row: Row) -> int:
    return next(i for i in range(len(row.cells), 0, -1) if row.cells[i - 1])


def counts(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2, … or 1, 2, 3, …, as pandas and R label rows and columns."""
    return any(cells == [str(i + first) for i in range(len(cells))] for first in (0, 1))


def _first_data(source: Source, rows: list[Row]) -> int:
    data = [row for row in rows if is_data(row)]
    if 2 * len(data) < len(rows):  # mostly text, perhaps, with a column or two of numbers
        some = [row for row in rows if any(map(is_number, row.cells))]
        usual = Counter(len(row.cells) for row in some).most_common(1)
        data = some if usual and usual[0][1] > max(2 * len(data), len(rows) / 2) else data
    if not data:
        raise FileError(f"{source.path} has no rows of numbers. Check that it is the right file.")
    width = Counter(map(filled_width, reversed(data))).most_common(1)[0][0]
    labelled = 2 * sum(is_word(row.cells[0]) for row in data[-3:]) > len(data[-3:])

    def is_title(row: Row) -> bool:
        short = filled_width(row) != width and not (labelled and len(row.cells) >= width > 2)
        return is_word(row.cells[0]) and (short or (width == 2 and not labelled))

    return rows.index(next((row for row in data if not is_title(row)), data[0]))


def _header(above: list[Row], width: int, asked: set[str]) -> Row | None:
    """The row with the names that were asked for, or the last full one that is not of units."""
    for spelled in (str, str.casefold):
        for row in above:
            if set(map(spelled, asked)) & {spelled(from_text(cell)) for cell in row.cells}:
                return row
    full = [row for row in above if filled_width(row) >= max(width - 1, 1)]
    full = [row for row in full if not re.match("sep=", row.cells[0])]
    named = [row for row in full if not all(map(is_unit, row.cells[1:] or row.cells))]
    return (named or full or [None])[-1]


def _is_numeric_header(row: Row, below: list[Row], hints: Hints, asked: set[str]) -> bool:
    cells, under = row.cells[: filled_width(row)], below[0].cells
    numbers = [cell.strip("()") for cell in cells if is_number(cell)]
    # A word above a number is a name, unless it is a slip in a row of data.
    words = {c for c, b in zip(cells, under, strict=False) if is_word(c) and is_number(b)}
    if words & asked or (words and numbers[:1] == ["0"] and counts(numbers)):
        return True
    if not is_number(cells[0]) and is_index(cells[0]) and cells[0] != under[0]:
        labels = [r.cells[0] for r in below]
        return all(map(is_word, labels)) or ((counts(numbers) or counts(labels)) and all(labels))
    if hints.header is False:
        return False
    if not (numbers and counts(numbers)):
        fits = hints.length in (None, len(below)) or len(cells) == hints.length > 1
        return bool(hints.header) and fits and (len(cells) > 1 or hints.length is not None)
    if len(numbers) < 3 and len(below) != hints.length:  # too few to tell by, without y's length
        return bool(hints.header) and hints.length is None
    # pandas counts from 0, and writes 1.0 where the data has a whole number.
    fractions = not any(is_whole(c) for r in below[:SAMPLE] for c in r.cells[-len(numbers) :])
    if hints.header or (fractions and (len(numbers) > 2 or numbers[0] == "0")):
        return True
    raise Misread(row, 0, "this row could be a header or data. Pass --header yes or --header no.")
