"""Likelihoods on tables drawn at random, each beside the same model under a ridge penalty.

The floor is the test loss of the intercept alone or of that ridge fit, whichever is lower. The
penalty is chosen by four-fold cross-validation, and the ridge fit is told the weights too.
"""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.signal import lfilter
from scipy.special import expit, xlogy
from scipy.stats import norm
from timing import hardware, header, row

import cosmiht_jax as cj
from cosmiht_jax import likelihoods as lk
from cosmiht_jax._linalg import scaling

SHAPES = [(400, 20), (130, 110), (80, 300)]
TEST_ROWS, MOST_CAUSES = 2000, 6


def _blocks(rng: np.random.Generator, m: int, n: int) -> np.ndarray:
    common = rng.standard_normal((m, n // 10 + 1)).repeat(10, axis=1)[:, :n]
    return 3 * common + rng.standard_normal((m, n))


def _words(rng: np.random.Generator, m: int, n: int) -> np.ndarray:
    return np.log1p(rng.poisson(rng.gamma(3, 1 / 3, (m, 1)) * 0.6 / np.arange(1, n + 1) ** 0.55))


FEATURES = {
    "Gaussian": lambda rng, m, n: rng.standard_normal((m, n)),
    "dummies": lambda rng, m, n: 1.0 * (rng.random((m, n)) < rng.uniform(0.05, 0.5, n)),
    "words": _words,
    "blocks": _blocks,
    "AR": lambda rng, m, n: lfilter([1], [1, -0.95], rng.standard_normal((m, n)), axis=1),
}


def _student(y: Any, z: Any) -> Any:
    return -2 * jnp.log1p((y - z) ** 2 / 3)


class Model(NamedTuple):
    likelihood: Any
    observe: Callable[..., np.ndarray]
    """From a generator, z and the kind of y."""
    loss: Callable[..., np.ndarray]
    newton: Callable[..., tuple[np.ndarray, np.ndarray]]
    """The slope of the log-likelihood, and a positive curvature."""
    kinds: tuple[str, ...] = ("plain",)


def _labels(rng: np.random.Generator, z: np.ndarray, kind: str) -> np.ndarray:
    z = {"rare": z - 3.5, "separable": 30 * z}.get(kind, z)
    return 1.0 * (rng.random(len(z)) < expit(z))


def _counts(rng: np.random.Generator, z: np.ndarray, kind: str) -> np.ndarray:
    mean = np.exp(np.minimum(z / 3, 3) + {"rare": -2.5, "overdispersed": 4}.get(kind, 1))
    return 1.0 * rng.poisson(mean * (rng.gamma(2, 0.5, len(z)) if kind == "overdispersed" else 1))


def _rate(z: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(z, 30))


def _wild(rng: np.random.Generator, z: np.ndarray, _: str) -> np.ndarray:
    return 50 + z + rng.standard_normal(len(z)) * np.where(rng.random(len(z)) < 0.1, 10, 0.5)


def _censored(y: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    hazard = np.exp(norm.logpdf(z) - norm.logcdf(-z))
    return np.where(y > 0, y - z, -hazard), np.where(y > 0, 1, hazard * (hazard - z) + 1e-9)


MODELS = {
    "Logistic": Model(
        lk.Logistic(),
        _labels,
        lambda y, z: np.logaddexp(0, z) - y * z,
        lambda y, z: (y - expit(z), expit(z) * expit(-z) + 1e-9),
        ("plain", "rare", "separable"),
    ),
    "Poisson": Model(
        lk.Poisson(),
        _counts,
        lambda y, z: xlogy(y, y) - y * z - y + _rate(z),
        lambda y, z: (y - _rate(z), _rate(z) + 1e-9),
        ("plain", "rare", "overdispersed"),
    ),
    "a caller's Student": Model(
        _student,
        lambda rng, z, _: 300 + 2 * z + rng.standard_t(3, len(z)),
        lambda y, z: 2 * np.log1p((y - z) ** 2 / 3),
        lambda y, z: (4 * (y - z) / (3 + (y - z) ** 2), 4 / (3 + (y - z) ** 2)),
    ),
    "Outliers": Model(
        lk.Outliers(),
        _wild,
        lambda y, z: np.hypot(y - z, 0.5),
        lambda y, z: ((y - z) / np.hypot(y - z, 0.5), 1 / np.hypot(y - z, 0.5)),
    ),
    "Clipped": Model(
        lk.Clipped(0, np.inf),
        lambda rng, z, _: np.maximum(z + rng.standard_normal(len(z)), 0),
        lambda y, z: -np.where(y > 0, norm.logpdf(y - z), norm.logcdf(-z)),
        _censored,
    ),
}


def ridge_path(model: Model, A: np.ndarray, y: Any, w: Any, penalties: Any) -> list[np.ndarray]:
    """By damped Newton steps. The last column of A is the intercept, and has no penalty."""
    x, found = np.zeros(A.shape[1]), []
    x[-1] = np.median(y) * (model.likelihood not in (lk.Logistic(), lk.Poisson()))
    for penalty in penalties:
        prior = np.r_[np.full(len(x) - 1, penalty), 1e-6]
        for _ in range(30):
            slope, bend = model.newton(y, A @ x)
            gradient = A.T @ (w * slope) - prior * x
            step = np.linalg.solve(A.T * (w * bend) @ A + np.diag(prior), gradient)
            tried = x + np.r_[0, 0.3 ** np.arange(8)][:, None] * step
            x = tried[np.argmin(model.loss(y, tried @ A.T) @ w + tried**2 @ prior / 2)]
            if gradient @ step < 1e-3:
                break
        found.append(x)
    return found


def floor_predictions(model: Model, X: np.ndarray, y: Any, w: Any, new: np.ndarray) -> list[Any]:
    mean, std, w = X.mean(0), X.std(0) + 1e-9 * (X.std(0) == 0), w / w.mean()
    rows = np.linalg.svd((X - mean) / std, full_matrices=False)[2]
    A, B = (
        np.c_[(each - mean) / std * (std > 1e-9) @ rows.T, np.ones(len(each))] for each in (X, new)
    )
    penalties, errors = np.r_[1e12, np.logspace(4, -2, 10)], 0
    for held in np.arange(len(y)) % 4 == np.arange(4)[:, None]:
        path = ridge_path(model, A[~held], y[~held], w[~held], penalties)
        errors += model.loss(y[held], np.array(path) @ A[held].T) @ w[held]
    path = ridge_path(model, A, y, w, penalties[: np.argmin(errors) + 1])
    return [B @ path[0], B @ path[-1]]


class Outcome(NamedTuple):
    names: tuple[str, ...]
    ratio: float
    converged: bool


def trial(rng: np.random.Generator, name: str, shape: tuple[int, int], with_k: bool) -> Outcome:
    (m, n), model = shape, MODELS[name]
    features, kind = rng.choice(list(FEATURES)), rng.choice(model.kinds)
    effects = rng.choice(["sparse", "absent"] if with_k else ["sparse", "dense", "absent"])
    X, k = FEATURES[features](rng, m + TEST_ROWS, n), rng.integers(1, MOST_CAUSES + 1)
    x = rng.standard_normal(n) * (rng.permutation(n) < {"sparse": k, "dense": n}.get(effects, 0))
    z = (X - X.mean(0)) @ x
    y = model.observe(rng, z * rng.uniform(1, 3) / (z.std() or 1), kind)
    X = X * 10 ** rng.uniform(-1, 1, n) + rng.choice([0, 20]) * rng.standard_normal(n)
    scale = rng.choice([1, 10 ** rng.uniform(-3, 6)])
    w = scale * (rng.lognormal(0, 0.5, m) if rng.random() < 0.5 else np.ones(m))

    A, options = np.c_[X, np.ones(len(y))], {"k": k, "k_max": MOST_CAUSES} if with_k else {}
    found = cj.solve(A[:m], y[:m], weights=w, keep=[n], likelihood=model.likelihood, **options)
    floors = floor_predictions(model, X[:m], y[:m], w, X[m:])
    ours, *floors = (model.loss(y[m:], z).mean() for z in (A[m:] @ np.asarray(found.x), *floors))
    names = name, f"{m}×{n}", f"k={k}" * with_k, features, effects, kind, f"weights {scale:.0g}"
    return Outcome(tuple(map(str, filter(None, names))), ours / min(floors), bool(found.converged))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--draws", type=int, default=20, help="for each shape, with k and without")
    parser.add_argument(
        "--iterative", action="store_true", help="as for a table too large to store"
    )
    parser.add_argument("likelihoods", nargs="*", help=", ".join(MODELS))
    options = parser.parse_args()
    if options.iterative:
        scaling._MOST_NUMBERS = 0
    print(hardware())
    header("likelihood", "draws", "median ratio", "within 1.25", "worst", "converged", "worst draw")
    for name in options.likelihoods or MODELS:
        number = list(MODELS).index(name)
        outcomes = [
            trial(
                np.random.default_rng([options.seed, number, *shape, with_k, i]),
                name,
                shape,
                with_k,
            )
            for shape in SHAPES
            for with_k in (False, True)
            for i in range(options.draws)
        ]
        ratios, converged = np.array([outcome[1:] for outcome in outcomes]).T
        figures = (
            f"{np.median(ratios):.2f}",
            f"{np.mean(ratios <= 1.25):.1%}",
            f"{ratios.max():.2f}",
        )
        worst = ", ".join(outcomes[np.argmax(ratios)].names[1:])
        row(name, len(ratios), *figures, f"{converged.mean():.0%}", worst)
