"""The library inside a model, and the few lines that a JAX user would write in its place."""

from collections.abc import Callable
from typing import Any

import field
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pywt.data
from jax import Array
from numpy.random import Generator

from cosmiht_jax import operators as op

W, F = op.Wavelet((32, 32), "db2", 3), op.Fourier((32, 32))
Decoder = Callable[[Any, Array], Array]
"""From A and a batch of y, to wavelet coefficients."""


def fista(A: Any, Y: Array) -> Array:
    """Fifteen steps, for a real x and ‖A‖ ≤ 1."""

    def one(y: Array) -> Array:
        def step(pair: Any, i: Array) -> Any:
            z = pair[1] + (A.H @ (y - A @ pair[1])).real
            x = jnp.sign(z) * jnp.maximum(abs(z) - 0.01 - 0.3 * 0.7**i, 0)
            return (x, x + i / (i + 3) * (x - pair[0])), None

        return jax.lax.scan(step, (jnp.zeros(A.shape[1]),) * 2, jnp.arange(15.0))[0][0]

    return jax.vmap(one)(Y)


def crops(rng: Generator, count: int) -> Array:
    photographs = [
        f()[::2, ::2] / 255 for f in (pywt.data.camera, pywt.data.ascent, pywt.data.aero)
    ]
    corners = rng.integers(0, 224, (count, 2))
    found = (photographs[rng.integers(3)][i : i + 32, j : j + 32] for i, j in corners)
    return jnp.array([W @ crop.ravel() for crop in found])


def decoded(decode: Decoder, mask: Array, X: Array, key: Array) -> Array:
    A, noise = op.Diagonal(mask) @ F @ W.H, jax.random.normal(key, X.shape, jnp.complex64)
    return decode(A, jax.vmap(lambda x: A @ x)(X) + 0.02 * mask * noise)


def mask_loss(decode: Decoder, logits: Array, X: Array, key: Array) -> Array:
    """The error under a soft random mask that takes a fifth of k-space."""
    draw, noise = jax.random.split(key)
    chance = jnp.clip(0.2 * jax.nn.sigmoid(logits) / jax.nn.sigmoid(logits).mean(), 0, 1)
    mask = jax.nn.sigmoid(12 * (chance - jax.random.uniform(draw, (1024,)))).at[0].set(1)
    return jnp.mean((decoded(decode, mask, X, noise) - X) ** 2)


def learn_a_mask(slope: Callable[..., Array], X: Array) -> tuple[float, np.ndarray]:
    """100 plain Adam steps. Gives the mask's test SNR under `fista`, and the gradients' norms."""
    optimiser, logits, norms = optax.adam(0.2), jnp.zeros(1024), []
    state = optimiser.init(logits)
    for i in range(100):
        gradient = slope(logits, X[4 * i : 4 * i + 4], jax.random.key(i))
        change, state = optimiser.update(gradient, state)
        logits, norms = logits + change, [*norms, float(jnp.linalg.norm(gradient))]
    mask = jnp.zeros(1024).at[jnp.argsort(-logits)[:205]].set(1).at[0].set(1)
    return field.snr(decoded(fista, mask, X[400:], jax.random.key(9)), X[400:]), np.array(norms)


def activations(rng: Generator, count: int, m: int = 768, n: int = 8192, k: int = 32) -> Any:
    """(A, Y) as in a sparse autoencoder: clustered atoms, positive codes, a tenth unexplained."""
    centres = rng.standard_normal((m, 256))[:, rng.integers(256, size=n)]
    A, X = 0.65 * centres + 0.76 * rng.standard_normal((m, n)), np.zeros((count, n))
    A, often = A / np.linalg.norm(A, axis=0), 1 / (np.arange(n) + 30)
    for x in X:
        x[rng.choice(n, k, replace=False, p=often / often.sum())] = rng.lognormal(0, 0.7, k)
    return np.float32(A), np.float32(field.noisy(rng, X @ A.T, 9.6))


def omp(A: Array, Y: Array, k: int, positive: bool = True) -> Array:
    """By Gram-Schmidt, on unit columns."""
    atoms = A.T

    def one(y: Array) -> Array:
        def step(state: Any, t: Array) -> Any:
            Q, r, chosen = state
            j = jnp.argmax(r @ A if positive else abs(r @ A))
            q = atoms[j] - (Q @ atoms[j]) @ Q
            q /= jnp.linalg.norm(q)
            return (Q.at[t].set(q), r - (q @ r) * q, chosen.at[t].set(j)), None

        first = (jnp.zeros((k, len(y))), y, jnp.zeros(k, int))
        Q, _, chosen = jax.lax.scan(step, first, jnp.arange(k))[0]
        values = jax.scipy.linalg.solve_triangular(Q @ atoms[chosen].T, Q @ y)
        return jnp.zeros(len(atoms)).at[chosen].set(values)

    return jax.vmap(one)(Y)
