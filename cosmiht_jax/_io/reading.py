"""Which reader a file gets. Sizes are checked against headers before anything is allocated."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .cells import Misread
from .compressed import expanded
from .excel import read_excel
from .grid import Grid
from .hdf5 import read_hdf5
from .matlab import read_matlab
from .matrix_market import read_matrix_market
from .numpy_files import read_npy, read_npz
from .octave import SIGNATURE, read_octave
from .source import FileError, Hints, Source, Variable
from .text import read_text

_BY_SUFFIX: dict[str, Callable[[Source], Any]] = {
    ".npy": read_npy,
    ".npz": read_npz,
    ".mat": read_matlab,
    ".mtx": read_matrix_market,
    ".mm": read_matrix_market,
    ".h5": read_hdf5,
    ".hdf5": read_hdf5,
}
_WORKBOOKS = {".xlsx", ".xlsm"}
_REFUSED = {
    ".pkl",
    ".pickle",
    ".pt",
    ".pth",
    ".joblib",
    ".xls",
    ".xlsb",
    ".ods",
    ".parquet",
    ".zst",
}


class Stored(NamedTuple):
    """What a file holds: a finite array or sparse matrix in double precision, or a table."""

    data: Any
    column: str | None = None
    """The user's pick from a table."""
    variable: str | None = None


def read(source: Source, hints: Hints) -> Stored:
    try:
        with expanded(source) as source:
            stored = _read(source, hints)
    except (FileError, ImportError, MemoryError):
        raise
    except Misread as error:
        raise FileError(f"{source.path}, {error}") from None
    except Exception as error:  # the parsers raise a dozen kinds on a damaged file
        if isinstance(error, OSError) and error.errno:
            raise
        raise FileError(
            f"{source.path} is damaged, or is not a {source.path.suffix} file ({error}). "
            "Save it again."
        ) from error
    if isinstance(array := stored.data, Grid):
        return stored
    array = array.astype(complex if array.dtype.kind == "c" else float, copy=False)
    if not np.all(np.isfinite(array.data if scipy.sparse.issparse(array) else array)):
        raise FileError(f"{source.path} contains NaN or infinity. Replace those entries.")
    return stored._replace(data=array)


def _read(source: Source, hints: Hints) -> Stored:
    suffix = source.stored.suffix.lower()
    with source.stored.open("rb") as file:
        start = file.read(1024)
    if suffix in _REFUSED or start.startswith(b"Octave-1-"):
        raise FileError(
            f"{source.path}: this format is not read. Save it as .npy, .csv, .xlsx, or a .mat of "
            "version 7."
        )
    if suffix in _WORKBOOKS:
        return Stored(*read_excel(source, hints))
    reader = _BY_SUFFIX.get(suffix)
    if start.lower().startswith(b"%%matrixmarket"):
        reader = read_matrix_market
    elif b"\x89HDF" in (start[:4], start[512:516]):
        reader = read_hdf5
    elif start.startswith(b"\x93NUMPY"):
        reader = read_npy
    elif SIGNATURE.search(start) and b"\0" not in start:
        reader = read_octave
    elif reader is read_matlab and re.fullmatch(rb"[-+.\deE\s]+", start[:64]):  # from save -ascii
        reader = None
    if not reader:
        return Stored(read_text(source, hints), source.name)
    found = reader(source)
    return Stored(found.values, None, found.name) if isinstance(found, Variable) else Stored(found)
