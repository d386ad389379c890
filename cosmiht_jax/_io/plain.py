"""The quick way through text: lines of plain numbers, parsed by SciPy's compiled reader.

That reader is exact, and several times as fast as `numpy.loadtxt`. Whatever it cannot vouch for
comes back as `None`, and is then read cell by cell.
"""

import io
import re

import numpy as np
import scipy.io

_NEWLINE = ord("\n")
_SWAPPED_MARKS = bytes.maketrans(b",.", b".,")


def plain_numbers(lines: bytes) -> np.ndarray | None:
    """The finite numbers in these lines, if each line is exactly one."""
    if not (count := _count_numbers(lines)):
        return None
    banner = b"%%%%MatrixMarket matrix array real general\n%d 1\n" % count
    lines = banner + lines
    if b"+" in lines:
        lines = lines.replace(b"\n+", b"\n")
    try:
        numbers = np.ravel(scipy.io.mmread(io.BytesIO(lines)))  # pyright: ignore[reportArgumentType, reportCallIssue]
    except (ValueError, OverflowError):
        return None
    return numbers if np.isfinite(numbers).all() else None


def _count_numbers(lines: bytes) -> int:
    """0 for the likes of 1.2.3 and 5-3, since the reader stops at a stray sign and says nothing."""
    marks = lines.translate(bytes.maketrans(b"E", b"e"), b"0123456789+-")
    points, powers, ends = (np.frombuffer(marks, np.uint8) == code for code in b".e\n")
    twice = (points[1:] & ~ends[:-1]) | (powers[1:] & powers[:-1])
    if twice.any() or not np.all(points | powers | ends):
        return 0
    codes = np.frombuffer(lines, np.uint8)
    signs, ends = (codes == ord("-")) | (codes == ord("+")), codes == _NEWLINE
    open_ended = ends | ((codes | 32) == ord("e"))
    stray = np.any(signs[1:] & ~open_ended[:-1]) or np.any(ends[1:] & (open_ended | signs)[:-1])
    return 0 if stray or ends[0] else int(np.count_nonzero(ends))


def plain_rows(
    text: str, delimiter: str, decimal: str, plain: np.ndarray
) -> tuple[np.ndarray, dict[int, list[str]]] | None:
    """The numbers in the columns that `plain` marks, and the cells of each other column."""
    if not (delimiter.isascii() and plain.any()):
        return None
    data, mark = text.encode(), delimiter.encode()
    if delimiter == " " or _has_blank_line(data):
        lines = filter(None, data.split(b"\n"))
        if delimiter == " " and re.search(rb"\t|  |^ | $", data[:20_000], re.MULTILINE):
            lines = (b" ".join(line.split()) for line in lines)
        data = b"\n".join([*lines, b""])
    if b" " in data and delimiter != " ":
        data = _unpadded(data, mark, quoted=b'"' in data)
    codes = np.frombuffer(data, np.uint8)
    rows = np.count_nonzero(breaks := codes == _NEWLINE)
    breaks |= codes == ord(mark)
    if quoted := b'"' in data:
        breaks &= ~np.logical_xor.accumulate(codes == ord('"'))
    ends, width = np.flatnonzero(breaks), len(plain)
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
    codes = np.frombuffer(data, np.uint8)
    # Sums of bytes wrap round, and are several times as fast as `translate`.
    lines = (codes == ord(mark)).view(np.uint8) * np.uint8((_NEWLINE - ord(mark)) % 256)
    data = np.add(lines, codes, out=lines).tobytes()
    numbers = plain_numbers(data.translate(_SWAPPED_MARKS) if decimal == "," else data)
    return None if numbers is None else (numbers.reshape(rows, -1), others)


def _has_blank_line(data: bytes) -> bool:
    ends = np.frombuffer(data, np.uint8) == _NEWLINE  # several times as fast as `in`
    return bool(ends[:1].any() or (ends[1:] & ends[:-1]).any())


def _unpadded(data: bytes, mark: bytes, quoted: bool) -> bytes:
    if quoted:  # a space in quotes belongs to a label
        return data
    for padded in (mark + b" ", b" " + mark, b"\n ", b" \n"):
        while padded in data:
            data = data.replace(padded, padded.replace(b" ", b""))
    return data.lstrip(b" ")


def _unquoted(cell: str) -> str:
    return cell[1:-1].replace('""', '"').strip() if cell[:1] == '"' == cell[-1:] else cell
