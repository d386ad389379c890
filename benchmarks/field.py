"""Problems as people in the field have them, and the methods that they use on them today.

Each maker takes a NumPy generator. A small problem is (A, x, y) with a dense A. An imaging
problem is the same with A an operator and x the orthonormal coefficients of the picture.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pywt
import pywt.data
import scipy.fft
import scipy.optimize
from numpy.random import Generator

import cosmiht_jax as cj

Drawn = tuple[Any, np.ndarray, np.ndarray]


def noisy(rng: Generator, y: np.ndarray, snr_db: float | None) -> np.ndarray:
    if snr_db is None:
        return y
    e = rng.standard_normal(y.shape)
    if np.iscomplexobj(y):
        e = e + 1j * rng.standard_normal(y.shape)
    return y + e * np.linalg.norm(y) / np.linalg.norm(e) * 10 ** (-snr_db / 20)


def snr(estimate: Any, x: np.ndarray) -> float:
    return float(
        -20 * np.log10(np.linalg.norm(np.asarray(estimate) - x) / np.linalg.norm(x) + 1e-16)
    )


def spaced(rng: Generator, n: int, k: int, gap: int) -> np.ndarray:
    """k places in range(n), at least `gap` apart."""
    return np.sort(rng.choice(n - (gap - 1) * (k - 1), k, replace=False)) + (gap - 1) * np.arange(k)


# ---- Neighbouring columns nearly equal; k is known.


def fine_grid(rng: Generator, factor: int = 20, m: int = 64, n: int = 1024, k: int = 12) -> Drawn:
    """Line spectra on a frequency grid `factor` times finer than the samples resolve."""
    A = np.cos(2 * np.pi * np.outer(rng.random(m), np.arange(n)) / factor) / np.sqrt(m)
    x = np.zeros(n)
    x[spaced(rng, n, k, 2 * factor)] = rng.standard_normal(k)
    return A, x, A @ x


def reflectors(
    rng: Generator,
    width: float = 4.0,
    n: int = 400,
    k: int = 12,
    gap: int = 8,
    snr_db: float | None = 40,
) -> Drawn:
    """Seismic spike deconvolution with a Ricker wavelet."""
    t = (np.arange(n)[:, None] - np.arange(n)) / width
    A = (1 - t**2) * np.exp(-(t**2) / 2)
    x = np.zeros(n)
    x[20 + spaced(rng, n - 40, k, gap)] = rng.choice([-1, 1], k) * rng.uniform(0.3, 1, k)
    return A, x, noisy(rng, A @ x, snr_db)


def jumps(rng: Generator, m: int = 80, n: int = 512, k: int = 10) -> Drawn:
    """A piecewise-constant signal, measured at random; x holds its jumps."""
    A = rng.standard_normal((m, n)) @ np.tril(np.ones((n, n)))
    x = np.zeros(n)
    x[spaced(rng, n, k, 5)] = rng.standard_normal(k)
    return A, x, A @ x


def bearings(
    rng: Generator,
    apart: int = 5,
    snapshots: int = 30,
    sensors: int = 16,
    snr_db: float | None = 20,
) -> Drawn:
    """Three sources on a half-degree grid, seen by a line array. x and y have a row a snapshot."""
    angles = np.deg2rad(np.arange(360) / 2 - 90)
    A = np.exp(1j * np.pi * np.outer(np.arange(sensors), np.sin(angles)))
    X = np.zeros((snapshots, 360), complex)
    places = rng.integers(120, 180) + 2 * apart * np.arange(3)
    X[:, places] = np.exp(2j * np.pi * rng.random((snapshots, 3)))
    return A, X, noisy(rng, X @ A.T, snr_db)


def relaxation(rng: Generator, snr_db: float | None = None, echoes: int = 32, n: int = 60) -> Drawn:
    """A decay as a non-negative sum of two exponentials (T2 relaxometry)."""
    A = np.exp(-10.0 * np.arange(1, echoes + 1)[:, None] / np.geomspace(8, 2000, n))
    x = np.zeros(n)
    share = rng.uniform(0.05, 0.3)
    x[[rng.integers(6, 14), rng.integers(22, 30)]] = share, 1 - share
    return A, x, noisy(rng, A @ x, snr_db)


def mixtures(
    rng: Generator, bands: int = 200, n: int = 300, k: int = 5, snr_db: float | None = 60
) -> Drawn:
    """Non-negative unmixing over a library of smooth, similar spectra."""
    t = np.linspace(0, 1, bands)[:, None, None]
    centre, width, depth = (
        rng.random((n, 6)),
        rng.uniform(0.03, 0.25, (n, 6)),
        rng.uniform(0, 0.15, (n, 6)),
    )
    A = 1 - np.sum(depth * np.exp(-(((t - centre) / width) ** 2)), axis=-1)
    x = np.zeros(n)
    x[rng.choice(n, k, replace=False)] = rng.dirichlet(np.full(k, 3.0))
    return A, x, noisy(rng, A @ x, snr_db)


def stars(
    rng: Generator, side: int = 64, k: int = 40, sigma: float = 1.5, snr_db: float | None = 40
) -> Drawn:
    """Point sources under a Gaussian blur, as an operator."""
    g = np.exp(-0.5 * (np.arange(-6, 7) / sigma) ** 2)
    A = cj.operators.Convolution(np.outer(g, g) / g.sum() ** 2, (side, side), "same")
    x = np.zeros(side * side)
    x[rng.choice(x.size, k, replace=False)] = rng.uniform(0.3, 1, k)
    return A, x, noisy(rng, np.asarray(A @ x), snr_db)


# ---- Compressible signals; nobody knows k.


def heartbeats(rng: Generator, samples: np.ndarray, m: int = 192, count: int = 40) -> Drawn:
    """Windows of an ECG in millivolts, in db4 wavelets, under ±1 sensing. A row a window."""
    W = np.concatenate(pywt.wavedec(np.eye(512), "db4", "periodization", 5, axis=0))
    A = rng.choice([-1.0, 1.0], (m, 512)) @ W.T
    X = samples[: count * 512].reshape(count, 512) @ W.T
    return A, X, X @ A.T


def blocks(rng: Generator, image: np.ndarray, m: int = 400) -> Drawn:
    """32×32 blocks of a photograph, in the DCT, under Gaussian sensing. A row a block."""
    X = np.array(
        [
            scipy.fft.dctn(image[i : i + 32, j : j + 32].astype(float), norm="ortho").ravel()
            for i in range(40, 260, 50)
            for j in range(40, 340, 50)
        ]
    )
    A = rng.standard_normal((m, 1024))
    return A, X, X @ A.T


def picture(name: str, side: int) -> np.ndarray:
    """One of PyWavelets' photographs, in [0, 1]."""
    return getattr(pywt.data, name)().reshape(side, 512 // side, side, -1).mean((1, 3)) / 255


def _pictured(rng: Generator, measure: Any, image: np.ndarray, snr_db: float | None) -> Drawn:
    W = cj.operators.Wavelet(image.shape, "db4", 4)
    x = np.asarray(W @ image.ravel())
    A = measure @ W.H
    return A, x, noisy(rng, np.asarray(A @ x), snr_db)


def k_space(
    rng: Generator, image: np.ndarray, share: float = 0.3, snr_db: float | None = 40
) -> Drawn:
    """Fourier samples, denser near the centre, as in MRI."""
    radius = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, image.shape), indexing="ij")).ravel()
    weight = 1 / (1 + (radius / 0.05) ** 2) ** 1.25
    rows = np.union1d(
        np.flatnonzero(radius < 0.04),
        rng.choice(image.size, int(share * image.size), replace=False, p=weight / weight.sum()),
    )
    measure = cj.operators.Subsample(rows, image.size) @ cj.operators.Fourier(image.shape)
    return _pictured(rng, measure, image, snr_db)


