"""`cosmiht solve`."""

import argparse
import sys
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse
import scipy.special

import cosmiht_jax as cj

from .._io.names import split_names
from .._io.pairing import read_pair
from .._io.source import Source
from .._io.writing import check_output, print_nonzeros, write
from .._support.modes import enable_x64
from .cache import keeping_programs
from .figures import check_picture, new_figure, save_figure

SUMMARY = "Find the sparse x in y = Ax, for A and y in files."
_SOLVERS = {
    name.lower(): kind
    for name, kind in vars(cj).items()
    if isinstance(kind, type)
    and issubclass(kind, cj.Solver)
    and kind not in (cj.Solver, cj.Cascade, cj.PlugAndPlay, cj.TotalVariation)
}
_LIKELIHOODS = {
    kind.__name__.lower(): kind()
    for kind in (cj.likelihoods.Logistic, cj.likelihoods.Poisson, cj.likelihoods.Outliers)
}
_ANSWERS = {None: None, "point": ".", "comma": ",", "yes": True, "no": False}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("A", help="text, .npy, .npz, .mat, .mtx, .h5 or .xlsx; FILE:NAME picks a part")
    add("Y", help="the measurements, likewise: a row, a column, or several of either")
    add(
        "-k", type=_count, help="the most nonzeros, or 'auto' for a small model (default: no limit)"
    )
    add("-o", "--output", type=Path, metavar="OUT", help=".npy, .mat or .csv (default: print)")
    add("--plot", type=Path, metavar="PICTURE", help="draw x and the residual to this file")
    add(
        "--solver",
        type=lambda name: name.lower().replace("-", "").replace("_", ""),
        choices=sorted(_SOLVERS),
        metavar="NAME",
        help=f"one of {', '.join(sorted(_SOLVERS))} (default: adaptivecosmiht, or with no -k, "
        "empiricalbayes)",
    )
    add("--no-cache", action="store_true", help="keep no compiled programs for the next run")
    add("--penalty", type=float, help="for --solver lasso")
    add("--k-max", type=int, metavar="K", help="for -k auto (default: M/2, and at most 100)")
    add("--max-iterations", type=int, default=1000, metavar="T", help="(default: %(default)s)")
    add(
        "--max-gib", type=float, default=2, metavar="SIZE", help="refuse larger arrays (default: 2)"
    )
    add = parser.add_argument_group("what you know, and error bars").add_argument
    add("--weights", metavar="FILE", help="one for each measurement, read as Y is; 0 leaves it out")
    add("--noise", type=float, metavar="SIGMA", help="the deviation of a measurement of weight 1")
    add("--likelihood", choices=_LIKELIHOODS, help="for labels 0 and 1, counts, or wild values")
    add("--lower", type=float, metavar="L", help="the least value of an entry of x; at most 0")
    add("--upper", type=float, metavar="U", help="the greatest; at least 0")
    add("--total", type=float, metavar="SUM", help="the sum of x, without any intercept")
    add("--intercept", action="store_true", help="fit a constant too, as the last entry of x")
    add("--posterior", action="store_true", help="print each nonzero's deviation and probability")
    add = parser.add_argument_group("for tables with named columns").add_argument
    names: dict[str, Any] = {
        "type": split_names,
        "action": "extend",
        "default": [],
        "metavar": "NAME,...",
    }
    add("--columns", help="take only these as the columns of A", **names)
    add("--drop", help="leave these out, in either file", **names)
    add("--keep", help="take these as data, though they look like an id or a time", **names)
    add("--names", action="store_true", help="give each column's name beside its entry of x")
    add = parser.add_argument_group("for tables that can be read two ways").add_argument
    add(
        "--encoding",
        type=_encoding,
        metavar="NAME",
        help="such as cp1251 or shift_jis (default: UTF-8, UTF-16 with a mark, or else cp1252)",
    )
    add("--decimal", choices=("point", "comma"))
    add("--header", choices=("yes", "no"), help="whether a first row of numbers is a header")
    add("--row-labels", choices=("yes", "no"), help="whether a first column is labels")
    add("--totals", choices=("yes", "no"), help="whether the last row sums up the others")
    add(
        "--match-rows",
        choices=("labels", "order"),
        default="labels",
        help="how rows are paired where both files label them (default: %(default)s)",
    )


def _count(text: str) -> int | str:
    if text != "auto" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is neither a whole number nor 'auto'")
    return text if text == "auto" else int(text)


def _encoding(name: str) -> str:
    try:
        "".encode(name)
    except LookupError:
        cure = "Use one of Python's names, such as cp1251 or shift_jis"
        raise argparse.ArgumentTypeError(f"{name!r} is no text encoding. {cure}") from None
    return name


def run(options: argparse.Namespace) -> int:
    with keeping_programs(not options.no_cache):
        return _run(options)


