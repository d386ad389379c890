"""Timing that is fair to runtimes which share the same cores."""

import importlib
import multiprocessing
import os
import platform
import resource
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax

PAUSE = 0.25
"""Seconds between runtimes, in which the last one's spinning threads go to sleep."""


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def medians(
    calls: dict[str, Callable[[], Any]],
    rounds: int = 3,
    seen: Callable[[str, Any], None] = lambda name, value: None,
) -> dict[str, float]:
    """Each call's median time, with the calls taking turns. `seen` gets each warm-up result."""
    for name, call in calls.items():
        seen(name, jax.block_until_ready(call()))
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            time.sleep(PAUSE)
            turn = [seconds(call)]
            while sum(turn) < 0.2:
                turn.append(seconds(call))
            times[name].append(statistics.median(turn))
    return {name: statistics.median(values) for name, values in times.items()}


def peak_gib() -> float:
    """The most memory that this process has held."""
    if (status := Path("/proc/self/status")).exists():  # getrusage counts the parent's peak too
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**20
    unit = 1 if platform.system() == "Darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**30


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.machine()
    return f"{processor}, {os.cpu_count()} cores, JAX {jax.__version__}"


def import_spams() -> Any:
    """Its own OpenBLAS is old. On a processor that it does not know, it is three times as slow."""
    import threadpoolctl  # which scikit-learn brings

    kinds = {library.get("architecture") for library in threadpoolctl.threadpool_info()}
    for kind in kinds & {"SkylakeX", "Haswell", "Zen"}:  # as NumPy's OpenBLAS has found
        os.environ.setdefault("OPENBLAS_CORETYPE", kind)
    return importlib.import_module("spams")


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))
