"""Problems drawn at random from many kinds, each beside ridge regression and OMP.

The baseline is whichever of those ends nearer the truth. A draw is lost where our error in x, on
unit columns, is over 1% and over three times the baseline's, and the data favour the baseline: it
is exact, or its Ax is twice as near the clean y.
"""

import argparse
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import kinds
import numpy as np
import scipy.sparse
from kinds import Draw
from timing import hardware, header, row

import cosmiht_jax as cj


def ridge(A: np.ndarray, y: np.ndarray) -> np.ndarray:
    """With the penalty of least leave-one-out error; the smallest of those that tie."""
    U, s, _ = np.linalg.svd(A, full_matrices=len(A) > A.shape[1])
    power = np.pad(s**2, (0, len(y) - len(s)))
    weights = 1 / (power + power[0] * np.logspace(-10, 1, 45)[:, None])
    duals = (weights * (U.conj().T @ y)) @ U.T
    errors = np.sum(abs(duals / (weights @ abs(U.T) ** 2)) ** 2, axis=1)
    return A.conj().T @ duals[np.argmax(errors <= 1.001 * errors.min())]


def greedy(A: np.ndarray, y: np.ndarray, k: int | None = None) -> np.ndarray:
    """OMP to k columns, or with no k, cut where the extended BIC is least."""
    (m, n), support, r, total = A.shape, [], y, np.vdot(y, y).real
    best = (m * np.log(total), x := np.zeros(n, y.dtype))
    for size in range(1, (k or min(m // 3, n)) + 1):
        support.append(np.argmax(abs(r.conj() @ A)))
        x = np.zeros(n, y.dtype)
        x[support] = np.linalg.lstsq(A[:, support], y)[0]
        r = y - A @ x
        score = m * np.log(max(np.vdot(r, r).real, 1e-14 * total)) + size * np.log(m * n**2)
        best = min(best, (score, x), key=lambda pair: pair[0])
    return x if k else best[1]


class Outcome(NamedTuple):
    names: tuple[str, ...]
    error: float
    baseline: float
    lost: bool

    @property
    def gain(self) -> float:
        """In dB. Errors below 1e-3 count as equal."""
        return 20 * np.log10(max(self.baseline, 1e-3) / max(self.error, 1e-3))


def compare(problem: Draw, found: np.ndarray, k: int | None = None) -> Outcome:
    """With a k, the baseline is OMP with that k."""
    norms, y = np.linalg.norm(problem.A, axis=0), problem.y
    A, x = problem.A / norms, problem.x * norms
    answers = [np.asarray(found) * norms, greedy(A, y, k), *([] if k else [ridge(A, y)])]
    ours, *baselines = (
        (np.linalg.norm(z - x) / np.linalg.norm(x), np.linalg.norm(A @ (z - x))) for z in answers
    )
    baseline = min(baselines)
    told = baseline[0] < 1e-4 or not ours[1] <= max(2 * baseline[1], 1e-5 * np.linalg.norm(y))
    lost = told and not ours[0] <= max(3 * baseline[0], 0.01)
    return Outcome(problem.names, ours[0], baseline[0], bool(lost))


def survey(
    draws: int, seed: int, solve: Callable[[Draw], Any] | None = None, **options: Any
) -> list[Outcome]:
    problems = (kinds.draw(np.random.default_rng([seed, i]), **options) for i in range(draws))
    solve = solve or (lambda problem: cj.solve(problem.A, problem.y).x)
    return [compare(problem, solve(problem)) for problem in problems if problem.y.any()]


def report(name: str, outcomes: list[Outcome]) -> None:
    lost = [outcome for outcome in outcomes if outcome.lost]
    common = Counter(name for outcome in lost for name in outcome.names[:3]).most_common(3)
    gain = np.mean([outcome.gain for outcome in outcomes])
    where = ", ".join(f"{name} {count}" for name, count in common)
    row(name, len(outcomes), f"{len(lost) / len(outcomes):.1%}", f"{gain:+.1f} dB", where)


def plain(draws: int, seed: int) -> None:
    report("the first set", survey(draws, seed))
    report("the second", survey(draws // 2, seed, matrices=kinds.MORE_MATRICES))
    unseen = {"matrices": kinds.UNSEEN_MATRICES, "shapes": kinds.UNSEEN_SHAPES}
    report("the third", survey(draws, seed, **unseen))


def others(draws: int, seed: int) -> None:
    draws, shapes = draws // 3, [(60, 150), (200, 24)]
    report("complex", survey(draws, seed, phases=True, shapes=shapes))

    def positive(make: kinds.Make) -> kinds.Make:
        return lambda *arguments: abs(make(*arguments))

    def paired(make: kinds.Make) -> kinds.Make:
        return lambda rng, m, n: make(rng, m // 2, n // 2).repeat(2) * rng.uniform(0.5, 1, n)

    def given(structure: Callable[[int], Any]) -> Callable[[Draw], Any]:
        return lambda p: cj.solve(p.A, p.y, structure=structure(len(p.x))).x

    def joint(p: Draw) -> Any:
        """Beside a second channel on the same support, with as much noise."""
        rng, size = np.random.default_rng(seed), np.std(p.y - p.A @ p.x)
        other = p.A @ (p.x * rng.uniform(0.5, 1.5, len(p.x))) + size * rng.standard_normal(len(p.y))
        return cj.solve(p.A, np.stack([p.y, other]), structure=cj.Joint()).x[0]

    for name, change, solve in (
        ("`NonNegative`", positive, given(lambda n: cj.NonNegative())),
        ("`Groups`", paired, given(lambda n: cj.Groups(np.arange(n) // 2))),
        ("`Joint`", lambda make: make, joint),
    ):
        signals = {name: change(make) for name, make in kinds.SIGNALS.items()}
        report(name, survey(draws, seed, solve, signals=signals, shapes=shapes))

    sparse = {name: kinds.SIGNALS[name] for name in ("few", "balanced", "one huge")}
    for name, matrices in (
        ("with k", kinds.MATRICES),
        ("with k, on rows of unequal size", kinds.UNEQUAL_ROWS),
    ):
        outcomes = []
        for i in range(draws):
            p = kinds.draw(np.random.default_rng([seed, i]), shapes, matrices, sparse)
            k = np.count_nonzero(p.x)
            outcomes.append(compare(p, cj.solve(p.A, p.y, k, k_max=12).x, k))
        report(f"{name}, beside OMP with k", outcomes)


def storage(draws: int, seed: int) -> None:
    """An operator is stored at once up to 2¹⁸ entries, and for a hard signal if it fits."""

    def sparse(A: np.ndarray) -> Any:
        """With its zeros too, so that one program serves every draw."""
        return scipy.sparse.coo_array((A.ravel(), np.indices(A.shape).reshape(2, -1)))

    forms = {"dense": np.asarray, "sparse": sparse, "operator": Flat}
    for n in (1024, 1025, 16385):
        for name, form in forms.items():
            if name != "sparse" or n < 2000:  # most kinds have no zeros, and would only be slow
                solve = partial(lambda form, p: cj.solve(form(p.A), p.y).x, form)
                report(f"256×{n}, {name}", survey(draws // 30, seed, solve, shapes=[(256, n)]))


class Flat(cj.operators.Operator):
    """A matrix that the solver can only apply."""

    _leaves = ("entries",)

    def __init__(self, A: np.ndarray) -> None:
        self.entries, self.shape = jnp.asarray(A).ravel(), A.shape

    def matvec(self, x: Any) -> Any:
        return self.entries.reshape(self.shape) @ x

    def rmatvec(self, r: Any) -> Any:
        return r @ self.entries.reshape(self.shape).conj()


if __name__ == "__main__":
    parts = {part.__name__: part for part in (plain, others, storage)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--draws", type=int, default=600)
    parser.add_argument("--seed", type=int, default=5301)
    options = parser.parse_args()
    print(hardware())
    header("problems", "draws", "lost", "mean gain", "most often lost")
    for name in options.parts or parts:
        parts[name](options.draws, options.seed)
