"""HDF5: plain datasets, MATLAB's version 7.3, and Octave's -hdf5."""

import math
import re
from typing import Any

import numpy as np
import scipy.sparse

from .._support.checks import import_extra
from .cells import number
from .source import Source

_OCTAVE = "OCTAVE_NEW_FORMAT"
_FILL = r"(?i)_?fill_?value|missing_?value|nodata"
# netCDF's attributes, which h5py ignores. Each function tells the entries that one would change.
_CHANGES = {
    "scale_factor": lambda data, factor: factor != 1,
    "add_offset": lambda data, offset: offset != 0,
    "_Unsigned": lambda data, true: true * (data < 0),
    "valid_min": lambda data, least: data < least,
    "valid_max": lambda data, most: data > most,
    "valid_range": lambda data, ends: (data < ends.min()) | (data > ends.max()),
}


def read_hdf5(source: Source) -> tuple[Any, str]:
    h5py = import_extra("h5py", "files")
    # h5py reads on demand, and raises these wherever it meets damage.
    with source.parsing(OSError, KeyError, RuntimeError), h5py.File(source.stored, "r") as file:
        nodes: dict[str, Any] = {}
        file.visititems(nodes.__setitem__)  # which meets each object once, under one of its names
        wanted = (source.name or source.role).strip("/")
        if isinstance(file.get(wanted, getlink=True), h5py.ExternalLink):
            raise source.error(f"has only a link to another file for {wanted}. Pass that file.")
        if (linked := file.get(wanted)) is not None and linked.file == file:
            nodes[wanted] = linked
        name = source.choose(name for name, node in nodes.items() if _is_variable(name, node))
        return _array(source, nodes[name]), name


def _array(source: Source, node: Any) -> Any:
    if "pandas_type" in {*node.attrs, *node.parent.attrs}:
        raise source.error("is a table in pandas' own layout. Save a plain array, or a .csv.")
    if _OCTAVE in node.attrs:
        return _values(source, node["value"]).T
    if hasattr(node, "dtype"):
        by_columns = "MATLAB_class" in node.attrs or source.stored.suffix.lower() == ".mat"
        return _values(source, node).T if by_columns else _values(source, node)
    starts = _values(source, node["jc"]).astype(int)
    shape = (int(node.attrs["MATLAB_sparse"]), len(starts) - 1)
    if not starts[-1]:
        return scipy.sparse.coo_array(shape)
    entries = (_values(source, node["data"]), _values(source, node["ir"]).astype(int), starts)
    with source.parsing(ValueError):
        return scipy.sparse.csc_array(entries, shape)


def _values(source: Source, dataset: Any) -> np.ndarray:
    if dataset.external or dataset.is_virtual:
        raise source.error("keeps its data in other files. Save it as one.")
    source.allow(math.prod(dataset.shape), max(dataset.dtype.itemsize, 8))
    where, written = f"has entries in {dataset.name[1:]}", dataset.id.get_storage_size() > 0
    if dataset.chunks:
        chunks = np.ceil(np.divide(dataset.shape, dataset.chunks)).prod()
        written = dataset.id.get_num_chunks() >= chunks
    if dataset.size and not written:
        raise source.error(f"{where} that were never written. Fill them in.")
    data = dataset[()]
    if data.dtype.names:
        return data["real"] + 1j * data["imag"]
    keys = [key for key in dataset.attrs if key in _CHANGES or re.fullmatch(_FILL, key)]
    own_fill = [("fillvalue", dataset.fillvalue)] if dataset.fillvalue else []
    for key, value in [(key, dataset.attrs[key]) for key in keys] + own_fill:
        # An attribute may be text, and may have more digits than the data.
        marks = [number(_text(mark), ".") for mark in np.ravel(value).tolist()]
        marks = np.array(marks, data.dtype if data.dtype.kind in "fc" else float)
        if key not in _CHANGES and np.isin(data, marks).any():
            raise source.error(
                f"{where} that are its fill or missing value, {value}. Replace them."
            )
        if key in _CHANGES and np.any(_CHANGES[key](data, marks)):
            cure = "That is not applied here. Save a plain array of the true values."
            raise source.error(f"{where} that its {key} would change or rule out. {cure}")
    return data


def _is_variable(name: str, node: Any) -> bool:
    if name.startswith("#") or {"MATLAB_sparse", _OCTAVE} & set(node.parent.attrs):
        return False
    outer = node
    while (outer := outer.parent).name != "/":
        if "function" in _kind(outer):  # what a handle captured lies inside it
            return False
    if _OCTAVE in node.attrs:  # whose special matrices are stored otherwise
        return bool(re.fullmatch("(?!.*(sparse|diagonal|permutation)).*matrix", _kind(node)))
    if "MATLAB_class" in node.attrs:
        numeric = re.fullmatch(r"double|single|logical|sparse|u?int\d+", _kind(node))
        return bool(numeric) and not node.attrs.get("MATLAB_empty", 0)
    dtype = getattr(node, "dtype", np.dtype(object))
    return (dtype.kind in "biufc" or dtype.names == ("real", "imag")) and node.shape is not None


def _kind(node: Any) -> str:
    return _text(node["type"][()] if _OCTAVE in node.attrs else node.attrs.get("MATLAB_class"))


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
