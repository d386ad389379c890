"""What the default solver recovers, on small forms of the benchmark's problems."""

import itertools
import re

import jax
import numpy as np
import pytest
from helpers import error, fit_on, normal, problem, sparse
from sklearn.datasets import load_diabetes
from sklearn.linear_model import orthogonal_mp

import cosmiht_jax as cj

M, N, K, SIGNALS = 100, 300, 18, 20


def conditioned(A):
    U, _, Vt = np.linalg.svd(A, full_matrices=False)
    return U * np.logspace(0, -3, M) @ Vt


def correlated(A):
    return np.array(list(itertools.accumulate(A.T, lambda last, new: 0.8 * last + 0.6 * new))).T


MATRICES = {
    "gaussian": lambda A: A,
    "masks": lambda A: 1.0 * (A > 0),
    "positive": lambda A: np.abs(A) + 1,
    "gains": lambda A: A * np.logspace(-2, 2, M)[:, None],
    "rank": lambda A: A[:, -80:] @ A[:80, ::-1],
    "conditioned": conditioned,
    "correlated": correlated,
}


def draw(kind, k=K, snr_db=np.inf):
    rng = np.random.default_rng(1)
    A = MATRICES[kind](normal(rng, (M, N)))
    X = np.stack([sparse(rng, N, k) for _ in range(SIGNALS)])
    Y = X @ A.T
    return A, X, Y + np.sqrt(np.mean(Y**2)) * 10 ** (-snr_db / 20) * normal(rng, Y.shape)


def omp(A, Y, k):
    norms = np.linalg.norm(A, axis=0)
    return orthogonal_mp(A / norms, Y.T, n_nonzero_coefs=k).T / norms


@pytest.mark.parametrize("kind", MATRICES)
def test_it_recovers_on_every_kind_of_matrix(kind):
    A, X, Y = draw(kind)
    result = cj.solve(A, Y, K)
    assert result.converged.all() and np.mean(error(result.x, X) < 1e-3) >= 0.95


@pytest.mark.parametrize("kind", ["gaussian", "masks", "conditioned"])
def test_under_noise_it_settles_on_a_least_squares_fit_as_good_as_omp(kind):
    A, X, Y = draw(kind, snr_db=40)
    result = cj.solve(A, Y, K)
    assert result.converged.all() and result.iterations.max() < 500
    refits = [fit_on(A, y, support) for y, support in zip(Y, result.support, strict=True)]
    assert error(result.x, refits).max() < 1e-3
    assert np.mean(np.log(error(result.x, X))) < np.mean(np.log(error(omp(A, Y, K), X))) + 0.01


def test_it_settles_on_compressible_signals():
    A, rng = draw("gaussian")[0], np.random.default_rng(0)
    X = rng.permuted(normal(rng, (SIGNALS, N)) / np.arange(1, N + 1), axis=1)
    result = cj.solve(A, X @ A.T, K)
    assert result.converged.all()
    assert error(result.x, X).mean() < 1.02 * error(omp(A, X @ A.T, K), X).mean()


