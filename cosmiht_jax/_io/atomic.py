"""Writing a file so that a failure leaves the old one whole."""

import contextlib
import os
import secrets
import shutil
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import IO


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A binary file that takes the place of `path` only if the block ends without an error."""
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
    # A rename would replace a read-only file, so its mode is looked at here.
    if path.exists() and not _is_writable(path):
        raise PermissionError(f"{path} is read-only. Make it writable, or use another name.")
    if not _is_writable(folder := path.resolve().parent):
        raise PermissionError(f"The folder {folder} is read-only. Write to another, or unlock it.")


def _is_writable(path: Path) -> bool:
    """The mode counts for root too, whom the system would let through."""
    unlocked = path.stat().st_mode & (stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH)
    return bool(unlocked) and os.access(path, os.W_OK)
