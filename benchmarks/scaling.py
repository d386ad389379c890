"""The first call, ten times the signals and ten times N, and the paper's 200 trials."""

import statistics
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
import problems
from timing import hardware, header, in_new_process, medians, peak_gib, row, seconds

import cosmiht_jax as cj


def draw(m: int, n: int, k: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    A = problems.matrix("gaussian", rng, m, n).astype(np.float32)
    Y = np.stack([A @ problems.signals(rng, 1, n, k)[0].astype(np.float32) for _ in range(count)])
    return A, Y[0] if count == 1 else Y


def first_call(count: int, jit: bool) -> float:
    call = partial(cj.solve, k=52)
    return seconds(partial(jax.jit(call) if jit else call, *draw(256, 1000, 52, count)))


def time_and_memory(n: int, count: int) -> tuple[float, float]:
    call = partial(cj.solve, *jax.device_put(draw(256, n, 20, count)), 20)
    return medians({"ours": call})["ours"], peak_gib()


def growth() -> None:
    header("M=256, K=20", "time", "times the smaller", "peak memory", "times the smaller")
    base = in_new_process(time_and_memory, 1000, 1024)
    for n, count in ((1000, 1024), (1000, 10_240), (10_000, 1024)):
        time, memory = base if n * count == 1_024_000 else in_new_process(time_and_memory, n, count)
        cells = (
            f"{time:.3g} s",
            f"{time / base[0]:.1f}",
            f"{memory:.2f} GiB",
            f"{memory / base[1]:.1f}",
        )
        row(f"N={n}, {count} signals", *cells)


def trials() -> None:
    """CoSMIHT in float64 at 256×1000, K=82, against the NumPy transcription of the tests."""
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from transcriptions import cosmiht

    def numpy_loop() -> None:
        for A, y in zip(np.asarray(As), np.asarray(ys), strict=True):
            last = 0
            for _, x in zip(range(1000), cosmiht(A, y, 82, b0), strict=False):
                if not 1e-10 <= np.linalg.norm(x - last) < 1e8:
                    break
                last = x

    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(0), 200)
        As, _, ys = jax.vmap(lambda key: cj.experiments.gaussian_problem(key, 256, 1000, 82))(keys)
        b0 = np.asarray(jax.random.normal(jax.random.key(0), (82,)))
        solve = jax.jit(jax.vmap(partial(cj.solve, k=82, solver=cj.CoSMIHT(), rtol=0, atol=1e-10)))
        ours, peer = medians({"ours": partial(solve, As, ys), "NumPy": numpy_loop}).values()
    header("200 trials, a matrix each", "ours", "NumPy over ours")
    row("CoSMIHT under vmap", f"{ours:.3g} s", f"{peer / ours:.2f}")


if __name__ == "__main__":
    print(hardware())
    header("first call, 256×1000", "seconds")
    for name, count, jit in (
        ("one signal", 1, False),
        ("under jit", 1, True),
        ("a batch", 64, False),
    ):
        row(
            name,
            f"{statistics.median(in_new_process(first_call, count, jit) for _ in range(3)):.1f}",
        )
    growth()
    trials()
