"""Arrays from users' files. Sizes are checked against headers before anything is allocated."""

import math
import re
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

from .._support.checks import import_extra
from .cells import FileError
from .layout import Hints
from .text import read_text

_MATLAB_NUMBERS = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_UNSUPPORTED = {".pkl", ".pickle", ".pt", ".pth", ".joblib", ".xls", ".xlsx", ".ods", ".parquet"}


class Source(NamedTuple):
    path: Path
    name: str | None
    role: str
    """"A" or "y": the variable to take if the file has several and none is named."""
    most_bytes: float

    @staticmethod
    def parse(argument: str, role: str, most_bytes: float) -> "Source":
        path, _, name = argument.rpartition(":")
        if not Path(argument).exists() and path and Path(path).is_file():
            return Source(Path(path), name, role, most_bytes)
        if not Path(argument).is_file():
            raise FileError(f"{argument}: there is no such file. Check the path.")
        return Source(Path(argument), None, role, most_bytes)

    def allow(self, entries: int, itemsize: int = 8) -> None:
        if (size := entries * max(itemsize, 8)) > self.most_bytes:
            raise FileError(
                f"{self.path} declares {size / 2**30:.3g} GiB, over the limit of "
                f"{self.most_bytes / 2**30:.3g} GiB. If that is right, raise --max-gib."
            )

    def choose(self, names: Iterable[str]) -> str:
        names = list(names)
        name = self.name or (names[0] if len(names) == 1 else self.role)
        if name not in names:
            cause = f"has no numeric variable {name!r}" if self.name else "needs a variable's name"
            raise FileError(
                f"{self.path} {cause}. It holds: {', '.join(names) or 'no numeric arrays'}. "
                f"Pick one as {self.path}:NAME."
            )
        return name


def read(source: Source, hints: Hints) -> tuple[Any, Hints]:
    """A finite array or SciPy sparse matrix in double precision, and hints for the next file."""
    suffix = source.path.suffix.lower()
    if suffix in _UNSUPPORTED:
        raise FileError(f"{source.path}: {suffix} is not read. Save it as .npy, .mat or .csv.")
    with source.path.open("rb") as file:
        reader = _BY_SUFFIX.get(suffix)
        start = file.read(64)
    if start.lower().startswith(b"%%matrixmarket"):
        reader = _matrix_market
    elif reader is _matlab and re.fullmatch(rb"[-+.\deE\s]+", start):  # from save -ascii
        reader = None
    if source.name and reader in (_npy, _matrix_market):
        raise FileError(f"{source.path} holds one array, which has no name. Drop :{source.name}.")
    if reader is None:
        source.allow(source.path.stat().st_size // 8)
        return read_text(source.path, source.name, hints)
    try:
        array = reader(source)
        array = array.astype(complex if array.dtype.kind == "c" else float, copy=False)
    except (FileError, ImportError):
        raise
    except Exception as error:  # the parsers raise a dozen kinds on a damaged file
        raise FileError(
            f"{source.path} is damaged, or is not a {suffix} file ({error}). Save it again."
        ) from error
    if not np.all(np.isfinite(array.data if scipy.sparse.issparse(array) else array)):
        raise FileError(f"{source.path} contains NaN or infinity. Replace those entries.")
    return array, hints


def _npy_stream(source: Source, file: IO[bytes]) -> np.ndarray:
    formats = np.lib.format
    old = formats.read_magic(file) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if old else formats.read_array_header_2_0)(
        file
    )
    if dtype.kind not in "biufc":
        what = "pickled objects, which are never loaded" if dtype.hasobject else f"type {dtype}"
        raise FileError(f"{source.path} holds {what}. Save a plain array of numbers.")
    source.allow(math.prod(shape), dtype.itemsize)
    file.seek(0)
    return formats.read_array(file, allow_pickle=False)


def _npy(source: Source) -> np.ndarray:
    with source.path.open("rb") as file:
        return _npy_stream(source, file)


