"""HDF5: plain datasets, MATLAB's version 7.3, and Octave's -hdf5."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from .._support.checks import import_extra
from .matlab import NUMERIC_CLASSES
from .source import FileError, Source, Variable

_CODED = {"scale_factor", "add_offset", "pandas_type"}
"""Attributes under which the stored numbers are not the table's."""
_ABSENT = {"_fillvalue", "fillvalue", "fill_value", "missing_value", "missingvalue", "nodata"}


def read_hdf5(source: Source) -> Variable:
    h5py = import_extra("h5py", "files")
    with h5py.File(source.stored, "r") as file:
        nodes: dict[str, Any] = {}
        file.visititems(nodes.__setitem__)  # which meets each object once, under one of its names
        wanted = (source.name or source.role).strip("/")
        if isinstance(file.get(wanted, getlink=True), h5py.ExternalLink):
            raise FileError(f"{source.path}:{wanted} is a link to another file. Pass that file.")
        if (linked := file.get(wanted)) is not None and linked.file == file:
            nodes[wanted] = linked
        found = {name: node for name, node in nodes.items() if _is_variable(name, node)}
        return Variable(name := source.choose(found), _array(source, name, found[name]))


def _array(source: Source, name: str, node: Any) -> Any:
    if coded := _CODED & {*node.attrs, *node.parent.attrs}:
        raise FileError(
            f"{source.path}:{name} is stored with {min(coded)}, which is not applied here. "
            "Save a plain array, or a .csv."
        )
    if "OCTAVE_NEW_FORMAT" in node.attrs:
        return _values(source, node["value"]).T
    if hasattr(node, "dtype"):
        by_columns = "MATLAB_class" in node.attrs or source.stored.suffix.lower() == ".mat"
        return _values(source, node).T if by_columns else _values(source, node)
    starts = _values(source, node["jc"]).astype(int)
    shape = (int(node.attrs["MATLAB_sparse"]), len(starts) - 1)
    source.allow_sparse(shape)
    if not starts[-1]:
        return scipy.sparse.coo_array(shape)
    entries = (_values(source, node["data"]), _values(source, node["ir"]).astype(int), starts)
    return source.sparse(scipy.sparse.csc_array(entries, shape))


def _values(source: Source, dataset: Any) -> np.ndarray:
    if dataset.external or dataset.is_virtual:
        raise FileError(f"{source.path} keeps its data in other files. Save it as one.")
    source.allow(math.prod(dataset.shape), dataset.dtype.itemsize)
    where, written = f"{source.path}:{dataset.name[1:]}", dataset.id.get_storage_size() > 0
    if dataset.chunks:
        chunks = np.ceil(np.divide(dataset.shape, dataset.chunks)).prod()
        written = dataset.id.get_num_chunks() >= chunks
    if dataset.size and not written:
        raise FileError(f"{where} has entries that were never written. Fill them in.")
    data = dataset[()]
    if data.dtype.names:
        return data["real"] + 1j * data["imag"]
    marks = [dataset.attrs[key] for key in dataset.attrs if key.lower() in _ABSENT]
    for mark in marks + [dataset.fillvalue] * bool(dataset.fillvalue):
        if np.isin(
            data, np.asarray(mark).astype(data.dtype if data.dtype.kind in "fc" else float)
        ).any():
            raise FileError(
                f"{where} holds its fill or missing value, {mark}. Replace those entries."
            )
    return data


def _is_variable(name: str, node: Any) -> bool:
    if name.startswith("#") or {"MATLAB_sparse", "OCTAVE_NEW_FORMAT"} & set(node.parent.attrs):
        return False
    outer = node
    while (outer := outer.parent).name != "/":  # what a handle captured lies inside it
        is_typed = "OCTAVE_NEW_FORMAT" in outer.attrs
        if "function" in _text(outer["type"][()] if is_typed else outer.attrs.get("MATLAB_class")):
            return False
    if "OCTAVE_NEW_FORMAT" in node.attrs:  # whose sparse and diagonal kinds are stored otherwise
        kind = _text(node["type"][()])
        return kind.endswith("matrix") and not {"sparse", "diagonal", "permutation"} & {
            *kind.split()
        }
    if "MATLAB_class" in node.attrs:
        empty = node.attrs.get("MATLAB_empty", 0)
        return _text(node.attrs["MATLAB_class"]) in NUMERIC_CLASSES and not empty
    dtype = getattr(node, "dtype", np.dtype(object))
    return dtype.kind in "biufc" or dtype.names == ("real", "imag")


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)
