"""The cells of a table as numbers and words, before anything is decided about their meaning."""

import contextlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .cells import COMMENT, UNCALCULATED, Row, is_number, number
from .names import NOTES, SUMMARY, TOTAL
from .source import Source


class Grid:
    """A table grows a block of rows at a time. A bad cell is an error only in a column in use."""

    def __init__(self, source: Source, names: list[str], headed: bool, words: list[int]) -> None:
        self.source, self.names, self.headed, self.width = source, names, headed, len(names)
        self.decimal: str | None = None
        self.notes: list[str] = []
        self.words: dict[int, list[str]] = {j: [] for j in words}
        self.filled: set[int] = set()
        self.fractional: set[int] = set()
        """In these columns no number is written as a whole one."""
        self.faults: dict[int, tuple[int, int, str]] = {}
        """A column's first bad cell is kept as its line, its column and the problem."""
        self.summaries: set[int] = set()
        """The labels in these lines may mean a total."""
        self.lines: list[int] = []
        self._blocks = [np.zeros((0, self.width))]

    @cached_property
    def values(self) -> np.ndarray:
        """The finished table has NaN wherever the file has no number."""
        blocks, self._blocks = self._blocks, []
        return np.concatenate(blocks)

    def add_rows(self, rows: list[Row]) -> None:
        width, kept = self.width, []
        optional = [""] if NOTES.fullmatch(self.names[-1]) else []
        for row in rows:
            remark = row.width > width and COMMENT.match(row.cells[width])
            if remark or row.has_remark:
                self.notes.append("remarks at the ends of rows")
            row = Row(row.line, row.cells[:width] if remark else row.cells + optional)
            label = next(filter(None, row.cells), "")
            if TOTAL.fullmatch(label) and self.source.totals is not False:
                self.notes.append(f"row {row.line}, {label!r} (or pass --totals no)")
                continue
            if SUMMARY.fullmatch(label) or SUMMARY.fullmatch(row.cells[row.width - 1]):
                self.summaries.add(row.line)
            if not row.width <= width <= len(row.cells):
                problem = f"this row has {row.width} cells, and others {width}. Make them equal."
                raise self.source.error_at(row.line, min(row.width, width), problem)
            kept.append(row)
        columns = dict(enumerate(zip(*(row.cells[:width] for row in kept), strict=True)))
        self.add([row.line for row in kept], np.full((len(kept), width), np.nan), columns)

    def add(self, lines: Sequence[int], values: np.ndarray, texts: dict[int, Any]) -> None:
        """Add rows whose numbers are in `values`, but for the columns that are still in `texts`."""
        self.lines += lines
        self.source.allow(len(self.lines) * self.width)
        self.filled |= {j for j, cells in texts.items() if any(cells)}
        for j, cells in texts.items():
            if j in self.words:
                self.words[j] += cells
                continue
            column = self._numbers(cells)
            values = values.astype(np.result_type(values, column), copy=False)
            values[:, j] = np.where(finite := np.isfinite(column), column, np.nan)
            if j not in self.faults and not finite[i := int(np.argmin(finite))]:
                self.faults[j] = (lines[i], j, self._problem(cells[i]))
        self._blocks.append(values)

    def _numbers(self, cells: Sequence[str]) -> np.ndarray:
        with contextlib.suppress(ValueError):  # the usual column, at NumPy's speed
            if self.decimal != "," and "_" not in "".join(cells):
                return np.array(cells, float)
        known = {cell: number(cell, self.decimal or ".") for cell in set(cells)}
        return np.array([np.nan if known[cell] is None else known[cell] for cell in cells])

    def _problem(self, cell: str) -> str:
        if not cell:
            return "the cell is empty. Fill it in, with 0 if that is meant."
        if cell == UNCALCULATED:
            return "this formula was never calculated. Save the file from a spreadsheet."
        mark = f" with {self.decimal or '.'!r} as decimal mark" * is_number(cell)
        return f"{cell[:40]!r} is not a finite number{mark}. Correct it."
