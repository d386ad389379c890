"""Excel workbooks. Of a formula, the value that was saved with it is read."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from .._support.checks import import_extra
from .cells import PAIR, UNCALCULATED, Row, normalised, number
from .grid import Grid
from .layout import find_layout
from .names import respelled
from .source import Source, listed

_CELL_BYTES = 64
"""A cell takes about this much while it is a Python string."""


def read_excel(source: Source) -> tuple[Grid, str]:
    """Read the sheet that SHEET, COLUMN or SHEET:COLUMN means."""
    import pandas as pd  # which is slow to import

    load = import_extra("openpyxl", "files").load_workbook
    # openpyxl warns of styles and extensions, which are not read.
    with source.stored.open("rb") as file, warnings.catch_warnings(action="ignore"):
        with source.parsing(Exception):
            archive = zipfile.ZipFile(file)
            source.allow(sum(info.file_size for info in archive.filelist), 1)
            settings = [archive.read(n) for n in archive.namelist() if n.endswith("workbook.xml")]
            values, formulas = (load(file, read_only=True, data_only=v) for v in (True, False))
            for sheet in values.worksheets + formulas.worksheets:
                sheet.reset_dimensions()  # many programs declare them wrongly
            filled = [s.title for s in formulas.worksheets if any({*r} - {None} for r in s.values)]
        # A program that cannot calculate asks for that on loading, and may store 0 until then.
        pending = re.search(rb"fullCalcOnLoad=.(1|true)|calcOnSave=.(0|false)", b"".join(settings))
        title, column = _choose(source, filled)
        rows = _rows(source, _pairs(source, values[title], formulas[title]), bool(pending))
    grid, body = find_layout(source._replace(name=column), rows)
    grid.fill(pd.DataFrame(map(grid.cells_of, body), dtype=object), [row.line for row in body])
    return grid, title


def _choose(source: Source, titles: list[str]) -> tuple[str, str | None]:
    title, _, column = (source.name or "").partition(":")
    if (title := respelled([title], titles)[0] if column or titles[1:] else title) in titles:
        return title, column or None
    if len(titles) == 1 or (source.role in titles and not source.name):
        return titles[0] if len(titles) == 1 else source.role, source.name
    raise source.error(
        f"has the sheets: {listed(titles) or 'none with any cells'}. "
        f"Pick one as {source.path}:SHEET, or a column as {source.path}:SHEET:NAME."
    )


def _pairs(source: Source, values: Any, formulas: Any) -> Iterator[tuple[Any, Any]]:
    with source.parsing(Exception):  # openpyxl parses a sheet while its rows are taken
        yield from zip(values.rows, formulas.rows, strict=True)


def _rows(source: Source, sheet: Iterator[tuple[Any, Any]], pending: bool) -> list[Row]:
    """Return the rows that are filled, with a mark where a formula has no value of its own."""
    bounds = import_extra("openpyxl.utils", "files").range_boundaries
    rows, width, spans = [], 0, []
    for line, (saved, written) in enumerate(sheet, 1):
        row = Row(line, [_text(source, line, j, cell.value) for j, cell in enumerate(saved)])
        spans = [span for span in spans if span[3] >= line]
        for j, (cell, formula) in enumerate(zip(saved, written, strict=True)):
            spans += [bounds(formula.value.ref)] if hasattr(formula.value, "ref") else []
            if formula.data_type == "f" or any(span[0] <= j + 1 <= span[2] for span in spans):
                empty = cell.value is None and cell.data_type != "str"  # which is a calculated ""
                if empty or (pending and cell.value == 0):
                    row.cells[j] = UNCALCULATED
        if row.width:
            rows.append(Row(line, row.cells[: (width := max(width, row.width))]))
            source.allow(len(rows) * width, _CELL_BYTES)
    return [Row(row.line, row.cells + [""] * (width - len(row.cells))) for row in rows]


def _text(source: Source, line: int, column: int, value: Any) -> str:
    """Return the cell as text, with a decimal point."""
    if not isinstance(value, str):
        return "" if value is None else str(value)
    cell = normalised(value).strip()
    point, comma = number(cell, "."), number(cell, ",")
    if comma is None or comma == point:
        return cell
    if (point is not None or PAIR.fullmatch(cell)) and "," in cell and source.decimal is None:
        problem = f"the text {cell!r} could be a fraction or {'thousands' if point else 'complex'}."
        raise source.error_at(line, column, f"{problem} Pass --decimal point or comma.")
    return repr(comma) if point is None or source.decimal == "," else cell
