"""Writing a file so that a failure leaves the old one whole."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Open a binary file that takes the place of `path` only if the block ends without an error."""
    target = Path(path).resolve()  # so that a link is written through, not replaced
    check_destination(target)
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with draft.open("x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def check_destination(path: Path) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    if path.exists() and not path.is_file():
        raise FileExistsError(f"{path} is not a regular file. Give the name of a file.")
    # A rename would replace a read-only file, and the system lets root through, so modes count.
    for place in filter(Path.exists, (path, path.resolve().parent)):
        if not (place.stat().st_mode & 0o222 and os.access(place, os.W_OK)):
            raise PermissionError(f"{place} is read-only. Make it writable, or write elsewhere.")
