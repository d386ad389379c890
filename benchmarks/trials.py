"""The paper's experiment, 200 trials with a matrix each, against a NumPy loop of Algorithm 2."""

import argparse
from functools import partial
from typing import Any

import jax
import numpy as np
from timing import hardware, header, medians, row

import cosmiht_jax as cj

TOLERANCE = 1e-10


def tune(A_S: np.ndarray, b0: np.ndarray) -> tuple[float, float]:
    gram = A_S.T @ A_S
    roots = []
    for B in (gram, np.trace(gram) * np.eye(len(gram)) - gram):
        b = b0
        for _ in range(10):
            b = B @ b
            b /= np.linalg.norm(b)
        roots.append(np.linalg.norm(A_S @ b))
    high, low = roots
    return 4 / (high + low) ** 2, ((high - low) / (high + low)) ** 2


def cosmiht(A: np.ndarray, y: np.ndarray, k: int, b0: np.ndarray) -> tuple[np.ndarray, int]:
    """x and the number of iterations. It neither sorts nor copies A, as the tests' version does."""
    x = v = np.zeros(A.shape[1])
    mu, beta, support, was_matched = 0.6, 0.8, None, False
    for iterations in range(1, 1001):  # noqa: B007
        v = beta * v + mu * ((y - A @ x) @ A)
        z, last = x + v, x
        kept = np.sort(np.argpartition(np.abs(z), -k)[-k:])
        x = np.zeros_like(z)
        x[kept] = z[kept]
        if not TOLERANCE < np.linalg.norm(x - last) < 1e8:
            break
        matched = support is not None and np.array_equal(kept, support)
        if matched and not was_matched:
            mu, beta = tune(A[:, kept], b0)
        support, was_matched = kept, matched
    return x, iterations


def compare(k: int, seed: int) -> None:
    keys = jax.random.split(jax.random.key(seed), 200)
    As, xs, ys = jax.vmap(lambda key: cj.experiments.gaussian_problem(key, 256, 1000, k))(keys)
    b0 = np.asarray(jax.random.normal(jax.random.key(0), (k,)))
    pairs = list(zip(np.asarray(As), np.asarray(ys), strict=True))
    solve = jax.jit(jax.vmap(partial(cj.solve, k=k, solver=cj.CoSMIHT(), rtol=0, atol=TOLERANCE)))
    default = jax.jit(jax.vmap(partial(cj.solve, k=k)))

    def ours(call: Any) -> tuple[jax.Array, jax.Array]:
        result = call(As, ys)
        return result.x, result.iterations

    calls = {
        "CoSMIHT in a NumPy loop": lambda: list(
            zip(*(cosmiht(A, y, k, b0) for A, y in pairs), strict=True)
        ),
        "CoSMIHT under vmap": partial(ours, solve),
        "the default under vmap": partial(ours, default),
    }
    found: dict[str, Any] = {}
    times = medians(calls, 5, found.__setitem__)
    for name, (x, iterations) in found.items():
        share = np.mean(cj.experiments.recovered(np.asarray(x), xs))
        ratio = times["CoSMIHT in a NumPy loop"] / times[name]
        mean = np.mean(np.asarray(iterations))
        row(name, k, f"{share:.0%}", f"{mean:.1f}", f"{times[name]:.3g} s", f"{ratio:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=7)
    seed = parser.parse_args().seed
    print(hardware())
    header("200 trials", "K", "recovered", "mean iterations", "time", "NumPy over that")
    with jax.enable_x64(True):
        for k in (30, 82):
            compare(k, seed)
