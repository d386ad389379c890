"""From the bytes of a text file to rows of cells, and from a cell to a number."""

import codecs
import csv
import re
from pathlib import Path
from typing import NamedTuple

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMMENT = re.compile(r"\s*(?:%|//|#(?![A-Z/0]{3,}[!?]|N/A))")  # but not #N/A or #DIV/0!
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:[,']\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:[.']\d{3})+(?:,\d*)?"),
}
_SPELLINGS = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2019": "'"})
_SPELLINGS |= {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}  # full-width forms


class FileError(ValueError):
    """A file cannot be read. The message names it, the cause and the cure."""


class Row(NamedTuple):
    line: int
    cells: list[str]


def decode(path: Path) -> list[str]:
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 4 * (head := data[:1000]).count(0) > len(head):
        encoding = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # Numbers are ASCII in every legacy code page, and the words around them are not used.
        text = data.decode("cp1252", errors="replace")
    text = text.rstrip("\x1a")  # the end-of-file mark of DOS
    if re.search(r"[\x00-\x08]", text):
        raise FileError(f"{path} is not text. Use .npy, .npz, .mat, .mtx or delimited text.")
    if not text.isascii():
        text = re.sub(r"(?<=\d)[\u00a0\u202f](?=\d{3})", "'", text).translate(_SPELLINGS)
    return re.split(r"\r\n|\r|\n", text)


def split(lines: list[str], delimiter: str) -> list[Row]:
    """The rows that are neither blank nor comments. A space stands for any run of white space."""
    lines = ["" if _COMMENT.match(line) else line for line in lines]
    if delimiter == " ":
        # "1 + 2i" is one cell, but "1 +2i" is two.
        lines = [re.sub(r" ([+-]) (?=\S+[ij]\b)", r"\1", " ".join(line.split())) for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = (Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader)
    return [row for row in rows if any(row.cells)]


def number(cell: str, decimal: str) -> float | complex | None:
    """The value of a cell with this decimal mark, or `None`."""
    other = "," if decimal == "." else "."
    if _GROUPED[decimal].fullmatch(cell):
        cell = re.sub(f"[{other}']", "", cell)
    if other in cell or "_" in cell:
        return None
    cell = re.sub(r"(?<=[\d.])[dD](?=[+-]\d)", "e", cell.replace(",", "."))  # Fortran's exponent
    try:
        return float(cell)
    except ValueError:
        cell = re.sub(r"\s*([+-])\s*", r"\1", cell).replace("+-", "-")
        cell, imaginary = re.subn(r"(?<=[\d.+-])\*?[ijIJ](?=\)?$)", "j", cell)
    try:
        return complex(cell) if imaginary else None
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None