def _run(options: argparse.Namespace) -> int:
    solver = _solver(options)
    sources = _sources(options)
    _check_outputs(options, [source.path for source in sources])
    A, names, in_columns, y, weights = read_pair(sources, _say)
    if options.names and names is None:
        raise ValueError(
            f"The columns of {options.A} have no names. Add a header, or drop --names."
        )

    if options.intercept:
        join: Any = scipy.sparse.hstack if scipy.sparse.issparse(A) else np.hstack
        A, names = join([A, np.ones((A.shape[0], 1))]), names and [*names, "(intercept)"]
    with enable_x64(True):
        result = jax.device_get(_solved(options, A, y, solver, weights))

    x = np.asarray(result.x)
    weighted = y if weights is None else y * np.sqrt(weights)
    for status, residual, own_x, own_y in zip(
        np.ravel(result.status),
        np.ravel(result.residual_norm),
        *np.atleast_2d(x, weighted),
        strict=True,
    ):
        share = residual / (np.hypot.reduce(np.abs(own_y)) or 1)
        found = f"{np.count_nonzero(own_x)} nonzeros, residual {residual:.3g} ({share:.3g} of |y|)"
        _say(f"{cj.Status(status).name}: {found}")
    if (worst := cj.Status(np.max(result.status))) != cj.Status.CONVERGED:
        _say(f"{worst.advice} Nothing was written.")
        return 1
    if options.plot:
        mean = {"logistic": scipy.special.expit, "poisson": np.exp}.get(
            options.likelihood, np.array
        )
        _plot(options.plot, x.T, y.T - mean(A @ x.T))
    bars = [result.posterior.std, result.posterior.probability] if options.posterior else []
    if bars and np.isfinite(result.posterior.noise).all():
        _say("noise: " + ", ".join(f"{level:.3g}" for level in np.ravel(result.posterior.noise)))
    _deliver(options, [x, *bars], in_columns, names if options.names else None)
    return 0


def _solved(options: argparse.Namespace, A: Any, y: np.ndarray, solver: Any, weights: Any) -> Any:
    settings = {"solver": solver, "max_iterations": options.max_iterations, "noise": options.noise}
    settings |= {"weights": weights, "keep": [-1] if options.intercept else None}
    bounds = {name: vars(options)[name] for name in ("lower", "upper", "total")}
    if bounds := {name: value for name, value in bounds.items() if value is not None}:
        settings["structure"] = cj.Bounds(**bounds)
    if options.k != "auto":
        settings["likelihood"] = _LIKELIHOODS.get(options.likelihood)
        return cj.solve(A, y, options.k, posterior=options.posterior, **settings)
    n = A.shape[1] - options.intercept
    k_max = max(min(A.shape[0] // 2, n, 100), 1) if options.k_max is None else options.k_max
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "select_k chose k_max")  # its cure is no flag
        chosen = cj.select_k(A, y, k_max, **settings)
    if np.max(chosen.k) == k_max < n:
        _say(f"k reached its limit of {k_max}. Try a larger --k-max.")
    return chosen


def _sources(options: argparse.Namespace) -> list[Source]:
    flags = vars(options)
    hints: dict[str, Any] = {name: tuple(flags[name]) for name in ("drop", "keep", "columns")}
    hints |= {name: _ANSWERS[flags[name]] for name in ("decimal", "header", "row_labels", "totals")}
    hints |= {"by_order": options.match_rows == "order", "encoding": options.encoding}
    files = {"A": options.A, "y": options.Y}
    files |= {"weights": options.weights} if options.weights else {}
    limit = options.max_gib * 2**30
    return [Source.parse(file, role, limit)._replace(**hints) for role, file in files.items()]


def _deliver(
    options: argparse.Namespace, arrays: list[np.ndarray], in_columns: bool, names: list[str] | None
) -> None:
    to_table = options.output and options.output.suffix.lower() == ".csv"
    in_columns = in_columns or bool(names and to_table)
    x, *bars = (each.T if in_columns else each for each in arrays)
    if options.output:
        write(options.output, x, names)
    if bars or not options.output or (names and not to_table):
        print_nonzeros(x, names, 0 if in_columns else -1, *bars)


def _say(message: str) -> None:
    print(message, file=sys.stderr)


def _solver(options: argparse.Namespace) -> cj.Solver:
    default = cj.EmpiricalBayes if options.k is None else cj.AdaptiveCoSMIHT
    kind: Any = _SOLVERS.get(options.solver, default)
    if (kind is cj.Lasso) != (options.penalty is not None):
        raise ValueError("--solver lasso and --penalty go together. Pass both, or neither.")
    if options.k_max is not None and options.k != "auto":
        raise ValueError("--k-max is for -k auto. Pass that, or drop --k-max.")
    for flag in ("posterior", "likelihood"):
        if vars(options)[flag] and options.k == "auto":
            raise ValueError(f"--{flag} does not go with -k auto. Give a k, or none.")
    if options.k is None and "no k" not in kind.accepted_options:
        raise ValueError(f"-k is missing, which {options.solver} needs. Pass it, or drop --solver.")
    return kind(options.penalty) if kind is cj.Lasso else kind()


def _check_outputs(options: argparse.Namespace, inputs: list[Path]) -> None:
    for path, check in ((options.output, check_output), (options.plot, check_picture)):
        if path:
            if path.exists() and any(path.samefile(source) for source in inputs):
                raise ValueError(f"{path} is an input, and is not overwritten. Use another name.")
            check(path)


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
