"""Excel workbooks. Of a formula, the value that was saved with it is read."""

import contextlib
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from .._support.checks import import_extra
from .cells import UNCALCULATED, Misread, Row, normalised, number
from .grid import Grid
from .layout import find_layout
from .names import respelled
from .source import FileError, Hints, Source, listed

_CELL_BYTES = 64
"""What a cell takes while it is a Python string."""


def read_excel(source: Source, hints: Hints) -> tuple[Grid, str | None]:
    """The sheet that SHEET, COLUMN or SHEET:COLUMN means, and the column."""
    openpyxl = import_extra("openpyxl", "files")
    with zipfile.ZipFile(source.stored) as archive:
        source.allow_bytes(sum(info.file_size for info in archive.infolist()))
        settings = b"".join(
            archive.read(n) for n in archive.namelist() if n.endswith("workbook.xml")
        )
    # A program that cannot calculate asks for that on loading, and may store 0 in the meantime.
    pending = bool(re.search(rb"fullCalcOnLoad=.(1|true)|calcOnSave=.(0|false)", settings))
    with contextlib.ExitStack() as stack, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions, which are not read
        books = []
        for values in (True, False):
            file = stack.enter_context(source.stored.open("rb"))
            books.append(openpyxl.load_workbook(file, read_only=True, data_only=values))
            stack.callback(books[-1].close)
            for sheet in books[-1].worksheets:
                sheet.reset_dimensions()  # many programs declare them wrongly
        filled = [s.title for s in books[1].worksheets if any(map(_is_filled, s.values))]
        title, column = _choose(source, filled)
        rows = _rows(source, _saved(books[0][title], books[1][title], pending), hints)
    layout, body = find_layout(source._replace(name=column), rows, hints)
    grid = Grid(source, layout, ".", hints, sheet=title)
    grid.add_rows(body)
    return grid, column


def _is_filled(values: Any) -> bool:
    return any(value is not None for value in values)


def _choose(source: Source, titles: list[str]) -> tuple[str, str | None]:
    title, _, column = (source.name or "").partition(":")
    if (title := respelled([title], titles)[0] if column or titles[1:] else title) in titles:
        return title, column or None
    if len(titles) == 1 or (source.role in titles and not source.name):
        return titles[0] if len(titles) == 1 else source.role, source.name
    raise FileError(
        f"{source.path} has the sheets: {listed(titles) or 'none with any cells'}. "
        f"Pick one as {source.path}:SHEET, or a column as {source.path}:SHEET:NAME."
    )


def _saved(values: Any, formulas: Any, pending: bool) -> Iterator[list[Any]]:
    """The rows, with a mark where a formula has no value of its own."""
    bounds = import_extra("openpyxl.utils", "files").range_boundaries
    spans: list[tuple[int, ...]] = []
    for line, (cells, written) in enumerate(zip(values.rows, formulas.rows, strict=True), 1):
        row, spans = [cell.value for cell in cells], [span for span in spans if span[3] >= line]
        for j, cell in enumerate(written):
            spans += [bounds(cell.value.ref)] if hasattr(cell.value, "ref") else []
            if cell.data_type == "f" or any(span[0] <= j + 1 <= span[2] for span in spans):
                empty = row[j] is None and cells[j].data_type != "str"  # which is a calculated ""
                row[j] = UNCALCULATED if empty or (pending and row[j] == 0) else row[j]
        yield row


def _rows(source: Source, sheet: Iterator[list[Any]], hints: Hints) -> list[Row]:
    rows, width = [], 0
    for line, values in enumerate(sheet, 1):
        if _is_filled(values):
            cells = [_cell(Row(line, []), j, value, hints) for j, value in enumerate(values)]
            width = max(width, *(j + 1 for j, cell in enumerate(cells) if cell), 1)
            rows.append(Row(line, cells[:width]))
            source.allow(len(rows) * width, _CELL_BYTES)
    return [Row(r.line, r.cells + [""] * (width - len(r.cells))) for r in rows if any(r.cells)]


def _cell(row: Row, column: int, value: Any, hints: Hints) -> str:
    """The cell as text, with a decimal point."""
    if not isinstance(value, str):
        return "" if value is None else str(value)
    cell = normalised(value).strip()
    point, comma = number(cell, "."), number(cell, ",")
    if comma is None or comma == point:
        return cell
    if point is not None and "," in cell and hints.decimal is None:
        problem = (
            f"the text {cell!r} could be a fraction or thousands. Pass --decimal point or comma."
        )
        raise Misread(row, column, problem)
    return repr(comma) if point is None or hints.decimal == "," else cell
