"""The recovery tables again, without each stage of the defaults and each special rule in turn.

A line gives the rows that move by a point, 0.1 dB or 1% of the RSS, and the change in iterations.
"""

import argparse
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import coherent
import field
import jax
import jax.numpy as jnp
import numpy as np
import pywt.data
import recovery
import survey
from timing import hardware, header, row

import cosmiht_jax as cj
from cosmiht_jax._solvers.defaults import judge_with_k, vamp
from cosmiht_jax._solvers.priors import image, mixture

Run = Callable[[cj.Solver], tuple[str, float]]

TELLING = (
    "K=120|K=65|lp_e226|camera,.k=60|factor.20|mixtures|patches|K=50,.40|wine.*10|survey|priors"
)
"""The rows on which a part shows most."""

RULES = {
    "the price of swaps": ("ECG|k=60|20 dB", judge_with_k, "price_of_choice", lambda n, _: 0 * n),
    "verifying a noisy fit": ("K=50, .* dB", judge_with_k, "_looks_like_noise", lambda *_: False),
    "VAMP's patience near the limit": ("K=1[12]", vamp, "_LONG_PATIENCE", vamp._PATIENCE),
}
"""Each with the rows on which it can act, and what stands in for it."""


def without(default: Any, dropped: type) -> cj.Solver:
    """Return the default, less the stage that the solver `dropped` gives it."""

    @jax.tree_util.register_dataclass
    @dataclass(frozen=True)
    class Fewer(default):
        def stages(self, problem: cj.Problem) -> list[Any]:
            kind = type(dropped().stages(problem)[0].solver)
            return [stage for stage in super().stages(problem) if type(stage.solver) is not kind]

    return Fewer()


def rows(options: argparse.Namespace) -> Iterator[tuple[str, Run]]:
    def batch(case: recovery.Case, solver: cj.Solver) -> tuple[str, float]:
        shared = 125 if case.A.shape == (256, 1000) else 10 if case.measure == "RSS" else case.k
        found = cj.solve(case.A, case.Y, case.k, k_max=shared, solver=solver)
        return recovery.score(case, np.asarray(found.x, float)), found.iterations.mean()

    def each(case: coherent.Case, solver: cj.Solver) -> tuple[str, float]:
        trials = range(case.trials or options.signals)
        draws = [case.make(np.random.default_rng([options.seed, trial])) for trial in trials]
        solve = partial(cj.solve, k=case.k, structure=case.structure, solver=solver)
        found = [solve(A, y) for A, _, y in draws]
        score = coherent.score(
            case.measure, [np.asarray(r.x) for r in found], [d[1] for d in draws]
        )
        return score, np.mean([r.iterations for r in found])

    def patches(solver: cj.Solver) -> tuple[str, float]:
        A, Y = field.patch_coding(pywt.data.camera(), 16)
        found = cj.solve(A, Y, 8, solver=solver)
        return f"{np.sum(found.residual_norm**2) / np.sum(Y**2):.4f}", found.iterations.mean()

    rng = np.random.default_rng(options.seed)
    yield from (
        (c.name, partial(batch, c)) for c in recovery.cases(rng, options.signals, options.data)
    )
    yield from ((case.name, partial(each, case)) for case in coherent.cases())
    yield "patches", patches


def moved(before: str, after: str) -> bool:
    old, new = (float(re.sub(r"[^-\d.]", "", score)) for score in (before, after))
    return abs(new - old) > (0.99 if "%" in before else 0.09 if "dB" in before else 0.01 * old)


def show(name: str, full: dict[str, Any], found: dict[str, Any]) -> None:
    pairs = {name: (full[name][0], score) for name, (score, _) in found.items()}
    changes = [f"{name}: {old} → {new}" for name, (old, new) in pairs.items() if moved(old, new)]
    steps = sum(found[name][1] for name in found) / sum(full[name][1] for name in found)
    row(name, f"{steps:.2f}", "; ".join(changes))


def with_k(options: argparse.Namespace) -> None:
    runs = {name: run for name, run in rows(options) if re.search(options.only, name)}
    if not runs:
        return
    default, kinds = cj.AdaptiveCoSMIHT(), (cj.VAMP, cj.SBL, cj.Stepwise)
    solvers = {f"without {kind.__name__}": without(type(default), kind) for kind in kinds}
    # A row at a time, so that its programs are compiled once.
    found = {n: [run(s) for s in (default, *solvers.values())] for n, run in runs.items()}
    full = {name: scores[0] for name, scores in found.items()}
    for i, name in enumerate(solvers, 1):
        show(name, full, {name: scores[i] for name, scores in found.items()})
    for name, (where, *patch) in RULES.items():
        jax.clear_caches()
        with mock.patch.object(*patch):
            if found := {n: run(default) for n, run in runs.items() if re.search(where, n)}:
                show(f"without {name}", full, found)


def with_no_k(options: argparse.Namespace) -> None:
    solvers = {
        f"without {kind.__name__}": without(cj.EmpiricalBayes, kind)
        for kind in (cj.Stepwise, cj.SBL)
    }
    for name, solver in ({"no k": None} | solvers).items():
        solve = partial(cj.solve, solver=solver)
        found = survey.survey(600, options.seed, lambda p, solve=solve: solve(p.A, p.y).x)
        lost, gain = np.mean([(outcome.lost, outcome.gain) for outcome in found], axis=0)
        row(name, "", f"survey: {lost:.1%} lost, {gain:+.1f} dB")


def priors(options: argparse.Namespace) -> None:
    """With no k, and without each prior that looks at an entry's neighbours."""
    rng = np.random.default_rng(options.seed)
    beats = field.heartbeats(rng, pywt.data.ecg() / 200, count=2)
    photograph = field.missing_pixels(rng, field.picture("camera", 128))
    for name, (A, x, y), patch in (
        ("heartbeats", beats, (mixture, "_EVIDENCE", 1e3)),
        ("missing_pixels", photograph, (image.ImagePrior, "suits", lambda *_: jnp.bool_(False))),
    ):
        full = field.snr(cj.solve(A, y).x, x)
        jax.clear_caches()
        with mock.patch.object(*patch):
            less = field.snr(cj.solve(A, y).x, x)
        row("without neighbours", "", f"{name}: {full:.1f} dB → {less:.1f} dB")
    jax.clear_caches()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with lp_e226.mtx and mitbih_208.npz")
    parser.add_argument("--signals", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default=TELLING, help="run the rows that match this pattern")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print(hardware())
    header("change", "iterations, over the default's", "rows that move")
    with_k(options)
    if re.search(options.only, "survey"):
        with_no_k(options)
    if re.search(options.only, "priors"):
        priors(options)
