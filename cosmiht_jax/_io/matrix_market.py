"""Matrix Market. SciPy's reader passes over what it does not expect, so it gets a checked copy."""

import io
import re
from typing import Any

import scipy.io
import scipy.sparse

from .source import FileError, Source

_WHOLE, _REAL = rb"[-+]?\d++", rb"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?"
_VALUES = {"pattern": [], "real": [_REAL], "double": [_REAL], "complex": [_REAL] * 2}


def read_matrix_market(source: Source) -> Any:
    source.refuse_name()
    source.allow_bytes(source.stored.stat().st_size)
    banner, _, text = source.stored.read_bytes().partition(b"\n")
    text = re.sub(rb"%.*", b"", text).lstrip(b" \t") + b"\n"
    start = text.index(b"\n", len(text) - len(text.lstrip()))
    head = b"%s\n%s\n" % (banner, text[:start].strip())
    rows, columns, entries, layout, field, symmetry = scipy.io.mminfo(io.BytesIO(head))
    if layout == "array":
        source.allow(rows * columns)
        if symmetry != "general":
            entries = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    else:
        source.allow_sparse((rows, columns), entries)

    fields = [_WHOLE] * 2 * (layout != "array") + _VALUES.get(field, [_WHOLE])
    lines = re.compile(rb"(?:[ \t]*+(?:%s)?[ \t\r]*+\n)*+" % rb"[ \t]++".join(fields))
    if (end := next(lines.finditer(text, start)).end()) < len(text):
        cells, row = text[end : text.index(b"\n", end)].split(), text.count(b"\n", 0, end) + 2
        right = [bool(re.fullmatch(*pair)) for pair in zip(fields, cells, strict=False)]
        cause = f"there are {len(cells)} fields, where the header means {len(fields)}"
        raise FileError(
            f"{source.path}, row {row}, column {[*right, False].index(False) + 1}: "
            f"{cause if all(right) else f'this is not a plain {field} number'}. "
            "Correct it, or the header."
        )
    text = re.sub(rb"\s*\n\s*", b"\n", text[start:].replace(b"+", b""))
    if (count := text.count(b"\n") - 1) != entries:
        raise FileError(
            f"{source.path} is damaged: it has {count} entries, but its header says {entries}. "
            "Save it again."
        )
    if symmetry != "general" and rows != columns:
        raise FileError(f"{source.path} is {symmetry} but not square. Correct its header.")
    matrix: Any = scipy.io.mmread(io.BytesIO(head + text[1:]), spmatrix=False)
    if symmetry != "general" and layout != "array":
        _check_triangle(
            source, re.sub(b"(?i)" + symmetry.encode(), b"general", head) + text[1:], symmetry
        )
    return matrix


def _check_triangle(source: Source, as_general: bytes, symmetry: str) -> None:
    given = scipy.sparse.csr_array(scipy.io.mmread(io.BytesIO(as_general), spmatrix=False))
    given = given.astype(bool)
    if scipy.sparse.triu(given.multiply(given.T), int(symmetry != "skew-symmetric")).sum():
        raise FileError(
            f"{source.path} is {symmetry}, but has entries of both triangles, which would count "
            "twice. Keep those below the diagonal, or call it general."
        )
