"""`cosmiht solve`."""

import argparse
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

import cosmiht_jax as cj

from .._solvers.pruned import Pruned
from .figures import check_picture, new_figure, save_figure
from .layout import Hints
from .reading import Source, read
from .writing import check_output, print_nonzeros, write

SUMMARY = "Find the sparse x in y = Ax, for A and y in files."
_SOLVERS = {
    name.lower(): kind
    for name, kind in vars(cj).items()
    if isinstance(kind, type) and issubclass(kind, cj.Solver) and kind is not cj.Solver
}
_ANSWERS = {None: None, "point": ".", "comma": ",", "yes": True, "no": False}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("A", help=".npy, .npz, .mat, .mtx or delimited text; FILE:NAME picks a variable")
    add("Y", help="the measurements, likewise: a row, a column, or several of either")
    add("-k", type=_count, help="the most nonzeros, or 'auto'; the L1 solvers need none")
    add("-o", "--output", type=Path, metavar="OUT", help=".npy, .mat or .csv (default: print)")
    add("--plot", type=Path, metavar="PICTURE", help="draw x and the residual to this file")
    add(
        "--solver",
        type=lambda name: name.lower().replace("-", "").replace("_", ""),
        choices=sorted(_SOLVERS),
        default="adaptivecosmiht",
        metavar="NAME",
        help=f"one of {', '.join(sorted(_SOLVERS))} (default: %(default)s)",
    )
    add("--penalty", type=float, help="for --solver lasso")
    add("--k-max", type=int, metavar="K", help="for -k auto (default: M/2, and at most 100)")
    add("--max-iterations", type=int, default=1000, metavar="T", help="(default: %(default)s)")
    add(
        "--max-gib", type=float, default=2, metavar="SIZE", help="refuse larger arrays (default: 2)"
    )
    add = parser.add_argument_group("for text that can be read two ways").add_argument
    add("--decimal", choices=("point", "comma"))
    add("--header", choices=("yes", "no"), help="whether a first row of numbers is a header")
    add("--row-labels", choices=("yes", "no"), help="the same for a first column")


def _count(text: str) -> int | str:
    if text != "auto" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is neither a whole number nor 'auto'")
    return text if text == "auto" else int(text)


def run(options: argparse.Namespace) -> int:
    solver = _solver(options)
    limit = options.max_gib * 2**30
    sources = [Source.parse(options.A, "A", limit), Source.parse(options.Y, "y", limit)]
    _check_outputs(options, [source.path for source in sources])
    hints = Hints(*(_ANSWERS[a] for a in (options.decimal, options.header, options.row_labels)))
    A, hints = read(sources[0], hints)
    if A.ndim != 2 or 0 in A.shape:
        raise ValueError(f"{options.A} has shape {A.shape}. A must be a non-empty matrix.")
    y, _ = read(sources[1], hints._replace(length=A.shape[0]))
    sources[1].allow(int(np.prod(y.shape, dtype=float)))  # a sparse y is about to become dense
    y, in_columns = _as_signals(y.toarray() if hasattr(y, "toarray") else y, A.shape, options)

    with jax.enable_x64(True):
        settings = {"solver": solver, "max_iterations": options.max_iterations}
        if options.k == "auto":
            k_max = max(min(A.shape[0] // 2, A.shape[1], 100), 1)
            k_max = k_max if options.k_max is None else options.k_max
            result = jax.device_get(cj.select_k(A, y, k_max, **settings))
            if np.max(result.k) == k_max < A.shape[1]:
                _say(f"k reached its limit of {k_max}. Try a larger --k-max.")
        else:
            result = jax.device_get(cj.solve(A, y, options.k, **settings))

    x = np.asarray(result.x)
    for status, residual, own_x, own_y in zip(
        np.ravel(result.status), np.ravel(result.residual_norm), *np.atleast_2d(x, y), strict=True
    ):
        share = residual / (np.hypot.reduce(np.abs(own_y)) or 1)
        found = f"{np.count_nonzero(own_x)} nonzeros, residual {residual:.3g} ({share:.3g} of |y|)"
        _say(f"{cj.Status(status).name}: {found}")
    if (worst := cj.Status(np.max(result.status))) != cj.Status.CONVERGED:
        _say(f"{worst.advice} Nothing was written.")
        return 1
    if options.plot:
        _plot(options.plot, x.T, y.T - A @ x.T)
    x = x.T if in_columns else x
    if options.output:
        write(options.output, x)
    else:
        print_nonzeros(x)
    return 0


def _say(message: str) -> None:
    print(message, file=sys.stderr)


def _solver(options: argparse.Namespace) -> cj.Solver:
    kind: Any = _SOLVERS[options.solver]
    if (kind is cj.Lasso) != (options.penalty is not None):
        raise ValueError("--solver lasso and --penalty go together. Pass both, or neither.")
    if options.k_max is not None and options.k != "auto":
        raise ValueError("--k-max is for -k auto. Pass that, or drop --k-max.")
    if options.k is None and not issubclass(kind, Pruned):
        raise ValueError("-k is missing. Pass the most nonzeros allowed, or -k auto.")
    return kind(options.penalty) if kind is cj.Lasso else kind()


def _check_outputs(options: argparse.Namespace, inputs: list[Path]) -> None:
    for path, check in ((options.output, check_output), (options.plot, check_picture)):
        if path:
            if path.exists() and any(path.samefile(source) for source in inputs):
                raise ValueError(f"{path} is an input, and is not overwritten. Use another name.")
            check(path)


def _as_signals(
    y: np.ndarray, shape: tuple[int, int], options: argparse.Namespace
) -> tuple[np.ndarray, bool]:
    """y as `solve` takes it, and whether the file had several signals as columns."""
    m = shape[0]
    if y.size == m == max(y.shape, default=1):
        return y.reshape(m), False
    if y.ndim == 2 and y.shape.count(m) == 1:
        return (y.T, True) if len(y) == m else (y, False)
    cure = "Give one measurement for each row of A."
    if y.shape == (m, m):
        cure = "Its signals could be the rows or the columns. Pass them in two parts."
    raise ValueError(f"{options.A} has shape {shape}, but {options.Y} has {y.shape}. {cure}")


def _plot(path: Path, x: np.ndarray, residual: np.ndarray) -> None:
    figure = new_figure(8, 5)
    top, bottom = figure.subplots(2)
    if np.iscomplexobj(x):
        x, residual = np.abs(x), np.abs(residual)
    where = np.nonzero(x)
    top.vlines(where[0], 0, x[where])
    top.plot(where[0], x[where], ".")
    top.set(title="x", xlabel="index", xlim=(-1, len(x)))
    bottom.plot(residual, linewidth=1)
    bottom.set(title="residual", xlabel="measurement")
    save_figure(figure, path)
