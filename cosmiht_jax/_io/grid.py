"""The cells of a table as numbers and words, before anything is decided about their meaning."""

from typing import Any

import numpy as np

from .cells import COMMENT, UNCALCULATED, Row, is_number, number
from .names import NOTES, SUMMARY, TOTAL
from .source import FileError, Source


class Grid:
    """A bad cell is an error only in a column in use."""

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
        self.lines = np.zeros(0, int)
        self.values = np.zeros((0, self.width))
        """NaN stands wherever the file has no number."""

    def cells_of(self, row: Row) -> list[str]:
        """Return one cell for each column, without any remark."""
        width, cells = self.width, row.cells + [""] * bool(NOTES.fullmatch(self.names[-1]))
        remark = row.width > width and COMMENT.match(cells[width])
        if remark or row.has_remark:
            self.notes.append("remarks at the ends of rows")
        if not (remark or row.width <= width <= len(cells) or self._is_total(cells)):
            raise self._ragged(row.line, row.width)
        return (cells + [""] * width)[:width]

    def fill(self, frame: Any, lines: Any) -> None:
        """Take the rows of a `DataFrame`. Its cells are numbers, or text, or NaN if empty."""
        for j in frame.columns[self.width :]:
            for i in (margin := frame[j].dropna()).index[_as_text(margin) != ""][:1]:
                raise self._ragged(lines[i], j + 1)
        spelled = [j for j, dtype in enumerate(frame.dtypes) if dtype.kind not in "biuf"]
        cells = {j: frame[j].to_numpy() for j in spelled if j < self.width}
        texts = {j: _as_text(column) for j, column in cells.items()}
        totals = self._totals(frame, texts, lines)
        kept: Any = ~np.isin(np.arange(len(lines)), totals) if totals else slice(None)
        self.lines = np.asarray(lines)[kept]
        if spelled:
            frame[spelled] = np.nan
        self.values = frame.iloc[kept, : self.width].to_numpy(float, copy=True)
        whole = np.isfinite(self.values).all(axis=0)
        self.filled = set(np.flatnonzero(whole).tolist())
        for j in np.flatnonzero(~whole).tolist():
            if j in texts:
                self._take_text(j, cells[j][kept], texts[j][kept])
            else:
                self._take(j, self.values[:, j].real.copy())

    def _take_text(self, j: int, cells: np.ndarray, texts: np.ndarray) -> None:
        if any(texts):
            self.filled.add(j)
        if j in self.words:
            self.words[j] = texts.tolist()
        else:
            self._take(j, self._numbers(cells, texts), texts)

    def _take(self, j: int, numbers: np.ndarray, texts: np.ndarray | None = None) -> None:
        if not np.isnan(numbers).all():
            self.filled.add(j)
        if numbers.dtype.kind == "c":
            self.values = self.values.astype(complex, copy=False)
        self.values[:, j] = np.where(finite := np.isfinite(numbers), numbers, np.nan)
        for i in np.flatnonzero(~finite)[:1]:
            cell = (_as_text(numbers[i : i + 1]) if texts is None else texts[i:])[0]
            self.faults[j] = (int(self.lines[i]), j, self._problem(cell))

    def _totals(self, frame: Any, texts: dict[int, Any], lines: Any) -> list[int]:
        """Return the rows that are labelled as totals, and note those that may be."""
        named = {i for cells in texts.values() for i, c in enumerate(cells) if _may_sum_up(c)}
        totals = []
        for i in sorted(named):
            cells = [cell for cell in _as_text(frame.iloc[i]) if cell]
            if self._is_total(cells):
                self.notes.append(f"row {lines[i]}, {cells[0]!r} (or pass --totals no)")
                totals.append(i)
            elif _may_sum_up(cells[0]) or _may_sum_up(cells[-1]):
                self.summaries.add(lines[i])
        return totals

    def _is_total(self, cells: list[str]) -> bool:
        return (
            bool(TOTAL.fullmatch(next(filter(None, cells), ""))) and self.source.totals is not False
        )

    def _ragged(self, line: int, count: int) -> FileError:
        problem = f"this row has {count} cells, and others {self.width}. Make them equal."
        return self.source.error_at(line, min(count, self.width), problem)

    def _numbers(self, column: np.ndarray, texts: np.ndarray) -> np.ndarray:
        """pandas leaves as text what people write with thousands marks, brackets or an i."""
        spelled = [isinstance(cell, str) for cell in column]
        known = {cell: number(cell, self.decimal or ".") for cell in set(texts[spelled])}
        values = (known[t] if s else c for c, t, s in zip(column, texts, spelled, strict=True))
        return np.array([np.nan if value is None else value + 0.0 for value in values])

    def _problem(self, cell: str) -> str:
        if not cell:
            return "the cell is empty. Fill it in, with 0 if that is meant."
        if cell == UNCALCULATED:
            return "this formula was never calculated. Save the file from a spreadsheet."
        has_other_mark = is_number(cell) and number(cell, self.decimal or ".") is None
        mark = f" with {self.decimal or '.'!r} as decimal mark" * has_other_mark
        return f"{cell[:40]!r} is not a finite number{mark}. Correct it."


def _as_text(cells: Any) -> np.ndarray:
    return np.array([str(cell).strip() if cell == cell else "" for cell in cells], object)


def _may_sum_up(cell: str) -> bool:
    return not cell[-1:].isdigit() and bool(SUMMARY.fullmatch(cell))
