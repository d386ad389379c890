"""Drops compiled programs before Linux refuses the process more memory mappings.

On a CPU each kernel of a program is mapped on its own, and the default solver has over a thousand.
The usual limit is 65,530, and past it XLA crashes the process.
"""

import contextlib
import logging
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import jax

# What is left holds the few programs that can be compiled between two counts.
_FULL = 0.8
# A count takes milliseconds, so it waits for this many seconds of work.
_INTERVAL = 2.0


@dataclass
class _Watch:
    seconds: float = 0.0
    kept: int = 0
    """Mappings that outlived the last clearing. Clearing again would not free those."""


_watch = _Watch()


@contextlib.contextmanager
def leaving_room() -> Iterator[None]:
    """For a block that may compile."""
    start = time.perf_counter()
    yield
    _watch.seconds += time.perf_counter() - start
    if _watch.seconds >= _INTERVAL:
        _watch.seconds = 0.0
        _clear_if_full()


def _clear_if_full() -> None:
    try:
        count, limit = _count(), _limit()
    except (OSError, ValueError):
        return  # not Linux
    _watch.kept = min(_watch.kept, count)
    if count - _watch.kept <= _FULL * (limit - _watch.kept):
        return
    jax.clear_caches()
    _watch.kept = _count()
    # Not a Python warning, which a caller's filter could turn into an error.
    logging.getLogger("cosmiht_jax").warning(
        "This process held %d of the %d memory mappings that it may have, so JAX's compiled "
        "programs were dropped, and compile again when next used. Pass k_max so that one program "
        "serves every k, use fewer shapes, or raise vm.max_map_count.",
        count,
        limit,
    )


def _count() -> int:
    return Path("/proc/self/maps").read_bytes().count(b"\n")


def _limit() -> int:
    return int(Path("/proc/sys/vm/max_map_count").read_text())
