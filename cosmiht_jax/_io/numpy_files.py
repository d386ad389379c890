"""NumPy's .npy and .npz, and the sparse matrices that SciPy keeps in the latter."""

import math
import zipfile
from typing import IO, Any

import numpy as np
import scipy.sparse
from numpy.lib import format as npy

from .source import Source


def read_npy(source: Source) -> tuple[np.ndarray, None]:
    with source.stored.open("rb") as file:
        return _array(source, file), None


def read_npz(source: Source) -> tuple[Any, str | None]:
    with source.stored.open("rb") as file:
        with source.parsing(Exception):
            archive = zipfile.ZipFile(file)
            files = {n[:-4]: archive.open(n) for n in archive.namelist() if n.endswith(".npy")}
        headers = {name: _header(source, member) for name, member in files.items()}
        if not source.name and {"format", "shape", "data"} <= set(files):
            source.allow(sum(size * dtype.itemsize for size, dtype in headers.values()), 1)
            with source.parsing(Exception):
                return scipy.sparse.load_npz(source.stored), None
        numeric = [name for name, (_, dtype) in headers.items() if dtype.kind in "biufc"]
        name = source.choose(numeric or files)
        return _array(source, files[name]), name


def _header(source: Source, file: IO[bytes]) -> tuple[int, np.dtype]:
    """Return the number of entries and their type, which `numpy.load` tells only by loading."""
    with source.parsing(Exception):
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
        file.seek(0)
    return math.prod(shape), dtype


def _array(source: Source, file: IO[bytes]) -> np.ndarray:
    size, dtype = _header(source, file)
    if dtype.kind not in "biufc":
        what = "pickled objects, which are never loaded" if dtype.hasobject else f"type {dtype}"
        raise source.error(f"holds {what}. Save a plain array of numbers.")
    source.allow(size, max(dtype.itemsize, 8))
    with source.parsing(Exception):
        return npy.read_array(file, allow_pickle=False)
