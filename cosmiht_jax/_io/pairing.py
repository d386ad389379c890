"""A and y together: y is no column of A, and their rows belong to each other."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .grid import Grid
from .meaning import Contents, Label, interpret, is_count
from .names import UNNAMED, respelled, split_names
from .reading import File, read
from .source import FileError, Source, listed


class Pair(NamedTuple):
    """y is one signal, or one in each row. `in_columns` says that the file had them as columns."""

    A: Any
    names: list[str] | None
    in_columns: bool
    y: np.ndarray
    weights: np.ndarray | None = None


def read_pair(sources: list[Source], report: Callable[[str], None]) -> Pair:
    """Read A, y and any weights, and `report` what was taken from each file."""
    first, *others = sources
    # The names of y and the weights help to find the header and the decimal mark.
    A_file = read(first._replace(keep=(*first.keep, *_taken(first, others))))
    grid = A_file.data if isinstance(A_file.data, Grid) else None
    decimal = "," if grid and grid.decimal == "," else first.decimal
    others = [other._replace(columns=(), decimal=decimal) for other in others]
    shared = {o: _beside(A_file, o) for o in others if grid and first.path.samefile(o.path)}
    taken = _taken(first, [file.source for file in shared.values() if file.data is grid], grid)
    A = _contents(A_file._replace(source=A_file.source._replace(keep=first.keep)), taken)
    if A.values.ndim != 2 or 0 in A.values.shape:
        raise FileError(f"{A_file} has shape {A.values.shape}. A must be a non-empty matrix.")

    files, found, (m, n) = [A_file], [], A.values.shape
    try:
        for i, other in enumerate(others):
            file = shared.get(other) or read(other._replace(length=m))
            files.append(file := file._replace(source=file.source._replace(length=m)))
            y = _contents(file, _taken(other, others[i + 1 :]))
            if first.path.samefile(other.path) and _are_equal(A.values, y.values):
                cure = f"Name each, as {other.path}:NAME."
                raise FileError(f"{file} would be both A and {other.role}. {cure}")
            A = _without_copies_of(y, A, other.role)
            found.append(y)
        _check_names(first, files)
    finally:
        for file, contents in zip(files, [A, *found], strict=False):
            report(_described(file, contents))
    pairs = zip(others, found, strict=True)
    (y, down), *weights = (_as_signals(first, other, A, y, report) for other, y in pairs)
    others[0].allow(len(np.atleast_2d(y)) * n)  # for x
    return Pair(A.values, A.names, down, y, *(values for values, _ in weights))


def _taken(source: Source, others: list[Source], grid: Grid | None = None) -> dict[str, str]:
    """Return the columns that the others name in the same file, each with its role."""
    beside = [other for other in others if other.name and source.path.samefile(other.path)]
    if grid:
        return {name: o.role for o in beside for name in split_names(o.name, grid.names)}
    return {name: o.role for o in beside for name in split_names(str(o.name).split(":")[-1])}


def _beside(A_file: File, other: Source) -> File:
    """Take y from A's own table if it is there, so that both get the same header and rows."""
    file = read(other) if A_file.part else File(other, A_file.data, None)
    if file.part == A_file.part and A_file.data.headed and not file.source.name:
        cure = f"Name {other.role}'s column, as {other.path}:NAME."
        raise other.error(f"is given as both A and {other.role}. {cure}")
    return file._replace(data=A_file.data) if file.part == A_file.part else file


def _contents(file: File, taken: dict[str, str]) -> Contents:
    if isinstance(file.data, Grid):
        return interpret(file.data, file.source, taken)
    if file.source.columns:
        raise file.source.error("has no names for its columns. Drop --columns.")
    return Contents(file.data)


def _are_equal(a: Any, b: Any) -> bool:
    """Compare by value, since links give one variable several names."""
    return type(a) is type(b) and a.shape == b.shape and not (a != b).sum()


def _check_names(source: Source, files: list[File]) -> None:
    grids = [file.data for file in files if isinstance(file.data, Grid)]
    known = dict.fromkeys(name for grid in grids for name in grid.names if name)
    for flag, names in (("--drop", source.drop), ("--keep", source.keep)):
        if unknown := [name for name in respelled(names, known) if name not in known]:
            cure = f"The names are: {listed(known)}." if known else "Neither file has a header."
            raise FileError(f"{flag}: no column is named {unknown[0]!r}. {cure}")


