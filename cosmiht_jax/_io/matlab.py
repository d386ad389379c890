"""MATLAB's .mat up to version 7. Version 7.3 is HDF5."""

import math
import zlib
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from .source import Source

NUMERIC_CLASSES = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_COMPRESSED = 15


def read_matlab(source: Source) -> Any:
    with source.stored.open("rb") as file:
        listing = scipy.io.whosmat(file)
        arrays = {name: (shape, kind) for name, shape, kind in listing if kind in NUMERIC_CLASSES}

        def load(name: str) -> Any:
            if scipy.io.matlab.matfile_version(file)[0] == 1:
                _check_expansion(source, file, [entry[0] for entry in listing].index(name))
            return scipy.io.loadmat(file, variable_names=[name], spmatrix=False)[name]

        if name := source.find(arrays):
            shape, kind = arrays[name]
            if kind in ("sparse", "logical"):  # a sparse logical is listed as the latter
                source.allow_sparse(shape)
            else:
                source.allow(math.prod(map(int, shape)))
            value = load(name)
        else:
            structs = [name for name, _, kind in listing if kind == "struct"]
            named = [name for name in structs if name == (source.name or "").partition(".")[0]]
            fields = dict(pair for name in named or structs for pair in _fields(name, load(name)))
            value = fields[source.choose([*arrays, *fields])]
    if scipy.sparse.issparse(value):
        return source.sparse(value)
    source.allow(value.size)
    return value


def _fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    is_array = isinstance(value, np.ndarray) and value.dtype.kind in "biufc"
    if is_array or scipy.sparse.issparse(value):
        yield name, value
    elif isinstance(value, np.ndarray) and value.size == 1:
        for field in value.dtype.names or ():
            yield from _fields(f"{name}.{field}", value[field].item())


def _check_expansion(source: Source, file: IO[bytes], place: int) -> None:
    """The listing gives no size for a struct or a sparse matrix, so their bytes are counted."""
    file.seek(126)
    order = "<u4" if file.read(2) == b"IM" else ">u4"
    kind = size = 0
    for _ in range(place + 1):
        file.seek(size, 1)
        kind, size = np.frombuffer(file.read(8), order).tolist()
    if kind != _COMPRESSED:
        source.allow_bytes(size)
        return
    stream, total = zlib.decompressobj(), 0
    while not stream.eof and (piece := file.read(2**14)):
        total += len(stream.decompress(piece))
        source.allow_bytes(total)
