"""Delimited text as people save it: its delimiter, its decimal mark and its values.

Where the file allows two readings, the user is asked for a flag. Nothing is guessed.
"""

import contextlib
import csv
import re
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from .cells import COMMENT, Misread, Row, blocks, is_number, normalised, number, split
from .grid import Grid
from .layout import SAMPLE, Layout, filled_width, find_layout, is_data
from .names import is_index
from .plain import plain_rows
from .source import FileError, Hints, Source, listed

T = TypeVar("T")

_THREADS = 2
_LONGEST = 4000
"""Characters of a line that suffice to tell its delimiter."""


def read_text(source: Source, hints: Hints) -> Grid:
    source.allow_bytes(source.stored.stat().st_size)
    with contextlib.closing(blocks(source.stored)) as texts:  # pyright: ignore[reportArgumentType]
        lines = _lines(source, next(texts, "\n"))
        try:
            delimiter = _find_delimiter(lines, hints, False)
            layout, body = find_layout(source, split(lines, delimiter), hints)
        except FileError:  # every label may start like a comment
            delimiter = _find_delimiter(lines, hints, True)
            layout, body = find_layout(source, split(lines, delimiter, marked=True), hints)
            if 0 not in layout.words or not body[0].cells[0].strip("#%/"):
                raise
        top = body[0].line - 1
        while top and _is_row(lines[top - 1], layout, delimiter, at_top=True):
            top -= 1
        layout = _with_commented_header(layout, lines[:top], delimiter)
        grid, line, hidden = Grid(source, layout, None, hints), len(lines) + 1, []

        def add(lines: list[str], first: int) -> None:
            marked = [i for i, text in enumerate(lines) if COMMENT.match(text)]
            for i in (i for i in marked if not _is_row(lines[i], layout, delimiter)):
                hidden.append(first + i)
                lines[i] = ""
            rows = split(lines, delimiter, first, marked=True)
            for columns in layout.telling(source, hints):
                grid.decimal = grid.decimal or _find_decimal(rows, columns, delimiter, hints)
            grid.add_rows(rows)

        hidden += [row.line for row in _commented_out(lines[:top], layout, delimiter)]
        add(lines[top:], top + 1)
        plain = grid.plain_columns(body)

        def quickly(text: str) -> tuple[str, str, Any]:
            decimal = grid.decimal or "."
            return text, decimal, plain_rows(text, delimiter, decimal, plain)

        for text, decimal, quick in _map_ahead(quickly, texts):
            # Until a decimal mark has been met, one that turns up needs a closer look.
            marked = grid.decimal is None and any(m in text for m in {".", ","} - {delimiter})
            if decimal != (grid.decimal or ".") or (quick and marked and (quick[0] % 1).any()):
                quick = None
            if not (quick and grid.add_plain(line, plain, *quick)):
                add(_lines(source, text), line)
            line += _count_lines(text)
    if hidden:
        grid.notes.append(f"comments in row{'s' * (len(hidden) > 1)} {listed(hidden, 5)}")
    return grid


def _commented_out(lines: list[str], layout: Layout, delimiter: str) -> list[Row]:
    rows = split([line.lstrip("#%/ ") * bool(COMMENT.match(line)) for line in lines], delimiter)
    return [row for row in rows if filled_width(row) == layout.width and is_data(row)]


def _is_row(line: str, layout: Layout, delimiter: str, at_top: bool = False) -> bool:
    """Whether a line that starts like a comment is a label, or a bad cell, and a row's numbers."""
    if not COMMENT.match(line):
        return False
    ((_, (first, *rest), _),) = split([line], delimiter, marked=True)
    name, filled = first.lstrip("#%/ "), filled_width(Row(0, [first, *rest]))
    if not (filled <= layout.width <= len(rest) + 1 and is_data(Row(0, rest))):
        return False
    if 0 in layout.words:
        return bool(name) and not (at_top and is_index(name))
    return bool(re.fullmatch("##+", first))  # a number too wide for its column


def _map_ahead(parse: Callable[[str], T], texts: Iterator[str]) -> Iterator[T]:
    """`Executor.map` would hold the whole file in memory."""
    waiting: deque[Future[T]] = deque()
    with ThreadPoolExecutor(_THREADS) as pool:
        for text in texts:
            waiting.append(pool.submit(parse, text))
            if len(waiting) > _THREADS:
                yield waiting.popleft().result()
        yield from (parsed.result() for parsed in waiting)


def _count_lines(text: str) -> int:
    return int(np.count_nonzero(np.frombuffer(text.encode(), np.uint8) == ord("\n")))


def _lines(source: Source, text: str) -> list[str]:
    if re.search(r"[\x00-\x08]", text):
        raise FileError(f"{source.path} is not text. Use .npy, .mat, .mtx, .h5, .xlsx or .csv.")
    return normalised(text).split("\n")[:-1]


def _with_commented_header(layout: Layout, above: list[str], delimiter: str) -> Layout:
    """`numpy.savetxt` writes the names as the last comment, with a delimiter of the user's."""
    last = next((line for line in reversed(above) if line.strip()), "")
    if layout.names or not (mark := COMMENT.match(last)):
        return layout
    for between in (delimiter, ",", " "):
        for text in (last[mark.end() :], f'"{mark[0].strip()}"{last[mark.end() :]}'):
            for row in split([text], between):
                if len(row.cells) == layout.width and not all(map(is_number, row.cells)):
                    return layout._replace(names=row.cells)
    return layout


def _find_delimiter(lines: list[str], hints: Hints, marked: bool) -> str:
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):  # Excel's convention
        return declared[1]
    lines = [line for line in lines if marked or not COMMENT.match(line)]
    ends = [line[:_LONGEST] for line in lines[: 2 * SAMPLE] + lines[2 * SAMPLE :][-SAMPLE:]]
    rows = {}
    for delimiter in "\t;|, ":
        with contextlib.suppress(csv.Error):  # the wrong delimiter can make a cell too long
            rows[delimiter] = split(ends, delimiter, marked=marked)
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
    single = all(len(row.cells) == 1 for row in numeric)
    if best != "," and scores.get(",", 0) >= scores[best] and single:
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


def _find_decimal(body: list[Row], columns: list[int], delimiter: str, hints: Hints) -> str | None:
    """The mark that the first unmistakable cell shows; `None` if no cell has one."""
    doubt = None
    for row in body:
        for j in columns if len(row.cells) > max(columns, default=0) else ():
            if "," in (cell := row.cells[j]) or "." in cell:
                point, comma = number(cell, "."), number(cell, ",")
                if (point is None) != (comma is None):
                    return "." if comma is None else ","
                doubt = doubt or (point != comma and (row, j))
    if not doubt:
        return None
    row, j = doubt
    mark = "," if "," in row.cells[j] else "."
    if hints.decimal or (mark == ",") == (delimiter == ";"):
        return hints.decimal or mark
    problem = f"{row.cells[j]!r} could be a fraction or thousands. Pass --decimal point or comma."
    raise Misread(row, j, problem)
