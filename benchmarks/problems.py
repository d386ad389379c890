"""The problems of the recovery benchmark. Each gives A, signals as rows, measurements and k."""

from pathlib import Path

import numpy as np
import pywt
import pywt.data
import scipy.fft
import scipy.io
from sklearn import datasets
from sklearn.preprocessing import PolynomialFeatures

M, N = 256, 1000


def matrix(kind: str, rng: np.random.Generator, m: int = M, n: int = N) -> np.ndarray:
    A = rng.standard_normal((m, n))
    if kind == "gaussian":
        return A / np.linalg.norm(A, axis=0)
    if kind == "masks":
        return (A > 0).astype(float)
    if kind == "positive":
        return rng.uniform(size=(m, n)) + 1
    if kind == "gains":
        return A * np.logspace(-2, 2, m)[:, None]
    if kind == "rank":
        return rng.standard_normal((m, 3 * m // 4)) @ A[: 3 * m // 4]
    if kind == "twice":
        return np.tile(A[:, : n // 2], 2)
    if kind == "conditioned":
        U, _, Vt = np.linalg.svd(A, full_matrices=False)
        return U * np.logspace(0, -3, m) @ Vt
    if kind == "correlated":
        for j in range(1, n):
            A[:, j] = 0.8 * A[:, j - 1] + 0.6 * A[:, j]
        return A
    raise ValueError(kind)


def signals(rng: np.random.Generator, count: int, n: int, k: int) -> np.ndarray:
    X = np.zeros((count, n))
    for row in X:
        row[rng.choice(n, k, replace=False)] = rng.standard_normal(k)
    return X


def noisy(rng: np.random.Generator, Y: np.ndarray, snr_db: float) -> np.ndarray:
    level = np.sqrt(np.mean(Y**2, axis=1, keepdims=True)) * 10 ** (-snr_db / 20)
    return Y + level * rng.standard_normal(Y.shape)


def linear_program(data: Path) -> np.ndarray:
    return scipy.io.mmread(data / "lp_e226.mtx").toarray()


def ecg(data: Path, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
    """192 ±1 measurements of the db4 coefficients of windows of 512 samples."""
    millivolts = (np.load(data / "mitbih_208.npz")["ecg"].astype(float) - 1024) / 200
    windows = millivolts[: len(millivolts) // 512 * 512].reshape(-1, 512)
    analysis = np.hstack(pywt.wavedec(np.eye(512), "db4", "periodization")).T
    A = rng.choice([-1.0, 1.0], (192, 512)) @ analysis.T
    return A, rng.permutation(windows)[:count] @ analysis.T


def patches(name: str, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
    """400 Gaussian measurements of the DCT coefficients of 32×32 patches."""
    image = getattr(pywt.data, name)() / 255
    tiles = image.reshape(16, 32, 16, 32).swapaxes(1, 2).reshape(-1, 32, 32)
    X = scipy.fft.dctn(rng.permutation(tiles)[:count], axes=(1, 2), norm="ortho")
    return rng.standard_normal((400, 1024)), X.reshape(-1, 1024)


def tables() -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Centred features and targets."""
    square = PolynomialFeatures(2, include_bias=False).fit_transform
    diabetes, wine, digits = datasets.load_diabetes(), datasets.load_wine(), datasets.load_digits()
    found = {
        "breast cancer": datasets.load_breast_cancer(return_X_y=True),
        "diabetes, squared": (square(diabetes.data), diabetes.target),
        "wine, squared": (square(wine.data), wine.target),
        "digits": (digits.data[:, digits.data.std(0) > 0], digits.target),
    }
    return {name: (X - X.mean(0), y - y.mean()) for name, (X, y) in found.items()}
