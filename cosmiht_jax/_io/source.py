"""A file that the user named, what they said about it, and the limit on its size."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import scipy.sparse

_WORK_VECTORS = 16
"""A solve holds at least this many vectors of each length, however few entries A has."""


class FileError(ValueError):
    """A file cannot be read. The message names it, the cause and the cure."""


class Hints(NamedTuple):
    """The user's flags. Answers to a doubt do not override a file that is clear."""

    decimal: str | None = None
    header: bool | None = None
    row_labels: bool | None = None
    totals: bool | None = None
    drop: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    by_order: bool = False
    length: int | None = None
    """The length of y, once A is known."""


class Variable(NamedTuple):
    name: str
    values: Any


class Source(NamedTuple):
    path: Path
    """As the user named it."""
    stored: Path
    """Where its bytes are: a temporary file, if it was compressed."""
    name: str | None
    role: str
    """"A", "y" or "weights": the variable to take if the file has several and none is named."""
    most_bytes: float

    @staticmethod
    def parse(argument: str, role: str, most_bytes: float) -> "Source":
        """FILE or FILE:NAME. Either part may have colons of its own."""
        cuts = [found.start() for found in re.finditer(":", argument)]
        for cut in (len(argument), *reversed(cuts)):
            if (path := Path(argument[:cut])).is_file():
                return Source(path, path, argument[cut + 1 :] or None, role, most_bytes)
        raise FileError(f"{argument}: there is no such file. Check the path.")

    def allow_bytes(self, size: float) -> None:
        if size > self.most_bytes:
            raise FileError(
                f"{self.path} needs {size / 2**30:.3g} GiB or more, over the limit of "
                f"{self.most_bytes / 2**30:.3g} GiB. If that is right, raise --max-gib."
            )

    def allow(self, entries: int, itemsize: int = 8) -> None:
        self.allow_bytes(entries * max(itemsize, 8))

    def allow_sparse(self, shape: Iterable[int], entries: int = 0) -> None:
        self.allow(max(2 * entries, _WORK_VECTORS * sum(map(int, shape))))

    def sparse(self, matrix: Any) -> Any:
        """SciPy trusts the indices of a compressed matrix unless it is told to check them."""
        self.allow_sparse(matrix.shape, matrix.nnz)
        if hasattr(matrix, "check_format"):
            matrix.check_format()
        return scipy.sparse.coo_array(matrix)

    def find(self, names: Iterable[str]) -> str | None:
        """The variable that is meant. A dot or a slash leads into a struct or a group."""
        parts = {name: re.split("[./]", name) for name in names}
        if self.name in parts:
            return self.name
        if self.name:
            ways = [[n for n in parts if parts[n] == re.split("[./]", self.name.strip("/"))]]
        else:
            outer = [name for name in parts if len(parts[name]) == 1]
            by_role = [name for name in parts if parts[name][-1] == self.role]
            ways = [outer, [name for name in outer if name == self.role], by_role, list(parts)]
        return next((way[0] for way in ways if len(way) == 1), None)

    def choose(self, names: Iterable[str]) -> str:
        if (name := self.find(names := list(names))) is None:
            cause = f"has no numeric variable {self.name!r}" if self.name else "needs a name"
            raise FileError(
                f"{self.path} {cause}. It holds: {listed(names) or 'no numeric arrays'}. "
                f"Pick one as {self.path}:NAME."
            )
        return name

    def refuse_name(self) -> None:
        if self.name:
            raise FileError(f"{self.path} holds one array, which has no name. Drop :{self.name}.")


def listed(names: Iterable[Any], most: int = 20) -> str:
    names = [str(name) for name in names]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")
