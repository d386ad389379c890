"""What a sweep costs with its compiling: several k for a caller's solver, and a phase diagram.

python benchmarks/sweeps.py [published] [own] [diagram]
"""

import dataclasses
import sys
import time
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from timing import hardware, header, in_new_process, row, seconds

import cosmiht_jax as cj

RATIOS = (np.arange(16) + 0.5) / 16


class State(NamedTuple):
    x: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Thresholding(cj.Solver):
    def init(self, problem: cj.Problem, x0: jax.Array, key: jax.Array) -> State:
        return State(x0)

    def step(self, problem: cj.Problem, state: State) -> State:
        return State(problem.threshold(state.x - 0.6 * problem.gradient(state.x)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pursuit(Thresholding):
    def step(self, problem: cj.Problem, state: State) -> State:
        return State(problem.least_squares(super().step(problem, state).x != 0))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MoreMomentum(cj.CoSMIHT):
    def tune(self, problem: cj.Problem, support: jax.Array, state: Any) -> tuple[Any, Any]:
        mu, beta = super().tune(problem, support, state)
        return mu, jnp.maximum(beta, 0.3)


def timed(solver: cj.Solver, grids: list[dict[str, Any]]) -> np.ndarray:
    """Give the wall time, the processor time and the share recovered."""
    wall, processor = time.perf_counter(), time.process_time()
    shares = [cj.experiments.sweep([solver], progress=False, **grid)["recovery"] for grid in grids]
    return np.array([time.perf_counter() - wall, time.process_time() - processor, np.mean(shares)])


def own() -> None:
    header("64×256, 10 trials", "one k", "eight", "ratio", "ratio of processor time")
    for solver in (Thresholding(), Pursuit(), MoreMomentum()):
        grids = (
            {"m": 64, "n": 256, "k": k, "k_max": 18, "trials": 10} for k in (10, range(4, 20, 2))
        )
        one, eight = (in_new_process(timed, solver, [grid]) for grid in grids)
        ratios = (f"{ratio:.2f}" for ratio in eight[:2] / one[:2])
        row(type(solver).__name__, f"{one[0]:.1f} s", f"{eight[0]:.1f} s", *ratios)


def twice() -> list[float]:
    def run(beta: float) -> None:
        solvers = [cj.CoSMIHT(beta=beta), cj.MIHT(beta=beta), cj.IHT(), cj.FLIHT()]
        cj.experiments.sweep(solvers, m=64, n=256, k=range(4, 24, 4), trials=10, progress=False)

    return [seconds(partial(run, beta)) for beta in (0.8, 0.7)]


def published() -> None:
    header("64×256, five values of k, 10 trials", "first call", "with another β")
    row("the paper's four solvers", *(f"{time:.1f} s" for time in in_new_process(twice)))


def diagram() -> None:
    grid = {"n": 200, "delta": RATIOS, "rho": RATIOS, "trials": 20}
    wall, processor, share = in_new_process(timed, cj.MIHT(), [grid])
    header("N=200, 20 trials", "wall time", "processor time", "recovered")
    row("16×16 of MIHT", f"{wall:.0f} s", f"{processor:.0f} s", f"{share:.2%}")


if __name__ == "__main__":
    print(hardware())
    for part in (published, own, diagram):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
