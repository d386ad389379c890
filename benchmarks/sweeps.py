"""What a sweep costs with its compiling: several k for a caller's solver, and a phase diagram.

python benchmarks/sweeps.py [own] [diagram] [apart]

`apart` runs the diagram with a program for each M, which is slow, and is left out by default.
"""

import dataclasses
import sys
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from timing import hardware, header, in_new_process, row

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
        grids = ({"m": 64, "n": 256, "k": k, "trials": 10} for k in (10, range(4, 20, 2)))
        one, eight = (in_new_process(timed, solver, [grid]) for grid in grids)
        ratios = (f"{ratio:.2f}" for ratio in eight[:2] / one[:2])
        row(type(solver).__name__, f"{one[0]:.1f} s", f"{eight[0]:.1f} s", *ratios)


def phase_diagram(name: str, deltas: list[Any]) -> None:
    grids = [{"n": 200, "delta": delta, "rho": RATIOS, "trials": 20} for delta in deltas]
    wall, processor, share = in_new_process(timed, cj.MIHT(), grids)
    header("16×16 of MIHT, N=200, 20 trials", "wall time", "processor time", "recovered")
    row(name, f"{wall:.0f} s", f"{processor:.0f} s", f"{share:.2%}")


def diagram() -> None:
    phase_diagram("one program", [RATIOS])


def apart() -> None:
    phase_diagram("a program for each M", list(RATIOS))


if __name__ == "__main__":
    print(hardware())
    for part in (own, diagram, apart):
        if part.__name__ in (sys.argv[1:] or ["own", "diagram"]):
            part()
