"""The cells of a table as numbers and words, before anything is decided about their meaning."""

import cmath
import contextlib
from collections import defaultdict

import numpy as np

from .cells import COMMENT, UNCALCULATED, Misread, Row, is_number, normalised, number
from .layout import SAMPLE, Layout, filled_width
from .names import is_notes, is_summary, is_total
from .source import Hints, Source

_TEXT = np.dtypes.StringDType()
_REMARKS = "remarks at the ends of rows"


class Grid:
    """Filled a block of rows at a time. A bad cell is an error only if its column gets used."""

    def __init__(
        self, source: Source, layout: Layout, decimal: str | None, hints: Hints, sheet: str = ""
    ) -> None:
        self.source, self.layout, self.decimal, self.sheet = source, layout, decimal, sheet
        self.notes = list(layout.notes)
        self.faults: dict[int, tuple[int, Misread]] = {}
        """For each column, the line of its first bad cell and the error."""
        self.filled = np.zeros(layout.width, bool)
        self.summaries: dict[int, Row] = {}
        """By their place, the rows whose label may mean a total."""
        self.gap: int | None = None
        """The first blank line among the rows."""
        self.size, self.first_line, self.last_line = 0, 0, 0
        self._keeps_totals = hints.totals is False
        self._blocks: list[np.ndarray] = []
        self._words: dict[int, list[np.ndarray]] = defaultdict(list)

    @property
    def values(self) -> np.ndarray:
        """A column for each of the file's, with NaN where there is no number."""
        if len(self._blocks) != 1:
            self._blocks = [np.concatenate([np.zeros((0, self.layout.width)), *self._blocks])]
        return self._blocks[0]

    def words(self, column: int) -> np.ndarray:
        return np.concatenate(self._words[column])

    def add_rows(self, rows: list[Row]) -> None:
        width, kept = self.layout.width, []
        optional = [""] * is_notes((self.layout.names or [""])[-1])
        for row in rows:
            remark = filled_width(row) > width and COMMENT.match(row.cells[width])
            if (remark or row.has_remark) and _REMARKS not in self.notes:
                self.notes.append(_REMARKS)
            row = Row(row.line, row.cells[:width] if remark else row.cells + optional)
            ends = (next(filter(None, row.cells)), row.cells[filled_width(row) - 1])
            if self.last_line and row.line > self.last_line + 1:
                self.gap = self.gap or self.last_line + 1
            self.first_line, self.last_line = self.first_line or row.line, row.line
            if label := next(filter(is_summary, ends), None):
                if is_total(label) and label == ends[0] and not self._keeps_totals:
                    self.notes.append(f"row {row.line}, {label!r} (or pass --totals no)")
                    continue
                self.summaries[self.size + len(kept)] = row
            if len(row.cells) < width or filled_width(row) > width:
                problem = f"this row has {filled_width(row)} cells, and others {width}."
                raise Misread(row, min(filled_width(row), width), f"{problem} Make them equal.")
            kept.append(row)
        columns = [list(cells) for cells in zip(*(row.cells[:width] for row in kept), strict=True)]
        lines = [row.line for row in kept]
        if kept:
            self._append([self._column(j, cells, lines) for j, cells in enumerate(columns)])

    def plain_columns(self, rows: list[Row]) -> np.ndarray:
        """The columns that hold nothing but plain numbers, as far as these rows show."""
        plain = np.ones(self.layout.width, bool)
        for row in rows[:SAMPLE]:
            plain[: len(row.cells)] &= [cell[-1:].isdigit() for cell in row.cells[: len(plain)]]
        plain[[*self.layout.words, *self.faults]] = False
        return plain

    def add_plain(
        self, line: int, plain: np.ndarray, numbers: np.ndarray, others: dict[int, list[str]]
    ) -> bool:
        """Add the rows from `line` on, unless a label or a bad cell needs a closer look."""
        values = numbers
        if others:
            values = np.full((len(numbers), len(plain)), np.nan)
            values[:, plain] = numbers
        for j, cells in others.items():
            short = {cell for cell in cells if cell[-1:].isalpha() or cell[-1:] == ":"}
            marked = (cell for cell in cells if cell[:1] in "#%/") if j == 0 else ()
            if any(map(is_summary, short)) or any(map(COMMENT.match, marked)):
                return False
            if j not in self.layout.words:
                found = self._numbers(cells)
                if found.dtype.kind == "c" or (j not in self.faults and np.isnan(found).any()):
                    return False
                values[:, j] = found
        for j in self.layout.words:
            cells = others[j] if "".join(others[j]).isascii() else list(map(normalised, others[j]))
            self._words[j].append(np.array(cells, _TEXT))
        self.filled[[j for j, cells in others.items() if any(cells)]] = True
        self.source.allow((self.size + len(values)) * len(plain))
        self._blocks.append(values)
        self.size, self.last_line = self.size + len(values), line + len(values) - 1
        return True

    def _append(self, columns: list[np.ndarray]) -> None:
        self.size += len(columns[0])
        self.source.allow(self.size * len(columns))
        self._blocks.append(np.stack(columns, axis=1))

    def _column(self, j: int, cells: list[str], lines: list[int]) -> np.ndarray:
        self.filled[j] |= any(cells)
        if j in self.layout.words:
            self._words[j].append(np.array(cells, _TEXT))
            return np.full(len(cells), np.nan)
        values = self._numbers(cells)
        if j not in self.faults and (bad := np.isnan(values)).any():
            cell, line = cells[i := int(np.argmax(bad))], lines[i]
            problem = "the cell is empty. Fill it in, with 0 if that is meant."
            if cell == UNCALCULATED:
                problem = "this formula was never calculated. Save the file from a spreadsheet."
            elif cell:
                mark = f" with {self.decimal or '.'!r} as decimal mark" * is_number(cell)
                problem = f"{cell[:40]!r} is not a finite number{mark}. Correct it."
            self.faults[j] = (line, Misread(Row(line, []), j, problem))
        return values

    def _numbers(self, cells: list[str]) -> np.ndarray:
        with contextlib.suppress(ValueError):  # the usual column, at NumPy's speed
            if self.decimal != "," and "_" not in "".join(cells):
                plain = np.array(cells, float)
                return np.where(np.isfinite(plain), plain, np.nan)
        known = {cell: number(normalised(cell), self.decimal or ".") for cell in set(cells)}
        known = {c: v if v is not None and cmath.isfinite(v) else np.nan for c, v in known.items()}
        return np.array([known[cell] for cell in cells])
