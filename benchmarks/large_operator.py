"""N/8 random DCT rows in float32, against a NumPy loop. Each size runs in a process of its own."""

import numpy as np
import problems
import scipy.fft
from timing import hardware, header, in_new_process, medians, peak_gib, row

import cosmiht_jax as cj


def numpy_miht(rows: np.ndarray, y: np.ndarray, n: int, k: int) -> np.ndarray:
    x, v, spectrum = np.zeros((3, n), np.float32)
    for _ in range(1000):
        spectrum[rows] = y - scipy.fft.dct(x, norm="ortho")[rows]
        v = 0.5 * v + 0.6 * n / len(rows) * scipy.fft.idct(spectrum, norm="ortho")
        z, last, x = x + v, x, np.zeros_like(x)
        kept = np.argpartition(np.abs(z), -k)[-k:]
        x[kept] = z[kept]
        if np.linalg.norm(x - last) <= 1e-6 * np.linalg.norm(x):
            break
    return x


def measure(power: int) -> None:
    n, rng = 2**power, np.random.default_rng(0)
    k, rows = 10_000 * n // 2**20, np.sort(rng.choice(n, n // 8, replace=False))
    x = problems.signals(rng, 1, n, k)[0].astype(np.float32)
    y = scipy.fft.dct(x, norm="ortho")[rows]
    A = cj.operators.Subsample(rows, n) @ cj.operators.DCT(n)
    calls = {"ours": lambda: cj.solve(A, y, k).x, "NumPy": lambda: numpy_miht(rows, y, n, k)}
    errors = [f"{np.linalg.norm(call() - x) / np.linalg.norm(x):.0e}" for call in calls.values()]
    ours, peer = medians(calls).values()
    unit = f"{1e9 * ours / (n * power):.0f} ns"
    row(
        f"2^{power}",
        k,
        f"{ours:.3g} s",
        unit,
        f"{peer / ours:.1f}",
        *errors,
        f"{peak_gib():.2f} GiB",
    )


if __name__ == "__main__":
    print(hardware())
    header(
        "N", "K", "ours", "over N log₂N", "NumPy over ours", "our error", "NumPy's", "peak memory"
    )
    for power in range(17, 21):
        in_new_process(measure, power)
