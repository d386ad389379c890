"""Compiled programs, kept from one run of the command to the next."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

MOST_BYTES = 2**28


@contextlib.contextmanager
def keeping_programs(wanted: bool) -> Iterator[None]:
    """JAX's settings are put back afterwards. A cache of the user's own is left to JAX."""
    wanted = wanted and not os.environ.get("COSMIHT_NO_CACHE")
    folder = _folder() if wanted and not jax.config.values["jax_compilation_cache_dir"] else None
    if folder is None:
        yield
        return
    settings = {
        "jax_compilation_cache_dir": str(folder),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    before, show, damage = {n: jax.config.values[n] for n in settings}, warnings.showwarning, []

    def hear(message: Warning | str, *rest: object) -> None:
        # JAX goes on without an entry that it cannot read or write, but never replaces it.
        if "persistent compilation cache" in str(message):
            damage.append(message)
        else:
            show(message, *rest)  # pyright: ignore[reportArgumentType]

    try:
        _apply(settings)
        with warnings.catch_warnings():
            warnings.filterwarnings("always", ".*persistent compilation cache")
            warnings.showwarning = hear
            yield
    finally:
        _apply(before)
        _trim(folder, 0 if damage else MOST_BYTES)


def _apply(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def _folder() -> Path | None:
    """`None` if it cannot be written, or if others could put a program in it."""
    try:
        base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or ""
        folder = (Path(base) if os.path.isabs(base) else Path.home() / ".cache") / "cosmiht-jax"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        found = folder.stat()
    except (OSError, RuntimeError):
        return None
    shared = os.name == "posix" and (found.st_uid != os.getuid() or found.st_mode & 0o022)
    return None if shared or not os.access(folder, os.W_OK) else folder


def _trim(folder: Path, room: int) -> None:
    """Keep the programs that were last read or written."""
    with contextlib.suppress(OSError):  # another run may be trimming too
        entries = {path: path.stat() for path in folder.glob("*-cache") if path.is_file()}
        for path in sorted(entries, key=lambda p: -max(entries[p].st_atime, entries[p].st_mtime)):
            if (room := room - max(entries[path].st_size, 1)) < 0:
                path.unlink()
