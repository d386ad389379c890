"""NumPy's .npy and .npz, and the sparse matrices that SciPy keeps in the latter."""

import math
import zipfile
from typing import IO, Any

import numpy as np
import scipy.sparse

from .source import FileError, Source, Variable


def read_npy(source: Source) -> np.ndarray:
    source.refuse_name()
    with source.stored.open("rb") as file:
        return _array(source, file)


def read_npz(source: Source) -> Any:
    with zipfile.ZipFile(source.stored) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist()]

        def member(name: str) -> np.ndarray:
            with archive.open(f"{name}.npy") as file:
                return _array(source, file)

        if source.name or not {"format", "shape", "data"} <= set(names):
            return Variable(name := source.choose(names), member(name))
        source.allow_bytes(sum(info.file_size for info in archive.infolist()))
        parts = {name: member(name) for name in names if name != "format"}
        source.allow_sparse(parts["shape"].tolist())
        return source.sparse(scipy.sparse.load_npz(source.stored))


def _array(source: Source, file: IO[bytes]) -> np.ndarray:
    formats = np.lib.format
    old = formats.read_magic(file) == (1, 0)
    read_header = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.kind not in "biufc":
        what = "pickled objects, which are never loaded" if dtype.hasobject else f"type {dtype}"
        raise FileError(f"{source.path} holds {what}. Save a plain array of numbers.")
    source.allow(math.prod(shape), dtype.itemsize)
    file.seek(0)
    return formats.read_array(file, allow_pickle=False)
