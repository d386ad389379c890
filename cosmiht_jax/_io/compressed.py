"""Compressed files. They are expanded into a temporary folder, and only up to the size limit."""

import bz2
import contextlib
import gzip
import lzma
import re
import tarfile
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

from .source import FileError, Source, listed

_STREAMS = {rb"BZh\d1AY": bz2.BZ2Decompressor, rb"\xfd7zXZ": lzma.LZMADecompressor}
_PIECE = 2**22
_SUFFIXES = {".gz", ".gzip", ".bz2", ".xz"}


@contextlib.contextmanager
def expanded(source: Source) -> Iterator[Source]:
    with contextlib.ExitStack() as stack:
        for _ in range(2):  # as for .tar.gz
            if (inner := _inner(source, stack)) is None:
                break
            name, pieces = inner
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            source = source._replace(stored=folder / f"file{PurePosixPath(name).suffix}")
            with source.stored.open("wb") as copy:
                for piece in pieces:
                    source.allow_bytes(copy.tell() + len(piece))
                    copy.write(piece)
        yield source


def _inner(source: Source, stack: contextlib.ExitStack) -> tuple[str, Iterator[bytes]] | None:
    """The name and bytes of the file inside, if there is one."""

    def pieces(stream: Any) -> Iterator[bytes]:
        return iter(partial(stack.enter_context(stream).read, _PIECE), b"")

    path = source.stored
    with path.open("rb") as file:
        start = file.read(512)
    name = path.stem if path.suffix.lower() in _SUFFIXES else path.name
    if start.startswith(b"\x1f\x8b"):
        return name, pieces(gzip.open(path))
    for magic, decoder in _STREAMS.items():
        if re.match(magic, start):
            return name, _all_streams(pieces(path.open("rb")), decoder)
    if start.startswith(b"PK") and path.suffix.lower() == ".zip":
        archive = stack.enter_context(zipfile.ZipFile(path))
        name = _only(source, [info.filename for info in archive.infolist() if not info.is_dir()])
        source.allow_bytes(archive.getinfo(name).file_size)
        return name, pieces(archive.open(name))
    if start[257:262] == b"ustar" and b"\0" in start:
        tar = stack.enter_context(tarfile.open(path, "r:"))  # noqa: SIM115
        name = _only(source, [member.name for member in tar if member.isfile()])
        return name, pieces(tar.extractfile(name))
    return None


def _all_streams(pieces: Iterator[bytes], decoder: Callable[[], Any]) -> Iterator[bytes]:
    """Python's readers stop, without a word, at padding or at a later stream that is damaged."""
    stream = None
    for data in pieces:
        while (data := data if stream else data.lstrip(b"\0")) or (
            stream and not stream.needs_input
        ):
            stream = stream or decoder()
            yield stream.decompress(data, _PIECE)
            stream, data = (None, stream.unused_data) if stream.eof else (stream, b"")
    if stream:
        raise EOFError("it ends inside a stream")


def _only(source: Source, names: list[str]) -> str:
    names = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    if len(names) != 1:
        raise FileError(
            f"{source.path} holds {listed(names) or 'nothing'}. Unpack it, and pass one."
        )
    return names[0]
