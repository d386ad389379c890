"""Delimited text. Its first lines show the layout, and pandas parses the plain rows after them."""

import csv
import io
import re
from collections.abc import Sequence
from typing import Any, TextIO

import numpy as np

from .cells import COMMENT, Row, encoding_of, is_number, normalised, split
from .dialect import find_decimal, find_delimiter
from .grid import Grid
from .layout import NoNumbers, find_layout, is_data
from .names import INDEX, SUMMARY
from .source import Source, listed

_HEAD, _HEAD_ROWS = 2**16, 12
"""The layout is learnt from at least this many characters, and this many rows."""
_BLOCK, _BLOCK_PER_COLUMN = 2**23, 2**13
"""Smaller blocks cost time, since pandas sets up each column anew. Larger ones cost memory."""


def read_text(source: Source) -> tuple[Grid, None]:
    source.allow(source.stored.stat().st_size, 1)
    try:
        encoding = source.encoding or encoding_of(source.stored)
        # The encoding is told from the start of the file. A stray byte after that spoils no number.
        errors = "strict" if source.encoding else "backslashreplace"
        with (
            open(source.stored, encoding=encoding, errors=errors) as file,
            source.parsing(csv.Error),
        ):
            return _read(source, file), None
    except UnicodeError as error:
        raise source.error(
            f"is not text in {source.encoding or 'UTF-8, UTF-16 or Windows-1252'}. Name its "
            "encoding, as in --encoding cp1251, or use .npy, .mat, .mtx, .h5 or .xlsx."
        ) from error


def _block(file: TextIO, size: int) -> str:
    text = file.read(size) + file.readline()
    if '"' in text and text.count('"') % 2:  # a quoted cell may go on in the next line
        text += file.readline()
    if "\0" in text:
        raise UnicodeError
    return text.lstrip("\ufeff").rstrip("\x1a")  # the marks of byte order, and of the end in DOS


def _read(source: Source, file: TextIO) -> Grid:
    lines, rows = [], 0
    while rows < _HEAD_ROWS and (text := _block(file, _HEAD)):
        lines += (more := normalised(text).removesuffix("\n").split("\n"))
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
    comments += _add_cell_by_cell(grid, lines[top:], top + 1, delimiter)
    first = len(lines) + 1
    while text := _block(file, max(_BLOCK, _BLOCK_PER_COLUMN * grid.width)):
        end = first + text.count("\n") + (text[-1] != "\n")
        if not _add_plain(grid, text, range(first, end), delimiter):
            comments += _add_cell_by_cell(grid, normalised(text).split("\n"), first, delimiter)
        first = end
    if comments:
        grid.notes.append(f"comments in row{'s' * (len(comments) > 1)} {listed(comments, 5)}")
    return grid


def _add_cell_by_cell(grid: Grid, lines: list[str], first: int, delimiter: str) -> list[int]:
    """Add the rows in these lines, and return the numbers of the lines that are comments."""
    marked = (i for i, line in enumerate(lines) if COMMENT.match(line))
    comments = [i for i in marked if not _is_row(grid, lines[i], delimiter)]
    for i in comments:
        lines[i] = ""
    rows = split(lines, delimiter, first, marked=True)
    grid.decimal = grid.decimal or find_decimal(grid, rows, delimiter)
    grid.add_rows(rows)
    return [first + i for i in comments]


def _add_plain(grid: Grid, text: str, lines: Sequence[int], delimiter: str) -> bool:
    """Add these lines by pandas, unless they hold what it cannot judge, such as a total."""
    import pandas as pd  # which is slow to import, and of no use for a short file

    if grid.decimal is None and any(mark in text for mark in {".", ","} - {delimiter}):
        return False
    textual = dict.fromkeys([*grid.words, *grid.faults], str.strip)
    options: dict[str, Any] = {"header": None, "na_filter": False, "low_memory": False}
    options |= {"sep": r"\s+" if delimiter == " " else delimiter, "decimal": grid.decimal or "."}
    options |= {"engine": "c", "skipinitialspace": True, "converters": textual}
    if np.lib.NumpyVersion(pd.__version__) < "3.1.0":  # whose default parser loses digits
        options["float_precision"] = "round_trip"
    try:
        frame = pd.read_csv(io.BytesIO(text.encode()), **options)
    except (ValueError, IndexError):
        return False
    if len(frame) < len(lines):
        lines = [line for line, row in zip(lines, text.split("\n"), strict=False) if row]
    plain = [j for j, dtype in enumerate(frame.dtypes) if dtype.kind in "biuf"]
    if frame.shape != (len(lines), grid.width) or not 0 < len(plain) == grid.width - len(textual):
        return False
    texts: Any = {j: frame.pop(j).tolist() for j in textual}
    if not text.isascii():
        texts = {j: [normalised(cell).strip() for cell in cells] for j, cells in texts.items()}
    # pandas pads a short row with empty cells, which would hide that its numbers have shifted.
    padded = "" in texts.get(grid.width - 1, ())
    if padded and text.count(delimiter) != len(lines) * (grid.width - 1):
        return False
    words = [cell for cells in texts.values() for cell in cells if not cell[-1:].isdigit()]
    marked = any(mark in text for mark in "#%/") and any(map(COMMENT.match, texts.get(0, ())))
    values = np.full((len(lines), grid.width), np.nan, order="F")
    values[:, plain] = numbers = frame.to_numpy(float)
    if marked or any(map(SUMMARY.fullmatch, words)) or not np.isfinite(numbers).all():
        return False
    grid.add(lines, values, texts)
    return True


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
