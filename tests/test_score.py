"""With no k, one score judges every answer, so none is far worse than ridge regression or OMP."""

import field
import jax
import kinds
import numpy as np
import pytest
import pywt.data
import scipy.sparse
import survey
from helpers import error, normal, problem, sparse
from numpy.random import default_rng

import cosmiht_jax as cj
from cosmiht_jax import operators as op


def check(A, y, x, most, **options):
    result = cj.solve(A, y, **options)
    assert result.converged and error(result.x, x) < most


@pytest.mark.slow
def test_a_slice_of_the_survey():
    matrices = kinds.MATRICES | kinds.UNSEEN_MATRICES
    found = survey.survey(160, 11, shapes=[(60, 150), (64, 64)], matrices=matrices)
    assert np.mean([o.lost for o in found]) <= 0.04 and np.mean([o.gain for o in found]) > 1


@pytest.mark.parametrize("y", [[3.0], [1.0, 2, 3], np.arange(64) % 2, np.sin(np.arange(64) ** 2)])
def test_where_y_cannot_tell_noise_from_signal_it_is_fitted(y):
    check(2 * np.eye(len(y)), y, np.divide(y, 2), 1e-3)


def test_features_far_from_zero():
    for rng in map(default_rng, range(4)):
        X, w = np.c_[np.ones(560), rng.uniform(80, 100, (560, 149))], np.zeros(150)
        w[0], w[1 + rng.choice(149, 4, replace=False)] = 50, [1, -0.8, 0.6, 0.4]
        y = X @ w + 2 * normal(rng, 560)
        found = np.asarray(cj.solve(X[:60], y[:60]).x)
        assert np.mean((X[60:] @ found - y[60:]) ** 2) < 0.1 * y[60:].var()


def test_a_constant_target():
    A = np.c_[np.ones(60), 5 + normal(default_rng(0), (60, 149))]
    check(A, np.full(60, 7.25), 7.25 * np.eye(150)[0], 1e-4)


def test_a_large_mean_and_a_zero_sum():
    A, x = normal(default_rng(0), (60, 150)) + 30, np.zeros(150)
    x[10:130:20] = [1, -1] * 3
    check(A, A @ x, x, 1e-3)


def test_a_flat_x_under_a_blur():
    A = np.exp(-0.5 * ((np.linspace(0, 149, 60)[:, None] - np.arange(150)) / 4) ** 2)
    check(A, A.sum(1), np.ones(150), 0.1)


def test_centring_is_not_taken_for_an_absence_of_noise():
    for rng in map(default_rng, range(6)):
        X, y, *_ = field.correlated_features(rng, 60, 150, 3)
        assert cj.solve(X - X.mean(0), y - y.mean()).residual_norm > 0.1 * np.std(y) * 60**0.5


def test_the_units_of_one_column_do_not_change_a_dense_answer():
    for rng in map(default_rng, range(6)):
        A, units = normal(rng, (60, 150)), np.r_[30, np.ones(149)]
        y = A @ normal(rng, 150) + 12 * normal(rng, 60)
        np.testing.assert_allclose(cj.solve(A * units, y).x * units, cj.solve(A, y).x, atol=0.02)


def test_samples_that_a_kernel_barely_sees_stay_small():
    A = op.Convolution(np.exp(-0.5 * (np.arange(-12, 13) / 2.0) ** 2), 120, "valid")
    x = np.isin(np.arange(120), [35, 60, 85]) * 1.0
    for rng in map(default_rng, range(4)):
        assert error(cj.solve(A, A @ x + 0.01 * normal(rng, 96)).x, x) < 0.3


def test_a_ridge_with_a_tiny_penalty_has_a_derivative_in_single_precision():
    rng = default_rng(0)
    A, y, dy = problem(0, 12, 20)[0], normal(rng, 12, "f"), normal(rng, 12, "f")
    A = np.linalg.qr(A.T)[0].T  # so that the fit of y wins
    x, dx = jax.jvp(lambda y: cj.solve(A, y, solver=cj.Stepwise()).x, (y,), (dy,))
    units = np.linalg.norm(A, axis=0)
    assert error(A @ x, y) < 0.01 and error(dx * units, np.linalg.pinv(A / units) @ dy) < 0.02


def test_a_cubic_is_as_near_as_least_squares():
    grid, ratios = np.linspace(0, 1, 200), []
    for rng in map(default_rng, range(20)):
        A = np.vander(t := rng.random(25), 4)
        y = np.sin(2 * np.pi * t) + 0.1 * normal(rng, 25)
        fits = np.array([cj.solve(A, y).x, np.linalg.lstsq(A, y)[0]]) @ np.vander(grid, 4).T
        ratios.append(np.divide(*error(fits, np.sin(2 * np.pi * grid))))
    assert np.median(ratios) < 1.2


def test_a_warm_start_does_no_harm():
    for sigma in (0, 0.02):
        A, x, y = problem(sigma=sigma)
        cold = max(error(cj.solve(A, y).x, x), 1e-5)
        for x0 in (np.linalg.pinv(A) @ y, 1e3 * np.roll(x, 1), x):
            check(A, y, x, 1.5 * cold, x0=x0)


@pytest.mark.parametrize(("m", "n"), [(400, 2000), (1500, 7500)])
@pytest.mark.slow
def test_sparse_storage_on_both_sides_of_the_size_that_is_whitened(m, n):
    rng = default_rng(0)
    rows = np.concatenate([rng.choice(m, 10, replace=False) for _ in range(n)])
    A = scipy.sparse.csr_matrix((normal(rng, 10 * n), (rows, np.repeat(np.arange(n), 10))), (m, n))
    x = sparse(rng, n, m // 10)
    check(A, A @ x, x, 1e-3)


@pytest.mark.slow
def test_an_operator_just_too_large_to_be_stored_at_once():
    rng = default_rng(0)
    B, x = 1 + rng.random((256, 1025)), sparse(rng, 1025, 30)

    @jax.jit
    def solve(flat, y):
        return cj.solve(op.from_function(lambda v: flat.reshape(256, -1) @ v, 1025), y).x

    assert error(solve(B.ravel(), B @ x), x) < 1e-3


@pytest.mark.slow
def test_tones_are_not_fitted_with_their_noise():
    A, found = np.exp(2j * np.pi * np.outer(np.arange(64), np.arange(512)) / 512), []
    for rng in map(default_rng, range(8)):
        clean = A[:, field.spaced(rng, 490, 5, 16)] @ np.exp(2j * np.pi * rng.random(5))
        found.append(field.snr(A @ np.asarray(cj.solve(A, field.noisy(rng, clean, 10)).x), clean))
    assert np.median(found) > 15


@pytest.mark.slow
def test_more_columns_of_an_operator_fit_no_worse():
    patch, seen = pywt.data.ascent()[200:264, 200:264].astype(float), np.zeros((64, 128), bool)
    seen[:, default_rng(0).choice(64, 32, replace=False)] = True
    A = op.Subsample(seen.ravel(), 8192) @ op.Fourier((64, 128)).H
    y = (patch - patch.mean())[seen[:, :64]] + 0j
    few, many = (cj.solve(A, y, k, k_max=600).residual_norm for k in (150, 600))
    assert many < few


@pytest.mark.slow
def test_a_run_that_is_cut_short_has_not_converged():
    A, _, y = problem(sigma=0.05)
    for solver in (None, cj.SBL()):
        needed = int(cj.solve(A, y, solver=solver).iterations)
        assert needed > 5 and not cj.solve(A, y, solver=solver, max_iterations=5).converged