def _without_copies_of(y: Contents, A: Contents, role: str) -> Contents:
    """Drop y from A, where it was saved a second time from the table that A still is."""
    if not (A.names and y.names) or len(y.values) != len(A.values) or A.names == y.names:
        return A
    named = {n: y.values[:, i] for i, n in enumerate(y.names) if n and not n.isdecimal()}
    alike = [(j, A.values[:, j], named[n]) for j, n in enumerate(A.names) if n in named]
    copies = [j for j, a, b in alike if np.allclose(np.sort(a), np.sort(b), atol=0)]
    return A._replace(
        values=np.delete(A.values, copies, axis=1) if copies else A.values,
        names=[name for j, name in enumerate(A.names) if j not in copies],
        dropped=(*A.dropped, *(f"column {A.names[j]!r}, which is {role}" for j in copies)),
    )


def _described(file: File, found: Contents) -> str:
    shape = " x ".join(map(str, found.values.shape)) or "one number"
    kind = " sparse" * scipy.sparse.issparse(found.values)
    dropped = f"; dropped {'; '.join(found.dropped)}" if found.dropped else ""
    return f"{file.source.role}: {shape}{kind} from {file}{dropped}"


def _as_signals(
    first: Source, second: Source, A: Contents, y: Contents, report: Callable[[str], None]
) -> tuple[np.ndarray, bool]:
    """Return y as `solve` takes it, in the order of A's rows, and whether it came in columns."""
    m, shape = A.values.shape[0], y.values.shape
    second.allow(math.prod(shape))
    values = y.values.toarray() if scipy.sparse.issparse(y.values) else y.values
    down, order = shape[:1] == (m,), slice(None)
    across = [Label("", np.array(y.names, object), False)] if y.names else []
    pair = _common(A.labels, across if not down and shape[-1:] == (m,) else y.labels)
    if pair and not first.by_order and pair[0] != pair[1]:
        order = _order(first, second, *pair)
        report(f"The rows of {second.role} were put in the order of A's labels.")
    if values.size == m == max(shape, default=1):
        return values.reshape(m)[order], False
    if values.ndim == 2 and shape.count(m) == 1:
        return (values.T if down else values)[:, order], down
    cure = "Give one measurement for each row of A."
    if shape == (m, m):
        cure = "Its signals could be the rows or the columns. Pass them in two parts."
    raise first.error(f"has shape {A.values.shape}, but {second.path} has {shape}. {cure}")


def _common(ours: Any, theirs: Any) -> tuple[list[str], list[str]] | None:
    """Return the labels by which the rows are to be matched, if both files have such."""
    pairs = [(a, b) for a in ours for b in theirs if _can_match(a, b)]
    # Row numbers come last: they are in order even where the rows are not.
    pairs.sort(key=lambda pair: is_count(pair[0].values) and is_count(pair[1].values))
    named = [pair for pair in pairs if _are_namesakes(*pair)]
    if chosen := named or [p for p in pairs if _is_reordering(*map(_spelled, p))][:1] or pairs[:1]:
        return _spelled(*(a for a, _ in chosen)), _spelled(*(b for _, b in chosen))
    return None


def _are_namesakes(a: Label, b: Label) -> bool:
    return a.name.lower() == b.name.lower() and not UNNAMED.fullmatch(a.name)


def _can_match(a: Label, b: Label) -> bool:
    if not (a.certain and b.certain):
        return (_are_namesakes(a, b) or not b.name) and _is_reordering(_spelled(a), _spelled(b))
    telling = [label.values for label in (a, b) if not is_count(label.values)]
    if len(telling) != 1 or _are_namesakes(a, b):
        return bool(telling)
    # Beside mere row numbers, only numbers that are out of order show a difference.
    return telling[0].dtype.kind == "f" and bool((np.diff(telling[0]) < 0).any())


def _spelled(*labels: Label) -> list[str]:
    rows = zip(*(label.values.tolist() for label in labels), strict=True)
    return ["/".join(c if isinstance(c, str) else f"{c:.15g}" for c in row) for row in rows]


def _is_reordering(a: list[str], b: list[str]) -> bool:
    return len(a) == len(b) == len(set(a)) and set(a) == set(b)


def _order(first: Source, second: Source, ours: list[str], theirs: list[str]) -> list[int]:
    if _is_reordering(ours, theirs):
        places = {label: i for i, label in enumerate(theirs)}
        return [places[label] for label in ours]
    alone = [(first.path, {*ours} - {*theirs}), (second.path, {*theirs} - {*ours})]
    causes = [f"only {path} has {listed(sorted(labels), 3)}" for path, labels in alone if labels]
    raise FileError(
        f"The row labels of {first.path} and {second.path} differ: "
        f"{', and '.join(causes) or 'some repeat, in another order'}. "
        "Make them agree, or pass --match-rows order to pair the rows as they stand."
    )
