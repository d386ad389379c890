"""A batch with a matrix each takes some steps on K columns. Its iterates must not show it."""

import dataclasses
from functools import partial
from itertools import islice

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import transcriptions

import cosmiht_jax as cj

pytestmark = pytest.mark.usefixtures("x64")
M, N, K = 128, 512, 24


def trials(count, dtype=float, noise=0.0):
    rng = np.random.default_rng(0)

    def normal(*shape):
        return rng.normal(size=shape) + (1j * rng.normal(size=shape) if dtype is complex else 0)

    As = normal(count, M, N)
    As /= np.linalg.norm(As, axis=1, keepdims=True)
    # Small entries come and go late, which cuts coasting short.
    X = np.zeros((count, N), dtype)
    X[:, :K] = normal(count, K) * np.geomspace(1, 1e-2, K)
    X = rng.permuted(X, axis=1)
    return As, np.einsum("bmn,bn->bm", As, X) + noise * normal(count, M)


def assert_as_one_by_one(solve, *stacks):
    together = jax.vmap(solve)(*stacks)
    for i, arguments in enumerate(zip(*stacks, strict=True)):
        alone = solve(*arguments)
        np.testing.assert_allclose(together.x[i], alone.x, rtol=1e-7, atol=1e-10)
        for field in ("status", "iterations", "lock_in"):
            assert getattr(together, field)[i] == getattr(alone, field), field
    return together


@pytest.mark.parametrize(("dtype", "tunes"), [(float, True), (float, False), (complex, True)])
def test_iterates_are_the_transcription_s(dtype, tunes):
    As, ys = trials(16, dtype, noise=np.repeat([[0], [1e-3]], 8, axis=0))
    solver, key = cj.CoSMIHT() if tunes else cj.MIHT(0.6, 0.8), jax.random.key(1)
    b0 = np.asarray(jax.random.normal(key, (K,))) if tunes else None
    steps = 50 if tunes else 90  # late enough to coast, and early enough to show a wrong step
    solve = partial(cj.solve, k=K, solver=solver, key=key, rtol=0, max_iterations=steps)
    result = jax.vmap(solve)(As, ys)
    assert (result.iterations == steps).all()
    for A, y, x in zip(As, ys, result.x, strict=True):
        *_, expected = islice(transcriptions.cosmiht(A, y, K, b0), steps)
        np.testing.assert_allclose(x, expected, atol=1e-11)


def test_stops_and_blow_ups_are_those_of_single_solves():
    def solve(A, y, x0, mu):
        return cj.solve(A, y, K, solver=cj.MIHT(mu, 0.3), x0=x0)

    As, ys = trials(6, noise=1e-4)
    first = jax.vmap(solve)(As, ys, np.zeros((6, N)), np.full(6, 0.6))
    # From the answer, too long a step first coasts and then blows up.
    x0 = first.x * np.array([0, 0.5, 1, 1, 1, 1])[:, None] * (1 + 1e-7)
    result = assert_as_one_by_one(solve, As, ys, x0, np.array([0.6, 0.6, 0.6, 1.8, 2.0, 0.1]))
    assert {cj.Status.CONVERGED, cj.Status.DIVERGED} <= set(result.status.tolist())


def test_a_subclass_keeps_its_own_step():
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass(frozen=True)
    class Shrinking(cj.MIHT):
        def step(self, problem, state):
            state = super().step(problem, state)
            return state._replace(x=0.9999 * state.x)

    assert_as_one_by_one(partial(cj.solve, k=K, solver=Shrinking()), *trials(2))


def test_nested_batches_and_derivatives():
    As, ys = trials(2)
    solve = partial(cj.solve, k=K, solver=cj.MIHT())
    x = np.stack([solve(A, y).x for A, y in zip(As, ys, strict=True)])
    scaled = jax.vmap(lambda c: jax.vmap(solve)(As, c * ys).x)(jnp.array([1.0, -2.0]))
    np.testing.assert_allclose(scaled, [x, -2 * x], atol=1e-9)
    # x is linear in y on its support.
    slope = jax.grad(lambda c: jnp.sum(jax.vmap(solve)(As, c * ys).x))(1.0)
    np.testing.assert_allclose(slope, x.sum(), rtol=1e-7)
