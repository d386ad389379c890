"""Sixty Adam steps on CoSMIHT's μ and β, through 20 iterations at 64×200 with k=14."""

import argparse
from functools import partial

import jax
import jax.numpy as jnp
import optax
from timing import hardware, header, row

import cosmiht_jax as cj


def decibels(
    solver: cj.Solver, key: jax.Array, trials: int, gradient: str = "unrolled"
) -> jax.Array:
    """The mean error, down to −80 dB."""

    def trial(key: jax.Array) -> jax.Array:
        A, x, y = cj.experiments.gaussian_problem(key, 64, 200, 14)
        found = cj.solve(A, y, 14, solver=solver, max_iterations=20, gradient=gradient).x
        return 10 * jnp.log10(jnp.sum((found - x) ** 2) / jnp.sum(x**2) + 1e-8)

    return jax.vmap(trial)(jax.random.split(key, trials)).mean()


tested = jax.jit(partial(decibels, trials=256))
slope = jax.jit(jax.grad(decibels), static_argnums=(2, 3))


def trained(seed: int, gradient: str) -> tuple[cj.CoSMIHT, float]:
    """Return the solver, and its error on new problems."""
    *keys, test = jax.random.split(jax.random.key(seed), 61)
    optimizer = optax.chain(optax.clip_by_global_norm(100.0), optax.adam(0.02))
    state = optimizer.init(solver := cj.CoSMIHT(jnp.float32(0.6), jnp.float32(0.8)))
    for key in keys:
        changes, state = optimizer.update(slope(solver, key, 32, gradient), state)
        solver = optax.apply_updates(solver, changes)
    return solver, float(tested(solver, test))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[501, 502, 503])
    seeds = parser.parse_args().seeds
    print(hardware())
    header("`gradient=`", *(f"seed {seed}: μ, β, error" for seed in seeds))
    for gradient in ("unrolled", "smoothed"):
        found = (trained(seed, gradient) for seed in seeds)
        row(gradient, *(f"{s.mu:.2f}, {s.beta:.2f}, {error:.1f} dB" for s, error in found))
