"""The published algorithms in plain NumPy. Each yields its iterates."""

import numpy as np
from helpers import fit_on


def top(z, k):
    return np.sort(np.argsort(-np.abs(z), kind="stable")[:k])


def H(z, k):
    x = np.zeros_like(z)
    x[top(z, k)] = z[top(z, k)]
    return x


def power(B, b, r):
    b = np.linalg.matrix_power(B, r) @ b
    return b / np.linalg.norm(b)


def cosmiht(A, y, k, b0=None, mu=0.6, beta=0.8, r=10):
    """With no `b0` it never tunes, and is MIHT."""
    x = v = np.zeros(A.shape[1], y.dtype)
    supports = [None, (), ()]
    while True:
        S = list(supports[-1])
        if b0 is not None and S and supports[-1] == supports[-2] != supports[-3]:
            G = A[:, S].conj().T @ A[:, S]
            b, c = power(G, b0, r), power(np.trace(G) * np.eye(k) - G, b0, r)
            high, low = np.linalg.norm(A[:, S] @ b), np.linalg.norm(A[:, S] @ c)
            mu, beta = 4 / (high + low) ** 2, ((high - low) / (high + low)) ** 2
        v = beta * v + mu * A.conj().T @ (y - A @ x)
        x = H(x + v, k)
        supports.append(tuple(np.flatnonzero(x)))
        yield x


def heavy_ball(A, y, k, mu, beta, refit):
    x = last = np.zeros(A.shape[1], y.dtype)
    while True:
        z = x + mu * A.conj().T @ (y - A @ x) + beta * (x - last)
        last, x = x, fit_on(A, y, top(z, k)) if refit else H(z, k)
        yield x


def fliht(A, y, k):
    mu = 5 / (1 + np.sqrt(6 * k / len(A)) + np.sqrt(2)) ** 2
    x = z = np.zeros(A.shape[1], y.dtype)
    a = 1
    while True:
        new, next_a = H(z + mu * A.conj().T @ (y - A @ z), k), (1 + np.sqrt(1 + 4 * a * a)) / 2
        x, z, a = new, new + (a - 1) / next_a * (new - x), next_a
        yield x


def niht(A, y, k):
    def ratio(d):
        return np.linalg.norm(d) ** 2 / np.linalg.norm(A @ d) ** 2

    x, S = np.zeros(A.shape[1], y.dtype), top(A.conj().T @ y, k)
    while True:
        g = A.conj().T @ (y - A @ x)
        mu = ratio(g * np.isin(np.arange(len(g)), S))
        while set(top(x + mu * g, k)) != set(S) and mu > 0.99 * ratio(H(x + mu * g, k) - x):
            mu /= 1.98
        x, S = H(x + mu * g, k), top(x + mu * g, k)
        yield x


def widen(A, y, x, count):
    return fit_on(A, y, np.union1d(np.flatnonzero(x), top(A.conj().T @ (y - A @ x), count)))


def cosamp(A, y, k):
    x = np.zeros(A.shape[1], y.dtype)
    while True:
        x = H(widen(A, y, x, 2 * k), k)
        yield x


def subspace_pursuit(A, y, k):
    x = np.zeros(A.shape[1], y.dtype)
    while True:
        new = fit_on(A, y, top(widen(A, y, x, k), k))
        x = new if np.linalg.norm(y - A @ new) < np.linalg.norm(y - A @ x) else x
        yield x
