"""Compiled programs, kept from one run of the command to the next."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

_MOST_BYTES = 2**28


@contextlib.contextmanager
def keeping_programs(wanted: bool) -> Iterator[None]:
    """Turn on JAX's cache for the length of the block, unless the user has a cache of their own."""
    wanted = wanted and not os.environ.get("COSMIHT_NO_CACHE")
    folder = _folder() if wanted and not jax.config.values["jax_compilation_cache_dir"] else None
    if folder is None:
        yield
        return
    bound = jax.config.values["jax_compilation_cache_max_size"]
    settings = {
        "jax_compilation_cache_dir": str(folder),
        "jax_compilation_cache_max_size": _MOST_BYTES if bound < 0 else bound,
        "jax_persistent_cache_min_compile_time_secs": 0,
        # JAX's bound does not count the folder of XLA's GPU autotuner.
        "jax_persistent_cache_enable_xla_caches": "none",
    }
    before = {name: jax.config.values[name] for name in settings}
    try:
        _apply(settings)
        yield
    finally:
        _apply(before)


def _apply(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def _folder() -> Path | None:
    """Return the cache's folder, or `None` if we cannot write to it or if others can."""
    try:
        base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or ""
        folder = (Path(base) if os.path.isabs(base) else Path.home() / ".cache") / "cosmiht"
        folder.mkdir(0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if _is_private(folder) else None


def _is_private(folder: Path) -> bool:
    found = folder.stat()
    shared = os.name == "posix" and (found.st_uid != os.getuid() or found.st_mode & 0o022)
    return not shared and os.access(folder, os.W_OK)