def test_equal_columns_do_not_waste_the_support():
    A, _, _ = draw("gaussian")
    A[:, N // 2 :] = A[:, : N // 2]
    Y = draw("gaussian")[1] @ A.T
    assert np.mean(error(cj.solve(A, Y, K).x @ A.T, Y) < 1e-3) >= 0.95


def test_a_prepared_matrix_gives_the_same_answer():
    A, _, Y = draw("conditioned")
    assert error(cj.solve(cj.prepare(A), Y[0], K).x, cj.solve(A, Y, K).x[0]) < 1e-3


def test_it_finds_the_best_subset_of_a_table(x64):
    A, y = load_diabetes(return_X_y=True, scaled=False)
    A, y = A - A.mean(0), y - y.mean()
    subsets = itertools.combinations(range(10), 5)
    best = min(np.linalg.norm(y - A @ fit_on(A, y, subset)) for subset in subsets)
    assert cj.solve(A, y, 5).residual_norm == pytest.approx(best, rel=1e-9)


def test_it_never_fits_worse_than_zero_or_its_warm_start():
    for seed in range(10):
        A, x, y = problem(seed, k=28, sigma=0.05)  # too dense to recover
        for x0 in (x, 100 * np.roll(x, 1)):
            bound = min(np.linalg.norm(y), np.linalg.norm(y - A @ x0))
            assert cj.solve(A, y, 28, x0=x0).residual_norm <= bound * (1 + 1e-5)


def test_a_warm_start_with_the_right_support_is_refitted():
    A, x, y = problem()
    result = cj.solve(A, np.stack([y] * 3), 7, x0=np.stack([x / 2, 3 * x, -x]))
    assert error(result.x, x).max() < 1e-5 and (result.iterations == 1).all()


@pytest.mark.filterwarnings("ignore:k=6 is at or above the rank")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_dependent_columns_get_moderate_coefficients(dtype, x64):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X = normal(rng, (50, 3))
        A = np.c_[X, 1.8 * X + 32, np.ones(50)].astype(dtype)
        y = (X @ [1, 2, 3] + 0.1 * normal(rng, 50)).astype(dtype)
        result, best = cj.solve(A, y, 6), np.linalg.lstsq(np.c_[X, np.ones(50)], y)[1][0]
        assert result.converged and np.abs(result.x).max() < 1e3
        assert result.residual_norm**2 < 1.001 * best


def test_a_large_fit_keeps_double_precision(x64):
    A, x, y = problem(0, 900, 1500, 150, complex)
    result = cj.solve(A, y, 150)
    assert result.converged and error(result.x, x) < 1e-13


@pytest.mark.slow
def test_half_of_the_signals_come_back_with_nearly_a_nonzero_for_every_two_rows():
    rng = np.random.default_rng(0)
    A, X = normal(rng, (256, 1000)), np.stack([sparse(rng, 1000, 122) for _ in range(30)])
    X = normal(rng, X.shape) * (X != 0)  # nonzeros of like sizes have a lower limit
    assert np.mean(error(cj.solve(A, X @ A.T, 122).x, X) < 1e-3) > 0.5


def test_a_matrix_for_each_trial_is_not_copied_for_stages_that_few_need():
    A, X, Y = draw("gaussian")
    hard = conditioned(A)
    As = np.float32([A] * 99 + [hard])
    ys = np.float32([*np.resize(Y, (99, M)), hard @ X[0]])
    compiled = jax.jit(jax.vmap(lambda A, y: cj.solve(A, y, K).x)).lower(As, ys).compile()
    assert error(compiled(As, ys), [*np.resize(X, (99, N)), X[0]]).max() < 1e-3
    assert compiled.memory_analysis().temp_size_in_bytes < As.nbytes / 2


def test_noise_costs_a_quick_search_under_one_step_and_little_accuracy():
    rng = np.random.default_rng(0)
    A, X = normal(rng, (256, 1000)), np.stack([sparse(rng, 1000, 40) for _ in range(20)])
    X = normal(rng, X.shape) * (X != 0)  # with entries that the noise hides
    Y = X @ A.T
    noisy = Y + 0.03 * Y.std() * normal(rng, Y.shape)
    found = cj.solve(A, noisy, 40)
    assert np.mean(found.iterations) < np.mean(cj.solve(A, Y, 40).iterations) + 1
    oracle = np.stack([fit_on(A, y, x != 0) for x, y in zip(X, noisy, strict=True)])
    assert np.median(error(found.x, X)) < 1.5 * np.median(error(oracle, X))


@pytest.mark.parametrize(("share", "searches_on"), [(0.10, False), (0.25, True)])
def test_a_fit_whose_noise_leans_far_on_one_column_is_not_verified(share, searches_on):
    rng = np.random.default_rng(0)
    A, x = normal(rng, (256, 1000)), np.r_[rng.choice([-1.0, 1.0], 40), np.zeros(960)]
    A /= np.linalg.norm(A, axis=0)
    # The last two are outside the span of the support: one along column 40, and one at random.
    Q = np.linalg.qr(np.c_[A[:, :41], normal(rng, 256)])[0]
    lean = share / (Q[:, 40] @ A[:, 40]) ** 2
    y = A @ x + 0.1 * (lean**0.5 * Q[:, 40] + (1 - lean) ** 0.5 * Q[:, 41])
    found = cj.solve(A, y, 40)
    assert found.converged and error(found.x, x) < 1e-5
    first = cj.solve(A, y, 40, solver=cj.AMP())
    assert (found.iterations > first.iterations) == searches_on


def test_the_compiler_does_not_whiten_a_matrix_that_jit_closes_over():
    A, _, y = problem(m=61)
    text = jax.jit(lambda y: cj.solve(A, y).x).lower(y).compile().as_text()
    assert "f32[61,61]" in text and not re.search(r"f32\[61,61\]\S* constant", text)


@pytest.mark.parametrize(("cosine", "searches_on"), [(0.78, False), (0.97, True)])
def test_only_close_pairs_of_columns_forbid_verifying_a_noisy_fit(cosine, searches_on):
    rng = np.random.default_rng(0)
    A, x = normal(rng, (256, 1000)), np.r_[np.zeros(960), rng.choice([-1.0, 1.0], 40)]
    A[:, :20] = cosine * A[:, 20:40] + (1 - cosine**2) ** 0.5 * A[:, :20]
    A += 1  # which sends the signal on to the whitened search
    y = A @ x + 0.1 * normal(rng, 256)
    found = cj.solve(A, y, 40)
    assert found.converged and error(found.x, fit_on(A, y, x != 0)) < 1e-4
    first = cj.solve(A, y, 40, solver=cj.Cascade(cj.AMP(), cj.VAMP()))
    assert (found.iterations > first.iterations) == searches_on
