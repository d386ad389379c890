"""Where the numbers are in rows of cells: below titles and a header, and right of labels."""

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from .cells import FileError, Row, is_number

SAMPLE = 50
_INDEX_NAMES = {"", "#", "id", "idx", "index", "label", "no", "no.", "row", "sample", "unnamed: 0"}
_MISSING = {"na", "n/a", "#n/a", "null", "none", "-", "?"}


class Hints(NamedTuple):
    """Answers for a file that could be read two ways. They do not override a clear one."""

    decimal: str | None = None
    header: bool | None = None
    row_labels: bool | None = None
    length: int | None = None
    """The length of y, once A is known."""


class Misread(Exception):
    def __init__(self, row: Row, column: int, problem: str) -> None:
        super().__init__(f"row {row.line}, column {column + 1}: {problem}")


def _is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING or bool(re.fullmatch(r"#[A-Z/0]+[!?]", cell))


def _is_whole(cell: str) -> bool:
    return bool(re.fullmatch(r"[+-]?\d+", cell))


def is_data(row: Row) -> bool:
    cells = [cell for cell in row.cells[:SAMPLE] if cell]
    return bool(cells) and 2 * sum(is_number(c) or _is_missing(c) for c in cells) >= len(cells)


def _width(row: Row) -> int:
    return next(i for i in range(len(row.cells), 0, -1) if row.cells[i - 1])


def _counts(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2, … or 1, 2, 3, …, as pandas and R label rows and columns."""
    return any(cells == [str(i + first) for i in range(len(cells))] for first in (0, 1))


def find_body(rows: list[Row], hints: Hints) -> tuple[list[Row], list[Row]]:
    """The rows above the numbers, and the rows of numbers."""
    data = [row for row in rows if is_data(row)]
    if not data:
        return [], []
    width = Counter(map(_width, reversed(data))).most_common(1)[0][0]
    labelled = not is_number(data[-1].cells[0]) and bool(data[-1].cells[0])

    def is_title(row: Row) -> bool:
        worded = _is_word(row.cells[0])
        return worded and (_width(row) != width or (width == 2 and not labelled))

    start = rows.index(next((row for row in data if not is_title(row)), data[0]))
    headed = start > 0 and _width(rows[start - 1]) == width > 1
    if (
        not headed
        and len(rows) > start + 1
        and _is_numeric_header(rows[start], rows[start + 1 :], hints)
    ):
        start += 1
    return rows[:start], rows[start:]


def _is_numeric_header(row: Row, below: list[Row], hints: Hints) -> bool:
    cells = row.cells[: _width(row)]
    corner = not is_number(cells[0])
    if corner and cells[0].lower() in _INDEX_NAMES and cells[0] != below[0].cells[0]:
        labels = [r.cells[0] for r in below]
        return all(map(_is_word, labels)) or (
            (_counts(cells[1:]) or _counts(labels)) and all(labels)
        )
    if not _counts(cells[corner:]):
        return (
            bool(hints.header) and len(cells) > 1 and hints.length in (None, len(below), len(cells))
        )
    if len(cells) - corner < 3:  # too few to tell by, but the length of y may
        return len(below) == hints.length
    if hints.header is not None:
        return hints.header
    if not any(_is_whole(c) for r in below[:SAMPLE] for c in r.cells[corner:]):
        return True
    raise Misread(row, 0, "this row could be a header or data. Pass --header yes or --header no.")


def number_columns(header: Row | None, body: list[Row], hints: Hints) -> range:
    """The columns of the block, without empty margins and without row labels."""
    width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    if max(map(_width, body)) <= width or len(body) == 1:
        width = max(map(_width, body))
    for row in body:
        if len(row.cells) < width or _width(row) > width:
            problem = f"this row has {_width(row)} cells, and others {width}. Make them equal."
            raise Misread(row, min(_width(row), width), problem)
    first = next(j for j in range(width) if any(row.cells[j] for row in body))
    for j in (*range(first), *range(width, _width(header) if header and first + 1 < width else 0)):
        if header and _width(header) >= width > 1 and header.cells[j] and len(body[0].cells) > j:
            raise Misread(body[0], j, "the cell is empty. Fill it in, or remove the column.")
    words = sum(_is_word(row.cells[first]) for row in body)
    if first < width - 1 and 2 * words > len(body):
        first, header = first + 1, None
    if first < width - 1 and _has_numeric_labels(header, body, range(first, width), hints):
        first += 1
    return range(first, width)


def _is_word(cell: str) -> bool:
    """Whether a cell can only be a label. 15%, 1/2 and True are values that cannot be read."""
    if re.match(r"\d{4}-\d|\d+:\d\d|\d+([-/.])\d+\1\d", cell):  # a date or a time
        return True
    valued = re.match(r"(?i)[-+(<>$€£]*\.?\d|(true|false|yes|no)$", cell)
    return bool(cell) and not (valued or is_number(cell) or _is_missing(cell))


def _has_numeric_labels(header: Row | None, body: list[Row], columns: range, hints: Hints) -> bool:
    cells = [row.cells[columns[0]] for row in body]
    if len(body) < 2 or len(set(cells)) < len(cells) or not all(cells):
        return False
    named = header is not None and _width(header) == columns.stop
    if header and named and header.cells[columns[0]].lower() in _INDEX_NAMES:
        return True
    whole = all(cell.isdecimal() for cell in cells)
    if whole and header and _width(header) == columns.stop - 1 > 1:  # as R writes them
        return True
    if hints.row_labels is not None:
        return hints.row_labels and (hints.length is None or len(body) == hints.length)
    others = (cell for row in body[:SAMPLE] for cell in row.cells[columns[1] : columns.stop])
    if len(body) < 3 or not (_counts(cells) or (whole and not any(map(_is_whole, others)))):
        return False
    if len(body) == hints.length and len(columns) == 2:
        return True
    problem = "this column could be row numbers or data. Pass --row-labels yes or no."
    raise Misread(body[0], columns[0], problem)


def find_gap(header: Row | None, body: list[Row], column: int, length: int | None) -> None:
    """In a single column an empty cell is a blank row, and shows only in the count."""
    first = header.line + 1 if header else body[0].line
    gaps = sorted(set(range(first, body[-1].line)) - {row.line for row in body})
    if gaps:
        problem = (
            f"the cell is empty, and the column has {len(body)} of {length} values. Fill it in."
        )
        raise Misread(Row(gaps[0], []), column, problem)


def named_column(path: Path, name: str, header: Row | None, body: list[Row]) -> range:
    names = header.cells if header else []
    if header is None or names.count(name) != 1:
        raise FileError(f"{path} has no single column named {name!r}. Pick one of {names}.")
    for row in body:
        if len(row.cells) < _width(header) or _width(row) > len(names):
            problem = f"this row has {_width(row)} cells, and the header {len(names)}. Mend it."
            raise Misread(row, min(_width(row), len(names)), problem)
    return range(names.index(name), names.index(name) + 1)
