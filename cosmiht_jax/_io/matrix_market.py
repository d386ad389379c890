"""Matrix Market. SciPy's reader passes over what it does not expect, so it gets a checked copy."""

import io
import re
from typing import Any

import scipy.io
import scipy.sparse

from .source import Source

_WHOLE, _REAL = rb"[-+]?\d++", rb"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?"
_VALUES = {"pattern": [], "real": [_REAL], "double": [_REAL], "complex": [_REAL] * 2}


def read_matrix_market(source: Source) -> tuple[Any, None]:
    source.allow(source.stored.stat().st_size, 1)
    banner, _, text = source.stored.read_bytes().removeprefix(b"\xef\xbb\xbf").partition(b"\n")
    text = re.sub(rb"%.*", b"", text) + b"\n"
    sizes, _, body = re.sub(rb"\s*\n\s*", b"\n", text.replace(b"+", b"")).lstrip().partition(b"\n")
    head = b"%s\n%s\n" % (banner, sizes)
    with source.parsing(Exception):
        rows, columns, entries, layout, field, symmetry = scipy.io.mminfo(io.BytesIO(head))
    source.allow(entries)
    skew = symmetry == "skew-symmetric"
    if layout == "array" and symmetry != "general":
        entries = rows * (rows + (-1 if skew else 1)) // 2

    fields = [_WHOLE] * 2 * (layout != "array") + _VALUES.get(field, [_WHOLE])
    lines = rb"\s*+.*\n(?:[ \t]*+(?:%s)?[ \t\r]*+\n)*+" % rb"[ \t]++".join(fields)
    if (end := next(re.finditer(lines, text)).end()) < len(text):
        cells = text[end : text.index(b"\n", end)].split()
        right = [bool(re.fullmatch(*pair)) for pair in zip(fields, cells, strict=False)]
        cause = f"there are {len(cells)} fields, where the header means {len(fields)}"
        cause = cause if all(right) else f"this is not a plain {field} number"
        line, column = text.count(b"\n", 0, end) + 2, [*right, False].index(False)
        raise source.error_at(line, column, f"{cause}. Correct it, or the header.")
    if (count := body.count(b"\n")) != entries:
        cause = f"it has {count} entries, but its header says {entries}"
        raise source.error(f"is damaged: {cause}. Save it again.")
    if symmetry != "general" and rows != columns:
        raise source.error(f"is {symmetry} but not square. Correct its header.")
    with source.parsing(Exception):
        matrix: Any = scipy.io.mmread(io.BytesIO(head + body), spmatrix=False)
    if symmetry != "general" and layout != "array":
        general = re.sub(b"(?i)" + symmetry.encode(), b"general", head) + body
        given: Any = scipy.io.mmread(io.BytesIO(general), spmatrix=False)
        source.allow(rows)
        if scipy.sparse.triu((given != 0).multiply(given.T != 0), int(not skew)).sum():
            raise source.error(
                f"is {symmetry}, but has entries of both triangles, which would count twice. "
                "Keep those below the diagonal, or call it general."
            )
    return matrix, None
