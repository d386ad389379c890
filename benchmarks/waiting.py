"""What a user waits for: compiling, the first call, cross-validation and reverse mode.

python benchmarks/waiting.py [compiling] [first] [folds] [reverse]
"""

import statistics
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import field
import jax
import jax.numpy as jnp
import numpy as np
import problems
from sklearn.linear_model import OrthogonalMatchingPursuitCV
from timing import hardware, header, in_new_process, medians, row, seconds

import cosmiht_jax as cj
from cosmiht_jax.sklearn import CoSMIHTRegressorCV

K = 52


def bare_miht(A: jax.Array, Y: jax.Array, steps: int = 25) -> jax.Array:
    def run(y: jax.Array) -> jax.Array:
        def step(state: Any, _: None) -> Any:
            x, v = state
            v = 0.8 * v + 0.6 * (y - A @ x) @ A
            level = jax.lax.top_k(abs(jax.lax.stop_gradient(x + v)), K)[0].min()
            return (jnp.where(abs(x + v) >= level, x + v, 0), v), None

        return jax.lax.scan(step, (jnp.zeros(A.shape[1]),) * 2, length=steps)[0][0]

    return jax.vmap(run)(Y)


def drawn(kind: str) -> tuple[Any, np.ndarray, int]:
    rng = np.random.default_rng(0)
    A = problems.matrix("gaussian", rng).astype(np.float32)
    Y = problems.signals(rng, 64, 1000, K).astype(np.float32) @ A.T
    return A, Y if kind == "batch" else Y[0], K


def to_compile(function: Callable[..., Any], *arguments: Any) -> float:
    start = time.perf_counter()
    jax.jit(function).lower(*arguments).compile()
    return time.perf_counter() - start


def bare_time() -> float:
    A, Y, _ = drawn("batch")
    return statistics.median(
        [to_compile(partial(bare_miht, steps=25 + i), A, Y) for i in range(4)][1:]
    )


def wait(kind: str, with_k: bool, jitted: bool) -> tuple[float, float]:
    """The bare scan's time to compile, and ours."""
    bare, (A, y, k) = bare_time(), drawn(kind)
    call = partial(cj.solve, k=k if with_k else None)
    return bare, to_compile(lambda A, y: call(A, y).x, A, y) if jitted else seconds(
        partial(call, A, y)
    )


def waited(*case: Any) -> str:
    bare, ours = np.median([in_new_process(wait, *case) for _ in range(3)], axis=0)
    return f"{ours:.1f} s ({ours / bare:.0f})"


def compiling() -> None:
    header("under `jit`: seconds (over a MIHT scan by hand)", "the default")
    for kind in ("one signal", "batch"):
        row(kind, waited(kind, True, True))


def first() -> None:
    header("first call outside `jit`", "with k", "with no k")
    for kind in ("one signal", "batch"):
        row(kind, waited(kind, True, False), waited(kind, False, False))


def folds() -> None:
    header("cross-validation", "ours", "OMP's time over ours", "test R², ours / OMP's")
    tables = [field.correlated_features(np.random.default_rng(seed)) for seed in range(8)]
    models = {"ours": CoSMIHTRegressorCV(), "OMP": OrthogonalMatchingPursuitCV()}
    scores = [np.mean([m.fit(*t[:2]).score(*t[2:]) for t in tables]) for m in models.values()]
    times = medians({name: partial(m.fit, *tables[0][:2]) for name, m in models.items()})
    ratio = f"{times['OMP'] / times['ours']:.2f}"
    row("100×1000", f"{times['ours']:.2f} s", ratio, " / ".join(f"{s:.3f}" for s in scores))


def bare_fista(A: jax.Array, Y: jax.Array) -> jax.Array:
    """With its step from ten power iterations, which are not differentiated."""
    B = jax.lax.stop_gradient(A)
    top = jax.lax.fori_loop(0, 10, lambda _, v: (w := B @ v @ B) / jnp.linalg.norm(w), B[0])
    mu = 0.95 / jnp.sum((B @ top) ** 2)

    def step(pair: Any, i: jax.Array) -> Any:
        z = pair[1] + mu * (Y - pair[1] @ A.T) @ A
        x = jnp.sign(z) * jnp.maximum(abs(z) - 0.05 * mu, 0)
        return (x, x + i / (i + 3) * (x - pair[0])), None

    return jax.lax.scan(step, (jnp.zeros((len(Y), A.shape[1])),) * 2, jnp.arange(25.0))[0][0]


def reverse() -> None:
    def library(A: jax.Array, Y: jax.Array, k: int | None, solver: cj.Solver) -> jax.Array:
        return cj.solve(A, Y, k, solver=solver, max_iterations=25, rtol=0).x

    def gradient(solve: Callable[..., jax.Array]) -> Callable[[], jax.Array]:
        compiled = jax.jit(jax.grad(lambda A, Y: jnp.sum(solve(A, Y) ** 2)))
        return partial(compiled, *jax.device_put(drawn("batch")[:2]))

    header("reverse mode, 25 steps, 64 signals", "ours", "the time of ten lines by hand over ours")
    for k, solver, by_hand in ((K, cj.MIHT(), bare_miht), (None, cj.Lasso(0.05), bare_fista)):
        calls = {"ours": gradient(partial(library, k=k, solver=solver)), "bare": gradient(by_hand)}
        ours, bare = medians(calls, 7).values()
        row(type(solver).__name__, f"{1e3 * ours:.0f} ms", f"{bare / ours:.2f}")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="sklearn")
    print(hardware())
    for part in (compiling, first, folds, reverse):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
