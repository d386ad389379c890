"""Kinds of matrix and of signal, and problems drawn at random from them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.random import Generator

Make = Callable[[Generator, int, int], np.ndarray]


def _gaussian(rng: Generator, m: int, n: int) -> np.ndarray:
    return rng.standard_normal((m, n))


def _chain(rng: Generator, m: int, n: int) -> np.ndarray:
    A, rho = _gaussian(rng, m, n), rng.choice([0.8, 0.95, 0.99])
    for j in range(1, n):
        A[:, j] = rho * A[:, j - 1] + np.sqrt(1 - rho**2) * A[:, j]
    return A


def _conditioned(rng: Generator, m: int, n: int) -> np.ndarray:
    U, s, Vt = np.linalg.svd(_gaussian(rng, m, n), full_matrices=False)
    return U * np.logspace(0, -rng.uniform(1, 3), len(s)) @ Vt


def _orthogonal(rng: Generator, m: int, n: int) -> np.ndarray:
    if n > 4 * m:
        return np.linalg.qr(_gaussian(rng, n, m))[0].T
    return np.linalg.qr(_gaussian(rng, max(m, n), max(m, n)))[0][:m, :n]


def _blur(rng: Generator, m: int, n: int) -> np.ndarray:
    width = rng.uniform(0.7, 2) * max(n / m, 1)
    return np.exp(-0.5 * ((np.linspace(0, n - 1, m)[:, None] - np.arange(n)) / width) ** 2)


def _categories(rng: Generator, m: int, n: int) -> np.ndarray:
    levels = np.array([rng.permutation(np.arange(m) % 4) for _ in range(n // 4 + 1)])
    return 1.0 * (np.arange(n) % 4 == levels[np.arange(n) // 4].T)


def _interactions(rng: Generator, m: int, n: int) -> np.ndarray:
    base = np.c_[np.ones(m), 1 + _gaussian(rng, m, int(np.sqrt(2 * n)))]
    first, second = np.triu_indices(base.shape[1])
    return base[:, first[:n]] * base[:, second[:n]]


MATRICES: dict[str, Make] = {
    "gaussian": _gaussian,
    "offset": lambda rng, m, n: _gaussian(rng, m, n) + 10 ** rng.uniform(0, 1.7),
    "factors": lambda rng, m, n: (
        _gaussian(rng, m, n) + 2 * _gaussian(rng, m, 3) @ _gaussian(rng, 3, n)
    ),
    "chain": _chain,
    "conditioned": _conditioned,
    "orthogonal": _orthogonal,
    "blur": _blur,
    "tones": lambda rng, m, n: np.cos(np.pi * np.outer(np.arange(m) + 0.5, np.arange(n)) / n),
    "intercept": lambda rng, m, n: np.c_[
        np.ones(m), rng.uniform(0, 50, n - 1) + _gaussian(rng, m, n - 1)
    ],
    "scattered": lambda rng, m, n: (
        _gaussian(rng, m, n) * (np.argsort(rng.random((m, n)), axis=0) < 8)
    ),
}
MORE_MATRICES: dict[str, Make] = {
    "units": lambda rng, m, n: _gaussian(rng, m, n) * 10 ** rng.uniform(-1.5, 1.5, n),
    "masks": lambda rng, m, n: 1.0 * (np.argsort(rng.random((m, n)), axis=0) < m // 3),
    "filter": lambda rng, m, n: scipy.linalg.circulant(rng.standard_normal(max(m, n)))[:m, :n],
    "walks": lambda rng, m, n: np.cumsum(_gaussian(rng, m, n), axis=0),
}
UNSEEN_MATRICES: dict[str, Make] = {
    "steps": lambda rng, m, n: np.cumsum(_gaussian(rng, m, n), axis=1),
    "heavy tails": lambda rng, m, n: rng.standard_t(2, (m, n)),
    "gains": lambda rng, m, n: _gaussian(rng, m, n) * 10 ** rng.uniform(-1, 1, (m, 1)),
    "clusters": lambda rng, m, n: (
        0.3 * _gaussian(rng, m, n) + _gaussian(rng, m, n)[:, np.arange(n) // 5]
    ),
    "categories": _categories,
    "interactions": _interactions,
}
UNEQUAL_ROWS: dict[str, Make] = {
    "spread rows": lambda rng, m, n: _gaussian(rng, m, n) * 10 ** rng.uniform(-1, 1, (m, 1)),
    "heavy rows": lambda rng, m, n: (
        _gaussian(rng, m, n)
        * np.where(np.arange(m) < rng.integers(1, m // 3), 10 ** rng.uniform(0.5, 2), 1)[:, None]
    ),
}
SHAPES = [(60, 150), (60, 150), (64, 64), (200, 24), (12, 4)]
UNSEEN_SHAPES = [(30, 200), (100, 130), (90, 70), (40, 10)]


def _few(rng: Generator, m: int, n: int) -> np.ndarray:
    k, x = rng.integers(1, max(min(m, n) // 6, 1) + 1), np.zeros(n)
    x[rng.choice(n, k, replace=False)] = rng.choice([-1, 1], k) * rng.uniform(0.5, 2, k)
    return x


def _balanced(rng: Generator, m: int, n: int) -> np.ndarray:
    k, x = 2 * max(min(m, n) // 16, 1), np.zeros(n)
    x[rng.choice(n, k, replace=False)] = np.resize([1.0, -1.0], k)
    return x


def _one_huge(rng: Generator, m: int, n: int) -> np.ndarray:
    x = _few(rng, m, n)
    x[0] = 10 ** rng.uniform(1, 2)
    return x


SIGNALS: dict[str, Make] = {
    "few": _few,
    "balanced": _balanced,
    "one huge": _one_huge,
    "decaying": lambda rng, m, n: rng.permutation(
        rng.choice([-1, 1], n) / np.arange(1, n + 1) ** rng.uniform(1, 2)
    ),
    "dense": lambda rng, m, n: rng.standard_normal(n),
    "smooth": lambda rng, m, n: 1 + rng.random() * np.sin(np.linspace(0, rng.uniform(2, 9), n)),
}


class Draw(NamedTuple):
    names: tuple[str, ...]
    A: np.ndarray
    x: np.ndarray
    y: np.ndarray


def draw(
    rng: Generator,
    shapes: list[tuple[int, int]] = SHAPES,
    matrices: dict[str, Make] = MATRICES,
    signals: dict[str, Make] = SIGNALS,
    phases: bool = False,
) -> Draw:
    """With `phases`, A's rows and columns, x and the noise are complex."""
    (m, n), snr_db = shapes[rng.integers(len(shapes))], rng.choice([np.inf, 60, 35, 20])
    matrix, signal = rng.choice(list(matrices)), rng.choice(list(signals))
    A, x, e = matrices[matrix](rng, m, n), signals[signal](rng, m, n), rng.standard_normal(m)
    if phases:
        rows, columns, own, turns = (np.exp(2j * np.pi * rng.random(i)) for i in (m, n, n, m))
        A, x, e = rows[:, None] * A * columns, own * x, turns * e
    y = A @ x
    y = y + e * np.linalg.norm(y) / np.linalg.norm(e) * 10 ** (-snr_db / 20)
    return Draw((f"{m}x{n}", str(matrix), str(signal), f"{snr_db:g} dB"), A, x, y)
