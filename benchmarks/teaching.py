"""Which solver to train a 24×100 matrix through: 400 Adam steps, on k=10 uneven supports."""

import argparse
from typing import Any

import jax
import jax.numpy as jnp
import optax
from timing import hardware, header, row

import cosmiht_jax as cj

M, N, K, STEPS = 24, 100, 10, 400
THROUGH = {
    "`solve(A, Y, max_iterations=15)`": {"max_iterations": 15},
    "15 steps of `NIHT()`": {"k": K, "solver": cj.NIHT(), "max_iterations": 15},
    "`solve(A, Y, k)`": {"k": K},
}


def draw(key: jax.Array, count: int) -> jax.Array:
    """Entry i is drawn with a weight of 1/(1 + i/8)^1.5."""
    where, values = jax.random.split(key)
    ranks = jax.random.gumbel(where, (count, N)) - 1.5 * jnp.log1p(jnp.arange(N) / 8)
    return (ranks >= jax.lax.top_k(ranks, K)[0][:, -1:]) * jax.random.normal(values, (count, N))


def train(A: jax.Array, key: jax.Array, options: dict[str, Any]) -> jax.Array:
    optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(0.01))

    def loss(A: jax.Array, X: jax.Array) -> jax.Array:
        errors = jnp.sum((cj.solve(A, X @ A.T, **options).x - X) ** 2, axis=1)
        return jnp.mean(jnp.log(errors + 0.01))

    def update(carry: Any, key: jax.Array) -> Any:
        changes, state = optimizer.update(jax.grad(loss)(carry[0], draw(key, 64)), carry[1])
        return (optax.apply_updates(carry[0], changes), state), None

    return jax.lax.scan(update, (A, optimizer.init(A)), jax.random.split(key, STEPS))[0][0]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    first, training, testing = jax.random.split(jax.random.key(parser.parse_args().seed), 3)
    start, X = jax.random.normal(first, (M, N)) / M**0.5, draw(testing, 1000)
    print(hardware())
    header("trained through", "recovered with k", "with no k")
    for name, options in {"nothing": None, **THROUGH}.items():
        A = train(start, training, options) if options else start
        found = (cj.solve(A, X @ A.T, k).x for k in (K, None))
        row(name, *(f"{cj.experiments.recovered(x, X).mean():.0%}" for x in found))
