"""A file that the user named, what they said about it, and the limit on its size."""

import contextlib
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple


class FileError(ValueError):
    """A file cannot be read. The message names it, the cause and the cure."""


class Source(NamedTuple):
    """A file with the user's flags. An answer to a doubt does not override a file that is clear."""

    path: Path
    stored: Path
    """The bytes are here, which is a temporary file if `path` is compressed."""
    name: str | None
    role: str
    """This is "A", "y" or "weights", and picks the variable if the user named none."""
    most_bytes: float
    encoding: str | None = None
    decimal: str | None = None
    header: bool | None = None
    row_labels: bool | None = None
    totals: bool | None = None
    drop: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    by_order: bool = False
    length: int | None = None
    """y must have this length, which is known once A has been read."""

    @staticmethod
    def parse(argument: str, role: str, most_bytes: float) -> "Source":
        """Split FILE or FILE:NAME, where either part may have colons of its own."""
        cuts = [found.start() for found in re.finditer(":", argument)]
        for cut in (len(argument), *reversed(cuts)):
            if (path := Path(argument[:cut])).is_file():
                return Source(path, path, argument[cut + 1 :] or None, role, most_bytes)
        raise FileError(f"{argument}: there is no such file. Check the path.")

    def error(self, problem: str) -> FileError:
        return FileError(f"{self.path} {problem}")

    def error_at(self, line: int, column: int, problem: str) -> FileError:
        return FileError(f"{self.path}, row {line}, column {column + 1}: {problem}")

    @contextlib.contextmanager
    def parsing(self, *kinds: type[Exception]) -> Iterator[None]:
        """Report these errors as damage. `Exception` is for a block with no code of ours in it."""
        try:
            yield
        except kinds as error:
            if isinstance(error, FileError | MemoryError | PermissionError):
                raise
            cause = f"is damaged, or is not a {self.path.suffix} file ({error})"
            raise self.error(f"{cause}. Save it again.") from error

    def allow(self, entries: float, itemsize: int = 8) -> None:
        if (size := entries * itemsize) > self.most_bytes:
            raise self.error(
                f"needs {size / 2**30:.3g} GiB or more, over the limit of "
                f"{self.most_bytes / 2**30:.3g} GiB. If that is right, raise --max-gib."
            )

    def choose(self, names: Iterable[str]) -> str:
        """Return the variable that is meant. A dot or a slash leads into a struct or a group."""
        parts = {name: re.split("[./]", name) for name in names}
        if self.name:
            asked = re.split("[./]", self.name.strip("/"))
            ways = [{self.name} & {*parts}, [name for name in parts if parts[name] == asked]]
        else:
            outer = [name for name in parts if len(parts[name]) == 1]
            by_role = [name for name in parts if parts[name][-1] == self.role]
            ways = [outer, {self.role} & {*outer}, by_role, parts]
        if found := [name for way in ways if len(way) == 1 for name in way]:
            return found[0]
        cause = f"has no numeric variable {self.name!r}" if self.name else "needs a name"
        held = listed(parts) or "no numeric arrays"
        raise self.error(f"{cause}. It holds: {held}. Pick one as {self.path}:NAME.")


def listed(names: Iterable[object], most: int = 20) -> str:
    shown = [str(name) for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if shown[most:] else "")
