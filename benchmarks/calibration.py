"""How far the error bars can be believed: 10 nonzeros at 100×250 and 26 dB, and on an operator."""

import argparse
from typing import Any, NamedTuple

import jax
import kinds
import numpy as np
from numpy.random import Generator
from timing import hardware, header, row

import cosmiht_jax as cj

CALLS = {
    "no k": {},
    "k": {"k": 10},
    "twice the k": {"k": 20},
    "VAMP": {"solver": cj.VAMP()},
    "SBL": {"solver": cj.SBL()},
}


class Calibration(NamedTuple):
    sure: float
    """The entries with a probability over 0.9, for each true nonzero."""
    true: float
    covered: float
    noise: float
    """The median of the estimate over the truth."""


def correlated(rng: Generator, m: int, n: int) -> np.ndarray:
    A = rng.standard_normal((m, n))
    for j in range(1, n):
        A[:, j] = 0.8 * A[:, j - 1] + 0.6 * A[:, j]
    return A


def calibration(rng: Generator, A: Any, signals: int, count: int = 10, **call: Any) -> Calibration:
    m, n = A.shape
    X = np.zeros((signals, n))
    for x in X:
        x[rng.choice(n, count, replace=False)] = rng.standard_normal(count)
    clean = np.asarray(A @ X.T).T
    noise = 10 ** (-26 / 20) * np.sqrt(np.mean(clean**2, axis=1))
    Y = clean + noise[:, None] * rng.standard_normal((signals, m))
    result = jax.device_get(cj.solve(A, Y, posterior=True, **call))
    bars, sure = result.posterior, result.posterior.probability > 0.9
    inside, total = abs(result.x - X) <= 1.96 * bars.std, max(sure.sum(), 1)
    shares = sure.sum() / (signals * count), (X[sure] != 0).sum() / total
    return Calibration(*shares, inside[sure].sum() / total, np.median(bars.noise / noise))


def over_the_survey(draws: int, seed: int) -> None:
    """Every kind of matrix, with the survey's signals and noise, and no k. The worst come first."""
    found = []
    for name, make in (kinds.MATRICES | kinds.MORE_MATRICES | kinds.UNSEEN_MATRICES).items():
        inside, true, noise = [], [], []
        for i in range(draws):
            p = kinds.draw(np.random.default_rng([seed, i]), [(60, 150), (200, 24)], {name: make})
            if (level := np.std(p.y - p.A @ p.x)) > 1e-5 * np.std(p.y):
                result = jax.device_get(cj.solve(p.A, p.y, posterior=True))
                sure = result.posterior.probability > 0.9
                inside += list((abs(result.x - p.x) <= 1.96 * result.posterior.std)[sure])
                true, noise = [*true, *(p.x[sure] != 0)], [*noise, result.posterior.noise / level]
        found.append((np.mean(inside), np.mean(true), np.median(noise), name))
    header("the survey's kinds", "truly nonzero", "covered", "noise / truth")
    for covered, true, noise, name in sorted(found):
        row(name, f"{true:.0%}", f"{covered:.0%}", f"{noise:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--signals", type=int, default=32)
    parser.add_argument("--seed", type=int, default=3)
    parser.add_argument("--calls", nargs="+", choices=CALLS, default=["no k", "k"])
    options = parser.parse_args()
    rng, ops = np.random.default_rng(options.seed), cj.operators
    makers = {"correlated": correlated, **kinds.MATRICES}
    matrices: dict[str, Any] = {name: make(rng, 100, 250) for name, make in makers.items()}
    matrices["DCT operator, 1024×8192"] = ops.Subsample(
        rng.choice(8192, 1024, False), 8192
    ) @ ops.DCT(8192)
    print(hardware())
    header("call", "A", "sure, of the nonzeros", "truly nonzero", "covered", "noise / truth")
    for call in options.calls:
        for name, A in matrices.items():
            scale = A.shape[0] // 100
            settings = {key: v * scale if key == "k" else v for key, v in CALLS[call].items()}
            found = calibration(rng, A, max(options.signals // scale, 1), 10 * scale, **settings)
            row(call, name, *(f"{share:.0%}" for share in found[:3]), f"{found.noise:.2f}")
    over_the_survey(options.signals, options.seed)


if __name__ == "__main__":
    main()
