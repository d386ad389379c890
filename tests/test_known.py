"""`weights=`, `noise=` and `keep=`."""

import jax
import jax.numpy as jnp
import models
import numpy as np
import pytest
import scipy.sparse
from helpers import SOLVERS, equations, error, fit_on, normal, problem, sparse

import cosmiht_jax as cj

A, X, Y = problem(sigma=0.01)
RNG = np.random.default_rng(1)
W = RNG.uniform(0.8, 1.2, 60).astype("f4") * (np.arange(60) % 20 > 0)
FORMS = {
    "dense": lambda A: A,
    "sparse": scipy.sparse.csr_array,
    "operator": lambda A: cj.operators.Identity(len(A)) @ A,
}


def scaled(A, y, w):
    return np.sqrt(w)[:, None] * A, np.sqrt(w) * np.nan_to_num(y)


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.slow
def test_each_signal_has_its_own_weights_for_every_solver(name):
    weights, clean = np.stack([W, W[::-1]]), A @ X
    y = np.where(weights > 0, clean, np.nan)
    result = cj.solve(A, y, 7, solver=SOLVERS[name], weights=weights)
    assert result.converged.all() and error(result.x, X).max() < 1e-3


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_weights_and_kept_columns_give_weighted_least_squares(form, dtype):
    A, x, y = problem(2, dtype=dtype, sigma=0.01)
    A[:, 0], x[0] = 1, 0
    y = np.where(W > 0, A @ x + 50 + 0.01 * normal(np.random.default_rng(0), 60, dtype), np.nan)
    result = cj.solve(FORMS[form](A), y, 7, weights=W, keep=[0], solver=cj.OMP())
    B, b = scaled(A, y, W)
    expected = fit_on(B, b, (x != 0) | (np.arange(150) == 0))
    np.testing.assert_allclose(result.x, expected, atol=2e-4)
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - B @ expected), rel=1e-2)


def test_unequal_noise():
    found = []
    for seed in range(5):
        A, x, y, sigma = models.unequal_noise(np.random.default_rng(seed))
        found.append(error(cj.solve(A, y, 10, weights=sigma**-2.0).x, x))
    assert -20 * np.log10(np.median(found)) > 45


def test_missing_rows_are_as_if_they_were_cut_out_with_no_k():
    seen = np.arange(60) % 4 > 0
    masked = cj.solve(A, np.where(seen, Y, np.nan), weights=seen, posterior=True)
    assert error(masked.x, X) < 0.03 and masked.posterior.noise == pytest.approx(0.01, rel=0.4)


def test_a_batch_with_its_own_weights_holds_no_copy_of_a_for_each_signal():
    y, weights = np.tile(Y, (64, 1)), np.tile(W, (64, 1))
    mapped = jax.vmap(lambda y, w: cj.solve(A, y, 7, weights=w, solver=cj.AMP()).x)
    for run in (mapped, lambda y, w: cj.solve(A, y, 7, weights=w, solver=cj.OMP()).x):
        found = equations(jax.make_jaxpr(run)(y, weights).jaxpr)
        assert max(v.aval.size for e in found for v in e.outvars) < 16 * A.size


