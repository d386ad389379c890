"""The published solvers against NumPy transcriptions, scikit-learn and SciPy."""

import itertools
from functools import partial

import jax
import numpy as np
import pytest
import transcriptions as by_hand
from helpers import SOLVERS, error, fit_on, problem
from scipy.optimize import linprog
from sklearn.linear_model import Lasso, orthogonal_mp

import cosmiht_jax as cj

pytestmark = pytest.mark.usefixtures("x64")

TRANSCRIPTIONS = {
    "MIHT": by_hand.cosmiht,
    "IHT": partial(by_hand.heavy_ball, mu=0.6, beta=0, refit=False),
    "FLIHT": by_hand.fliht,
    "HBHT": partial(by_hand.heavy_ball, mu=0.6, beta=0.1, refit=False),
    "HBHTP": partial(by_hand.heavy_ball, mu=1.7, beta=0.7, refit=True),
    "HTP": partial(by_hand.heavy_ball, mu=1, beta=0, refit=True),
    "NIHT": by_hand.niht,
    "CoSaMP": by_hand.cosamp,
    "SubspacePursuit": by_hand.subspace_pursuit,
}


def iterate_and_step(state):
    return state.x, getattr(state, "mu", 0.0)


def follow(solver, transcription, A, y, steps, key=None):
    options = {"max_iterations": steps, "rtol": 0, "history": iterate_and_step, "key": key}
    iterates, mu = cj.solve(A, y, 10, solver=solver, **options).history
    expected = list(itertools.islice(transcription(A, y, 10), steps))
    expected = list(itertools.takewhile(lambda x: np.abs(x).max() < 1e3, expected))
    np.testing.assert_allclose(iterates[: len(expected)], expected, rtol=0, atol=1e-8)
    return np.asarray(mu)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("name", TRANSCRIPTIONS)
def test_iterates_follow_the_transcription(name, dtype):
    for seed in range(3):
        A, _, y = problem(seed, k=10, dtype=dtype, sigma=0.01)
        follow(SOLVERS[name], TRANSCRIPTIONS[name], A, y, 25)


@pytest.mark.parametrize(("dtype", "r"), [(float, 10), (float, 100), (complex, 10)])
def test_cosmiht_follows_algorithm_2_across_retunings(dtype, r):
    for seed in range(4):
        A, _, y = problem(seed, k=10, dtype=dtype, sigma=0.01)
        key = jax.random.key(seed)
        transcription = partial(by_hand.cosmiht, b0=np.asarray(jax.random.normal(key, (10,))), r=r)
        mu = follow(cj.CoSMIHT(power_iterations=r), transcription, A, y, 80, key)
        assert len(set(mu)) > 1


def test_omp_equals_scikit_learn_on_unit_columns():
    for seed in range(4):
        A, _, y = problem(seed, k=20, dtype=float, sigma=0.05)
        scales = np.logspace(-3, 3, 150)
        found = cj.solve(A * scales, y, 15, solver=cj.OMP()).x * scales
        np.testing.assert_allclose(found, orthogonal_mp(A, y, n_nonzero_coefs=15), atol=1e-8)


@pytest.mark.parametrize("positive", [False, True])
def test_lasso_equals_scikit_learn(positive):
    A, _, y = problem(dtype=float, sigma=0.05)
    A = A * np.linspace(0.5, 2, 150)
    for penalty in (0.5, 0.1, 0.02):
        peer = Lasso(
            penalty / 60, fit_intercept=False, tol=1e-14, max_iter=10**6, positive=positive
        )
        structure = cj.NonNegative() if positive else None
        found = cj.solve(A, y, None, solver=cj.Lasso(penalty), structure=structure)
        np.testing.assert_allclose(found.x, peer.fit(A, y).coef_, atol=1e-5)


@pytest.mark.parametrize("k", [7, 35])
def test_basis_pursuit_equals_a_linear_program(k):
    A, _, y = problem(k=k, dtype=float)
    best = linprog(np.ones(300), A_eq=np.hstack([A, -A]), b_eq=y).fun
    found = cj.solve(A, y, None, solver=cj.BasisPursuit())
    assert np.abs(found.x).sum() == pytest.approx(best, rel=1e-3)
    assert found.residual_norm < 1e-3 * np.linalg.norm(y)


def test_given_a_k_an_l1_solver_prunes_and_refits():
    A, x, y = problem(dtype=float, sigma=0.01)
    assert error(cj.solve(A, y, 7, solver=cj.Lasso(0.01)).x, fit_on(A, y, x != 0)) < 1e-10


def test_power_method_finds_the_top_eigenvector_without_overflow():
    A = problem(dtype=float)[0]
    B = 1e20 * A @ A.T
    top = np.linalg.eigh(B)[1][:, -1]
    assert abs(cj.power_method(B, np.ones(60), 2000) @ top) == pytest.approx(1)
    np.testing.assert_allclose(cj.power_method(B, np.ones(60), 3), by_hand.power(B, np.ones(60), 3))


@pytest.mark.parametrize("shape", [(80, 60), (700, 400)])
def test_basis_pursuit_with_dependent_rows(shape):
    A, x, y = problem(0, *shape, 2)
    matrix = cj.operators.from_function(lambda v: A @ v, shape[1], dtype=np.float32)
    result = cj.solve(matrix, y, None, solver=cj.BasisPursuit())
    assert result.converged and error(result.x, x) < 1e-4
