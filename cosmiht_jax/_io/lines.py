"""Which lines of a text are rows of its table."""

import io
import re
from collections.abc import Iterator
from typing import Any, TextIO

import numpy as np

from .cells import COMMENT, Row, normalised, split
from .grid import Grid
from .layout import is_data
from .names import INDEX

_FIRST_BLOCK, _BLOCK = 2**16, 2**18
"""Characters. The first is split in Python, and the others should fit in the cache."""


def blocks(file: TextIO, skipped: int = 0) -> Iterator[str]:
    """Yield runs of whole lines, from the start of the file."""
    file.seek(0)
    for _ in range(skipped):
        file.readline()
    size = _FIRST_BLOCK
    while text := file.read(size) + file.readline():
        if "\0" in text:
            raise UnicodeError
        # The marks of byte order, and of the end in DOS.
        text, size = normalised(text.lstrip("\ufeff").rstrip("\x1a")), _BLOCK
        if '"' in text and text.count('"') % 2:  # a quoted cell may go on in the next line
            text += normalised(file.readline())
        yield text if text.endswith("\n") else text + "\n"


class Rows(io.IOBase):
    """The rows, each with as many cells, as a file for pandas.

    Given a path, pandas would use several threads, and hold all the text twice.
    """

    def __init__(
        self, grid: Grid, body: Iterator[str], top: int, delimiter: str, width: int
    ) -> None:
        self.grid, self.body, self.delimiter, self.width = grid, body, delimiter, width
        self.passed, self.count = top, 0
        self.numbers: list[np.ndarray] = []
        self.comments: list[int] = []

    def read(self, size: int = -1) -> bytes:
        for text in self.body:
            is_odd = _is_odd(data := text.encode(), self.delimiter, self.width)
            numbers = self.passed + 1 + np.arange(len(is_odd))
            self.passed += len(is_odd)
            if is_odd.any():
                lines = dict(zip(numbers.tolist(), text.split("\n"), strict=False))
                lines = self._mended(lines, numbers[is_odd].tolist())
                data, numbers = "\n".join([*lines.values(), ""]).encode(), np.fromiter(lines, int)
            self.numbers.append(numbers)
            self.count += len(numbers)
            self.grid.source.allow(self.count * self.grid.width)
            if data:
                return data
        return b""

    def _mended(self, lines: dict[int, str], odd: list[int]) -> dict[int, str]:
        """Leave out comments, remarks and blank rows, and refuse a row of another length."""
        texts = [""] * (odd[-1] + 1 - odd[0])
        for number in odd:
            line = lines.pop(number)
            if COMMENT.match(line) and not is_row(self.grid, line, self.delimiter):
                self.comments.append(number)
            else:
                texts[number - odd[0]] = line
        for row in split(texts, self.delimiter, odd[0], marked=True):
            cells = (cell.replace('"', '""') for cell in self.grid.cells_of(row))
            lines[row.line] = self.delimiter.join(f'"{cell}"' for cell in cells)
        return dict(sorted(lines.items()))


def _is_odd(data: bytes, delimiter: str, width: int) -> np.ndarray:
    """For each line, whether it is blank or of another width, or may hold a comment or a quirk."""
    codes = np.frombuffer(data + bytes(64 - len(data) % 64), np.uint8)
    ends = np.flatnonzero(codes == ord("\n"))

    def in_each_line(found: np.ndarray) -> np.ndarray:
        """Counted as bits, since listing the places would take half as long as parsing."""
        words = np.packbits(found, bitorder="little").view("<u8")
        later = np.bitwise_count(words[ends // 64] >> (ends % 64).astype(np.uint64))
        return np.diff(np.cumsum(np.bitwise_count(words), dtype=int)[ends // 64] - later, prepend=0)

    def count(*marks: str) -> Any:
        return sum(in_each_line(codes == ord(m)) for m in {*marks} if m.encode() in data)

    def pairs(first: str, second: str) -> Any:
        both = first.encode() in data and second.encode() in data
        return both and in_each_line((codes == ord(second)) & np.roll(codes == ord(first), 1))

    quotes, doubts = count('"'), count("#", "%") + pairs("/", "/")
    if delimiter == " ":
        filled = codes > ord(" ")
        cells = in_each_line(filled > np.roll(filled, -1))
        padding = count(" ")
    else:
        cells, doubts = count(delimiter) + 1, doubts + pairs(" ", '"')
        padding = cells - 1 + count(" ")
    blank = np.diff(ends, prepend=-1) - 1 == padding + quotes + count(*{"\t"} - {delimiter})
    return blank | (cells != width) | (doubts + quotes % 2 > 0)


def is_row(grid: Grid, line: str, delimiter: str, at_top: bool = False) -> bool:
    """Tell whether a line that starts like a comment is a row, with a label or a bad cell first."""
    if not COMMENT.match(line):
        return False
    (row,) = split([line], delimiter, marked=True)
    if not (row.width <= grid.width <= len(row.cells) and is_data(Row(0, row.cells[1:]))):
        return False
    if 0 in grid.words:
        return bool(name := row.cells[0].lstrip("#%/ ")) and not (at_top and INDEX.fullmatch(name))
    return bool(re.fullmatch("##+", row.cells[0]))  # a number too wide for its column
