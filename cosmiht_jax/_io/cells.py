"""From the bytes of a text file to rows of cells, and what a single cell can be."""

import codecs
import csv
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
UNCALCULATED = "#UNCALCULATED!"
_ERROR = (
    r"#[¡¿]?[^\W\d_a-z][^\sa-z,;|]*[!?]|#\w/\w\b|Err:\d{3}"
    r"|#(?:NV|BRAK|YOK|HIÁNYZIK|NEDOSTUPNÝ|NENÍ_K_DISPOZICI|GETTING_DATA)\b"
)
"""A spreadsheet's error in any language: #DIV/0!, #¿NOMBRE?, #N/A, and the few that end plainly."""
COMMENT = re.compile(rf"\s*(?!{_ERROR})(?:%|//|#)")
_REMARK = re.compile(rf"(?<=[\d.)ij]) *(?!{_ERROR})(?:#(?!\d)|(?<= )(?:%|//)(?= *[^\W\d]))")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:[,']\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:[.']\d{3})+(?:,\d*)?"),
}
_SPELLINGS = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2019": "'"})
_SPELLINGS |= {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}  # full-width forms
_TRUTHS: dict[str, float] = dict.fromkeys(("true", "wahr", "vrai"), 1.0)
_TRUTHS |= dict.fromkeys(("false", "falsch", "faux"), 0.0)
_MISSING = {"na", "n/a", "null", "none", "-", "?"}
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_FIRST_BLOCK, _BLOCK, _LEAST_LINES = 2**16, 2**22, 12
"""The first block is read cell by cell, to learn the layout. Later ones feed two threads."""


class Row(NamedTuple):
    line: int
    cells: list[str]
    has_remark: bool = False


class Misread(Exception):
    def __init__(self, row: Row, column: int, problem: str) -> None:
        super().__init__(f"row {row.line}, column {column + 1}: {problem}")


def encoding_of(path: Path) -> str:
    with path.open("rb") as file:
        data = file.read(_BLOCK)
    if marked := next((name for mark, name in _MARKS if data.startswith(mark)), None):
        return marked
    if 4 * (head := data[:1000]).count(0) > len(head):
        return "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(data, final=len(data) < _BLOCK)
    except UnicodeDecodeError:
        return "cp1252"  # numbers are ASCII in every legacy code page
    return "utf-8-sig"


def blocks(path: Path) -> Iterator[str]:
    """The text in whole lines. The first block reaches past any comments at the top."""
    with path.open(encoding=encoding_of(path), errors="backslashreplace") as file:
        lines, wanted = file.readlines(_FIRST_BLOCK), _LEAST_LINES
        wanted -= sum(not COMMENT.match(line) for line in lines)
        while wanted > 0 and (line := file.readline()):
            lines.append(line)
            wanted -= not COMMENT.match(line)
        text = "".join(lines)
        # Once glibc has freed so much at once, it keeps each block's scratch for the next.
        np.empty(7 * _BLOCK, np.uint8)
        while text:
            if '"' in text and text.count('"') % 2:  # a quoted cell may go on in the next line
                text += file.readline()
            text = text.rstrip("\x1a")  # the end-of-file mark of DOS
            yield text if text.endswith("\n") else text + "\n"
            text = file.read(_BLOCK) + file.readline()


def normalised(text: str) -> str:
    if text.isascii():
        return text
    return re.sub(r"(?<=\d)[\u00a0\u202f](?=\d{3})", "'", text).translate(_SPELLINGS)


def split(lines: list[str], delimiter: str, first: int = 1, marked: bool = False) -> list[Row]:
    """The rows that are not blank, nor comments unless `marked`. A space is any white space."""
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
    """The value of a cell with this decimal mark, or `None`."""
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


def is_whole(cell: str) -> bool:
    return bool(re.fullmatch(r"[+-]?\d+", cell))


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING or bool(re.fullmatch(f"{_ERROR}|##+", cell))


def is_word(cell: str) -> bool:
    """Whether a cell can only be a label. 15%, 1/2 and yes are values that cannot be read."""
    if re.match(r"\d{4}-\d|\d+:\d\d|\d+([-/.])\d+\1\d", cell):  # a date or a time
        return True
    valued = re.match(r"(?i)[-+(<>$€£]*\.?\d|(yes|no)$", cell)
    return bool(cell) and not (valued or is_number(cell) or is_missing(cell))


def as_text(name: str) -> str:
    """A cell that a spreadsheet will not run as a formula."""
    return f"'{name}" if _FORMULA.match(name) else name


def from_text(cell: str) -> str:
    """The inverse of `as_text`."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
