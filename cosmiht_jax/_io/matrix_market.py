"""Matrix Market."""

import re
from typing import Any

import scipy.io

from .source import FileError, Source


def read_matrix_market(source: Source) -> Any:
    source.refuse_name()
    rows, columns, entries, layout, field, _ = scipy.io.mminfo(source.stored)
    if layout == "array":
        source.allow(rows * columns)
    else:
        source.allow_sparse((rows, columns), entries)
    # SciPy would read 1,5 or 1D+03 up to the stray character, and say nothing.
    stray = re.compile(rb"[^-+\d\s]" if "integer" in field else rb"[^-+\d\s.eE]")
    with source.stored.open("rb") as file:
        for row, line in enumerate(file, 1):
            if not line.lstrip().startswith(b"%") and (found := stray.search(line)):
                column = len(line[: found.end()].split())
                raise FileError(
                    f"{source.path}, row {row}, column {column}: this is not a plain {field} "
                    "number. Correct it, or the header."
                )
    return scipy.io.mmread(source.stored, spmatrix=False)
