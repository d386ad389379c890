"""`solve` with no k."""

import field
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt.data
from helpers import equations, error, fit_on, normal, problem, sparse
from sklearn.linear_model import LassoCV

import cosmiht_jax as cj

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_a_sparse_signal_comes_back_with_exact_zeros_in_any_units(dtype):
    A, x, y = problem(0, 60, 150, 16, dtype)
    for of_A, of_y in ((1, 1), (1e-12, 1e12), (np.logspace(-3, 3, 150, dtype="f4"), 1e-20)):
        result = cj.solve(A * of_A, y * of_y)
        assert result.converged and error(result.x * of_A / of_y, x) < 1e-4
        np.testing.assert_array_equal(result.support, x != 0)


def test_under_noise_it_is_near_the_fit_on_the_true_support():
    draws = [problem(seed, 60, 150, 7, sigma=0.03) for seed in range(6)]
    ours = np.mean([error(cj.solve(A, y).x, x) for A, x, y in draws])
    assert ours < 1.6 * np.mean([error(fit_on(A, y, x != 0), x) for A, x, y in draws])


def test_it_beats_tuned_l1_on_a_heartbeat():
    A, X, Y = field.heartbeats(np.random.default_rng(0), pywt.data.ecg().astype(float), count=2)
    result = cj.solve(A, Y[0])
    assert result.converged
    assert field.snr(result.x, X[0]) > field.snr(field.tuned_l1(A, Y[0], X[0]), X[0]) + 2


@pytest.mark.parametrize(("make", "gain"), [(field.k_space, 1.5), (field.blurred, -0.3)])
@pytest.mark.slow
def test_pictures_against_tuned_l1(make, gain):
    A, x, y = make(np.random.default_rng(0), field.picture("camera", 128))
    result = cj.solve(A, y, structure=cj.Real())
    assert result.converged and result.x.dtype == np.float32
    assert field.snr(result.x, x) > field.snr(field.tuned_l1(A, y, x, 100), x) + gain


def test_no_array_is_larger_than_a_few_pictures():
    A, _, y = field.missing_pixels(RNG, np.ones((256, 256)))
    traced = jax.make_jaxpr(lambda y: cj.solve(A, y))(y)
    assert max(v.aval.size for e in equations(traced.jaxpr) for v in e.outvars) <= 128 * 256**2


def test_it_predicts_as_well_as_a_cross_validated_lasso():
    gains = []
    for seed in range(4):
        X, y, X_new, y_new = field.correlated_features(np.random.default_rng(seed), 60, 150, 3)
        x = cj.solve(X - X.mean(0), y - y.mean()).x
        misfit = np.mean((y_new - y.mean() - (X_new - X.mean(0)) @ np.asarray(x)) ** 2)
        gains.append(1 - misfit / y_new.var() - LassoCV(tol=0.01).fit(X, y).score(X_new, y_new))
    assert np.mean(gains) > -0.02


@pytest.mark.parametrize("name", ["NonNegative", "Groups", "Joint"])
def test_a_structure_recovers_what_is_too_dense_without_it(name):
    A, rng = problem(0, 40, 120)[0], np.random.default_rng(1)
    structure, x = {
        "NonNegative": (cj.NonNegative(), np.abs(sparse(rng, 120, 15))),
        "Groups": (cj.Groups(np.arange(120) // 4), sparse(rng, 30, 6).repeat(4) * normal(rng, 120)),
        "Joint": (cj.Joint(), sparse(rng, 120, 24) * normal(rng, (6, 120))),
    }[name]
    result = cj.solve(A, x @ A.T, structure=structure)
    assert np.all(result.converged) and error(result.x, x).max() < 1e-4


@pytest.mark.parametrize("steps", [15, 1000])
@pytest.mark.slow
def test_the_derivative_of_a_posterior_mean_against_finite_differences(steps, x64):
    A, _, y = problem(0, 24, 60, 8, float, sigma=0.05)
    rng = np.random.default_rng(1)
    dA, dy = normal(rng, A.shape), normal(rng, 24)

    @jax.jit
    @jax.value_and_grad
    def moved(h):
        return jnp.sum(jnp.sin(cj.solve(A + h * dA, y + h * dy, max_iterations=steps).x))

    expected = (moved(1e-6)[0] - moved(-1e-6)[0]) / 2e-6
    assert float(moved(0.0)[1]) == pytest.approx(float(expected), rel=1e-4)


def test_it_has_no_implicit_derivative():
    A, _, y = problem()
    with pytest.raises(ValueError, match="unrolled"):
        cj.solve(A, y, gradient="implicit")
