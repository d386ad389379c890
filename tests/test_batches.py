"""A batch runs in chunks, and trials one at a time. The answers must not show it."""

from functools import partial
from itertools import islice

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import transcriptions
from helpers import error, problem

import cosmiht_jax as cj

pytestmark = pytest.mark.usefixtures("x64")
M, N, K = 40, 90, 6
AS, XS, YS = map(np.stack, zip(*(problem(seed, M, N, K, float) for seed in range(4)), strict=True))


def test_trials_follow_the_transcription():
    key = jax.random.key(1)
    b0 = np.asarray(jax.random.normal(key, (K,)))
    solve = partial(cj.solve, k=K, solver=cj.CoSMIHT(), key=key, rtol=0, max_iterations=30)
    for A, y, x in zip(AS, YS, jax.vmap(solve)(AS, YS).x, strict=True):
        *_, expected = islice(transcriptions.cosmiht(A, y, K, b0), 30)
        np.testing.assert_allclose(x, expected, atol=1e-10)


def test_stops_and_blow_ups_are_those_of_single_solves():
    def solve(A, y, mu):
        return cj.solve(A, y, K, solver=cj.MIHT(mu, 0.3))

    mus = np.array([0.6, 0.5, 4.0, 0.1])
    together = jax.vmap(solve)(AS, YS, mus)
    for i, alone in enumerate(map(solve, AS, YS, mus)):
        np.testing.assert_allclose(together.x[i], alone.x, rtol=1e-7, atol=1e-10)
        for field in ("status", "iterations", "lock_in"):
            assert getattr(together, field)[i] == getattr(alone, field), field
    assert {cj.Status.CONVERGED, cj.Status.DIVERGED} <= set(together.status.tolist())


def test_nested_batches_of_several_chunks():
    factors = np.linspace(1, 2, 1500)
    factors[::7] = np.nan

    @jax.jit
    def solve(c):
        return jax.vmap(
            lambda A, y: cj.solve(A, c * jnp.outer(factors, y), K, solver=cj.CoSMIHT()).x
        )(AS[:2], YS[:2])

    found, valid = np.asarray(solve(1.0)), np.isfinite(factors)
    assert not found[:, ~valid].any()
    assert error(found[:, valid], factors[valid, None] * XS[:2, None]).max() < 1e-8
