"""Delimited text. Its first lines show the layout, and one call of pandas parses its rows."""

import csv
import io
import itertools
import re
import warnings
from collections.abc import Iterator
from statistics import mode
from typing import Any, TextIO

import numpy as np

from .cells import COMMENT, Row, is_number, normalised, open_text, split
from .dialect import find_decimal, find_delimiter
from .grid import Grid
from .layout import NoNumbers, find_layout, is_data
from .names import INDEX
from .source import Source, listed

_HEAD, _HEAD_ROWS = 2**16, 12
"""The layout is learnt from at least this many characters, and this many rows."""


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


def _blocks(file: TextIO, skipped: int = 0) -> Iterator[tuple[int, str]]:
    """Yield runs of whole lines from the start of the file, each after its first line's number."""
    file.seek(0)
    for _ in range(skipped):
        file.readline()
    first = skipped + 1
    while text := file.read(_HEAD) + file.readline():
        if '"' in text and text.count('"') % 2:  # a quoted cell may go on in the next line
            text += file.readline()
        if "\0" in text:
            raise UnicodeError
        # The marks of byte order, and of the end in DOS.
        yield first, normalised(text.lstrip("\ufeff").rstrip("\x1a")).removesuffix("\n")
        first += text.count("\n")


def _read(source: Source, file: TextIO) -> Grid:
    lines, rows, blocks = [], 0, _blocks(file)
    while rows < _HEAD_ROWS and (block := next(blocks, None)):
        lines += (more := block[1].split("\n"))
        rows += sum(not COMMENT.match(line) for line in more)
    try:
        delimiter = find_delimiter(source, lines or [""], marked=False)
        grid, body = find_layout(source, split(lines, delimiter))
    except NoNumbers:  # every label may start like a comment
        delimiter = find_delimiter(source, lines or [""], marked=True)
        grid, body = find_layout(source, split(lines, delimiter, marked=True))
        if 0 not in grid.words or not body[0].cells[0].strip("#%/"):
            raise
    top = body[0].line - 1
    while top and _is_row(grid, lines[top - 1], delimiter, at_top=True):
        top -= 1
    _name_from_comment(grid, lines[:top], delimiter)
    comments = [i for i, line in enumerate(lines[:top], 1) if COMMENT.match(line)]
    grid.decimal = _decimal_mark(grid, _blocks(file, top), delimiter)
    width = max(mode(len(row.cells) for row in body), grid.width)  # with any empty margin
    rows = _Rows(grid, _blocks(file, top), delimiter, width, comments)
    grid.fill(_parsed(rows), rows.lines)
    if comments:
        grid.notes.append(f"comments in row{'s' * (len(comments) > 1)} {listed(comments, 5)}")
    return grid


def _decimal_mark(grid: Grid, blocks: Iterator[tuple[int, str]], delimiter: str) -> str | None:
    """Whole numbers may go on for long before a mark shows."""
    marks, head = {".", ","} - {delimiter}, next(blocks)
    for first, text in itertools.chain(
        [head], (b for b in blocks if any(m in b[1] for m in marks))
    ):
        if mark := find_decimal(grid, split(text.split("\n"), delimiter, first), delimiter):
            return mark
    return None


class _Rows(io.TextIOBase):
    """The lines that are data, each with as many cells. `lines` gets their numbers as they pass."""

    def __init__(self, grid: Grid, blocks: Any, delimiter: str, width: int, comments: list) -> None:
        self.grid, self.blocks, self.delimiter, self.width = grid, blocks, delimiter, width
        self.lines, self.comments = [], comments

    def read(self, size: int | None = -1) -> str:
        for first, text in self.blocks:
            lines = text.split("\n")
            is_plain = not any(mark in text for mark in '#%/"')
            odd = [i for i, line in enumerate(lines) if not self._is_regular(line, is_plain)]
            rows = dict(enumerate(lines, first))
            if odd:
                rows = self._mended(rows, [first + i for i in odd])
            self.lines += rows
            self.grid.source.allow(len(self.lines) * self.grid.width)
            if rows:
                return "\n".join([*rows.values(), ""])
        return ""

    def _is_regular(self, line: str, is_plain: bool) -> bool:
        count = len(line.split()) if self.delimiter == " " else line.count(self.delimiter) + 1
        if count != self.width or not line.lstrip(f' \t"{self.delimiter}'):
            return False
        return is_plain or not ("#" in line or "%" in line or "//" in line or line.count('"') % 2)

    def _mended(self, lines: dict[int, str], odd: list[int]) -> dict[int, str]:
        """Leave out comments, remarks and blank rows, and refuse a row of another length."""
        texts = [""] * (odd[-1] + 1 - odd[0])
        for number in odd:
            line = lines.pop(number)
            if COMMENT.match(line) and not _is_row(self.grid, line, self.delimiter):
                self.comments.append(number)
            else:
                texts[number - odd[0]] = line
        for row in split(texts, self.delimiter, odd[0], marked=True):
            cells = (cell.replace('"', '""') for cell in self.grid.cells_of(row))
            lines[row.line] = self.delimiter.join(f'"{cell}"' for cell in cells)
        return dict(sorted(lines.items()))


def _parsed(rows: _Rows) -> Any:
    import pandas as pd  # which is slow to import, and of no use for other files

    options: dict[str, Any] = {"header": None, "names": range(rows.width), "index_col": False}
    options |= {
        "sep": r"\s+" if rows.delimiter == " " else rows.delimiter,
        "skipinitialspace": True,
    }
    options |= {"keep_default_na": False, "na_values": [""], "decimal": rows.grid.decimal or "."}
    options |= {"dtype": dict.fromkeys(rows.grid.words, object) or None, "engine": "c"}
    if np.lib.NumpyVersion(pd.__version__) < "3.1.0":  # whose default parser loses digits
        options["float_precision"] = "round_trip"
    # A column with text among its numbers is judged afterwards.
    mixed = warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning)
    with mixed, rows.grid.source.parsing(pd.errors.ParserError):
        frame = pd.read_csv(rows, **options)  # pyright: ignore[reportArgumentType, reportCallIssue]
        if len(frame) != len(rows.lines):
            raise pd.errors.ParserError("a quote is not closed")
    return frame


def _is_row(grid: Grid, line: str, delimiter: str, at_top: bool = False) -> bool:
    """Tell whether a line that starts like a comment is a row, with a label or a bad cell first."""
    if not COMMENT.match(line):
        return False
    (row,) = split([line], delimiter, marked=True)
    if not (row.width <= grid.width <= len(row.cells) and is_data(Row(0, row.cells[1:]))):
        return False
    if 0 in grid.words:
        return bool(name := row.cells[0].lstrip("#%/ ")) and not (at_top and INDEX.fullmatch(name))
    return bool(re.fullmatch("##+", row.cells[0]))  # a number too wide for its column


def _name_from_comment(grid: Grid, above: list[str], delimiter: str) -> None:
    """`numpy.savetxt` writes the names as the last comment, with a delimiter of the user's."""
    last = next((line for line in reversed(above) if line.strip()), "")
    if mark := COMMENT.match(last):
        texts = (last[mark.end() :], f'"{mark[0].strip()}"{last[mark.end() :]}')
        for row in (row for d in (delimiter, ",", " ") for t in texts for row in split([t], d)):
            if not (grid.headed or len(row.cells) != grid.width or all(map(is_number, row.cells))):
                grid.names, grid.headed = row.cells, True
