"""What weights buy and cost, and the knee on dynamics."""

import argparse
from functools import partial
from typing import Any

import field
import jax
import models
import numpy as np
import problems
from timing import hardware, header, medians, row

import cosmiht_jax as cj


def noises(trials: int) -> None:
    def plain(A: np.ndarray, y: np.ndarray, *_: Any) -> Any:
        return cj.solve(A, y, 10).x

    def weighted(A: np.ndarray, y: np.ndarray, sigma: np.ndarray) -> Any:
        return cj.solve(A, y, 10, weights=sigma**-2.0).x

    header("noise", "method", "median SNR")
    drawn = [models.unequal_noise(np.random.default_rng(seed)) for seed in range(trials)]
    for method in (plain, weighted):
        found = np.median([field.snr(method(A, *rest), x) for A, x, *rest in drawn])
        row("unequal", method.__name__, f"{found:.1f} dB")


def knee(trials: int) -> None:
    header("system", "noise", "all equations found")
    for make in (models.lorenz, models.van_der_pol):
        for noise in (0.0, 0.01):
            drawn = (make(np.random.default_rng(seed), noise) for seed in range(trials))
            right = [
                ((cj.select_k(A, Y, 8, criterion="knee").x != 0) == (X != 0)).all()
                for A, X, Y in drawn
            ]
            row(make.__name__, f"{noise:.0%}", f"{np.mean(right):.0%}")


def cost(trials: int) -> None:
    """1,024 signals with 30 nonzeros at 256×1000, each missing its own tenth of the rows."""
    rng = np.random.default_rng(0)
    A = np.float32(rng.standard_normal((256, 1000)) / 16)
    Y = np.float32(problems.signals(rng, 1024, 1000, 30) @ A.T)
    arguments = jax.device_put((A, Y, np.float32(rng.random(Y.shape) > 0.1)))

    def run(solver: Any, weighs: bool, A: Any, Y: Any, weights: Any) -> Any:
        return cj.solve(A, Y, 30, solver=solver, weights=weights if weighs else None).x

    header("solver", "the plain batch's time over ours", "scratch memory over the plain batch's")
    for name, solver in (("the default", None), ("OMP", cj.OMP()), ("MIHT", cj.MIHT())):
        programs = [jax.jit(partial(run, solver, w)).lower(*arguments).compile() for w in (0, 1)]
        times = medians({str(i): partial(p, *arguments) for i, p in enumerate(programs)})
        sizes = [program.memory_analysis().temp_size_in_bytes for program in programs]
        row(name, f"{times['0'] / times['1']:.1f}", f"{sizes[1] / sizes[0]:.1f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (noises, knee, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=parts, help=", ".join(parts))
    parser.add_argument("--trials", type=int, default=40)
    options = parser.parse_args()
    print(hardware())
    for name in options.parts:
        parts[name](options.trials)
