"""Problems in which the noise is not white, or the model is not exact."""

import itertools
from typing import Any

import numpy as np
import scipy.integrate
import scipy.signal
from numpy.random import Generator

Arrays = tuple[np.ndarray, ...]


def _spikes(rng: Generator, values: np.ndarray, n: int = 256) -> np.ndarray:
    x = np.zeros(n)
    x[rng.choice(n, len(values), replace=False)] = values
    return x


def unequal_noise(rng: Generator) -> Arrays:
    """(A, x, y, the deviation of each measurement)"""
    A, x, sigma = (
        rng.standard_normal((128, 256)),
        _spikes(rng, rng.standard_normal(10)),
        10 ** rng.uniform(-2, 0.5, 128),
    )
    return A, x, A @ x + sigma * rng.standard_normal(128), sigma


def heavy_tails(rng: Generator) -> Arrays:
    """(A, x, y), with Cauchy noise."""
    A, x = rng.standard_normal((128, 256)), _spikes(rng, rng.standard_normal(10))
    return A, x, A @ x + 0.1 * rng.standard_cauchy(128)


def photons(rng: Generator) -> Arrays:
    """(A, x, counts), with 0.1 photons of background."""
    A, x = (rng.random((128, 256)) < 0.1) / 12.8, _spikes(rng, 50 * 400 ** rng.random(10))
    return A, x, rng.poisson(A @ x + 0.1).astype(float)


def off_grid(rng: Generator, snr_db: float = 20) -> Arrays:
    """(A, frequencies, y): five tones in 64 samples, and a grid of 512 frequencies from -1/2."""

    def tones(frequencies: np.ndarray) -> np.ndarray:
        return np.exp(2j * np.pi * np.outer(np.arange(64), frequencies))

    frequencies = np.sort(rng.uniform(-0.45, 0.35, 5)) + 1.5 / 64 * np.arange(5)
    y = tones(frequencies) @ (rng.uniform(0.5, 1, 5) * np.exp(2j * np.pi * rng.random(5)))
    e = rng.standard_normal((64, 2)) @ [1, 1j]
    return (
        tones(np.arange(-256, 256) / 512),
        frequencies,
        y + e * np.linalg.norm(y) / np.linalg.norm(e) * 10 ** (-snr_db / 20),
    )


def dynamics(rng: Generator, rates: Any, start: Any, dt: float, terms: Any, noise: float) -> Arrays:
    """(A, X, Y): 20 monomials of a smoothed trajectory, and a row for each equation."""
    u = scipy.integrate.odeint(
        lambda u, _: rates(*u), start, dt * np.arange(1020), rtol=1e-9, atol=1e-9
    )
    u = u + noise * u.std(0) * rng.standard_normal(u.shape)
    state, rate = (
        scipy.signal.savgol_filter(u, 11, 4, order, dt, axis=0)[10:-10] for order in (0, 1)
    )
    powers = sorted(itertools.product(range(6), repeat=len(start)), key=sum)[:20]
    X = np.array([[equation.get(power, 0.0) for power in powers] for equation in terms])
    return np.prod(state[:, None] ** np.array(powers), axis=2), X, rate.T


def lorenz(rng: Generator, noise: float = 0.0) -> Arrays:
    terms = [
        {(1, 0, 0): -10, (0, 1, 0): 10},
        {(1, 0, 0): 28, (0, 1, 0): -1, (1, 0, 1): -1},
        {(0, 0, 1): -8 / 3, (1, 1, 0): 1},
    ]
    return dynamics(
        rng,
        lambda a, b, c: (10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c),
        rng.normal([-8, 8, 27], 2),
        0.01,
        terms,
        noise,
    )


def van_der_pol(rng: Generator, noise: float = 0.0) -> Arrays:
    terms = [{(0, 1): 1}, {(1, 0): -1, (0, 1): 2, (2, 1): -2}]
    return dynamics(
        rng, lambda a, b: (b, 2 * (1 - a * a) * b - a), rng.normal(0, 1, 2), 0.03, terms, noise
    )
