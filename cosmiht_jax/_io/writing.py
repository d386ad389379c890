"""The solution, as a file or as text."""

import csv
import io
from pathlib import Path

import numpy as np
import scipy.io

from .atomic import atomic_write, check_destination
from .cells import as_text


def check_output(path: Path) -> None:
    check_destination(path)
    if path.suffix.lower() not in (".npy", ".mat", ".csv"):
        raise ValueError(f"Cannot write {path}. End its name with .npy, .mat or .csv.")


def write(path: Path, x: np.ndarray, names: list[str] | None = None) -> None:
    """With `names`, one for each row of x, a .csv has them as its first column."""
    with atomic_write(path) as file:
        if path.suffix.lower() == ".npy":
            np.save(file, x, allow_pickle=False)
        elif path.suffix.lower() == ".mat":
            scipy.io.savemat(file, {"x": x}, oned_as="column")
        else:
            rows = [list(map(_spell, row)) for row in x.reshape(len(x), -1).tolist()]
            text = io.StringIO()
            if names is not None:
                heads = ["x"] if x.ndim == 1 else [f"x{i}" for i in range(x.shape[1])]
                named = ([as_text(name), *row] for name, row in zip(names, rows, strict=True))
                rows = [["name", *heads], *named]
            csv.writer(text, lineterminator="\n").writerows(rows)
            file.write(text.getvalue().encode())


def print_nonzeros(x: np.ndarray, names: list[str] | None, axis: int, *more: np.ndarray) -> None:
    """Print each nonzero's index or indices, from 0, its value, `more`, and any name."""
    for index in np.argwhere(x):
        name = [] if names is None else [" ".join(names[index[axis]].split())]
        others = (f"{each[*index]:.3g}" for each in more)
        print(*index, _spell(x[*index].item()), *others, *name, sep="\t")


def _spell(value: complex) -> str:
    return f"{value.real!r}{value.imag:+}j" if isinstance(value, complex) else repr(value)
