"""Error bars."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from calibration import CALLS, calibration, correlated
from helpers import normal, problem, sparse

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
