"""Error bars."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from calibration import CALLS, calibration, correlated
from helpers import error, normal, problem, sparse
from observations import linked_markers, single_effects

import cosmiht_jax as cj

A, X, Y = problem(sigma=0.02)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.slow
def test_they_are_calibrated(call):
    rng = np.random.default_rng(0)
    for B in (normal(rng, (100, 250)), correlated(rng, 100, 250)):
        found = calibration(rng, B, 16, **CALLS[call])
        assert found.sure > 0.8 and found.true >= 0.9 and 0.85 <= found.covered <= 0.99
        assert abs(found.noise - 1) < 0.15


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_a_clear_fit_has_the_deviations_of_weighted_least_squares(dtype):
    rng = np.random.default_rng(0)
    B, x = normal(rng, (200, 30), dtype) + 1, np.r_[0, sparse(rng, 29, 4, dtype)]
    B[:, 0], x[0], w = 1, 5, rng.uniform(0.2, 5, 200)
    e = normal(rng, 200, dtype) / (2**0.5 if dtype is np.complex64 else 1)
    y, used = B @ x + 0.02 * e / np.sqrt(w), x != 0
    forms = [B, scipy.sparse.csr_array(B)] if dtype is np.float32 else [B]
    for form in forms:
        bars = cj.solve(form, y, 4, weights=w, keep=[0], posterior=True, solver=cj.VAMP()).posterior
        inverse = np.linalg.inv(B[:, used].conj().T @ (w[:, None] * B[:, used]))
        np.testing.assert_allclose(bars.std[used], 0.02 * np.diag(inverse).real ** 0.5, rtol=0.2)
        assert bars.probability[used].min() > 0.99 > 0.9 > bars.probability[~used].max()
        assert bars.noise == pytest.approx(0.02, rel=0.15)


@pytest.mark.slow
def test_under_jit_vmap_and_grad():
    def bars(y):
        return cj.solve(A, y, posterior=True, solver=cj.VAMP(), max_iterations=30).posterior

    found = jax.jit(jax.vmap(bars))(np.stack([Y, 3 * Y, np.nan * Y]))
    np.testing.assert_allclose(found.std[1], 3 * found.std[0], rtol=0.02)
    assert np.isnan(found.std[2]).all()
    # The noise is of degree one in y, so Euler's theorem gives its slope along y.
    slope = jax.jit(jax.grad(lambda y: bars(y).noise))(Y)
    assert slope @ Y == pytest.approx(float(found.noise[0]), rel=0.05)


@pytest.mark.slow
def test_structures_and_no_noise():
    assert cj.solve(A, Y, 7, solver=cj.VAMP()).posterior is None
    exact = cj.solve(A, A @ X, posterior=True).posterior
    assert exact.noise < 1e-4 and exact.std.max() < 1e-3
    np.testing.assert_array_equal(exact.probability > 0.5, X != 0)
    joint = cj.solve(
        A, np.stack([Y, Y - 2 * A @ X]), 7, structure=cj.Joint(), posterior=True, solver=cj.VAMP()
    )
    assert joint.posterior.noise.shape == (2,) and jnp.all(
        (joint.posterior.probability > 0.9) == (X != 0)
    )


@pytest.mark.slow
def test_no_certainty_without_grounds():
    rng = np.random.default_rng(0)
    w = 1.0 * (np.arange(60) >= 30)
    noises = cj.solve(A, normal(rng, (6, 60)), weights=w, posterior=True).posterior.noise
    assert noises.min() > 0.3
    B, j = A.copy(), np.flatnonzero(X)[0]
    B[10:, j] = 0
    bars = cj.solve(B, np.stack([Y] * 6), weights=np.arange(60.0) >= 10, posterior=True).posterior
    assert bars.std[0, j] > 0.05 and 0 < bars.probability[0, j] < 0.5


def test_the_noise_where_columns_cancel():
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 1, 300)
    y = np.cos(4 * np.arccos(2 * t - 1)) + 0.05 * normal(rng, 300)
    bars = cj.solve(t[:, None] ** np.arange(5), y, posterior=True).posterior
    assert bars.noise == pytest.approx(0.05, rel=0.2)


@pytest.mark.slow
def test_nearly_equal_columns_share_an_effect():
    rows = []
    for seed in range(10, 16):
        B, clean, y = linked_markers(np.random.default_rng(seed))
        result = cj.solve(B, y, posterior=True)
        fits = B @ result.x, single_effects(B, y)[1]
        rows.append((result.posterior.probability.sum(), *(error(f, clean) ** 2 for f in fits)))
    total, (ours, peer) = np.median(rows, 0)[0], np.mean(rows, 0)[1:]
    assert total < 5 and ours < 1.5 * peer
