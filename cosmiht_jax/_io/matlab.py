"""MATLAB's .mat up to version 7. Version 7.3 is HDF5."""

import contextlib
import io
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from scipy.io.matlab import loadmat, matfile_version, varmats_from_mat

from .source import Source

_HEADERS = 136
"""In a file of one variable, this many bytes come before the compressed data."""


def read_matlab(source: Source) -> tuple[Any, str]:
    # `whosmat` would give the sizes, but fails at a string, a table or a datetime.
    with source.stored.open("rb") as file, source.parsing(Exception):
        old = matfile_version(file)[0] == 0
        files = {"": io.BytesIO(file.read())} if old else dict(varmats_from_mat(file))
    wanted = (source.name or source.role).partition(".")[0]
    found = dict(_arrays(source, files[wanted])) if wanted in files else {}
    if (source.name or source.role) not in found:
        found = dict(pair for file in files.values() for pair in _arrays(source, file))
    name = source.choose(found)
    return found[name], name


def _arrays(source: Source, file: io.BytesIO) -> Iterator[tuple[str, Any]]:
    source.allow(file.seek(0, io.SEEK_END), 1)
    file.seek(_HEADERS)
    stream, size = zlib.decompressobj(), 0
    with contextlib.suppress(zlib.error):  # the variable need not be compressed
        while not stream.eof and (piece := file.read(2**14)):
            source.allow(size := size + len(stream.decompress(piece)), 1)
    with source.parsing(Exception):
        variables = loadmat(file, spmatrix=False)
    for name, value in variables.items():
        if not name.startswith("__"):
            yield from _fields(name, value)


def _fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    is_array = isinstance(value, np.ndarray) and value.dtype.kind in "biufc"
    if is_array or scipy.sparse.issparse(value):
        yield name, value
    elif type(value) is np.ndarray and value.size == 1:  # a subclass is a handle or an object
        for field in value.dtype.names or ():
            yield from _fields(f"{name}.{field}", value[field].item())
