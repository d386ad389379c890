"""Compressed files. They are expanded into a temporary folder, and only up to the size limit."""

import bz2
import contextlib
import gzip
import lzma
import re
import tarfile
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

from .source import FileError, Source, listed

_STREAMS = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY": bz2.open, rb"\xfd7zXZ": lzma.open}
_SUFFIXES = {".gz", ".gzip", ".bz2", ".xz"}


@contextlib.contextmanager
def expanded(source: Source) -> Iterator[Source]:
    with contextlib.ExitStack() as stack:
        for _ in range(2):  # as for .tar.gz
            if (inner := _inner(source, stack)) is None:
                break
            name, stream = inner
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            source = source._replace(stored=folder / f"file{PurePosixPath(name).suffix}")
            with stream, source.stored.open("wb") as copy:
                while piece := stream.read(2**22):
                    source.allow_bytes(copy.tell() + len(piece))
                    copy.write(piece)
        yield source


def _inner(source: Source, stack: contextlib.ExitStack) -> tuple[str, Any] | None:
    """The name and bytes of the file inside, if there is one."""
    path = source.stored
    with path.open("rb") as file:
        start = file.read(512)
    for magic, open_stream in _STREAMS.items():
        if re.match(magic, start):
            return path.stem if path.suffix.lower() in _SUFFIXES else path.name, open_stream(path)
    if start.startswith(b"PK") and path.suffix.lower() == ".zip":
        archive = stack.enter_context(zipfile.ZipFile(path))
        name = _only(source, [info.filename for info in archive.infolist() if not info.is_dir()])
        source.allow_bytes(archive.getinfo(name).file_size)
        return name, archive.open(name)
    if start[257:262] == b"ustar" and b"\0" in start:
        tar = stack.enter_context(tarfile.open(path, "r:"))  # noqa: SIM115
        name = _only(source, [member.name for member in tar if member.isfile()])
        return name, tar.extractfile(name)
    return None


def _only(source: Source, names: list[str]) -> str:
    names = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    if len(names) != 1:
        raise FileError(
            f"{source.path} holds {listed(names) or 'nothing'}. Unpack it, and pass one."
        )
    return names[0]
