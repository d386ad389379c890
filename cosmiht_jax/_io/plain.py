"""The quick way through text: lines of plain numbers, parsed by SciPy's compiled reader.

That reader is exact, and several times as fast as `numpy.loadtxt`. Whatever it cannot vouch for
comes back as `None`, and is then read cell by cell.
"""

import io
import re

import numpy as np
import scipy.io

_NEWLINE = ord("\n")


def plain_numbers(lines: bytes) -> np.ndarray | None:
    """The finite numbers in these lines, if each line is exactly one."""
    # The reader stops at a stray character and says nothing, so 1.2.3 and 5-3 are caught here.
    marks = lines.translate(bytes.maketrans(b"E", b"e"), b"0123456789+-")
    if marks.translate(None, b".e\n") or any(pair in marks for pair in (b"..", b"e.", b"ee")):
        return None
    codes = np.frombuffer(lines, np.uint8)
    signs, ends = (codes == ord("-")) | (codes == ord("+")), codes == _NEWLINE
    open_ended = ends | ((codes | 32) == ord("e"))
    if np.any(signs[1:] & ~open_ended[:-1]) or np.any(ends[1:] & (open_ended | signs)[:-1]):
        return None
    banner = b"%%%%MatrixMarket matrix array real general\n%d 1" % np.count_nonzero(ends)
    lines = b"\n" + lines
    if b"+" in lines:
        lines = lines.replace(b"\n+", b"\n")
    try:
        numbers = np.ravel(scipy.io.mmread(io.BytesIO(banner + lines)))  # pyright: ignore[reportArgumentType, reportCallIssue]
    except (ValueError, OverflowError):
        return None
    return numbers if np.isfinite(numbers).all() else None


def plain_rows(
    text: str, delimiter: str, decimal: str, plain: np.ndarray
) -> tuple[np.ndarray, dict[int, list[str]]] | None:
    """The numbers in the columns that `plain` marks, and the cells of each other column."""
    if not (delimiter.isascii() and plain.any()):
        return None
    data, mark = text.encode(), delimiter.encode()
    if delimiter == " " or b"\n\n" in data or data[:1] == b"\n":
        lines = filter(None, data.split(b"\n"))
        if delimiter == " " and re.search(rb"\t|  |^ | $", data[:20_000], re.MULTILINE):
            lines = (b" ".join(line.split()) for line in lines)
        data = b"\n".join([*lines, b""])
    if b" " in data and delimiter != " ":
        data = _unpadded(data, mark, quoted=b'"' in data)
    codes = np.frombuffer(data, np.uint8)
    breaks = (codes == ord(mark)) | (codes == _NEWLINE)
    if quoted := b'"' in data:
        breaks &= ~np.logical_xor.accumulate(codes == ord('"'))
    ends, width = np.flatnonzero(breaks), len(plain)
    rows = data.count(b"\n")
    if not rows or len(ends) != rows * width or np.any(codes[ends[width - 1 :: width]] != _NEWLINE):
        return None

    others = {}
    if not plain.all():
        sizes = np.diff(ends, prepend=-1)
        for j in np.flatnonzero(~plain).tolist():
            spans = zip((ends - sizes + 1)[j::width].tolist(), ends[j::width].tolist(), strict=True)
            cells = [data[start:end].decode().strip() for start, end in spans]
            others[j] = [_unquoted(cell) for cell in cells] if quoted else cells
        data = codes[np.repeat(np.tile(plain, rows), sizes)].tobytes()
    if quoted:
        if data.count(mark) + data.count(b"\n") != rows * plain.sum():
            return None
        data = data.replace(b'"', b"")
    swap = bytes.maketrans(b",.", b".,") if decimal == "," else bytes(range(256))
    numbers = plain_numbers(data.translate(swap[: ord(mark)] + b"\n" + swap[ord(mark) + 1 :]))
    return None if numbers is None else (numbers.reshape(rows, -1), others)


def _unpadded(data: bytes, mark: bytes, quoted: bool) -> bytes:
    if quoted:  # a space in quotes belongs to a label
        return data
    for padded in (mark + b" ", b" " + mark, b"\n ", b" \n"):
        while padded in data:
            data = data.replace(padded, padded.replace(b" ", b""))
    return data.lstrip(b" ")


def _unquoted(cell: str) -> str:
    return cell[1:-1].replace('""', '"').strip() if cell[:1] == '"' == cell[-1:] else cell
