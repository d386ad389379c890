"""Time and memory at ten times the signals and ten times N."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
import problems
from timing import hardware, header, in_new_process, medians, peak_gib, row, seconds

import cosmiht_jax as cj


def draw(m: int, n: int, k: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    A = problems.matrix("gaussian", rng, m, n).astype(np.float32)
    Y = np.stack([A @ problems.signals(rng, 1, n, k)[0].astype(np.float32) for _ in range(count)])
    return A, Y


def solver_of(n: int, count: int) -> Callable[[], cj.Result]:
    return partial(cj.solve, *jax.device_put(draw(256, n, 20, count)), 20)


def memory_of(n: int, count: int) -> float:
    seconds(solver_of(n, count))
    return peak_gib()


def growth() -> None:
    """The times take turns in this process, and each peak of memory needs a process of its own."""
    header("M=256, K=20", "time", "times the smaller", "peak memory", "times the smaller")
    sizes = ((1000, 1024), (1000, 10_240), (10_000, 1024))
    peaks = [in_new_process(memory_of, *size) for size in sizes]
    times = medians({f"N={n}, {count} signals": solver_of(n, count) for n, count in sizes}, 7)
    base = next(iter(times.values()))
    for (name, time), peak in zip(times.items(), peaks, strict=True):
        row(
            name, f"{time:.3g} s", f"{time / base:.1f}", f"{peak:.2f} GiB", f"{peak / peaks[0]:.1f}"
        )


if __name__ == "__main__":
    print(hardware())
    growth()
