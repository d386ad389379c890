"""The text that Octave saves by default."""

import io
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from .source import Source

_NUMERIC = re.compile(r"(?!null).*(matrix|scalar|range)|bool")
_ONE_TO_A_LINE = str.maketrans("(,) \t", "\n" * 5)


def read_octave(source: Source) -> tuple[Any, str]:
    source.allow(source.stored.stat().st_size, 1)
    text = "\n" + source.stored.read_text("utf-8", "replace")
    variables = iter(re.split(r"\n(?=[#%] name:)", text)[1:])
    # The file's own keywords and counts are looked up here, so these errors mean that it lacks one.
    with source.parsing(KeyError, ValueError, ZeroDivisionError):
        found = dict(pair for first in variables for pair in _flattened(first, variables, ""))
        name = source.choose(found)
        return _values(source, found[name]), name


def _keywords(text: str) -> dict[str, str]:
    return dict(re.findall(r"(?m)^[#%] (\w+): *(.*?)[ \t]*$", text))


def _flattened(text: str, later: Iterator[str], prefix: str) -> Iterator[tuple[str, str]]:
    """Yield the numeric variables in this one. Members of a struct or a cell follow in the file."""
    keywords = _keywords(text)
    name, kind = prefix + keywords["name"], keywords["type"].removeprefix("global ")
    if kind.endswith("struct") or kind in ("cell", "function handle", "class"):
        cells = int(keywords.get("rows", 0)) * int(keywords.get("columns", 0))
        for _ in range(int(keywords.get("length", cells))):
            members = list(_flattened(next(later, ""), later, f"{name}."))
            yield from members if kind.endswith("struct") else ()  # the others hold no variables
    elif _NUMERIC.fullmatch(kind) and keywords["name"].isidentifier():
        yield name, text


def _values(source: Source, text: str) -> Any:
    keywords = _keywords(text)
    kind = keywords["type"].split()
    shape = (int(keywords.get("rows", 1)), int(keywords.get("columns", 1)))
    words = re.sub("[#%].*", "", text).translate(_ONE_TO_A_LINE).strip()
    numbers = np.loadtxt(io.BytesIO(words.encode()), ndmin=1) if words else np.zeros(0)
    dtype = complex if "complex" in kind else float
    if "sparse" in kind:
        entries = numbers.reshape(int(keywords["nnz"]), 3 + ("complex" in kind))
        places = tuple(entries[:, :2].T.astype(int) - 1)
        return scipy.sparse.coo_array((entries[:, 2:].flatten().view(dtype), places), shape)
    if "diagonal" in kind:
        diagonal = numbers.view(dtype).reshape(min(shape))
        return scipy.sparse.coo_array((diagonal, np.diag_indices(min(shape))), shape)
    if "permutation" in kind:
        order = numbers.astype(int).reshape(size := int(keywords["size"])) - 1
        matrix = scipy.sparse.coo_array((np.ones(size), (order, np.arange(size))), (size, size))
        return matrix if keywords["orient"] == "c" else matrix.T
    if kind[-1].endswith("range"):
        first, last, step = numbers[:3].tolist()
        rounding = 1e-15 * max(abs(first), abs(last)) / abs(step)
        source.allow(steps := (last - first) / step + min(rounding, 0.5))
        return first + step * np.arange(math.floor(steps) + 1)[None]
    if ndims := int(keywords.get("ndims", 0)):
        return numbers[ndims:].view(dtype).reshape(numbers[:ndims].astype(int), order="F")
    return numbers.view(dtype).reshape(shape)