def test_gradients_reach_the_weights_and_the_kept_columns(x64):
    B, y = A.astype(float), Y.astype(float)
    support = (X != 0) | (np.arange(150) == 3)

    def ours(B, w):
        return jnp.sum(cj.solve(B, y, 7, weights=w, keep=[3], solver=cj.OMP()).x ** 3)

    def plain(B, w):
        S = B[:, support]
        return jnp.sum(jnp.linalg.solve(S.T @ (w[:, None] * S), S.T @ (w * y)) ** 3)

    found, expected = (jax.jit(jax.grad(f, (0, 1)))(B, W + 0.1) for f in (ours, plain))
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"weights": -W}, "not negative"),
        ({"weights": W + np.inf}, "finite"),
        ({"weights": W[:5]}, "one for each measurement"),
        ({"weights": 0 * W}, "no measurement is left"),
        ({"noise": -1.0}, "negative"),
        ({"noise": W}, "weights=1/"),
        ({"noise": 0.1, "solver": cj.OMP()}, "no use for noise"),
        ({"posterior": True, "solver": cj.OMP()}, "no posterior"),
        ({"keep": [150]}, "outside"),
        ({"keep": [0.5]}, "indices"),
        ({"keep": np.arange(61)}, "Keep fewer"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises(ValueError, match=words):
        cj.solve(A, Y, 7, **options)


def test_bad_values_under_jit_give_a_status_to_their_own_signal():
    weights = np.stack([W, -W, 0 * W, np.where(W > 1, np.nan, W), W, W])
    noise, keep = np.array([0.01, 0.01, 0.01, 0.01, -1, 0.01]), np.array([[3]] * 5 + [[150]])

    def run(w, noise, keep):
        return cj.solve(A, Y, 7, weights=w, noise=noise, keep=keep, solver=cj.VAMP())

    result = jax.jit(jax.vmap(run))(weights, noise, keep)
    assert result.status.tolist() == [0, 3, 0, 3, 3, 3]  # with no measurement, x is 0
    assert error(result.x[0], X) < 0.03 and not result.x[1:].any()


def test_a_known_noise_lets_an_orthogonal_matrix_denoise():
    rng = np.random.default_rng(0)
    Q, x = np.linalg.qr(normal(rng, (128, 128)))[0], 3 * sparse(rng, 128, 10)
    y = Q @ x + 0.3 * normal(rng, 128)
    result = cj.solve(Q, y, noise=0.3, posterior=True)
    assert error(result.x, x) < 0.55 * error(Q.T @ y, x)
    assert result.posterior.noise == pytest.approx(0.3)


def test_a_known_noise_ends_the_search_with_k():
    A, x, y = problem(m=200, n=40, sigma=0.05)
    told, untold = cj.solve(A, y, 7, noise=0.05), cj.solve(A, y, 7)
    np.testing.assert_allclose(told.x, fit_on(A, y, x != 0), atol=1e-4)
    assert told.iterations < untold.iterations


def test_a_kept_column_is_not_shrunk_and_lasso_takes_a_penalty_for_each(x64):
    B, y = np.c_[np.ones(60), A].astype(float), Y + 3.0
    penalty = np.r_[0, np.linspace(0.02, 0.08, 150)]
    for options in ({}, {"keep": np.arange(151) == 0}):
        x = np.asarray(cj.solve(B, y, solver=cj.Lasso(penalty), max_iterations=5000, **options).x)
        pull = B.T @ (y - B @ x)
        np.testing.assert_allclose(pull[x != 0], (penalty * np.sign(x))[x != 0], atol=1e-7)
        assert np.all(np.abs(pull) <= penalty + 1e-7)


def test_select_k_with_weights_and_an_intercept():
    B, y = np.c_[A, np.ones(60, "f4")], np.where(W > 0, Y + 9, np.nan)
    chosen = cj.select_k(B, y, 12, weights=W, keep=[-1], solver=cj.OMP())
    expected = fit_on(*scaled(B, y, W), np.r_[X != 0, True])
    assert chosen.k == 7 and error(chosen.x, expected) < 1e-4
    assert chosen.path[0, -1] == pytest.approx(np.average(Y + 9, weights=W))


@pytest.mark.parametrize("system", [models.lorenz, models.van_der_pol])
@pytest.mark.slow
def test_the_knee_finds_equations_and_the_usual_criterion_warns(system):
    for noise in (0.01, 0.0):
        library, X, Y = system(np.random.default_rng(0), noise)
        library, X, Y = library, X[-2:], Y[-2:]
        np.testing.assert_array_equal(cj.select_k(library, Y, 8, criterion="knee").x != 0, X != 0)
    with pytest.warns(UserWarning, match="criterion='knee'"):
        cj.select_k(library, Y, 3, solver=cj.OMP())


def test_nearly_dependent_kept_columns_leave_only_rounding():
    rng = np.random.default_rng(0)
    B = np.float32(np.c_[np.ones(60), rng.standard_normal((60, 99)) + 3000]).astype(float)
    y = B[:, [0, 1, 20, 30]] @ [2.0, -1, 1, 3]
    x = np.asarray(cj.solve(B, y, 2, keep=[0, 1], solver=cj.OMP()).x, float)
    assert np.linalg.norm(y - B @ x) < 2e-6 * np.linalg.norm(abs(B) @ abs(x))