def single_pixel(
    rng: Generator, image: np.ndarray, share: float = 0.3, snr_db: float | None = 40
) -> Drawn:
    """Scrambled Hadamard patterns, the all-on one among them."""
    n, pick = image.size, cj.operators.Subsample
    rows = np.append(0, 1 + rng.choice(n - 1, int(share * n), replace=False))
    measure = pick(rows, n) @ cj.operators.Hadamard(n) @ pick(rng.permutation(n), n)
    return _pictured(rng, measure, image, snr_db)


def missing_pixels(
    rng: Generator, image: np.ndarray, share: float = 0.5, snr_db: float | None = 40
) -> Drawn:
    rows = rng.choice(image.size, int(share * image.size), replace=False)
    return _pictured(rng, cj.operators.Subsample(rows, image.size), image, snr_db)


def blurred(
    rng: Generator, image: np.ndarray, sigma: float = 1.5, snr_db: float | None = 40
) -> Drawn:
    g = np.exp(-0.5 * (np.arange(-6, 7) / sigma) ** 2)
    blur = cj.operators.Convolution(np.outer(g, g) / g.sum() ** 2, image.shape, "same")
    return _pictured(rng, blur, image, snr_db)


# ---- Many tiny problems on one dictionary.


def patch_coding(image: np.ndarray, stride: int = 4) -> tuple[np.ndarray, np.ndarray]:
    """Every 8×8 patch, less its mean, and a 64×256 overcomplete DCT. Returns (A, patches)."""
    atoms = np.cos(np.pi * np.outer(np.arange(8), np.arange(16)) / 16)
    atoms[:, 1:] -= atoms[:, 1:].mean(0)
    A = np.kron(atoms, atoms)
    Y = np.lib.stride_tricks.sliding_window_view(image.astype(float), (8, 8))[::stride, ::stride]
    Y = Y.reshape(-1, 64)
    return A / np.linalg.norm(A, axis=0), Y - Y.mean(1, keepdims=True)


