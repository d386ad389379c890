"""MATLAB's .mat up to version 7. Version 7.3 is HDF5."""

import contextlib
import io
import math
import zlib
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from .source import Source, Variable

NUMERIC_CLASSES = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_MATRIX, _COMPRESSED = 14, 15


def read_matlab(source: Source) -> Variable:
    with source.stored.open("rb") as file:
        listing = {name: rest for name, *rest in _listing(file) if not name.startswith("__")}
        arrays = {name: rest[:2] for name, rest in listing.items() if rest[1] in NUMERIC_CLASSES}

        def load(name: str) -> Any:
            if place := listing[name][2]:
                _check_expansion(source, file, *place)
            return scipy.io.loadmat(file, variable_names=[name], spmatrix=False)[name]

        if name := source.find(arrays):
            shape, kind = arrays[name]
            if kind in ("sparse", "logical"):  # a sparse logical is listed as the latter
                source.allow_sparse(shape)
            else:
                source.allow(math.prod(map(int, shape)))
            value = load(name)
        else:
            structs = [name for name, (_, kind, _) in listing.items() if kind == "struct"]
            named = [name for name in structs if name == (source.name or "").partition(".")[0]]
            fields = dict(pair for name in named or structs for pair in _fields(name, load(name)))
            value = fields[name := source.choose([*arrays, *fields])]
    if scipy.sparse.issparse(value):
        return Variable(name, source.sparse(value))
    source.allow(value.size)
    return Variable(name, value)


def _listing(file: IO[bytes]) -> Iterator[tuple[Any, ...]]:
    """Each variable is listed alone, since SciPy's list fails at a string, table or datetime."""
    if scipy.io.matlab.matfile_version(file)[0] == 0:
        yield from ((*entry, None) for entry in scipy.io.whosmat(file))
        return
    head = file.read(128)
    while tag := file.read(8):
        kind, size = np.frombuffer(tag, "<u4" if head.endswith(b"IM") else ">u4").tolist()
        start, alone = file.tell(), io.BytesIO(head + tag + file.read(min(size, 2**16)))
        with contextlib.suppress(*[TypeError] * (kind in (_MATRIX, _COMPRESSED))):
            yield *scipy.io.whosmat(alone)[0], (start, size, kind)
        file.seek(start + size)


def _fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    is_array = isinstance(value, np.ndarray) and value.dtype.kind in "biufc"
    if is_array or scipy.sparse.issparse(value):
        yield name, value
    elif type(value) is np.ndarray and value.size == 1:  # a subclass is a handle or an object
        for field in value.dtype.names or ():
            yield from _fields(f"{name}.{field}", value[field].item())


def _check_expansion(source: Source, file: IO[bytes], start: int, size: int, kind: int) -> None:
    """The listing gives no size for a struct or a sparse matrix, so their bytes are counted."""
    file.seek(start)
    if kind != _COMPRESSED:
        source.allow_bytes(size)
        return
    stream, total = zlib.decompressobj(), 0
    while not stream.eof and (piece := file.read(2**14)):
        total += len(stream.decompress(piece))
        source.allow_bytes(total)
