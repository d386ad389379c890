"""The code that only large batches and large matrices reach."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import error, fit_on, normal, problem, sparse

import cosmiht_jax as cj
from cosmiht_jax._linalg.scaling import column_norms
from cosmiht_jax.operators._stored import as_operator

M, N, K, SIGNALS = 60, 150, 7, 140


def batch(dtype=np.float32, sigma=0.0):
    rng = np.random.default_rng(3)
    A = normal(rng, (M, N), dtype) * rng.uniform(0.1, 10, N).astype(np.float32)
    X = np.stack([sparse(rng, N, K, dtype) for _ in range(SIGNALS)]) / np.linalg.norm(A, axis=0)
    return A, X, X @ A.T + sigma * normal(rng, (SIGNALS, M), dtype)


def refits(A, Y, result):
    A, Y = A.astype(complex), Y.astype(complex)
    return [fit_on(A, y, x != 0) for y, x in zip(Y, result.x, strict=True)]


@pytest.mark.parametrize(
    ("dtype", "bound"), [(np.float32, 1e-5), (np.float64, 1e-13), (np.complex128, 1e-13)]
)
@pytest.mark.slow
def test_a_large_batch_gives_least_squares(dtype, bound, x64):
    for sigma in (0, 0.003):
        A, X, Y = batch(dtype, sigma)
        result = cj.solve(A, Y, K)
        assert result.converged.all() and np.array_equal(result.support, X != 0)
        assert error(result.x, refits(A, Y, result)).max() < bound


@pytest.mark.parametrize("gap", [0.5, 1e-2, 1e-4])
def test_a_large_batch_loses_no_digits_to_similar_columns(gap, x64):
    A, X, _ = batch(np.float64)
    A[:, 0] = A[:, 1] + gap * A[:, 0]  # a pair
    A[:, 2] = A[:, 3:7] @ (1 / np.linalg.norm(A[:, 3:7], axis=0)) + gap * A[:, 2]  # no pair
    X[:20] = 0
    X[:10, :2], X[10:20, 2:7] = normal(np.random.default_rng(0), (10, 2)), 1
    result = cj.solve(A, X @ A.T, K)
    assert result.converged.all() and error(result.x[:10], X[:10]).max() < 1e-13 / gap
    assert error(result.x, refits(A, X @ A.T, result)).max() < 1e-13 / gap


@pytest.mark.slow
def test_a_large_batch_keeps_its_structure():
    A, X, _ = batch()
    Y = np.abs(X) @ A.T
    assert error(cj.solve(A, Y, K, structure=cj.NonNegative()).x, np.abs(X)).max() < 1e-4
    assert (cj.solve(A, -Y, K, structure=cj.NonNegative()).x >= 0).all()
    labels, rng = np.arange(N) // 3, np.random.default_rng(0)
    X = normal(rng, X.shape, np.float32) * (np.abs(labels - rng.integers(50, size=(140, 1))) < 2)
    assert error(cj.solve(A, X @ A.T, 3, structure=cj.Groups(labels)).x, X).max() < 1e-4


@pytest.mark.slow
def test_a_large_batch_with_a_history_has_the_same_answer_and_derivative():
    A, X, Y = batch()

    def total(Y):
        result = cj.solve(A, Y, K, history=True, max_iterations=50)
        return result.x.sum(), result

    slope, watched = jax.grad(total, has_aux=True)(Y)
    plain = cj.solve(A, Y, K)
    assert np.array_equal(watched.iterations, plain.iterations)
    assert np.array_equal(watched.lock_in, plain.lock_in)
    assert error(watched.x, plain.x).max() < 1e-5
    assert error(slope, [np.linalg.pinv(A[:, x != 0]).sum(0) for x in X]).max() < 1e-4


@pytest.mark.slow
def test_k_is_selected_for_a_large_batch():
    A, X, Y = batch(sigma=0.003)
    chosen = cj.select_k(A, Y, 10)
    assert np.mean(np.all((chosen.x != 0) == (X != 0), axis=1)) > 0.8
    assert error(chosen.x, refits(A, Y, chosen)).max() < 1e-5


@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
@pytest.mark.slow
def test_the_columns_of_a_large_matrix_are_measured_to_the_last_row(dtype, x64):
    A = normal(np.random.default_rng(0), (1031, 2100), dtype)
    norms = column_norms(as_operator(A), dtype, None)
    np.testing.assert_allclose(norms, np.linalg.norm(A, axis=0), rtol=100 * np.finfo(dtype).eps)


def test_products_with_a_large_matrix_are_differentiable_in_a_batch():
    A, _, y = problem(0, 1031, 2100, 20)
    Y, solver = np.stack([y, -2 * y]), cj.IHT(0.9)

    def total(A):
        return jnp.sum(cj.solve(A, Y, 20, solver=solver, max_iterations=2, rtol=0).x ** 2)

    def by_hand(A):
        X = cj.hard_threshold(0.9 * Y @ A, 20)
        return jnp.sum(cj.hard_threshold(X + 0.9 * (Y - X @ A.T) @ A, 20) ** 2)

    assert error(jax.grad(total)(A).ravel(), jax.grad(by_hand)(A).ravel()) < 1e-4
