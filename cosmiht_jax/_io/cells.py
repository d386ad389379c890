"""From the bytes of a text file to rows of cells, and what a single cell can be."""

import csv
import re
from pathlib import Path
from typing import NamedTuple, TextIO

import ftfy

UNCALCULATED = "#UNCALCULATED!"
_ERROR = (
    r"#[¡¿]?[^\W\d_a-z][^\sa-z,;|]*[!?]|#\w/\w\b|Err:\d{3}"
    r"|#(?:NV|BRAK|YOK|HIÁNYZIK|NEDOSTUPNÝ|NENÍ_K_DISPOZICI|GETTING_DATA)\b"
)
"""This matches a spreadsheet's error in any language, such as #DIV/0!, #¿NOMBRE? and #N/A."""
COMMENT = re.compile(rf"\s*(?!{_ERROR})(?:%|//|#)")
_REMARK = re.compile(rf"(?<=[\d.)ij]) *(?!{_ERROR})(?:#(?!\d)|(?<= )(?:%|//)(?= *[^\W\d]))")
PAIR = re.compile(r"\([-+\d.eE]+,[-+\d.eE]+\)")
"""C++ writes 1+2i as (1,2), and so does an accountant with decimal commas write -1.2."""
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:[,']\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:[.']\d{3})+(?:,\d*)?"),
}
_SPELLINGS = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2019": "'"})
_SPELLINGS |= {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}  # full-width forms
_TRUTHS: dict[str, float] = dict.fromkeys(("true", "wahr", "vrai"), 1.0)
_TRUTHS |= dict.fromkeys(("false", "falsch", "faux"), 0.0)
MISSING = re.compile(rf"(?i:na|n/a|null|none)|-|\?|{_ERROR}|##+")
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


class Row(NamedTuple):
    line: int
    cells: list[str]
    has_remark: bool = False

    @property
    def width(self) -> int:
        """The cells are counted up to the last that is filled."""
        return next((i for i in range(len(self.cells), 0, -1) if self.cells[i - 1]), 0)


def open_text(path: Path, encoding: str | None = None) -> TextIO:
    """Open a text in this encoding, or else in the one that its first 4 MiB have."""
    if encoding:
        return open(path, encoding=encoding)
    with path.open("rb") as file:
        head = file.read(2**22)
        while not head[-1:].isascii() and (more := file.read(4)):  # so as to split no character
            head += more
    # A stray byte after those spoils no number.
    return open(path, encoding=ftfy.guess_bytes(head)[1], errors="backslashreplace")


def normalised(text: str) -> str:
    if text.isascii():
        return text
    return re.sub(r"(?<=\d)[\u00a0\u202f](?=\d{3})", "'", text).translate(_SPELLINGS)


def split(lines: list[str], delimiter: str, first: int = 1, marked: bool = False) -> list[Row]:
    """Return the rows that are not blank, nor comments unless `marked`."""
    lines = ["" if not marked and COMMENT.match(line) else line for line in lines]
    if delimiter == " ":
        # "1 + 2i" is one cell, but "1 +2i" is two.
        lines = [re.sub(r" ([+-]) (?=\S+[ij]\b)", r"\1", " ".join(line.split())) for line in lines]
    bare = [_without_remark(line, delimiter) for line in lines]
    reader = csv.reader(bare, delimiter=delimiter, skipinitialspace=True)
    rows = (
        Row((i := reader.line_num - 1) + first, [c.strip() for c in cells], bare[i] != lines[i])
        for cells in reader
    )
    return [row for row in rows if any(row.cells)]


def _without_remark(line: str, delimiter: str) -> str:
    """A remark follows a number. Where the row goes on after it, it was part of a cell."""
    if not (("#" in line or "%" in line or "//" in line) and (mark := _REMARK.search(line))):
        return line
    before, after = line[: mark.start()], line[mark.end() :].split(delimiter)[1:]
    goes_on = delimiter != " " and any(is_number(cell.strip()) for cell in after)
    return before if is_number(before.rpartition(delimiter)[2].strip()) and not goes_on else line


def number(cell: str, decimal: str) -> float | complex | None:
    """Return the value of a cell that has this decimal mark, or `None`."""
    if owed := cell[:1] == "(" and re.fullmatch(r"\( *([\d.,']+) *\)", cell):  # an accountant's
        return (value := number(owed[1], decimal)) and -value
    other = "," if decimal == "." else "."
    if other in cell or "'" in cell:
        if not _GROUPED[decimal].fullmatch(cell):
            return None
        cell = re.sub(f"[{other}']", "", cell)
    if "_" in cell:
        return None
    try:
        return float(cell := cell.replace(",", "."))
    except ValueError:
        if (truth := _TRUTHS.get(cell.lower())) is not None:
            return truth
    cell, fortran = re.subn(r"(?<=[\d.])[dD](?=[+-]\d)", "e", cell)
    cell = re.sub(r"\s*([+-])\s*", r"\1", cell).replace("+-", "-")
    cell, imaginary = re.subn(r"(?<=[\d.+-])\*?[ijIJ](?=\)?$)", "j", cell)
    try:
        return complex(cell) if imaginary else float(cell) if fortran else None
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def is_word(cell: str) -> bool:
    """Tell whether a cell can only be a label. 15%, 1/2 and yes are values that cannot be read."""
    if re.match(r"\d{4}-\d|\d+:\d\d|\d+([-/.])\d+\1\d", cell):  # a date or a time
        return True
    valued = re.match(r"(?i)[-+(<>$€£]*\.?\d|(yes|no)$", cell)
    return bool(cell) and not (valued or is_number(cell) or MISSING.fullmatch(cell))


def as_text(name: str) -> str:
    """Return a cell that a spreadsheet will not run as a formula."""
    return f"'{name}" if _FORMULA.match(name) else name


def from_text(cell: str) -> str:
    """Undo `as_text`."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
