"""Compressed files. They are expanded into a temporary folder, and only up to the size limit."""

import bz2
import gzip
import lzma
import re
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from .source import Source, listed

_PIECE = 2**22
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)


def expanded(source: Source, stack: ExitStack) -> Source:
    """Return the file inside this one, or else this one. It lasts until `stack` is closed."""
    path, enter = source.stored, stack.enter_context
    stream: Any = enter(path.open("rb"))
    start, decoder = stream.peek(512)[:512], None
    name = re.sub(r"(?i)\.(gz|gzip|bz2|xz)$", "", path.name)
    if start.startswith(b"\x1f\x8b"):
        stream = enter(gzip.GzipFile(fileobj=stream))
    elif re.match(rb"BZh\d1AY|\xfd7zXZ", start):
        decoder = bz2.BZ2Decompressor if start.startswith(b"B") else lzma.LZMADecompressor
    elif start.startswith(b"PK") and path.suffix.lower() == ".zip":
        with source.parsing(*_DAMAGE, RuntimeError, UnicodeError):
            archive = enter(zipfile.ZipFile(stream))
            name = _only(source, [file.filename for file in archive.filelist if not file.is_dir()])
            stream = enter(archive.open(name))
    elif start[257:262] == b"ustar" and b"\0" in start:
        with source.parsing(*_DAMAGE):
            tar = enter(tarfile.TarFile(fileobj=stream))
            name = _only(source, [file.name for file in tar if file.isfile()])
            stream = tar.extractfile(name)
    else:
        return source
    inner = Path(enter(tempfile.TemporaryDirectory()), f"file{Path(name).suffix}")
    with inner.open("wb") as copy:
        for piece in _pieces(source, stream, decoder):
            source.allow(copy.tell() + len(piece), 1)
            copy.write(piece)
    return source._replace(stored=inner)


def _pieces(source: Source, file: Any, decoder: Any) -> Iterator[bytes]:
    """Yield the bytes. `bz2.open` and `lzma.open` stop silently at padding or a damaged stream."""
    with source.parsing(*_DAMAGE):
        while data := file.read(_PIECE):
            if decoder is None:
                yield data
            while decoder and (data := data.lstrip(b"\0")):
                stream = decoder()
                while not stream.eof:
                    if stream.needs_input and not (data := data or file.read(_PIECE)):
                        raise EOFError("it ends inside a stream")
                    yield stream.decompress(data, _PIECE)
                    data = stream.unused_data


def _only(source: Source, names: list[str]) -> str:
    names = [name for name in names if not Path(name).name.startswith(".")]
    if len(names) != 1:
        raise source.error(f"holds {listed(names) or 'nothing'}. Unpack it, and pass one.")
    return names[0]