def _npz(source: Source) -> Any:
    with zipfile.ZipFile(source.path) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist()]

        def member(name: str) -> np.ndarray:
            with archive.open(f"{name}.npy") as file:
                return _npy_stream(source, file)

        if source.name or not {"format", "shape", "data"} <= set(names):
            return member(source.choose(names))
        # The work of scipy.sparse.save_npz.
        source.allow(sum(info.file_size for info in archive.infolist()) // 8)
        parts = {name: member(name) for name in names if name != "format"}
        source.allow(sum(parts["shape"].tolist()))
        return _sound(scipy.sparse.load_npz(source.path))


def _matrix_market(source: Source) -> Any:
    rows, columns, entries, layout, field, _ = scipy.io.mminfo(source.path)
    source.allow(rows * columns if layout == "array" else max(2 * entries, rows + columns))
    # SciPy would read 1,5 or 1D+03 up to the stray character, and say nothing.
    stray = re.compile(rb"[^-+\d\s]" if "integer" in field else rb"[^-+\d\s.eE]")
    with source.path.open("rb") as file:
        for row, line in enumerate(file, 1):
            if not line.lstrip().startswith(b"%") and (found := stray.search(line)):
                column = len(line[: found.end()].split())
                raise FileError(
                    f"{source.path}, row {row}, column {column}: this is not a plain {field} "
                    "number. Correct it, or the header."
                )
    return scipy.io.mmread(source.path, spmatrix=False)


def _matlab(source: Source) -> Any:
    with source.path.open("rb") as file:
        if file.read(4) == b"\x89HDF" or scipy.io.matlab.matfile_version(file)[0] == 2:
            return _matlab_hdf5(source)
        found = {n: (s, kind) for n, s, kind in scipy.io.whosmat(file) if kind in _MATLAB_NUMBERS}
        shape, kind = found[name := source.choose(found)]
        source.allow(sum(map(int, shape)) if kind == "sparse" else math.prod(map(int, shape)))
        return _sound(scipy.io.loadmat(file, variable_names=[name], spmatrix=False)[name])


def _matlab_hdf5(source: Source) -> Any:
    h5py = import_extra("h5py", "files")

    def local(group: Any) -> dict[str, Any]:
        """Links could lead into other files."""
        return {n: group[n] for n in group if isinstance(group.get(n, getlink=True), h5py.HardLink)}

    def is_numeric(node: Any) -> bool:
        kind = node.attrs.get("MATLAB_class", "double" if isinstance(node, h5py.Dataset) else "")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        return kind in _MATLAB_NUMBERS and not node.attrs.get("MATLAB_empty", 0)

    def values(dataset: Any) -> np.ndarray:
        if dataset.external or dataset.is_virtual:
            raise FileError(f"{source.path} keeps its data in other files. Save it as one.")
        source.allow(math.prod(dataset.shape), dataset.dtype.itemsize)
        data = dataset[()]
        return data["real"] + 1j * data["imag"] if data.dtype.names else data

    with h5py.File(source.path, "r") as file:
        found = {name: node for name, node in local(file).items() if is_numeric(node)}
        node = found[source.choose(found)]
        if isinstance(node, h5py.Dataset):
            return values(node).T  # MATLAB stores by columns
        data, rows, starts = (values(local(node)[part]) for part in ("data", "ir", "jc"))
        shape = (int(node.attrs["MATLAB_sparse"]), len(starts) - 1)
        source.allow(sum(shape))
        return _sound(scipy.sparse.csc_array((data, rows.astype(int), starts.astype(int)), shape))


def _sound(array: Any) -> Any:
    """SciPy trusts the indices of a compressed matrix unless it is told to check them."""
    if hasattr(array, "check_format"):
        array.check_format()
    return array.tocoo() if scipy.sparse.issparse(array) else array


_BY_SUFFIX: dict[str, Callable[[Source], Any]] = {
    ".npy": _npy,
    ".npz": _npz,
    ".mat": _matlab,
    ".mtx": _matrix_market,
    ".mm": _matrix_market,
}
