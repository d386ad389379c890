"""What a batch pays for the cap, and what an iteration pays over its matrix products."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import problems
from jax import lax
from sklearn.linear_model import orthogonal_mp
from timing import hardware, header, medians, row

import cosmiht_jax as cj

PUBLISHED = (cj.CoSMIHT(), cj.MIHT(), cj.IHT(), cj.FLIHT())


def draw(m: int, n: int, k: int, count: int) -> tuple[jax.Array, np.ndarray, jax.Array]:
    rng = np.random.default_rng(0)
    A, X = problems.matrix("gaussian", rng, m, n), problems.signals(rng, count, n, k)
    return jnp.asarray(A), X, jnp.asarray(X @ A.T)


@partial(jax.jit, static_argnums=(2, 4))
def vmapped(A: jax.Array, Y: jax.Array, k: int, solver: cj.Solver, cap: int) -> cj.Result:
    return jax.vmap(lambda y: cj.solve(A, y, k, solver=solver, max_iterations=cap))(Y)


def cost_of_the_cap() -> None:
    header("64 signals, K=30", "cap 300", "cap 3,000 over 300", "scikit-learn over cap 300")
    A, _, Y = draw(256, 1000, 30, 64)
    peer = partial(orthogonal_mp, np.array(A), np.array(Y).T, n_nonzero_coefs=30, precompute=True)
    for solver in (cj.AdaptiveCoSMIHT(), *PUBLISHED[:2]):
        calls = {str(cap): partial(vmapped, A, Y, 30, solver, cap) for cap in (300, 3000)}
        short, long, omp = medians(calls | {"peer": peer}).values()
        row(
            type(solver).__name__,
            f"{1e3 * short:.3g} ms",
            f"{long / short:.2f}",
            f"{omp / short:.1f}",
        )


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


def cost_of_an_iteration() -> None:
    """The difference between two caps, so that what a solve pays once drops out."""
    header("M×N, signals", "two products", "MIHT over that", "the default's search over that")
    for m, n, k, count in ((256, 1000, 100, 1), (256, 1000, 100, 64), (2000, 8000, 800, 1)):
        A, _, Y = draw(m, n, k, count)
        y, caps = Y[0] if count == 1 else Y, (2, 14)
        solve = jax.jit(partial(cj.solve, k=k, rtol=0), static_argnames="max_iterations")
        calls = {f"products {cap}": partial(products, A, y, cap) for cap in caps}
        for solver in (cj.MIHT(), None):
            calls |= {
                f"{solver} {c}": partial(solve, A, y, solver=solver, max_iterations=c) for c in caps
            }
        bare, miht, default = (
            np.diff(np.reshape(list(medians(calls, 7).values()), (3, 2)))[:, 0] / 12
        )
        row(
            f"{m}×{n}, {count}",
            f"{1e6 * bare:.0f} µs",
            f"{miht / bare:.2f}",
            f"{default / bare:.2f}",
        )


def cost_of_the_papers_step() -> None:
    header("100 iterations, 64 signals, K=82", "time", "the bare products over that")
    A, _, Y = draw(256, 1000, 82, 64)
    call = partial(cj.solve, A, Y, 82, solver=cj.CoSMIHT(), max_iterations=100, rtol=0)
    ours, bare = medians({"ours": call, "bare": partial(products, A, Y, 100)}, 7).values()
    row("CoSMIHT", f"{1e3 * ours:.0f} ms", f"{bare / ours:.2f}")


if __name__ == "__main__":
    print(hardware())
    cost_of_the_cap()
    published_solvers()
    cost_of_an_iteration()
    cost_of_the_papers_step()
