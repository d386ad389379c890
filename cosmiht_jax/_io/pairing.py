"""A and y together: y is no column of A, and their rows belong to each other."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .grid import Grid
from .meaning import Contents, Label, interpret, is_count, is_distinct
from .names import is_unnamed, respelled, split_names
from .reading import Stored, read
from .source import FileError, Hints, Source, listed


class Pair(NamedTuple):
    A: Any
    y: np.ndarray
    """One signal, or one in each row."""
    in_columns: bool
    """Whether the file had several signals as columns."""
    names: list[str] | None
    """Of the columns of A."""
    weights: np.ndarray | None = None


def read_pair(
    first: Source,
    second: Source,
    hints: Hints,
    report: Callable[[str], None],
    third: Source | None = None,
) -> Pair:
    """Read A, y and any weights, and `report` what was taken from each file."""
    others = [second] if third is None else [second, third]
    asked = [n for other in others if first.path.samefile(other.path) for n in _columns(other)]
    A_file = read(first, hints._replace(drop=(*hints.drop, *asked)))
    grid = A_file.data if isinstance(A_file.data, Grid) else None
    if grid and grid.decimal == ",":
        hints = hints._replace(decimal=",")
    y_hints, files, targets = hints._replace(columns=()), {}, {}
    for other in others:
        if grid and first.path.samefile(other.path):
            file = read(other, y_hints) if grid.sheet else Stored(grid, other.name)
            if file.data.sheet == grid.sheet:
                targets |= dict.fromkeys(_target(other, file.column, grid), other.role)
                file = file._replace(data=grid)
            files[other] = file

    A = _contents(first, A_file, hints, targets)
    if A.values.ndim != 2 or 0 in A.values.shape:
        cure = "A must be a non-empty matrix."
        raise FileError(f"{_origin(first, A_file)} has shape {A.values.shape}. {cure}")
    y_hints, found = y_hints._replace(length=A.values.shape[0]), []
    try:
        for other in others:
            files[other] = file = files.get(other) or read(other, y_hints)
            beside = third and other is second and second.path.samefile(third.path)
            y = _contents(
                other,
                file,
                y_hints,
                dict.fromkeys(_columns(third), "weights") if third and beside else {},
            )
            if first.path.samefile(other.path) and _are_equal(A.values, y.values):
                raise FileError(
                    f"{_origin(other, file)} would be both A and {other.role}. "
                    f"Name each, as {other.path}:NAME."
                )
            if scipy.sparse.issparse(y.values):
                other.allow(int(np.prod(y.values.shape, dtype=float)))
                y = y._replace(values=y.values.toarray())
            A = _without_copies_of(y, A, other.role)
            found.append(y)
        _check_names(hints, [A_file, *files.values()])
    finally:
        report(_described(first, A_file, A))
    arrays = []
    for other, y in zip(others, found, strict=True):
        report(_described(other, files[other], y))
        arrays.append(_as_signals(first, other, A, y, hints, report))

    signals, transposed = arrays[0]
    second.allow(len(np.atleast_2d(signals)) * A.values.shape[1])  # for x
    weights = arrays[1][0] if third else None
    return Pair(A.values, signals, transposed and signals.ndim == 2, A.names, weights)


def _columns(source: Source) -> list[str]:
    return split_names(source.name and source.name.rpartition(":")[2])


def _are_equal(a: Any, b: Any) -> bool:
    """By value, since links give one variable several names."""
    return (
        a.shape == b.shape
        and scipy.sparse.issparse(a) == scipy.sparse.issparse(b)
        and not (a != b).sum()
    )


def _target(source: Source, column: str | None, grid: Grid) -> list[str]:
    if not column and grid.layout.names:
        raise FileError(
            f"{source.path} is given as both A and {source.role}. "
            f"Name {source.role}'s column, as {source.path}:NAME."
        )
    return split_names(column, grid.layout.names or ())


def _contents(source: Source, stored: Stored, hints: Hints, target: Any) -> Contents:
    if isinstance(stored.data, Grid):
        return interpret(stored.data, stored.column, hints, target)
    if hints.columns:
        raise FileError(f"The columns of {source.path} have no names. Drop --columns.")
    return Contents(stored.data)


def _check_names(hints: Hints, files: list[Stored]) -> None:
    grids = [file.data for file in files if isinstance(file.data, Grid)]
    known = dict.fromkeys(name for grid in grids for name in grid.layout.names or () if name)
    for flag, names in (("--drop", hints.drop), ("--keep", hints.keep)):
        if unknown := [name for name in respelled(names, known) if name not in known]:
            cure = f"The names are: {listed(known)}." if known else "Neither file has a header."
            raise FileError(f"{flag}: no column is named {unknown[0]!r}. {cure}")


def _without_copies_of(y: Contents, A: Contents, role: str) -> Contents:
    """y may have been saved a second time, from the table that A still is."""
    if not (A.names and y.names) or len(y.values) != len(A.values) or A.names == y.names:
        return A
    places = {name: i for i, name in enumerate(y.names) if name and not name.isdecimal()}
    copies = [
        j
        for j, name in enumerate(A.names)
        if name in places
        and np.allclose(*np.sort([A.values[:, j], y.values[:, places[name]]]), atol=0)
    ]
    if not copies:
        return A
    return A._replace(
        values=np.delete(A.values, copies, axis=1),
        names=[name for j, name in enumerate(A.names) if j not in copies],
        dropped=(*A.dropped, *(f"column {A.names[j]!r}, which is {role}" for j in copies)),
    )


def _origin(source: Source, file: Stored) -> str:
    sheet = file.data.sheet if isinstance(file.data, Grid) else None
    return ":".join(filter(None, (str(source.path), sheet, file.variable or file.column)))


def _described(source: Source, file: Stored, found: Contents) -> str:
    shape = " x ".join(map(str, found.values.shape)) or "one number"
    kind = " sparse" * scipy.sparse.issparse(found.values)
    dropped = f"; dropped {'; '.join(found.dropped)}" if found.dropped else ""
    return f"{source.role}: {shape}{kind} from {_origin(source, file)}{dropped}"


def _as_signals(
    first: Source,
    second: Source,
    A: Contents,
    y: Contents,
    hints: Hints,
    report: Callable[[str], None],
) -> tuple[np.ndarray, bool]:
    """y as `solve` takes it, in the order of A's rows, and whether it was given in columns."""
    m, values = A.values.shape[0], y.values
    down = values.ndim > 0 and len(values) == m
    across = [Label("", np.array(y.names), False)] if y.names else []
    pair = None if hints.by_order else _common(A.labels, y.labels if down else across)
    if not down and values.shape[-1:] != (m,) and not hints.by_order:
        pair = _common(A.labels, y.labels)
    order = slice(None) if pair is None else _order(first, second, *pair)
    if isinstance(order, np.ndarray):
        report(f"The rows of {second.role} were put in the order of A's labels.")

    if values.size == m == max(values.shape, default=1):
        return values.reshape(m)[order], False
    if values.ndim == 2 and values.shape.count(m) == 1:
        return (values.T if down else values)[:, order], down
    cure = "Give one measurement for each row of A."
    if values.shape == (m, m):
        cure = "Its signals could be the rows or the columns. Pass them in two parts."
    raise FileError(
        f"{first.path} has shape {A.values.shape}, but {second.path} has {values.shape}. {cure}"
    )


