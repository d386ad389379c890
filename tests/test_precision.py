"""Offsets, heavy rows and nearly dependent columns, in both precisions."""

import jax
import numpy as np
import pytest
import scipy.sparse
from helpers import error, fit_on, normal, problem
from scipy.special import expit

import cosmiht_jax as cj

USED = np.isin(np.arange(21), [3, 10, 17, 20])


def table(feature=0.0, intercept=0.0, dtype=float):
    """The last column is constant. Feature 3 has an offset, which the intercept takes back."""
    rng, x = np.random.default_rng(0), np.zeros(21)
    A, x[USED] = np.c_[normal(rng, (200, 20)), np.ones(200)], (1.5, -1, 0.7, intercept)
    y = A @ x + 0.1 * normal(rng, 200)
    A[:, 3] += feature
    return A.astype(dtype), y.astype(dtype)


@pytest.mark.parametrize("offsets", [(2.46e6, 0), (1.7e9, 0), (0, 1e7), (1e5, -1e10)], ids=str)
def test_float64_data_keep_their_digits(offsets):
    (A, y), plain = table(*offsets), fit_on(*table(), USED)
    for found in (
        cj.solve(A, y, 3, keep=[20], solver=cj.OMP()),
        cj.solve(scipy.sparse.csr_array(A), list(y), 3, keep={20}, solver=cj.OMP()),
        cj.select_k(A, y, 5, keep=[20], solver=cj.OMP()),
    ):
        assert error(found.x[:20], plain[:20]) < 1e-4 and found.status == cj.Status.CONVERGED
        assert found.residual_norm == pytest.approx(np.linalg.norm(y - A @ found.x), rel=1e-3)
        assert found.residual_norm < 1.5


@pytest.mark.slow
def test_so_they_do_with_no_k_with_a_likelihood_and_when_prepared():
    A, y = table(1.7e9)
    assert abs(cj.solve(A, y, keep=[20]).x[3] - 1.5) < 0.03
    labels = np.random.default_rng(1).random(200) < expit(2 * y)
    assert abs(cj.solve(A, labels, keep=[20], likelihood=cj.likelihoods.Logistic()).x[3] - 3) < 1.5
    found = cj.solve(prepared := cj.prepare(A), y, 3, keep=[20], solver=cj.OMP())
    assert abs(found.x[3] - 1.5) < 0.03
    inside = jax.jit(lambda A, y: cj.solve(A, y, 2, solver=cj.OMP()).support)(prepared, y)
    assert inside[10]


def test_a_polynomial_of_years():
    years = np.arange(1990.0, 2030)
    A = np.vander(years, 3)
    found = cj.solve(A, y := (years - 2001) ** 2, 3, solver=cj.OMP())
    assert np.abs(A @ found.x - y).max() < 1e-4


def test_ordinary_float64_data_stay_in_float32():
    A, _, y = problem(0, 40, 64, 3, float)
    for B, z in ((A, y), (1.0 * (A > 0), y + 100), (A + 20, 0 * y + 0.1)):
        found = cj.solve(B, z, 3, solver=cj.OMP()).x
        assert isinstance(found, jax.Array) and found.dtype == np.float32


@pytest.mark.parametrize("offsets", [(2.46e6, 0), (0, 1e7), (0, 1e6)], ids=str)
def test_float32_data_get_what_least_squares_makes_of_them(offsets):
    A, y = table(*offsets, np.float32)
    centred = np.c_[A[:, :20] - A[:, :20].mean(0, float), A[:, 20]]
    found = cj.solve(A, y, 3, keep=[20], solver=cj.OMP())
    assert error(found.x[:20], fit_on(centred, y.astype(float), USED)[:20]) < 0.01
    true = np.linalg.norm(y - A.astype(float) @ np.asarray(found.x, float))
    assert 0.6 < found.residual_norm / true < 1.6


def test_a_column_that_kept_ones_explain_to_rounding_stays_out():
    A, y = table(dtype=np.float32)
    A[:, 5] = np.float32(0.7) * A[:, 4] + np.float32(1000.3)
    assert not cj.solve(A, y, 18, keep=[4, 20], solver=cj.OMP()).support[5]


@pytest.mark.parametrize("dtype", [np.float32, float])
def test_one_heavy_row_does_not_end_the_search(dtype):
    for seed, weight in enumerate([3, 30, 30, 300, 300, 1000]):
        rng = np.random.default_rng(seed)
        R = 0.01 * normal(rng, (40, 20))
        A, y = np.r_[R, np.full((1, 20), weight)], np.r_[R @ rng.dirichlet(np.ones(20)), weight]
        ours, greedy = (
            cj.solve(A.astype(dtype), y.astype(dtype), 5, solver=solver)
            for solver in (cj.Stepwise(), cj.OMP())
        )
        assert ours.support.sum() == 5 and ours.residual_norm < 1.1 * greedy.residual_norm
