"""Learned solvers of 16 layers: NMSE in dB on unseen signals, and the time to train."""

import argparse
import time
from functools import partial
from pathlib import Path

import jax
import numpy as np
import problems
import scipy.io
from timing import hardware, header, row

import cosmiht_jax as cj


def draw(n: int, density: float, key: jax.Array, count: int) -> jax.Array:
    where, values = jax.random.split(key)
    return jax.random.bernoulli(where, density, (count, n)) * jax.random.normal(values, (count, n))


def nmse(found: np.ndarray, X: np.ndarray) -> str:
    return f"{10 * np.log10(np.sum((found - X) ** 2) / np.sum(X**2)):.1f}"


def on_true_support(A: np.ndarray, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    found = np.zeros_like(X)
    for fit, x, y in zip(found, X, Y, strict=True):
        fit[x != 0] = np.linalg.lstsq(A[:, x != 0], y)[0]
    return found


def compare(
    name: str, A: np.ndarray, X: np.ndarray, density: float, k: int, snr_db: int | None
) -> None:
    Y = X @ A.T
    if snr_db is not None:
        level = Y.std(axis=1, keepdims=True) * 10 ** (-snr_db / 20)
        Y = Y + level * np.random.default_rng(0).standard_normal(Y.shape)
    start = time.perf_counter()
    solver = cj.learn.fit(A, partial(draw, A.shape[1], density), k, snr_db=snr_db, progress=False)
    seconds = time.perf_counter() - start
    solvers = (solver, cj.learn.init(A, snr_db=snr_db))
    scores = [nmse(np.asarray(cj.solve(A, Y, k, solver=s).x), X) for s in solvers]
    oracle = nmse(on_true_support(A, X, Y), X) if snr_db else "exact"
    row(name, f"{snr_db} dB" if snr_db else "none", *scores, oracle, f"{seconds:.0f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with alista_D.mat and alista_xtest.npy")
    data = parser.parse_args().data
    print(hardware())
    header("matrix", "noise", "learned", "untrained", "true support", "training")
    if data:
        A, X = scipy.io.loadmat(data / "alista_D.mat")["D"], np.load(data / "alista_xtest.npy").T
        for snr_db in (None, 40, 30, 20):
            compare("ALISTA's, 250×500", A, X.astype(float), 0.1, 80, snr_db)
    for kind, m, n, density, k in (
        ("masks", 200, 600, 0.05, 55),
        ("correlated", 150, 300, 0.1, 55),
    ):
        A = problems.matrix(kind, np.random.default_rng(0), m, n)
        X = np.asarray(draw(n, density, jax.random.key(1), 1000), float)
        for snr_db in (None, 30):
            compare(f"{kind}, {m}×{n}", A, X, density, k, snr_db)
