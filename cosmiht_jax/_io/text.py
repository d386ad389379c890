"""Delimited text. Its first lines show the layout, and one call of pandas parses its rows."""

import csv
from collections.abc import Iterator
from statistics import mode
from typing import Any, TextIO

import numpy as np

from .cells import COMMENT, is_number, open_text, split
from .dialect import find_decimal, find_delimiter
from .grid import Grid
from .layout import NoNumbers, find_layout
from .lines import Rows, blocks, is_row
from .source import Source, listed

_HEAD_ROWS = 12
"""The layout is learnt from whole blocks, with at least this many rows."""
_CELLS, _ROWS = 2**24, 2**14
"""pandas holds at most so much text at once. With less, its cost for each column adds up."""


def read_text(source: Source) -> tuple[Grid, None]:
    source.allow(source.stored.stat().st_size, 1)
    try:
        with open_text(source.stored, source.encoding) as file, source.parsing(csv.Error):
            return _read(source, file), None
    except UnicodeError as error:
        raise source.error(
            f"is not text in {source.encoding or 'UTF-8, UTF-16 with a mark, or Windows-1252'}. "
            "Name its encoding, as in --encoding cp1251, or use .npy, .mat, .mtx, .h5 or .xlsx."
        ) from error


def _read(source: Source, file: TextIO) -> Grid:
    lines, count, head = [], 0, blocks(file)
    while count < _HEAD_ROWS and (block := next(head, None)):
        lines += (more := block[:-1].split("\n"))
        count += sum(not COMMENT.match(line) for line in more)
    try:
        delimiter = find_delimiter(source, lines or [""], marked=False)
        grid, body = find_layout(source, split(lines, delimiter))
    except NoNumbers:  # every label may start like a comment
        delimiter = find_delimiter(source, lines or [""], marked=True)
        grid, body = find_layout(source, split(lines, delimiter, marked=True))
        if 0 not in grid.words or not body[0].cells[0].strip("#%/"):
            raise
    top = body[0].line - 1
    while top and is_row(grid, lines[top - 1], delimiter, at_top=True):
        top -= 1
    _name_from_comment(grid, lines[:top], delimiter)
    comments = [i for i, line in enumerate(lines[:top], 1) if COMMENT.match(line)]
    grid.decimal = _decimal_mark(grid, blocks(file, top), top + 1, delimiter)
    width = max(mode(len(row.cells) for row in body), grid.width)  # with any empty margin
    rows = Rows(grid, blocks(file, top), top, delimiter, width)
    grid.fill(_parsed(rows), np.concatenate(rows.numbers))
    if comments := comments + rows.comments:
        grid.notes.append(f"comments in row{'s' * (len(comments) > 1)} {listed(comments, 5)}")
    return grid


def _decimal_mark(grid: Grid, body: Iterator[str], first: int, delimiter: str) -> str | None:
    """Whole numbers may go on for long before a mark shows."""
    for i, text in enumerate(body):
        may_show = not i or any(mark in text for mark in {".", ","} - {delimiter})
        rows = split(text.split("\n"), delimiter, first) if may_show else []
        if mark := find_decimal(grid, rows, delimiter):
            return mark
        first += text.count("\n")
    return None


def _parsed(rows: Rows) -> Any:
    import pandas as pd  # which is slow to import, and of no use for other files

    options: dict[str, Any] = {"header": None, "names": range(rows.width), "index_col": False}
    options |= {"sep": r"\s+" if rows.delimiter == " " else rows.delimiter, "engine": "c"}
    options |= {"keep_default_na": False, "na_values": [""], "decimal": rows.grid.decimal or "."}
    options |= {"dtype": dict.fromkeys(rows.grid.words, object) or None}
    if np.lib.NumpyVersion(pd.__version__) < "3.1.0":  # whose default parser loses digits
        options["float_precision"] = "round_trip"
    options |= {"low_memory": False, "chunksize": min(_CELLS // rows.width + 1, _ROWS)}
    with rows.grid.source.parsing(pd.errors.ParserError):
        frame = pd.concat(pd.read_csv(rows, **options))  # pyright: ignore[reportArgumentType, reportCallIssue]
        if len(frame) != rows.count:
            raise pd.errors.ParserError("a quote is not closed")
    return frame


def _name_from_comment(grid: Grid, above: list[str], delimiter: str) -> None:
    """`numpy.savetxt` writes the names as the last comment, with a delimiter of the user's."""
    last = next((line for line in reversed(above) if line.strip()), "")
    if mark := COMMENT.match(last):
        texts = (last[mark.end() :], f'"{mark[0].strip()}"{last[mark.end() :]}')
        for row in (row for d in (delimiter, ",", " ") for t in texts for row in split([t], d)):
            if not (grid.headed or len(row.cells) != grid.width or all(map(is_number, row.cells))):
                grid.names, grid.headed = row.cells, True
