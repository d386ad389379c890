"""What each call costs to compile under `jit`, at 256×1000 with k=40.

XLA spends about 10 ms on each fused kernel, however small, so their count does not depend on the
machine. A unit is the time to trace and compile ten lines of MIHT by hand, for a batch.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from timing import hardware, header, row

import cosmiht_jax as cj

M, N, K = 256, 1000, 40


def by_hand(A: jax.Array, y: jax.Array) -> jax.Array:
    def step(pair: Any, _: None) -> Any:
        v = 0.8 * pair[1] + 0.6 * (y - A @ pair[0]) @ A
        kept = jax.lax.top_k(abs(pair[0] + v), K)[1]
        return (jnp.zeros(N).at[kept].set((pair[0] + v)[kept]), v), None

    return jax.lax.scan(step, (jnp.zeros(N),) * 2, length=100)[0][0]


def solving(k: int | None = K, **options: Any) -> Callable[..., jax.Array]:
    return lambda A, y: cj.solve(A, y, k, **options).x


def unrolled(A: jax.Array, y: jax.Array) -> jax.Array:
    return solving(solver=cj.CoSMIHT(), max_iterations=20, rtol=0)(A, y).sum()


CALLS = {
    "MIHT": (solving(solver=cj.MIHT()), ()),
    "CoSMIHT": (solving(solver=cj.CoSMIHT()), ()),
    "CoSMIHT, 64 signals": (solving(solver=cj.CoSMIHT()), (64,)),
    "its gradient through 20 steps": (jax.grad(unrolled), (64,)),
    "the default": (solving(), ()),
    "the default, 64 signals": (solving(), (64,)),
    "the default with no k": (solving(None), ()),
    "the default with no k, 64 signals": (solving(None), (64,)),
}


def cost(call: Callable[..., Any], batch: tuple[int, ...]) -> tuple[int, float]:
    """Return the kernels, and the seconds to trace and compile."""
    arguments = jnp.ones((M, N)), jnp.ones((*batch, M))
    start = time.perf_counter()
    compiled = jax.jit(call).lower(*arguments).compile()
    seconds = time.perf_counter() - start
    return compiled.as_text().count(" fusion("), seconds


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    print(hardware())
    unit = statistics.median(
        cost(jax.vmap(by_hand, (None, 0)), (size,))[1] for size in range(60, 65)
    )
    header("under `jit`", "kernels", "seconds", "units")
    for name, call in CALLS.items():
        kernels, seconds = cost(*call)
        row(name, kernels, f"{seconds:.1f}", f"{seconds / unit:.0f}")
