"""What the default recovers, beside OMP, abess and L1, and then on nearly equal columns."""

import argparse
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import coherent
import numpy as np
import problems
from abess import LinearRegression
from sklearn.linear_model import lars_path, orthogonal_mp
from timing import hardware, header, row

import cosmiht_jax as cj


class Case(NamedTuple):
    name: str
    A: np.ndarray
    X: np.ndarray
    Y: np.ndarray
    k: int
    measure: str = "recovered"


def omp(A: np.ndarray, y: np.ndarray, k: int) -> np.ndarray:
    return orthogonal_mp(A, y, n_nonzero_coefs=k)


def abess(A: np.ndarray, y: np.ndarray, k: int) -> np.ndarray:
    scale = 1e6 / np.linalg.norm(y)  # it stops at an absolute gain, too soon on a small y
    return LinearRegression(support_size=[k], fit_intercept=False).fit(A, scale * y).coef_ / scale


def l1(A: np.ndarray, y: np.ndarray, k: int) -> np.ndarray:
    """The exact lasso path, to its end on a wide matrix, then a refit on the k largest entries."""
    path = lars_path(A, y * 1e6 / np.linalg.norm(y), method="lasso", max_iter=4 * min(A.shape))[2]
    sizes = np.count_nonzero(path, axis=0)
    end = path[:, -1 if len(A) < A.shape[1] else np.argmax(sizes >= k)]
    support, x = np.argsort(-np.abs(end))[:k], np.zeros(A.shape[1])
    x[support] = np.linalg.lstsq(A[:, support], y)[0]
    return x


def on_unit_columns(peer: Callable[..., np.ndarray], case: Case) -> np.ndarray:
    norms = np.linalg.norm(case.A, axis=0)
    return np.array([peer(case.A / norms, y, case.k) / norms for y in case.Y])


def score(case: Case, found: np.ndarray) -> str:
    misfit = np.linalg.norm(found @ case.A.T - case.Y, axis=1) / np.linalg.norm(case.Y, axis=1)
    if case.measure == "RSS":
        return f"{misfit[0] ** 2:.4f}"
    errors = np.linalg.norm(found - case.X, axis=1) / np.linalg.norm(case.X, axis=1)
    if case.measure == "SNR":
        return f"{np.mean(-20 * np.log10(errors)):.1f} dB"
    return f"{np.mean((misfit if case.measure == 'fitted' else errors) < 1e-3):.0%}"


def cases(rng: np.random.Generator, count: int, data: Path | None) -> Iterator[Case]:
    def drawn(kind: str, k: int, signs: bool = False, snr_db: float | None = None) -> Case:
        A, X = problems.matrix(kind, rng), problems.signals(rng, count, problems.N, k)
        X = np.sign(X) if signs else X
        name = f"{kind}, K={k}" + ", ±1" * signs
        if snr_db is None:
            return Case(name, A, X, X @ A.T, k)
        return Case(f"{name}, {snr_db} dB", A, X, problems.noisy(rng, X @ A.T, snr_db), k, "SNR")

    yield from (drawn("gaussian", k) for k in (82, 105, 112, 120))
    yield from (drawn("gaussian", k, signs=True) for k in (55, 65))
    yield from (drawn(kind, 50) for kind in ("masks", "conditioned", "positive", "gains", "rank"))
    yield drawn("correlated", 30)
    yield from (drawn(kind, 50, snr_db=40) for kind in ("gaussian", "masks", "conditioned"))
    yield from (drawn(kind, 50, snr_db=20) for kind in ("gaussian", "conditioned"))
    A, X = problems.matrix("twice", rng, 60, 300), problems.signals(rng, count, 300, 7)
    yield Case("twice, 60×300, K=7", A, X, X @ A.T, 7, "fitted")
    if data:
        A = problems.linear_program(data)
        X = problems.signals(rng, count, A.shape[1], 10) / np.linalg.norm(A, axis=0)
        yield Case("lp_e226, K=10", A, X, X @ A.T, 10, "fitted")
        A, X = problems.ecg(data, rng, count)
        yield Case("ECG, k=48", A, X, X @ A.T, 48, "SNR")
    for name in ("camera", "ascent"):
        A, X = problems.patches(name, rng, count)
        yield Case(f"{name}, k=60", A, X, X @ A.T, 60, "SNR")
    for name, (A, y) in problems.tables().items():
        yield from (Case(f"{name}, k={k}", A, y, y[None], k, "RSS") for k in (3, 6, 10))
    yield drawn("gaussian", 125)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with lp_e226.mtx and mitbih_208.npz")
    parser.add_argument("--signals", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="run the rows whose name contains this")
    parser.add_argument("--alone", action="store_true", help="compare with OMP only")
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # the peers warn of each degenerate path
    peers = {"OMP": omp} if options.alone else {"OMP": omp, "abess": abess, "L1": l1}
    print(hardware())
    header("problem", "measure", "ours", *peers, "converged", "most iterations")
    for case in cases(np.random.default_rng(options.seed), options.signals, options.data):
        if options.only in case.name:
            ours = cj.solve(case.A, case.Y, case.k)
            found = [np.asarray(ours.x, float), *(on_unit_columns(p, case) for p in peers.values())]
            scores = [score(case, x) for x in found]
            converged = f"{np.mean(ours.converged):.0%}"
            row(case.name, case.measure, *scores, converged, ours.iterations.max())
    header(*coherent.COLUMNS)
    for problem in coherent.cases():
        if options.only in problem.name:
            coherent.compare(problem, options.signals, options.seed)
