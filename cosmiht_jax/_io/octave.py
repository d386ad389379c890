"""The text that Octave saves by default."""

import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .plain import plain_numbers
from .source import FileError, Source, Variable

SIGNATURE = re.compile(rb"^[#%] name: .*\r?\n[#%] type: ", re.MULTILINE)
_KEYWORD = re.compile(rb"[#%] (\w+): *(.*?)\s*$")
_NUMERIC = re.compile(r"(?!null).*(matrix|scalar|range)|bool")
_BLOCK = 2**20


class _Variable(NamedTuple):
    keywords: dict[str, str]
    spans: list[list[int]]
    """The start and end in the file of each run of lines between the keywords."""


def read_octave(source: Source) -> Variable:
    variables = iter(_variables(source))
    found = dict(pair for variable in variables for pair in _flattened(variable, variables, ""))
    return Variable(name := source.choose(found), _values(source, *found[name]))


def _values(source: Source, keywords: dict[str, str], spans: list[list[int]]) -> Any:
    kind = keywords["type"].split()
    shape = (int(keywords.get("rows", 1)), int(keywords.get("columns", 1)))
    if "sparse" in kind or "diagonal" in kind:
        source.allow_sparse(shape, int(keywords.get("nnz", 0)))
    else:
        source.allow(math.prod(shape))
    numbers = np.concatenate([np.zeros(0), *_numbers(source, spans)])

    def values(parts: np.ndarray) -> np.ndarray:
        return parts.ravel().view(complex) if "complex" in kind else parts.ravel()

    if "sparse" in kind:
        entries = numbers.reshape(int(keywords["nnz"]), 3 + ("complex" in kind))
        places = entries[:, :2].T.astype(int) - 1
        return scipy.sparse.coo_array((values(entries[:, 2:].copy()), tuple(places)), shape)
    if "diagonal" in kind:
        return scipy.sparse.coo_array((values(numbers), np.diag_indices(min(shape))), shape)
    if "permutation" in kind:
        places = (numbers.astype(int) - 1, np.arange(size := int(keywords["size"])))
        places = places if keywords["orient"] == "c" else places[::-1]
        return scipy.sparse.coo_array((np.ones(size), places), (size, size))
    if kind[-1].endswith("range"):
        first, last, step = numbers[:3]
        source.allow(count := math.floor((last - first) / step * (1 + 1e-15)) + 1)
        return first + step * np.arange(count)[None]
    if ndims := int(keywords.get("ndims", 0)):
        return values(numbers[ndims:]).reshape(numbers[:ndims].astype(int), order="F")
    return values(numbers).reshape(shape)


def _variables(source: Source) -> list[_Variable]:
    variables: list[_Variable] = []
    with source.stored.open("rb") as file:
        end = 0
        for line in file:
            start, end = end, end + len(line)
            if found := _KEYWORD.match(line):
                if found[1] == b"name":
                    variables.append(_Variable({}, []))
                if variables:
                    variables[-1].keywords[found[1].decode()] = found[2].decode(errors="replace")
            elif variables and line[:1] not in b"#%":
                spans = variables[-1].spans
                if spans and spans[-1][1] == start and start - spans[-1][0] < _BLOCK:
                    spans[-1][1] = end
                else:
                    spans.append([start, end])
    return variables


def _flattened(
    variable: _Variable, later: Iterator[_Variable], prefix: str
) -> Iterator[tuple[str, _Variable]]:
    """The numeric variables in this one. The members of a struct or cell follow it in the file."""
    keywords = variable.keywords
    name, kind = prefix + keywords["name"], keywords["type"].removeprefix("global ")
    if kind.endswith("struct"):
        for _ in range(int(keywords["length"])):
            yield from _flattened(next(later), later, f"{name}.")
    elif kind in ("cell", "function handle", "class"):  # what these hold are no variables
        cells = int(keywords.get("rows", 0)) * int(keywords.get("columns", 0))
        for _ in range(int(keywords.get("length", cells))):
            list(_flattened(next(later), later, ""))
    elif _NUMERIC.fullmatch(kind) and keywords["name"].isidentifier():
        yield name, variable


def _numbers(source: Source, spans: list[list[int]]) -> Iterator[np.ndarray]:
    total = 0
    with source.stored.open("rb") as file:
        for start, end in spans:
            file.seek(start)
            if words := file.read(end - start).translate(bytes.maketrans(b"(,)", b"   ")).split():
                source.allow(total := total + len(words))
                if (numbers := plain_numbers(b"\n".join([*words, b""]))) is None:
                    raise FileError(
                        f"{source.path} has NaN, infinity or text among its numbers. "
                        "Replace those entries."
                    )
                yield numbers
