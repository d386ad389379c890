"""Learned solvers as `.npz` files: `format_version`, `shape`, and an array for each parameter."""

import os
import tokenize
import zipfile
import zlib
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._io.atomic import atomic_write
from .._support.modes import in_usual_modes
from ._solver import Layer, LearnedSolver

FORMAT_VERSION = 1
_DAMAGE = (
    EOFError,
    KeyError,
    MemoryError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


@in_usual_modes
def save(solver: LearnedSolver, path: str | os.PathLike[str]) -> None:
    """Write `solver` to exactly `path`. If that fails, a file already there is unchanged."""
    if not isinstance(solver, LearnedSolver):
        raise TypeError("Call save(solver, path), with a solver from cj.learn.fit.")
    arrays: Any = {n: np.asarray(values) for n, values in solver.parameters._asdict().items()}
    if not _is_sound(list(arrays.values())):
        raise ValueError("Only one solver with finite parameters can be saved. Train it again.")
    with atomic_write(path) as file:
        np.savez(file, format_version=FORMAT_VERSION, shape=solver.shape, **arrays)


@in_usual_modes
def load(path: str | os.PathLike[str]) -> LearnedSolver:
    """Read what `save` wrote. Nothing is ever unpickled."""
    damaged = f"{path} is damaged, or is not a learned solver. Write it again with cj.learn.save."
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as stored:
                version = int(stored["format_version"])
                if version == FORMAT_VERSION:
                    m, n = map(int, stored["shape"])
                    arrays = [stored[name] for name in Layer._fields]
                    if _is_sound(arrays):
                        return LearnedSolver(Layer(*map(jnp.asarray, arrays)), (m, n))
        except _DAMAGE as error:
            raise ValueError(damaged) from error
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer. Upgrade cosmiht-jax."
        )
    raise ValueError(damaged)


def _is_sound(arrays: list[np.ndarray]) -> bool:
    shape = (max(arrays[0].size, 1),)
    return all(a.shape == shape and a.dtype.kind == "f" and np.isfinite(a).all() for a in arrays)
