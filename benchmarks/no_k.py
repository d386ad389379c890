"""`solve(A, y)` and `select_k` in float32, beside tuned L1, LassoCV and abess."""

import argparse
import warnings
from functools import partial
from pathlib import Path

import field
import jax
import numpy as np
import problems
import pywt.data
from abess import LinearRegression
from numpy.random import default_rng
from sklearn.linear_model import LassoCV
from timing import hardware, header, medians, row, seconds

import cosmiht_jax as cj

PICTURES = ("camera", "ascent", "aero")
IMAGING = (field.k_space, field.single_pixel, field.missing_pixels, field.blurred)


def signals(options: argparse.Namespace) -> None:
    rng = default_rng(options.seed)
    tasks = {"heartbeats, PyWavelets' ECG": field.heartbeats(rng, pywt.data.ecg() / 200, count=2)}
    if options.data:
        record = (np.load(options.data / "mitbih_208.npz")["ecg"].astype(float) - 1024) / 200
        tasks["heartbeats, record 208"] = field.heartbeats(rng, record)
    tasks |= {f"blocks, {name}": field.blocks(rng, getattr(pywt.data, name)()) for name in PICTURES}
    header("mean SNR, dB", "no k", "tuned L1", "gain")
    for name, (A, X, Y) in tasks.items():
        ours = np.mean(list(map(field.snr, cj.solve(A, Y).x, X)))
        peer = np.mean([field.snr(field.tuned_l1(A, y, x), x) for x, y in zip(X, Y, strict=True)])
        row(name, f"{ours:.1f}", f"{peer:.1f}", f"{ours - peer:+.1f}")


def imaging(options: argparse.Namespace) -> None:
    header("128×128: SNR in dB (over tuned L1)", *PICTURES, "time", "L1's path over that")
    gains = []
    for make in IMAGING:
        cells, times = [], np.zeros(2)
        for name in PICTURES:
            A, x, y = make(default_rng(options.seed), field.picture(name, 128))
            call = partial(cj.solve, A, y, structure=cj.Real())
            ours = field.snr(call().x, x)
            field.tuned_l1(A, y, x, iterations=1)  # compiles

            def peer(
                A: object = A, x: np.ndarray = x, y: np.ndarray = y, snr: float = ours
            ) -> None:
                gains.append(snr - field.snr(field.tuned_l1(A, y, x), x))

            times += seconds(call), seconds(peer)
            cells.append(f"{ours:.1f} ({gains[-1]:+.1f})")
        row(make.__name__, *cells, f"{times[0] / 3:.2f} s", f"{times[1] / times[0]:.1f}")
    print(f"\nMean gain {np.mean(gains):.2f} dB, least {min(gains):.2f} dB")


def growth(options: argparse.Namespace) -> None:
    header("k_space", "time", "for each pixel", "in products", "scratch", "for each pixel")
    calls, scratch = {}, {}
    product = jax.jit(lambda A, y: A.matvec(A.rmatvec(y)))
    for side in (128, 256, 512):
        A, _, y = field.k_space(default_rng(options.seed), field.picture("camera", side))
        arrays = (A, y.astype(np.complex64))
        call = jax.jit(partial(cj.solve, structure=cj.Real())).lower(*arrays).compile()
        calls[f"solve {side}"] = partial(call, *arrays)
        calls[f"product {side}"] = partial(product, *jax.device_put(arrays))
        scratch[side] = call.memory_analysis().temp_size_in_bytes
    times = medians(calls)
    for side, size in scratch.items():
        pixels, time = side**2, times[f"solve {side}"]
        products = time / times[f"product {side}"]
        timing = f"{time:.2f} s", f"{1e6 * time / pixels:.0f} µs", f"{products:.0f}"
        row(f"{side}×{side}", *timing, f"{size / 2**20:.0f} MiB", f"{size / pixels:.0f} B")


def planted(options: argparse.Namespace) -> None:
    header("256×1000", "recovered, with exact zeros")
    rng = default_rng(options.seed)
    for k in (52, 100, 112):
        A, X = problems.matrix("gaussian", rng), problems.signals(rng, 100, 1000, k)
        x = np.asarray(cj.solve(A, X @ A.T).x)
        exact = cj.experiments.recovered(x, X) & ~np.any((x != 0) & (X == 0), axis=1)
        row(f"K={k}", f"{np.mean(exact):.0%}")


def regression(options: argparse.Namespace) -> None:
    header("mean test R²", "tables", "no k", "LassoCV", "`select_k`", "abess")
    for make, count in ((field.correlated_features, 30), (field.genotypes, 4)):
        scores = []
        for seed in range(count):
            X, y, X_new, y_new = make(default_rng([options.seed, seed]))
            A, b = X - X.mean(0), y - y.mean()
            found = cj.solve(A, b).x, cj.select_k(A, b, 30).x
            peers = LassoCV(tol=1e-3).fit(X, y).coef_, LinearRegression().fit(X, y).coef_
            coefs = np.array([found[0], peers[0], found[1], peers[1]])
            misses = y_new - y.mean() - coefs @ (X_new - X.mean(0)).T
            scores.append(1 - np.mean(misses**2, axis=1) / y_new.var())
        row(make.__name__, count, *(f"{score:.3f}" for score in np.mean(scores, axis=0)))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (signals, imaging, growth, planted, regression)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--data", type=Path, help="a folder with mitbih_208.npz")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", module="sklearn")
    print(hardware())
    for name in options.parts or parts:
        parts[name](options)
