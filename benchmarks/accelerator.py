"""The library on JAX's default device, beside a few lines by hand and beside the bare products.

python benchmarks/accelerator.py [ROW ...]

The sizes suit a GPU. Each row has a process of its own, so its first call includes the compiling.
"""

import argparse
import importlib.util
import os
from collections.abc import Callable
from functools import partial
from typing import Any

import field
import jax
import jax.numpy as jnp
import layers
import numpy as np
import problems
import pywt.data
from jax import Array
from timing import header, import_spams, in_new_process, medians, row, seconds

import cosmiht_jax as cj

Row = tuple[dict[str, Callable[[], Any]], Callable[[Any], str]]
"""The calls by name, and what to say of an answer."""

dot = partial(jnp.matmul, precision="highest")


def planted(m: int, n: int, k: int, count: int, kind: str = "gaussian") -> list[Array]:
    """Return A, X and Y in float32. Correlated columns come with noise at 30 dB."""
    rng = np.random.default_rng(5)
    A, X = problems.matrix(kind, rng, m, n), problems.signals(rng, count, n, k)
    A /= np.linalg.norm(A, axis=0)
    Y = X @ A.T if kind == "gaussian" else problems.noisy(rng, X @ A.T, 30)
    return [jnp.asarray(a.squeeze(), jnp.float32) for a in (A, X, Y)]


def recovered(X: Any, found: Any) -> str:
    return f"{np.mean(cj.experiments.recovered(found, X)):.0%} recovered"


def decibels(X: Any, found: Any) -> str:
    return f"{20 * np.log10(np.linalg.norm(X) / np.linalg.norm(found - X)):.1f} dB"


def misfit(A: Array, Y: Array, found: Any) -> str:
    return f"residual {jnp.linalg.norm(Y - dot(found, A.T)) / jnp.linalg.norm(Y):.3f}"


@partial(jax.jit, static_argnums=2)
def products(A: Array, Y: Array, count: int) -> Array:
    return jax.lax.fori_loop(0, count, lambda _, r: 0.15 * dot(dot(r, A), A.T), Y)


@partial(jax.jit, static_argnums=(2, 3))
def miht(A: Array, Y: Array, k: int, count: int) -> Array:
    def step(state: tuple[Array, Array], _: None) -> Any:
        x, v = state
        v = 0.8 * v + 0.6 * dot(Y - dot(x, A.T), A)
        level = jax.lax.top_k(abs(x + v), k)[0][..., -1:]
        return (jnp.where(abs(x + v) >= level, x + v, 0), v), None

    zero = jnp.zeros((*Y.shape[:-1], A.shape[1]), A.dtype)
    return jax.lax.scan(step, (zero, zero), length=count)[0][0]


@partial(jax.jit, static_argnums=(2, 3))
def omp(A: Array, Y: Array, k: int, positive: bool = False) -> Array:
    with jax.default_matmul_precision("highest"):
        return layers.omp(A, jnp.atleast_2d(Y), k, positive).squeeze()


def spams_omp(A: Array, Y: Array, k: int) -> dict[str, Callable[[], Any]]:
    if not importlib.util.find_spec("spams"):
        return {}
    arrays = np.asfortranarray(np.atleast_2d(Y).T), np.asfortranarray(A)
    return {"SPAMS on the CPU": partial(import_spams().omp, *arrays, L=k, eps=0.0, lambda1=0.0)}


def ours(A: Any, Y: Any, k: int | None = None, **options: Any) -> Array:
    return cj.solve(A, Y, k, **options).x


def default(m: int, n: int, k: int, count: int) -> Row:
    A, X, Y = planted(m, n, k, count)
    calls = {"default": partial(ours, A, Y, k), "12 product pairs": partial(products, A, Y, 12)}
    if count * k * m < 5e8:  # OMP by hand holds that many numbers
        calls |= {"OMP by hand": partial(omp, A, Y, k), **spams_omp(A, Y, k)}
    return calls, partial(recovered, X)


def under_jit(k: int | None) -> Row:
    A, X, Y = planted(256, 1000, 52, 1024)
    return {"default": partial(jax.jit(partial(ours, k=k)), A, Y)}, partial(recovered, X)


def paper(count: int) -> Row:
    A, X, Y = planted(256, 1000, 52, count)
    fixed = partial(ours, A, Y, 52, max_iterations=100, rtol=0)
    return {
        "CoSMIHT": partial(fixed, solver=cj.CoSMIHT()),
        "MIHT": partial(fixed, solver=cj.MIHT()),
        "MIHT by hand": partial(miht, A, Y, 52, 100),
        "100 product pairs": partial(products, A, Y, 100),
    }, partial(recovered, X)


