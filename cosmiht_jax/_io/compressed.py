"""Compressed files. They are expanded into a temporary folder, and only up to the size limit."""

import os
import re
import shutil
import tarfile
import tempfile
import zipfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import cramjam
import numpy as np

from .source import Source, listed

# Python's own bz2 and lzma stop without a word at padding or at a damaged second stream.
_CODECS: dict[bytes, Any] = {
    rb"\x1f\x8b": cramjam.gzip,
    rb"BZh\d1AY": cramjam.bzip2,
    rb"\xfd7zXZ": cramjam.xz,
}


def expanded(source: Source, stack: ExitStack) -> Source:
    """Return the file inside this one, or else this one. It lasts until `stack` is closed."""
    path, enter = source.stored, stack.enter_context
    with path.open("rb") as file:
        start = file.read(512)

    def place_for(name: str) -> Path:
        return Path(enter(tempfile.TemporaryDirectory()), f"file{Path(name).suffix}")

    for magic, codec in _CODECS.items():
        if re.match(magic, start):
            inner = place_for(re.sub(r"(?i)\.(gz|gzip|bz2|xz)$", "", path.name))
            os.truncate(inner, _decompress(source, codec, inner))
            return source._replace(stored=inner)
    is_zip = start.startswith(b"PK") and path.suffix.lower() == ".zip"
    if not (is_zip or (start[257:262] == b"ustar" and b"\0" in start)):
        return source
    with source.parsing(Exception):
        if is_zip:
            archive = enter(zipfile.ZipFile(path))
            sizes = {
                file.filename: file.file_size for file in archive.filelist if not file.is_dir()
            }
            member: Any = archive.open(name := _only(source, sizes))
        else:
            tar = enter(tarfile.TarFile(path))
            sizes = {file.name: file.size for file in tar if file.isfile()}
            member = tar.extractfile(name := _only(source, sizes))
        source.allow(sizes[name], 1)
        with member, (inner := place_for(name)).open("wb") as copy:
            shutil.copyfileobj(member, copy)
    return source._replace(stored=inner)


def _decompress(source: Source, codec: Any, inner: Path) -> int:
    """Into a sparse file as long as the limit. Return the length that was used."""
    room = np.memmap(inner, np.uint8, "w+", shape=int(min(source.most_bytes, 2**40)) + 1)
    with source.parsing(cramjam.DecompressionError):
        try:
            return codec.decompress_into(source.stored.read_bytes(), room)
        except cramjam.DecompressionError as error:
            source.allow(len(room) * ("whole buffer" in str(error)), 1)
            raise


def _only(source: Source, sizes: dict[str, int]) -> str:
    names = [name for name in sizes if not Path(name).name.startswith(".")]
    if len(names) != 1:
        raise source.error(f"holds {listed(names) or 'nothing'}. Unpack it, and pass one.")
    return names[0]