def _common(ours: Any, theirs: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """The labels by which the rows are to be matched, if both files have such."""
    pairs = [(a, b) for a in ours for b in theirs]
    # Row numbers come last: they are in order even where the rows are not.
    pairs.sort(key=lambda pair: is_count(pair[0].values) and is_count(pair[1].values))

    def is_namesake(a: Label, b: Label) -> bool:
        return a.name.lower() == b.name.lower() and not is_unnamed(a.name)

    def tells(a: Label, b: Label) -> bool:
        if not (a.certain and b.certain):
            return (is_namesake(a, b) or not b.name) and _is_reordering(a.values, b.values)
        counts = [is_count(label.values) for label in (a, b)]
        other = b if counts[0] else a
        if all(counts) or not any(counts) or is_namesake(a, b):
            return not all(counts)
        # Beside mere row numbers, only numbers that are out of order show a difference.
        return other.values.dtype.kind == "f" and bool((np.diff(other.values) < 0).any())

    pairs = [pair for pair in pairs if tells(*pair)]
    if named := [(a, b) for a, b in pairs if is_namesake(a, b)]:
        if len(named) == 1:
            return named[0][0].values, named[0][1].values
        return _joined([a for a, _ in named]), _joined([b for _, b in named])
    matching = (pair for pair in pairs if _is_reordering(pair[0].values, pair[1].values))
    a, b = next(matching, pairs[0] if pairs else (None, None))
    return None if a is None or b is None else (a.values, b.values)


def _spelled(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "f":
        values = np.array([f"{value:.15g}" for value in values.tolist()])
    return values.astype(np.dtypes.StringDType())


def _joined(labels: list[Label]) -> np.ndarray:
    joined = _spelled(labels[0].values)
    for label in labels[1:]:
        joined = np.strings.add(np.strings.add(joined, "/"), _spelled(label.values))
    return joined


def _is_reordering(a: np.ndarray, b: np.ndarray) -> bool:
    if len(a) != len(b):
        return False
    a, b = _spelled(a), _spelled(b)
    return is_distinct(a) and np.array_equal(np.sort(a), np.sort(b))


def _order(first: Source, second: Source, ours: np.ndarray, theirs: np.ndarray) -> Any:
    if ours.dtype == theirs.dtype and np.array_equal(ours, theirs):
        return slice(None)
    ours, theirs = _spelled(ours), _spelled(theirs)
    if np.array_equal(ours, theirs):
        return slice(None)
    if _is_reordering(ours, theirs):
        return np.argsort(theirs)[np.argsort(np.argsort(ours))]
    alone = [sorted({*a.tolist()} - {*b.tolist()}) for a, b in ((ours, theirs), (theirs, ours))]
    causes = [
        f"only {source.path} has {listed(names, 3)}"
        for source, names in zip((first, second), alone, strict=True)
        if names
    ]
    raise FileError(
        f"The row labels of {first.path} and {second.path} differ: "
        f"{', and '.join(causes) or 'some repeat, in another order'}. "
        "Make them agree, or pass --match-rows order to pair the rows as they stand."
    )
