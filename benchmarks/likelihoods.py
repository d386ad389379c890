"""Each likelihood in float32, beside the method of its field. Figures are means over the draws."""

import argparse
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import field
import jax
import models
import numpy as np
import observations as seen
import scipy.io
from numpy.random import default_rng
from sklearn.datasets import load_digits, load_wine
from sklearn.model_selection import train_test_split
from timing import hardware, header, medians, peak_gib, row

import cosmiht_jax as cj
from cosmiht_jax import likelihoods as lk
from cosmiht_jax.sklearn import EmpiricalBayesClassifier


def predicted(X: Any, y: Any, new: Any, likelihood: Any, k: int | None = None) -> np.ndarray:
    x = np.asarray(cj.solve(np.c_[X, np.ones(len(y))], y, k, keep=[-1], likelihood=likelihood).x)
    return new @ x[:-1] + x[-1]


def tables(seeds: range) -> None:
    header("test loss", "ours", "L1 logistic", "abess")
    makers = (seen.many_weak_causes, seen.rare_labels, seen.tumours, seen.counts)
    for make, k in [(seen.labels, None), (seen.labels, 8), *((make, None) for make in makers)]:
        counts = make is seen.counts
        loss, family = (seen.deviance, "Poisson") if counts else (seen.log_loss, "Logistic")
        methods = (
            partial(predicted, likelihood=getattr(lk, family)(), k=k),
            None if k or counts else seen.l1_logistic,
            partial(seen.best_subset, family=f"{family}Regression", k=k),
        )
        drawn = [make(default_rng(seed)) for seed in seeds]
        cells = (
            f"{np.mean([loss(m(*d[:3]), d[3]) for d in drawn]):.3f}" if m else "" for m in methods
        )
        row(make.__name__ + f", k={k}" * bool(k), *cells)


def real(seeds: range, data: Path | None) -> None:
    """The classifier, trained on 70% of each table."""
    header("test log loss", "splits", "ours", "L1 logistic", "converged")
    digits, wine = load_digits(), load_wine()
    found = {"digits, odd": (digits.data, digits.target % 2), "wine": (wine.data, wine.target == 1)}
    for name in ("colon", "PCMAC") if data else ():
        table = scipy.io.loadmat(data / f"{name}.mat")
        found[name] = table["X"], table["Y"].ravel() == table["Y"].max()
    for name, (X, y) in found.items():
        scores = []
        for seed in seeds[: 1 if len(X) > 1000 else 10]:
            parts = train_test_split(X.astype("f"), y, test_size=0.3, random_state=seed, stratify=y)
            train, new, labels, truth = parts
            with warnings.catch_warnings(record=True) as caught:
                ours = EmpiricalBayesClassifier().fit(train, labels).decision_function(new)
            peer = seen.l1_logistic(train, labels, new)
            scores.append([seen.log_loss(ours, truth), seen.log_loss(peer, truth), not caught])
        ours, peer, converged = np.mean(scores, axis=0)
        row(
            f"{name}, {len(X)}×{X.shape[1]}",
            len(scores),
            f"{ours:.3f}",
            f"{peer:.3f}",
            f"{converged:.0%}",
        )


def tall(seeds: range) -> None:
    rng = default_rng(seeds[0])
    X = rng.standard_normal((500_000, 50))
    labels = rng.logistic(size=len(X)) < X[:, :5].sum(1)
    EmpiricalBayesClassifier().fit(X, labels)
    header("the classifier, float64", "peak memory of the process")
    row("500,000×50", f"{peak_gib():.2f} GiB")


def sensing(seeds: range) -> None:
    header("SNR in dB", "no k", "with k", "peer", "its SNR")
    iht = "binary IHT", lambda A, y, k: seen.binary_iht(A, y, k, 1.25 / len(y))
    plain = "squared error, with k", lambda A, y, k: cj.solve(A, y, k).x
    middles = plain[0], lambda A, y, k: cj.solve(A, y - 1.5, k).x
    lucy = "Richardson-Lucy", lambda A, y, k: seen.richardson_lucy(A, y, 0.1)
    for make, k, likelihood, (name, peer) in (
        (seen.signs, 10, lk.Sign(), iht),
        (seen.coarse, 15, lk.Quantized(seen.EDGES), middles),
        (seen.clipped, 8, lk.Clipped(-1, 1), plain),
        (seen.outliers, 15, lk.Outliers(), plain),
        (models.heavy_tails, 10, lk.Outliers(), plain),
        (models.photons, 10, lk.Poisson("identity", 0.1), lucy),
    ):
        structure, scores = cj.NonNegative() if make is models.photons else None, []
        for A, x, y in (make(default_rng(seed)) for seed in seeds):
            ours = (
                cj.solve(A, y, j, likelihood=likelihood, structure=structure).x for j in (None, k)
            )
            scores.append([field.snr(found, x) for found in (*ours, peer(A, y, k))])
        means = [f"{mean:.1f}" for mean in np.mean(scores, axis=0)]
        row(make.__name__, *means[:2], name, means[2])


def operator(seeds: range) -> None:
    header("signs of N/4 rows of a DCT, k = N/256", "no k", "binary IHT", "scratch for each entry")
    for n in (2**14, 2**16):
        rng, ops, x = default_rng(seeds[0]), cj.operators, np.zeros(n)
        A = ops.Subsample(rng.choice(n, n // 4, False), n) @ ops.DCT(n)
        x[rng.choice(n, n // 256, False)] = rng.standard_normal(n // 256)
        x, y = x / np.linalg.norm(x), np.sign(A @ x)
        call = jax.jit(partial(cj.solve, likelihood=lk.Sign())).lower(A, y).compile()
        found = call(A, y).x, seen.binary_iht(A, y, n // 256, 5 / n**0.5)
        size = call.memory_analysis().temp_size_in_bytes / n
        row(f"N = {n}", *(f"{field.snr(each, x):.1f} dB" for each in found), f"{size:.0f} B")


def speed(seeds: range) -> None:
    table = seen.labels(default_rng(seeds[0]))[:3]
    ours = partial(predicted, *table, lk.Logistic())
    times = medians({"ours": ours, "peer": partial(seen.l1_logistic, *table)})
    header("labels, warm", "ours", "`LogisticRegressionCV`'s time over ours")
    row("300×600", f"{times['ours']:.2f} s", f"{times['peer'] / times['ours']:.1f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (tall, tables, real, sensing, operator, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--seed", type=int, default=900)
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--data", type=Path, help="a folder with colon.mat and PCMAC.mat")
    options = parser.parse_args()
    parts["real"] = partial(real, data=options.data)
    print(hardware())
    for name in options.parts or parts:
        parts[name](range(options.seed, options.seed + options.draws))
