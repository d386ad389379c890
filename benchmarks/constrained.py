"""`Bounds` on index tracking and spectral unmixing, beside each field's own method. In float32."""

import argparse

import numpy as np
from numpy.random import Generator, default_rng
from scipy.optimize import minimize, nnls
from timing import hardware, header, row

import cosmiht_jax as cj


def market(rng: Generator, days: int = 120, assets: int = 80) -> tuple[np.ndarray, ...]:
    """Return the assets' and the index's returns for fitting, and then both for testing.

    Each asset follows the market and one of six sectors, and has heavy-tailed noise of its own.
    """
    beta, sector = rng.normal(1, 0.3, assets), rng.integers(6, size=assets)
    R = rng.uniform(0.008, 0.025, assets) * rng.standard_t(5, (2 * days, assets)) / 1.29
    R += rng.normal(0, 0.01, (2 * days, 1)) * beta + rng.normal(0, 0.006, (2 * days, 6))[:, sector]
    sizes = rng.lognormal(0, 1, assets)
    index = R @ sizes / sizes.sum()
    return R[:days], index[:days], R[days:], index[days:]


def slsqp(A: np.ndarray, y: np.ndarray, lower: float, upper: float, total: float) -> np.ndarray:
    (G, c), n = ((A.T @ v) / (y @ y) for v in (A, y)), A.shape[1]
    return minimize(
        lambda w: (w @ G @ w - 2 * c @ w, 2 * (G @ w - c)),
        np.full(n, total / n),
        jac=True,
        method="SLSQP",
        bounds=[(lower, upper)] * n,
        constraints={"type": "eq", "fun": lambda w: w.sum() - total, "jac": np.ones_like},
        tol=1e-12,
    ).x


def backward_elimination(A: np.ndarray, y: np.ndarray, k: int, cap: float) -> np.ndarray:
    """Fit, drop the smallest 15% of the weights, and go on until k are left."""
    support, w = np.arange(A.shape[1]), np.zeros(A.shape[1])
    while len(fit := slsqp(A[:, support], y, 0, cap, 1)) > k:
        support = support[np.argsort(-fit)[: max(k, int(0.85 * len(fit)))]]
    w[support] = fit
    return w


def mixtures(rng: Generator, snr_db: float = 35) -> tuple[np.ndarray, ...]:
    """Return 40 smooth reflectances in 60 bands, and the abundances and spectra of 40 pixels."""
    bands, ranges = np.linspace(0, 1, 60)[:, None, None], ((0.1, 0.6), (0, 1), (0.03, 0.2))
    depth, centre, width = (rng.uniform(*ends, (40, 4)) for ends in ranges)
    dips = np.sum(depth * np.exp(-(((bands - centre) / width) ** 2)), axis=-1)
    A, X = rng.uniform(0.3, 0.9, 40) * np.exp(-dips), np.zeros((40, 40))
    for x in X:
        x[rng.choice(40, 3, replace=False)] = rng.dirichlet([3, 3, 3])
    Y = X @ A.T
    return A, X, Y + 10 ** (-snr_db / 20) * np.mean(Y**2) ** 0.5 * rng.standard_normal(Y.shape)


def fully_constrained(A: np.ndarray, Y: np.ndarray) -> np.ndarray:
    return np.array([nnls(np.r_[A, 1e3 + 0 * A[:1]], np.r_[y, 1e3])[0] for y in Y])


def snr(found: np.ndarray, X: np.ndarray) -> np.ndarray:
    """Return that of all the pixels together, and the mean of each one's."""
    errors, sizes = (np.sum(v**2, axis=1) for v in (found - X, X))
    return 10 * np.log10([sizes.sum() / errors.sum(), np.exp(np.mean(np.log(sizes / errors)))])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=500)
    rng, errors, scores = default_rng(parser.parse_args().seed), [], []
    for _ in range(20):
        R, index, later, later_index = market(rng)
        ours = np.asarray(cj.solve(R, index, 10, structure=cj.Bounds(0, 0.12, 1)).x)
        portfolios = ours, backward_elimination(R, index, 10, 0.12)
        errors.append([np.std(later @ w - later_index) for w in portfolios])
        A, X, Y = mixtures(rng)
        found = [
            np.asarray(cj.solve(A, Y, k, structure=cj.Bounds(0, total=1)).x) for k in (3, None)
        ]
        scores.append([snr(x, X) for x in (*found, fully_constrained(A, Y))])
    print(hardware())
    header("means of 20 draws", "ours", "peer")
    row("market: daily tracking error", *(f"{error:.3%}" for error in np.mean(errors, axis=0)))
    with_k, without, peer = (
        f"{whole:.1f} dB ({each:.1f})" for whole, each in np.mean(scores, axis=0)
    )
    row("mixtures, k=3", with_k, peer)
    row("mixtures, no k", without, peer)
