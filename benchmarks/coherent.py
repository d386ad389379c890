"""The default on nearly equal columns, beside the method of each field."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import field
import jax
import numpy as np
import scipy.optimize
from timing import row

import cosmiht_jax as cj


class Case(NamedTuple):
    name: str
    make: Callable[..., field.Drawn]
    k: int
    measure: str
    peer: str
    structure: Any = None
    trials: int | None = None


def _nnls(A: np.ndarray, y: np.ndarray, x: np.ndarray, k: int) -> np.ndarray:
    return scipy.optimize.nnls(A, y, maxiter=100 * A.shape[1])[0]


def _music(A: np.ndarray, Y: np.ndarray, X: np.ndarray, k: int) -> np.ndarray:
    return np.isin(np.arange(A.shape[1]), field.music(A, Y, k))[None]


def _cut_l1(A: Any, y: np.ndarray, x: np.ndarray, k: int) -> np.ndarray:
    return np.asarray(cj.hard_threshold(field.tuned_l1(A, y, x), k))


PEERS = {
    "basis pursuit": lambda A, y, x, k: field.basis_pursuit(A, y),
    "MUSIC": _music,
    "nnls": _nnls,
    "tuned L1": lambda A, y, x, k: field.tuned_l1(A, y, x),
    "tuned L1, positive": lambda A, y, x, k: field.tuned_l1(A, y, x, positive=True),
    "tuned L1, cut to k": _cut_l1,
}


def cases() -> Iterator[Case]:
    for factor in (5, 10, 20):
        make = partial(field.fine_grid, factor=factor)
        yield Case(f"fine_grid, factor {factor}", make, 12, "exact", "basis pursuit")
    yield Case("jumps", field.jumps, 10, "exact", "basis pursuit")
    for apart in (15, 5):
        make = partial(field.bearings, apart=apart)
        yield Case(f"bearings, {apart}°, `Joint`", make, 3, "within a step", "MUSIC", cj.Joint())
    positive = cj.NonNegative()
    yield Case("relaxation, `NonNegative`", field.relaxation, 2, "exact", "nnls", positive)
    yield Case("mixtures, `NonNegative`", field.mixtures, 5, "mean, capped", "nnls", positive)
    yield Case("reflectors", field.reflectors, 12, "median", "tuned L1", trials=7)
    yield Case("stars", field.stars, 40, "median", "tuned L1", trials=7)
    yield Case("stars, `NonNegative`", field.stars, 40, "median", "tuned L1, positive", positive, 7)
    for make in (field.blurred, field.missing_pixels):
        pictured = partial(make, image=field.picture("camera", 128))
        name = f"{make.__name__} camera, k=2,400"
        yield Case(name, pictured, 2400, "median", "tuned L1, cut to k", trials=1)


def score(measure: str, found: list[np.ndarray], truths: list[np.ndarray]) -> str:
    if measure == "within a step":
        places = [[np.flatnonzero(x[0]) for x in pair] for pair in zip(found, truths, strict=True)]
        return f"{np.mean([len(a) == len(b) and abs(a - b).max() <= 1 for a, b in places]):.0%}"
    snrs = np.array(list(map(field.snr, found, truths)))
    if measure == "exact":
        return f"{np.mean(snrs > 60):.0%}"
    return f"{np.median(snrs) if measure == 'median' else np.minimum(snrs, 30).mean():.1f} dB"


COLUMNS = ("problem", "measure", "float64", "float32", "peer", "its score", "worst error")


def compare(case: Case, trials: int, seed: int) -> None:
    with jax.enable_x64(True):
        rngs = (np.random.default_rng([seed, trial]) for trial in range(case.trials or trials))
        draws = list(map(case.make, rngs))
        peers = [PEERS[case.peer](A, y, x, case.k) for A, x, y in draws]
    truths, ours = [x for _, x, _ in draws], []
    for double in (True, False):
        with jax.enable_x64(double):
            results = (cj.solve(A, y, case.k, structure=case.structure) for A, _, y in draws)
            ours.append([np.asarray(result.x) for result in results])
    scores = [score(case.measure, found, truths) for found in (*ours, peers)]
    worst = 10 ** (-min(map(field.snr, ours[0], truths)) / 20)
    row(case.name, case.measure, *scores[:2], case.peer, scores[2], f"{worst:.1g}")
