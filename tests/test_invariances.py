"""Changes to a problem that must not change its answer, or the answer's derivative."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import error, normal, problem
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO, BCSR

import cosmiht_jax as cj

M, N, K = 24, 40, 3
SCALE_FREE = {"default": None, "OMP": cj.OMP(), "NIHT": cj.NIHT(), "CoSaMP": cj.CoSaMP()}
WEIGHTS = normal(np.random.default_rng(0), N, np.float32)
seeds, powers = st.integers(0, 999), st.integers(-18, 18)
each_solver = pytest.mark.parametrize("name", SCALE_FREE)


@functools.partial(jax.jit, static_argnums=0)
def answer(name, A, y, weights=WEIGHTS):
    """x, and the gradient of weights·x by y and by A."""

    def total(y, A):
        x = cj.solve(A, y, K, solver=SCALE_FREE[name], max_iterations=100).x
        return x @ weights, x

    slopes, x = jax.grad(total, (0, 1), has_aux=True)(y, A)
    return x, *slopes


@each_solver
@given(seed=seeds, of_A=powers, of_y=powers)
@pytest.mark.slow
def test_units(name, seed, of_A, of_y):
    A, _, y = problem(seed, M, N, K, sigma=0.01)
    a, b = 4.0**of_A, 4.0**of_y
    found = answer(name, a * A, b * y)
    for new, old, unit in zip(found, answer(name, A, y), (b / a, 1 / a, b / a**2), strict=True):
        assert error(np.ravel(new).astype(float) / unit, np.ravel(old)) < 1e-3


@each_solver
@given(seed=seeds)
def test_column_order(name, seed):
    A, _, y = problem(seed, M, N, K, sigma=0.01)
    order = np.random.default_rng(seed).permutation(N)
    new, old = answer(name, A[:, order], y, WEIGHTS[order]), answer(name, A, y)
    assert error(new[0], old[0][order]) < 1e-3 and error(new[1], old[1]) < 1e-3


@pytest.mark.parametrize("name", ["default", "OMP"])
@given(seed=seeds, factor=st.sampled_from([1, -1, 3, 1 + 1e-7]))
def test_a_repeated_column(name, seed, factor):
    A, x, y = problem(seed, M, N, K, sigma=0.01)
    A[:, np.argmin(x != 0)] = 0
    before = answer(name, A, y)[0]
    A[:, np.argmin(x != 0)] = factor * A[:, np.argmax(x != 0)]
    found, slope, _ = answer(name, A, y)
    assert error(A @ found, A @ before) < 1e-4 and np.abs(slope).max() < 20


@pytest.mark.slow
def test_the_derivative_of_a_fit_that_holds_a_column_twice(x64):
    A, _, y = problem(0, 12, 8, 3, float, sigma=0.01)
    A[:, 1] = A[:, 0]
    for solver in (cj.HTP(), cj.OMP()):
        fitted = jax.jacrev(lambda y, s=solver: A @ cj.solve(A, y, 8, solver=s).x)(y)
        np.testing.assert_allclose(fitted, A @ np.linalg.pinv(A), atol=1e-6)


def scrambled(A, rng):
    """A BCOO with each entry split in two, negative indices, and padding."""
    places, extra = np.argwhere(np.ones_like(A)), 50 * normal(rng, A.size, A.dtype)
    data = np.r_[A.ravel() + extra, -extra, np.float32(7)]
    return BCOO((data, np.r_[places, places - A.shape, [A.shape]]), shape=A.shape)


@settings(max_examples=3)
@given(seed=seeds)
@pytest.mark.slow
def test_storage_and_dtype(seed):
    A, _, y = problem(seed, M, N, K, sigma=0.01)
    expected = cj.solve(A, y, K, solver=cj.OMP()).x
    stored = [np.asfortranarray(A), scipy.sparse.csr_array(A), BCSR.fromdense(A)]
    stored += [scrambled(A, np.random.default_rng(seed)), A.astype(np.complex64)]
    for matrix in stored:
        assert error(cj.solve(matrix, y, K, solver=cj.OMP()).x, expected) < 1e-4
    with jax.enable_x64(True):
        assert error(cj.solve(A.astype(float), y, K, solver=cj.OMP()).x, expected) < 1e-5


A, X, Y = problem(0, M, N, K)


def test_a_traced_index_out_of_range_is_invalid():
    def run(rows):
        A = cj.operators.Subsample(rows, 64) @ cj.operators.DCT(64)
        return cj.solve(A, jnp.ones(20), 3, solver=cj.NIHT()).status

    statuses = [jax.jit(run)(jnp.arange(20).at[5].set(row)) for row in (99, -65, -1)]
    assert [status == cj.Status.INVALID_INPUT for status in statuses] == [True, True, False]


@pytest.mark.parametrize("solver", [cj.Lasso(1e-8), cj.BasisPursuit()], ids=["Lasso", "BP"])
def test_an_l1_solver_does_not_stop_at_a_mere_fit(solver):
    result = cj.solve(A, Y, None, solver=solver, x0=np.linalg.pinv(A) @ Y)
    assert bool(result.converged) == bool(error(result.x, X) < 0.01)


def test_settings_take_the_dtype_of_the_data(x64):
    solver = cj.Lasso(np.float64(0.01))
    slope = jax.grad(lambda y: cj.solve(A, y, solver=solver, gradient="implicit").x.sum())(Y)
    assert slope.dtype == np.float32 and slope.any()


def test_any_kind_of_key_serves():
    key = jax.random.PRNGKey(0, impl="rbg")
    assert error(cj.solve(A, Y, K, solver=cj.CoSMIHT(), key=key).x, X) < 1e-4


@pytest.mark.parametrize("history", [False, True])
def test_a_diverged_or_invalid_run_has_a_zero_derivative(history):
    @jax.jit
    @functools.partial(jax.grad, argnums=(0, 1, 2))
    def slopes(A, y, mu):
        return cj.solve(A, y, K, solver=cj.IHT(mu), history=history, max_iterations=200).x.sum()

    assert all(slope.any() for slope in slopes(A, Y, 0.5)[:2])
    for arguments in ((A, Y, 9.0), (A * np.nan, Y, 0.5), (A, Y * np.inf, 0.5), (A, Y, -1.0)):
        assert not any(slope.any() for slope in slopes(*arguments))


@pytest.mark.parametrize(
    ("solver", "k"), [(None, K), (None, None), (cj.CoSMIHT(), K), (cj.OMP(), K)]
)
@pytest.mark.slow
def test_the_strict_modes_of_jax(solver, k):
    arrays = jax.device_put((A, Y))
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.numpy_dtype_promotion("strict"))
        stack.enter_context(jax.numpy_rank_promotion("raise"))
        stack.enter_context(jax.transfer_guard("disallow"))
        result = cj.solve(*arrays, k, solver=solver)
        with jax.checking_leaks():
            jax.jit(lambda A, y: cj.solve(A, y, k, solver=solver).x).trace(*arrays)
    assert error(result.x, X) < 1e-4


def test_unrolled_and_implicit_derivatives_agree_where_x_settles_before_its_derivative(x64):
    A = np.array([[1, 0.6], [0, 0.8], [0, 0]])

    def jacobian(**options):
        return jax.jacfwd(lambda y: cj.solve(A, y, 2, **options).x)(A.sum(1))

    exact = np.linalg.pinv(A)
    np.testing.assert_allclose(jacobian(solver=cj.NIHT(), gradient="implicit"), exact, atol=1e-9)
    np.testing.assert_allclose(jacobian(solver=cj.NIHT()), exact, atol=1e-9)
    np.testing.assert_allclose(jacobian(solver=cj.IHT(), rtol=0), exact, atol=1e-9)
