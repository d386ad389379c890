"""The paper's solvers in seconds, and what CoSMIHT's step pays over its matrix products."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import problems
from jax import lax
from timing import hardware, header, medians, row

import cosmiht_jax as cj

PUBLISHED = (cj.CoSMIHT(), cj.MIHT(), cj.IHT(), cj.FLIHT())


def draw(m: int, n: int, k: int, count: int) -> tuple[jax.Array, np.ndarray, jax.Array]:
    rng = np.random.default_rng(0)
    A, X = problems.matrix("gaussian", rng, m, n), problems.signals(rng, count, n, k)
    return jnp.asarray(A), X, jnp.asarray(X @ A.T)


def published_solvers() -> None:
    header("64 signals", "K", "recovered", "median iterations", "time", "over CoSMIHT")
    with jax.enable_x64(True):
        for k in (30, 82):
            A, X, Y = draw(256, 1000, k, 64)
            calls = {
                type(solver).__name__: partial(cj.solve, A, Y, k, solver=solver, rtol=0, atol=1e-10)
                for solver in (*PUBLISHED, cj.AdaptiveCoSMIHT())
            }
            for name, seconds in (times := medians(calls)).items():
                result = calls[name]()
                share = f"{np.mean(cj.experiments.recovered(result.x, X)):.0%}"
                ratio = f"{seconds / times['CoSMIHT']:.2f}"
                row(
                    name,
                    k,
                    share,
                    int(np.median(result.iterations)),
                    f"{1e3 * seconds:.0f} ms",
                    ratio,
                )


@partial(jax.jit, static_argnums=2)
def products(A: jax.Array, y: jax.Array, steps: int) -> jax.Array:
    there_and_back = jnp.vectorize(lambda r: A @ (r @ A) / 9, signature="(m)->(m)")
    return lax.fori_loop(0, steps, lambda _, r: there_and_back(r), y)


def cost_of_the_papers_step() -> None:
    header("100 iterations, 64 signals, K=82", "time", "the bare products over that")
    A, _, Y = draw(256, 1000, 82, 64)
    call = partial(cj.solve, A, Y, 82, solver=cj.CoSMIHT(), max_iterations=100, rtol=0)
    ours, bare = medians({"ours": call, "bare": partial(products, A, Y, 100)}, 7).values()
    row("CoSMIHT", f"{1e3 * ours:.0f} ms", f"{bare / ours:.2f}")


if __name__ == "__main__":
    print(hardware())
    published_solvers()
    cost_of_the_papers_step()
