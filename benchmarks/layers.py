"""The library inside a model, and the few lines that a JAX user would write in its place."""

from typing import Any

import field
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import Generator


def activations(rng: Generator, count: int, m: int = 768, n: int = 8192, k: int = 32) -> Any:
    """(A, Y) as in a sparse autoencoder: clustered atoms, positive codes, a tenth unexplained."""
    centres = rng.standard_normal((m, 256))[:, rng.integers(256, size=n)]
    A, X = 0.65 * centres + 0.76 * rng.standard_normal((m, n)), np.zeros((count, n))
    A, often = A / np.linalg.norm(A, axis=0), 1 / (np.arange(n) + 30)
    for x in X:
        x[rng.choice(n, k, replace=False, p=often / often.sum())] = rng.lognormal(0, 0.7, k)
    return np.float32(A), np.float32(field.noisy(rng, X @ A.T, 9.6))


def omp(A: Array, Y: Array, k: int) -> Array:
    """By Gram-Schmidt, on unit columns, choosing positive matches."""
    atoms = A.T

    def one(y: Array) -> Array:
        def step(state: Any, t: Array) -> Any:
            Q, r, chosen = state
            j = jnp.argmax(r @ A)
            q = atoms[j] - (Q @ atoms[j]) @ Q
            q /= jnp.linalg.norm(q)
            return (Q.at[t].set(q), r - (q @ r) * q, chosen.at[t].set(j)), None

        first = (jnp.zeros((k, len(y))), y, jnp.zeros(k, int))
        Q, _, chosen = jax.lax.scan(step, first, jnp.arange(k))[0]
        values = jax.scipy.linalg.solve_triangular(Q @ atoms[chosen].T, Q @ y)
        return jnp.zeros(len(atoms)).at[chosen].set(values)

    return jax.vmap(one)(Y)
