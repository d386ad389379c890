"""Which reader a file gets, and the checks that every array must pass."""

import contextlib
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .compressed import expanded
from .excel import read_excel
from .grid import Grid
from .hdf5 import read_hdf5
from .matlab import read_matlab
from .matrix_market import read_matrix_market
from .numpy_files import read_npy, read_npz
from .octave import read_octave
from .source import Source
from .text import read_text

_WORK_VECTORS = 16
"""A solve holds at least this many vectors of each length, however few entries A has."""
_REFUSED = r"\.(pkl|pickle|pth?|joblib|xlsb?|ods|parquet|zst)"
# The first bytes count for more than the suffix: MATLAB and Octave save four formats as .mat.
_BY_START = {
    rb"(?i)(\xef\xbb\xbf)?%%matrixmarket": read_matrix_market,
    rb"(?s)(.{512})?\x89HDF": read_hdf5,
    rb"\x93NUMPY": read_npy,
    rb"(?m)[^\0]*^[#%] name: .*\r?\n[#%] type: ": read_octave,
}
_BY_SUFFIX = {
    r"\.npy": read_npy,
    r"\.npz": read_npz,
    r"\.mat": read_matlab,
    r"\.(mtx|mm)": read_matrix_market,
    r"\.(h5|hdf5)": read_hdf5,
    r"\.xls[xm]": read_excel,
}


class File(NamedTuple):
    """`data` is a `Grid` or a finite array in double precision. `part` is its sheet or variable."""

    source: Source
    data: Any
    part: str | None

    def __str__(self) -> str:
        column = self.source.name if isinstance(self.data, Grid) else None
        return ":".join(filter(None, (str(self.source.path), self.part, column)))


def read(source: Source) -> File:
    with contextlib.ExitStack() as stack:
        source = expanded(expanded(source, stack), stack)  # twice, as for .tar.gz
        data, part = _reader(source)(source)
    if isinstance(data, Grid):
        return File(data.source, data, part)
    if source.name and not part:
        raise source.error(f"holds one array, which has no name. Drop :{source.name}.")
    if sparse := scipy.sparse.issparse(data):
        source.allow(max(2 * data.nnz, _WORK_VECTORS * sum(map(int, data.shape))))
        if hasattr(data, "check_format"):  # SciPy trusts the indices unless it is told to check
            with source.parsing(ValueError):
                data.check_format()
        data = scipy.sparse.coo_array(data)
    source.allow(data.size)
    array: Any = data.astype(complex if data.dtype.kind == "c" else float, copy=False)
    if not np.isfinite(array.data if sparse else array).all():
        raise source.error("contains NaN or infinity. Replace those entries.")
    return File(source, array, part)


def _reader(source: Source) -> Callable[[Source], tuple[Any, str | None]]:
    suffix = source.stored.suffix.lower()
    with source.stored.open("rb") as file:
        start = file.read(1024)
    if re.fullmatch(_REFUSED, suffix) or start.startswith(b"Octave-1-"):
        cure = "Save it as .npy, .csv, .xlsx, or a .mat of version 7."
        raise source.error(f"is in a format that is not read. {cure}")
    if suffix == ".mat" and re.fullmatch(rb"[-+.\deE\s]+", start[:64]):  # from save -ascii
        return read_text
    readers = [reader for magic, reader in _BY_START.items() if re.match(magic, start)]
    readers += [reader for name, reader in _BY_SUFFIX.items() if re.fullmatch(name, suffix)]
    return readers[0] if readers else read_text