def trials() -> Row:
    jax.config.update("jax_enable_x64", True)
    draw = partial(cj.experiments.gaussian_problem, m=256, n=1000, k=82)
    A, X, Y = jax.vmap(draw)(jax.random.split(jax.random.key(0), 200))
    each = {
        "CoSMIHT": partial(ours, k=82, solver=cj.CoSMIHT(), rtol=0, atol=1e-10),
        "MIHT by hand, 250 steps": partial(miht, k=82, count=250),
        "161 product pairs": partial(products, count=161),
    }
    calls = {name: partial(jax.jit(jax.vmap(call)), A, Y) for name, call in each.items()}
    return calls, partial(recovered, X)


def correlated(k: int | None) -> Row:
    A, X, Y = planted(256, 1000, 52, 1024, "correlated")
    calls = {"default": partial(ours, A, Y, k), "OMP by hand": partial(omp, A, Y, 52)}
    return calls, partial(decibels, X)


def patches() -> Row:
    A, Y = (jnp.asarray(a, jnp.float32) for a in field.patch_coding(pywt.data.camera(), 1))
    calls = {"OMP": partial(ours, A, Y, 8, solver=cj.OMP()), "OMP by hand": partial(omp, A, Y, 8)}
    return calls | spams_omp(A, Y, 8), partial(misfit, A, Y)


def activations() -> Row:
    A, Y = map(jnp.asarray, layers.activations(np.random.default_rng(5), 4096))
    return {
        "OMP": partial(ours, A, Y, 32, solver=cj.OMP(), structure=cj.NonNegative()),
        "OMP by hand": partial(omp, A, Y, 32, True),
        "16 product pairs": partial(products, A, Y, 16),
    }, partial(misfit, A, Y)


def large_operator() -> Row:
    rng, n, k = np.random.default_rng(5), 2**22, 40_000
    rows, x = np.sort(rng.choice(n, n // 8, replace=False)), np.zeros(n, np.float32)
    x[rng.choice(n, k, replace=False)] = rng.standard_normal(k)
    A = cj.operators.Subsample(rows, n) @ cj.operators.DCT(n)
    bare = jax.jit(lambda A, y: jax.lax.fori_loop(0, 30, lambda _, r: A @ (A.H @ r), y))
    calls = {"default": partial(ours, A, A @ x, k), "30 product pairs": partial(bare, A, A @ x)}
    return calls, partial(recovered, x)


def picture() -> Row:
    image, rng = pywt.data.camera() / 255, np.random.default_rng(5)
    radius = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, image.shape), indexing="ij"))
    seen = rng.random(image.shape) < 1 / (1 + (6 * radius) ** 2)
    A = cj.operators.Subsample(np.flatnonzero(seen), image.size) @ cj.operators.Fourier(image.shape)
    solve = partial(ours, A, A @ image.ravel(), structure=cj.Real())
    kinds = (cj.PlugAndPlay, cj.TotalVariation)
    calls = {kind.__name__: partial(solve, solver=kind(image.shape)) for kind in kinds}
    return calls, partial(decibels, image.ravel())


def gradient() -> Row:
    A, X, Y = planted(256, 1000, 52, 1024)

    def slope(solve: Callable[..., Array]) -> Callable[[], Array]:
        return partial(jax.jit(jax.grad(lambda A, X, Y: jnp.sum((solve(A, Y) - X) ** 2))), A, X, Y)

    return {
        "MIHT": slope(partial(ours, k=52, solver=cj.MIHT(), max_iterations=25, rtol=0)),
        "MIHT by hand": slope(partial(miht, k=52, count=25)),
    }, lambda found: f"norm {jnp.linalg.norm(found):.4g}"


ROWS: dict[str, Callable[[], Row]] = {
    "one_small": partial(default, 256, 1000, 52, 1),
    "many_small": partial(default, 256, 1000, 52, 16384),
    "one_large": partial(default, 2000, 8000, 400, 1),
    "many_large": partial(default, 2000, 8000, 400, 256),
    "under_jit": partial(under_jit, 52),
    "under_jit_no_k": partial(under_jit, None),
    "paper_one": partial(paper, 1),
    "paper_many": partial(paper, 4096),
    "correlated": partial(correlated, 52),
    "correlated_no_k": partial(correlated, None),
} | {f.__name__: f for f in (trials, patches, activations, large_operator, picture, gradient)}


def measure(name: str) -> None:
    (calls, quality), found, device = ROWS[name](), {}, jax.devices()[0]
    firsts = {label: seconds(call) for label, call in calls.items()}
    times = medians(calls, 3, found.__setitem__)
    peak = (device.memory_stats() or {}).get("peak_bytes_in_use")
    where = device.device_kind + (f", {peak / 2**30:.2f} GiB" if peak else "")
    for label, answer in found.items():
        answer = answer.toarray().T.squeeze() if "SPAMS" in label else answer
        verdict = "" if "product" in label else quality(answer)
        row(name, label, f"{firsts[label]:.1f} s", f"{1e3 * times[label]:.2f} ms", verdict, where)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=", ".join(ROWS))
    names = parser.parse_args().rows or ROWS
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    header("row", "call", "first", "warm", "answer", "device, and the row's peak memory")
    for name in names:
        in_new_process(measure, name)
