"""Labels, counts, bits and wild values, and the methods that their fields use.

A table maker returns X and y to fit on, then X and y to test on. A sensing maker returns A, x, y.
"""

import warnings
from typing import Any

import numpy as np
import scipy.special
from numpy.random import Generator

Arrays = tuple[np.ndarray, ...]
EDGES = np.array([-1.0, 0, 1])


def _table(rng: Generator, rows: int, n: int, k: int, rho: float, std: float) -> Arrays:
    """Return features that correlate with their neighbours, and an effect of k of them."""
    X = rng.standard_normal((rows + 3000, n))
    for j in range(1, n):
        X[:, j] = rho * X[:, j - 1] + np.sqrt(1 - rho**2) * X[:, j]
    columns = rng.choice(n, k, replace=False)
    z = X[:, columns] @ (rng.choice([-1, 1], k) * rng.uniform(0.5, 1.5, k))
    return X, z * std / z.std()


def labels(
    rng: Generator,
    rows: int = 300,
    n: int = 600,
    k: int = 8,
    rho: float = 0.5,
    std: float = 3.0,
    intercept: float = -1.0,
) -> Arrays:
    X, z = _table(rng, rows, n, k, rho, std)
    y = 1.0 * (rng.random(len(X)) < scipy.special.expit(intercept + z))
    return X[:rows], y[:rows], X[rows:], y[rows:]


def many_weak_causes(rng: Generator) -> Arrays:
    return labels(rng, k=100)


def rare_labels(rng: Generator) -> Arrays:
    return labels(rng, 600, 200, 5, 0.8, 2.0, -4.0)


def tumours(rng: Generator) -> Arrays:
    """The Wisconsin breast cancer table: in its own units, and nearly separable."""
    from sklearn.datasets import load_breast_cancer

    X, y = load_breast_cancer(return_X_y=True)
    order = rng.permutation(len(y))
    return X[order[:200]], 1.0 * y[order[:200]], X[order[200:]], 1.0 * y[order[200:]]


def counts(rng: Generator, rows: int = 200, n: int = 400, k: int = 6) -> Arrays:
    X, z = _table(rng, rows, n, k, 0.5, 0.9)
    y = 1.0 * rng.poisson(np.exp(0.3 + z))
    return X[:rows], y[:rows], X[rows:], y[rows:]


def _sensed(rng: Generator, m: int, n: int, k: int) -> Arrays:
    A, x = rng.standard_normal((m, n)), np.zeros(n)
    x[rng.choice(n, k, replace=False)] = rng.standard_normal(k)
    return A, x / np.linalg.norm(x)


def signs(rng: Generator, m: int = 400, n: int = 400, k: int = 10, noise: float = 0.05) -> Arrays:
    A, x = _sensed(rng, m, n, k)
    return A, x, np.sign(A @ x + noise * rng.standard_normal(m))


def coarse(rng: Generator, m: int = 200, n: int = 400, k: int = 15, noise: float = 0.02) -> Arrays:
    """A converter of two bits."""
    A, x = _sensed(rng, m, n, k)
    return A, x, np.searchsorted(EDGES, A @ x + noise * rng.standard_normal(m))


def clipped(rng: Generator, m: int = 100, n: int = 200, k: int = 8) -> Arrays:
    """A third of y is clipped at ±1, and there is no noise."""
    A, x = _sensed(rng, m, n, k)
    return A, x, np.clip(A @ x, -1, 1)


def outliers(rng: Generator, m: int = 150, n: int = 400, k: int = 15) -> Arrays:
    """A tenth of the measurements are wild."""
    A, x = _sensed(rng, m, n, k)
    return A, x, A @ x + rng.standard_normal(m) * np.where(rng.random(m) < 0.1, 3, 0.01)


def log_loss(z: Any, y: np.ndarray) -> float:
    return float(np.mean(np.logaddexp(0, z) - y * z))


