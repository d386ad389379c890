"""Where the numbers are in rows of cells: below titles and a header, and beside labels."""

import re
from statistics import mode

from .cells import MISSING, Row, from_text, is_number, is_word
from .grid import Grid
from .names import INDEX, NOTES, UNIT, split_names
from .source import FileError, Source

SAMPLE = 50
_WHOLE = re.compile(r"[+-]?\d+")


class NoNumbers(FileError):
    """No row looks like data."""


def find_layout(source: Source, rows: list[Row]) -> tuple[Grid, list[Row]]:
    """Return an empty grid of the form that these rows show, and the rows that hold numbers."""
    flagged = source.columns + source.drop + source.keep
    asked = {source.name or "", *split_names(source.name), *flagged} - {""}
    start = _first_data(source, rows)
    notes, start = [], start + (start > 0 and _are_units(rows[start:]))
    if start > 1 and _are_units(rows[start - 1 :]):
        above, units = rows[start - 2 : start]
        named = above.width >= max(units.width, len(units.cells) - 1, 1 + is_number(above.cells[0]))
        if named and not asked & set(units.cells):
            notes.append(f"row {units.line}, of units")
            rows, start = rows[: start - 1] + rows[start:], start - 1
    headed = start > 0 and rows[start - 1].width == rows[start].width > 1
    if not headed and rows[start + 1 :] and _is_numeric_header(source, rows[start:], asked):
        notes.append(f"row {rows[start].line}, a header of numbers (or pass --header no)")
        start += 1
    body = rows[start:]
    longest = max(row.width for row in body)
    width = min(longest, mode(len(row.cells) for row in body))
    header = _header(rows[:start], width, asked)
    if skipped := start - (header is not None):
        notes.append(f"{skipped} row{'s' * (skipped > 1)} above the numbers")

    names = []
    if header:
        names = [from_text(cell) for cell in header.cells[: header.width]]
        has_notes = bool(NOTES.fullmatch(names[-1]))
        # R leaves out the corner above its row names.
        corner = [row.cells[0] for row in body]
        labels = all(map(is_word, corner)) or all(map(str.isdecimal, corner))
        cornerless = len(header.cells) == width - 1 and labels and not is_data(header)
        width = max(width, min(len(names), len(body[0].cells) + has_notes))
        names = [""] * (cornerless and (not has_notes or len(names) < longest)) + names
        names = names if len(names) <= width else []

    columns = [[r.cells[j] for r in body[:SAMPLE] if len(r.cells) > j] for j in range(width)]
    words = [j for j, cells in enumerate(columns) if _is_text(list(filter(None, cells)))]
    grid = Grid(source, names + [""] * (width - len(names)), bool(names), words)
    grid.fractional = {
        j for j, c in enumerate(columns[:SAMPLE]) if not any(map(_WHOLE.fullmatch, c))
    }
    grid.notes = notes
    return grid, body


def is_data(row: Row) -> bool:
    values = [is_number(c) or bool(MISSING.fullmatch(c)) for c in row.cells[:SAMPLE] if c]
    return bool(values) and 2 * sum(values) >= len(values)


def _is_text(cells: list[str]) -> bool:
    return not all(map(is_number, cells[:3])) and 2 * sum(map(is_word, cells)) > len(cells)


def _are_units(rows: list[Row]) -> bool:
    """Tell whether the first row holds units, among which a dash or a 1 stands for none."""
    pairs = zip(rows[0].cells, rows[1].cells if rows[1:] else (), strict=False)
    cells = [cell for cell, under in pairs if cell and is_number(under)]
    others = [cell for cell in cells if not UNIT.fullmatch(cell)]
    if any(map(is_number, cells)):
        return not others and any(map(is_word, cells))
    return len(others) < len(cells) and not any(map(MISSING.fullmatch, others))


def _first_data(source: Source, rows: list[Row]) -> int:
    data = [row for row in rows if is_data(row)]
    if 2 * len(data) < len(rows):  # mostly text, perhaps, with a column or two of numbers
        some = [row for row in rows if any(map(is_number, row.cells))]
        sizes = [len(row.cells) for row in some]
        data = (
            some if some and sizes.count(mode(sizes)) > max(2 * len(data), len(rows) / 2) else data
        )
    if not data:
        cure = "Check the path and any --encoding, and that a complex number is 1+2i and not (1,2)."
        raise NoNumbers(f"{source.path} has no rows of numbers. {cure}")
    width = mode(row.width for row in reversed(data))
    labelled = 2 * sum(is_word(row.cells[0]) for row in data[-3:]) > len(data[-3:])

    def is_title(row: Row) -> bool:
        short = row.width != width and not (labelled and len(row.cells) >= width > 2)
        return is_word(row.cells[0]) and (short or (width == 2 and not labelled))

    return rows.index(next((row for row in data if not is_title(row)), data[0]))


def _header(above: list[Row], width: int, asked: set[str]) -> Row | None:
    """Return the row with the names that were asked for, or the last full one not of units."""
    for spelled in (str, str.casefold):
        for row in above:
            if set(map(spelled, asked)) & {spelled(from_text(cell)) for cell in row.cells}:
                return row
    full = [row for row in above if row.width >= width - 1 and not row.cells[0].startswith("sep=")]
    named = [row for row in full if not all(map(UNIT.fullmatch, row.cells[1:] or row.cells))]
    return (named or full or [None])[-1]


def _counts(cells: list[str]) -> bool:
    """Tell whether the cells are 0, 1, 2, … or 1, 2, 3, …, as pandas and R label a table."""
    return any(cells == [str(i + first) for i in range(len(cells))] for first in (0, 1))


def _is_numeric_header(source: Source, rows: list[Row], asked: set[str]) -> bool:
    row, *below = rows
    cells, under, length = row.cells[: row.width], below[0].cells, source.length
    numbers = [cell.strip("()") for cell in cells if is_number(cell)]
    # A word above a number is a name, unless it is a slip in a row of data.
    words = {c for c, b in zip(cells, under, strict=False) if is_word(c) and is_number(b)}
    if words & asked or (words and numbers[:1] == ["0"] and _counts(numbers)):
        return True
    if not is_number(cells[0]) and INDEX.fullmatch(cells[0]) and cells[0] != under[0]:
        labels = [r.cells[0] for r in below]
        return all(map(is_word, labels)) or ((_counts(numbers) or _counts(labels)) and all(labels))
    if source.header is False:
        return False
    if not (numbers and _counts(numbers)):
        fits = length in (None, len(below)) or len(cells) == length > 1
        return bool(source.header) and fits and (len(cells) > 1 or length is not None)
    if len(numbers) < 3 and len(below) != length:  # too few to tell by, without y's length
        return bool(source.header) and length is None
    # pandas counts from 0, and writes 1.0 where the data has a whole number.
    whole = any(_WHOLE.fullmatch(c) for r in below[:SAMPLE] for c in r.cells[-len(numbers) :])
    if source.header or (not whole and (len(numbers) > 2 or numbers[0] == "0")):
        return True
    problem = "this row could be a header or data. Pass --header yes or --header no."
    raise source.error_at(row.line, 0, problem)
