"""HDF5: plain datasets, MATLAB's version 7.3, and Octave's -hdf5."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from .._support.checks import import_extra
from .matlab import NUMERIC_CLASSES
from .source import FileError, Source

_CODED = {"scale_factor", "add_offset", "pandas_type"}
"""Attributes under which the stored numbers are not the table's."""


def read_hdf5(source: Source) -> Any:
    h5py = import_extra("h5py", "files")
    with h5py.File(source.stored, "r") as file:
        nodes: dict[str, Any] = {}
        file.visititems(nodes.__setitem__)  # which follows no link into another file

        def values(name: str) -> np.ndarray:
            dataset = nodes[name]
            if dataset.external or dataset.is_virtual:
                raise FileError(f"{source.path} keeps its data in other files. Save it as one.")
            source.allow(math.prod(dataset.shape), dataset.dtype.itemsize)
            data = dataset[()]
            return data["real"] + 1j * data["imag"] if data.dtype.names else data

        found = {name: node for name, node in nodes.items() if _is_variable(name, node)}
        node = found[name := source.choose(found)]
        if coded := _CODED & {*node.attrs, *node.parent.attrs}:
            raise FileError(
                f"{source.path}:{name} is stored with {min(coded)}, which is not applied here. "
                "Save a plain array, or a .csv."
            )
        if "OCTAVE_NEW_FORMAT" in node.attrs:
            return values(f"{name}/value").T
        if isinstance(node, h5py.Dataset):
            by_columns = "MATLAB_class" in node.attrs or source.stored.suffix.lower() == ".mat"
            return values(name).T if by_columns else values(name)
        starts = values(f"{name}/jc").astype(int)
        shape = (int(node.attrs["MATLAB_sparse"]), len(starts) - 1)
        source.allow_sparse(shape)
        if not starts[-1]:
            return scipy.sparse.coo_array(shape)
        entries = (values(f"{name}/data"), values(f"{name}/ir").astype(int), starts)
        return source.sparse(scipy.sparse.csc_array(entries, shape))


def _is_variable(name: str, node: Any) -> bool:
    if name.startswith("#") or {"MATLAB_sparse", "OCTAVE_NEW_FORMAT"} & set(node.parent.attrs):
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
