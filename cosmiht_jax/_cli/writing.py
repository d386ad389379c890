"""The solution, as a file or as text."""

from pathlib import Path

import numpy as np
import scipy.io

from .._io.atomic import atomic_write, check_destination


def check_output(path: Path) -> None:
    check_destination(path)
    if path.suffix.lower() not in (".npy", ".mat", ".csv"):
        raise ValueError(f"Cannot write {path}. End its name with .npy, .mat or .csv.")


def write(path: Path, x: np.ndarray) -> None:
    with atomic_write(path) as file:
        if path.suffix.lower() == ".npy":
            np.save(file, x, allow_pickle=False)
        elif path.suffix.lower() == ".mat":
            scipy.io.savemat(file, {"x": x}, oned_as="column")
        else:
            rows = x.reshape(len(x), -1).tolist()
            file.writelines(f"{','.join(map(_spell, row))}\n".encode() for row in rows)


def print_nonzeros(x: np.ndarray) -> None:
    """A line for each nonzero: its index or indices, from 0, and its value."""
    for index in np.argwhere(x):
        print(*index, _spell(x[tuple(index)].item()), sep="\t")


def _spell(value: complex) -> str:
    return f"{value.real!r}{value.imag:+}j" if isinstance(value, complex) else repr(value)
