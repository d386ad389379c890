"""AMP, VAMP, SBL and Stepwise, each against plain NumPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import error, fit_on, normal, problem
from scipy.special import expit

import cosmiht_jax as cj
from cosmiht_jax._linalg.krylov import Spectrum

pytestmark = pytest.mark.usefixtures("x64")
M, N, K = 40, 64, 12


def unit_problem(seed=0, offset=0.0, sigma=0.1):
    A, x, _ = problem(seed, M, N, K, float)
    A = (A + offset) / np.linalg.norm(A + offset, axis=0)
    y = A @ x + sigma * normal(np.random.default_rng(seed), M)
    return A, y / np.linalg.norm(y)


def iterates(state):
    return state.x, state.beta


def denoised(z, noise, signal):
    """The posterior mean of a sparse Gaussian entry, its mean slope, and the odds of a nonzero."""

    def odds(z):
        wide = signal + noise
        return np.log(K / (N - K) * (noise / wide) ** 0.5) + z**2 * (1 / noise - 1 / wide) / 2

    def mean(z):
        return expit(odds(z)) * z * signal / (signal + noise)

    return mean(z), np.mean(mean(z + 1e-7) - mean(z - 1e-7)) / 2e-7, np.exp(np.minimum(odds(z), 50))


def test_amp_follows_its_textbook_recursion():
    A, y = unit_problem()
    found, betas = cj.solve(A, y, K, solver=cj.AMP(), history=iterates).history
    r, z = y, y @ A
    for t in range(3):
        x, slope, _ = denoised(z, r @ r / M, 1 / K)
        r = y - A @ x + N / M * slope * r
        z = x + r @ A
        assert betas[t] == pytest.approx(N / M * slope, rel=1e-4)
        sure = denoised(z, r @ r / M, 1 / K)[2] > 200
        np.testing.assert_allclose(found[t], z * sure, atol=1e-5)


def test_vamp_follows_its_recursion_with_explicit_inverses():
    A, y = unit_problem(offset=0.3)
    betas = cj.solve(A, y, K, solver=cj.VAMP(0.7, 1.0), history=True).history.beta
    guess, variances, shapes, signal = np.zeros(N), [1 / N, 0.01 / M], (A @ A.T, np.eye(M)), None
    for t in range(5):
        r = y - A @ guess
        for _ in range(3):
            C = np.linalg.inv(np.tensordot(variances, shapes, 1))
            variances = variances * np.array([r @ C @ S @ C @ r / np.trace(C @ S) for S in shapes])
        gain = variances[0] * A.T @ np.linalg.inv(np.tensordot(variances, shapes, 1))
        leverage, signal = np.diag(gain @ A), signal or variances[0] * N / K
        z = guess + gain @ r / leverage
        x, beta, _ = denoised(z, variances[0] * (1 / leverage - 1), signal)
        guess += 0.7 * ((x - beta * z) / (1 - beta) - guess)
        assert betas[t] == pytest.approx(beta, rel=1e-4)


def test_with_no_k_vamp_nears_ridge_regression_on_a_gaussian_x():
    rng = np.random.default_rng(0)
    A, x = normal(rng, (300, 150)), normal(rng, 150)
    y = A @ x + 8 * normal(rng, 300)
    best = np.linalg.solve(A.T @ A + 64 * np.eye(150), A.T @ y)
    found = cj.solve(A, y, solver=cj.VAMP())
    assert found.converged and error(found.x, x) < 1.05 * error(best, x)


def test_sbl_follows_mackay_s_updates():
    A, y = unit_problem(offset=0.3)
    found = cj.solve(A, y, solver=cj.SBL(), history=iterates).history[0]
    variances, noise = np.full(N, 1 / N), 0.01 / M
    for t in range(4):
        covariance = np.linalg.inv(A.T @ A / noise + np.diag(1 / variances))
        x, determined = covariance @ A.T @ y / noise, 1 - np.diag(covariance) / variances
        assert error(found[t], x) < 1e-7
        variances = np.maximum(x**2 / determined, variances / 20)
        noise = np.sqrt(noise * np.sum((y - A @ x) ** 2) / (M - determined.sum()))


def test_stepwise_ends_where_no_swap_helps():
    def misfit(support):
        return np.linalg.norm(y - A @ fit_on(A, y, list(support)))

    for seed in range(3):
        A, y = unit_problem(seed, offset=0.3, sigma=0.5)
        found = cj.solve(A, y, K, solver=cj.Stepwise())
        support = set(np.flatnonzero(found.x))
        assert found.converged and error(found.x, fit_on(A, y, found.support)) < 1e-10
        swaps = itertools.product(support, set(range(N)) - support)
        assert min(misfit(support ^ {*pair}) for pair in swaps) > 0.9999 * misfit(support)


@pytest.mark.parametrize("dense", [False, True])
def test_with_no_k_stepwise_is_a_penalised_fit_and_has_its_derivative(dense):
    rng = np.random.default_rng(2)
    A, x, _ = problem(2, M, 20, 3, float)
    y = A @ (x + 0.2 * dense * normal(rng, 20)) + 0.05 * normal(rng, M)
    solve = jax.jit(lambda A, y: cj.solve(A, y, solver=cj.Stepwise()).x)
    found = np.asarray(solve(A, y))
    assert np.count_nonzero(found) == (20 if dense else 3)
    ratios = ((y - A @ found) @ A)[found != 0] / found[found != 0]  # 0, or the one penalty
    assert np.minimum(abs(ratios), abs(ratios - ratios.max())).max() < 1e-8
    dA, dy = normal(rng, A.shape), normal(rng, M)
    expected = (solve(A + 1e-6 * dA, y + 1e-6 * dy) - solve(A - 1e-6 * dA, y - 1e-6 * dy)) / 2e-6
    assert error(jax.jvp(solve, (A, y), (dA, dy))[1], expected) < 1e-5


@pytest.mark.parametrize("solver", [cj.VAMP(), cj.SBL()], ids=["VAMP", "SBL"])
@pytest.mark.slow
def test_the_key_draws_the_probes_of_an_operator(solver, little_memory):
    rng = np.random.default_rng(0)
    A = cj.operators.Subsample(rng.permutation(4096)[:1100], 4096) @ cj.operators.DCT(4096)
    A = cj.operators.Diagonal(rng.uniform(0.5, 1, 1100)) @ A
    x = problem(0, 1, 4096, 60, float)[1]
    y = A @ x + 0.003 * normal(rng, 1100)
    one, other = (cj.solve(A, y, solver=solver, key=jax.random.key(i)).x for i in (0, 1))
    assert 0 < error(one, other) < 0.02 and error(one, x) < 0.02


def test_lanczos_brackets_a_quadratic_form_and_a_determinant():
    rng = np.random.default_rng(0)
    B, v = normal(rng, (80, 90)), normal(rng, 80)
    B = B @ B.T
    low, high = (Spectrum.of(lambda u: B @ u, jnp.asarray(v), flag) for flag in (False, True))
    forms = [np.sum(rule.weights / (1 + rule.nodes)) for rule in (low, high)]
    assert forms[0] < v @ np.linalg.solve(np.eye(80) + B, v) < forms[1] < 1.1 * forms[0]
    expected = v @ scipy.linalg.logm(np.eye(80) + B) @ v
    assert expected <= low.log_determinant(1, 1) < 1.01 * expected