# ---- Regression, where the aim is the error on new rows.


def genotypes(
    rng: Generator, rows: int = 500, n: int = 5000, k: int = 20, heritability: float = 0.6
) -> tuple[np.ndarray, ...]:
    """Linked 0/1/2 markers. Returns (X, y) to fit on, then (X, y) to test on."""
    z = rng.standard_normal((2, 2 * rows, n))
    for j in range(1, n):
        z[..., j] = 0.8 * z[..., j - 1] + 0.6 * z[..., j]
    X = (z > rng.uniform(0, 1.3, n)).sum(0).astype(float)
    signal = X[:, rng.choice(n, k, replace=False)] @ rng.standard_normal(k)
    y = signal + rng.standard_normal(2 * rows) * signal.std() * np.sqrt(1 / heritability - 1)
    return X[:rows], y[:rows], X[rows:], y[rows:]


def correlated_features(
    rng: Generator, rows: int = 100, n: int = 1000, k: int = 5, snr: float = 2.0
) -> tuple[np.ndarray, ...]:
    """The best-subset benchmark of Hastie, Tibshirani and Tibshirani, with correlation 0.35."""
    X = rng.standard_normal((11 * rows, n))
    for j in range(1, n):
        X[:, j] = 0.35 * X[:, j - 1] + np.sqrt(1 - 0.35**2) * X[:, j]
    signal = X[:, :k].sum(1)
    y = signal + rng.standard_normal(len(X)) * signal.std() / np.sqrt(snr)
    return X[:rows], y[:rows], X[rows:], y[rows:]


# ---- What people use today.


def basis_pursuit(A: Any, y: np.ndarray) -> np.ndarray:
    n = A.shape[1]
    z = scipy.optimize.linprog(np.ones(2 * n), A_eq=np.hstack([A, -A]), b_eq=y).x
    return np.zeros(n) if z is None else z[:n] - z[n:]


def music(A: Any, Y: np.ndarray, k: int) -> np.ndarray:
    """The k places where the MUSIC spectrum peaks."""
    quiet = np.linalg.svd(Y.T)[0][:, k:]
    spectrum = 1 / np.linalg.norm(quiet.conj().T @ A, axis=0)
    peaks = np.flatnonzero((spectrum > np.roll(spectrum, 1)) & (spectrum >= np.roll(spectrum, -1)))
    return np.sort(peaks[np.argsort(-spectrum[peaks])[:k]])


def _adjoint(A: Any, r: jax.Array) -> jax.Array:
    return r @ A.conj() if isinstance(A, jax.Array) else A.H @ r


def _like(x: jax.Array, z: jax.Array) -> jax.Array:
    return z if jnp.iscomplexobj(x) else z.real


@jax.jit
def _step_size(A: Any, v: jax.Array) -> jax.Array:
    def power(_: int, v: jax.Array) -> jax.Array:
        return _like(v, _adjoint(A, A @ (v / jnp.linalg.norm(v))))

    v = jax.lax.fori_loop(0, 30, power, v)
    return 0.95 / jnp.linalg.norm(v)


@jax.jit
def _fista(
    A: Any, b: jax.Array, z: jax.Array, step: Any, penalty: Any, iterations: Any, positive: bool
) -> Any:
    def iterate(t: int, pair: Any) -> Any:
        z, last = pair
        u = z + t / (t + 3) * (z - last)
        u = u + step * (b - _like(u, _adjoint(A, A @ u)))
        u = jnp.where(positive & (u.real < 0), 0, u)
        return u * jnp.maximum(1 - step * penalty / jnp.maximum(abs(u), 1e-30), 0), z

    return jax.lax.fori_loop(0, iterations, iterate, (z, z))[0]


def tuned_l1(
    A: Any, y: np.ndarray, x: np.ndarray, iterations: int = 400, positive: bool = False
) -> np.ndarray:
    """FISTA down a path of penalties, keeping the answer nearest the truth, which no user could.

    It knows that a real x is real.
    """
    A = jnp.asarray(A) if isinstance(A, np.ndarray) else A
    b = _like(jnp.asarray(x), _adjoint(A, jnp.asarray(y)))
    step = _step_size(A, jnp.asarray(np.random.default_rng(0).standard_normal(b.shape), b.dtype))
    z, answers = jnp.zeros_like(b), []
    for penalty in float(abs(b).max()) * np.geomspace(1e-1, 1e-6, 16):
        z = _fista(A, b, z, step, float(penalty), iterations, positive)
        answers.append(np.asarray(z))
    return max(answers, key=lambda answer: snr(answer, x))