def deviance(z: Any, y: np.ndarray) -> float:
    return float(2 * np.mean(scipy.special.xlogy(y, y) - y * z - y + np.exp(z)))


def l1_logistic(X: np.ndarray, y: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Return log-odds for `new`, with the penalty chosen by five folds on standardised features."""
    from sklearn.linear_model import LogisticRegressionCV
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    model = LogisticRegressionCV(
        Cs=np.geomspace(0.02, 20, 12),
        l1_ratios=(1,),
        solver="liblinear",
        scoring="neg_log_loss",
        intercept_scaling=10,
        tol=1e-3,
        random_state=0,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return make_pipeline(StandardScaler(), model).fit(X, y).decision_function(new)


def best_subset(X: Any, y: Any, new: Any, family: str, k: int | None = None) -> np.ndarray:
    """Return the linear predictor of abess, which chooses k unless it is given."""
    import abess

    model = getattr(abess, family)(support_size=k).fit(X, y)
    return new @ model.coef_ + model.intercept_


def binary_iht(A: Any, y: np.ndarray, k: int, step: float) -> np.ndarray:
    """Jacques, Laska, Boufounos and Baraniuk's method, for an array or an operator."""
    x = np.zeros(A.shape[1])
    for _ in range(300):
        x = x + step * np.asarray(A.T @ (y - np.sign(A @ x)))
        x[np.argsort(abs(x))[:-k]] = 0
        x /= np.linalg.norm(x)
    return x


def richardson_lucy(A: np.ndarray, photons: np.ndarray, background: float) -> np.ndarray:
    x = np.ones(A.shape[1])
    for _ in range(2000):
        x *= A.T @ (photons / (A @ x + background)) / A.sum(axis=0)
    return x


def linked_markers(rng: Generator, rows: int = 400, blocks: int = 20, width: int = 25) -> Arrays:
    """Return X, the effect of three of its columns, and y, of which that explains a third.

    The markers are 0, 1 or 2, and come from few ancestors, so that many columns nearly repeat.
    """
    parts = []
    for _ in range(blocks):
        ancestors = rng.random((6, width)) < 0.35
        copies = (
            ancestors[rng.integers(6, size=rows)] ^ (rng.random((rows, width)) < 0.01)
            for _ in range(2)
        )
        parts.append(sum(copies))
    X = np.hstack(parts) * 1.0
    X = X[:, np.argsort(-X.std(0), kind="stable")[:400]]
    X -= X.mean(0)
    clean = X[:, rng.choice(400, 3, replace=False)] @ rng.choice([-1.0, 1.0], 3)
    return X, clean, clean + 2**0.5 * clean.std() * rng.standard_normal(rows)


def single_effects(X: np.ndarray, y: np.ndarray, effects: int = 5, rounds: int = 20) -> Arrays:
    """Return each column's probability, and the fit, by SuSiE (Wang and others, 2020)."""
    X, y = (X - X.mean(0)) / X.std(0), y - y.mean()
    d, noise, v = (X**2).sum(0), y.var(), y.var() * np.r_[0, np.logspace(-3, 0, 25)][:, None]
    share, mean, second = np.zeros((3, effects, X.shape[1]))
    for _ in range(rounds):
        for i in range(effects):
            share[i] = 0
            b, s = X.T @ (y - X @ (share * mean).sum(0)) / d, noise / d
            factors = 0.5 * np.log(s / (s + v)) + 0.5 * b**2 / s * v / (s + v)
            best = np.argmax(np.logaddexp.reduce(factors, 1))
            shrink = v[best] / (v[best] + s)
            share[i] = (best > 0) * scipy.special.softmax(factors[best])
            mean[i], second[i] = shrink * b, (shrink * b) ** 2 + shrink * s
        each = (share * mean) @ X.T
        misfit = ((y - each.sum(0)) ** 2).sum() - (each**2).sum() + (share * second * d).sum()
        noise = misfit / len(y)
    return 1 - np.prod(1 - share, 0), each.sum(0)
