"""OMP on many small signals, and to an error bound, against scikit-learn's."""

import jax
import numpy as np
import pytest
from helpers import error, fit_on, normal
from sklearn.linear_model import orthogonal_mp

import cosmiht_jax as cj

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)
A, Y = normal(RNG, (32, 96)), normal(RNG, (1500, 32)) * RNG.uniform(0.1, 2, (1500, 1))
A /= np.linalg.norm(A, axis=0)


def test_a_batch_of_several_chunks_equals_the_peer():
    result = cj.solve(A * np.arange(1, 97), Y, 8, solver=cj.OMP())
    expected = orthogonal_mp(A, Y.T, n_nonzero_coefs=8).T
    assert result.converged.all() and error(result.x * np.arange(1, 97), expected).max() < 1e-12


@pytest.mark.parametrize("options", [{}, {"history": True}], ids=["by the Gram matrix", "refits"])
def test_each_signal_stops_at_the_bound_or_the_cap(options):
    result = cj.solve(A, Y[:200], 12, solver=cj.OMP(2.0), max_iterations=20, **options)
    for y, x in zip(Y[:200], np.asarray(result.x), strict=True):
        path = np.c_[np.zeros(96), orthogonal_mp(A, y, n_nonzero_coefs=12, return_path=True)].T
        enough = np.linalg.norm(y - path @ A.T, axis=1) <= 2
        np.testing.assert_allclose(x, path[np.argmax(enough) if enough.any() else 12], atol=1e-11)
    assert {0, 5, 12} <= set(result.support.sum(1).tolist())


def test_k_and_the_bound_may_differ_from_signal_to_signal():
    def code(y, k, bound):
        return cj.solve(A, y, k, k_max=8, solver=cj.OMP(bound))

    bounds = np.array([0, 0, 99, -99, np.nan])
    result = jax.jit(jax.vmap(code))(Y[:5], np.array([2, 8, 8, 8, 8]), bounds)
    assert result.support.sum(1).tolist() == [2, 8, 0, 8, 0]
    assert result.status.tolist() == [cj.Status.CONVERGED] * 4 + [cj.Status.INVALID_INPUT]


def test_nearly_equal_columns_keep_their_digits():
    close = np.c_[A[:, :4], A[:, :4] + 1e-6 * A[:, 4:8]]
    X = normal(RNG, (3, 8))
    assert error(cj.solve(close, X @ close.T, 8, solver=cj.OMP()).x, X).max() < 1e-6


def test_the_dictionary_gets_the_gradient_of_the_fits():
    def loss(A):
        result = cj.solve(A, Y[:50], 12, solver=cj.OMP(2.0))
        return result.x.sum(), result.support

    (slope, supports), dA = jax.grad(loss, has_aux=True)(A), normal(RNG, A.shape)
    high, low = (
        sum(fit_on(A + h * dA, y, s).sum() for y, s in zip(Y[:50], supports, strict=True))
        for h in (1e-6, -1e-6)
    )
    assert np.sum(slope * dA) == pytest.approx((high - low) / 2e-6, rel=1e-6)


@pytest.mark.parametrize("solver", [cj.OMP(), cj.OMP(2.0)], ids=["k columns", "to a bound"])
def test_the_residual_norm_is_that_of_x_and_has_its_derivative(solver):
    # The last signals need a pair of columns that the Gram matrix cannot tell apart.
    close = np.c_[A, A[:, 0] + 1e-6 * A[:, 1]] * np.arange(1, 98)
    signals = np.r_[Y[:50], np.zeros((1, 32)), 1e7 * (close[:, 96] / 97 - close[:, 0])[None]]

    def norms(A):
        result = cj.solve(A, signals, 12, solver=solver)
        return result.residual_norm, jax.numpy.linalg.norm(signals - result.x @ A.T, axis=1)

    values, slopes = jax.jvp(norms, (close,), (normal(np.random.default_rng(1), close.shape),))
    np.testing.assert_allclose(*values, atol=1e-7)
    np.testing.assert_allclose(slopes[0][:50], slopes[1][:50], rtol=1e-7)


STRUCTURES = {
    "plain": (float, None),
    "complex": (complex, None),
    "real": (complex, cj.Real()),
    "positive": (float, cj.NonNegative()),
    "groups": (complex, cj.Groups(np.arange(60) % 23)),
    "joint": (complex, cj.Joint()),
}


@pytest.mark.parametrize("name", STRUCTURES)
@pytest.mark.parametrize("form", ["many signals", "few signals"])
@pytest.mark.slow
def test_the_growing_factor_equals_a_refit_at_each_step(name, form):
    (dtype, structure), rng = STRUCTURES[name], np.random.default_rng(2)
    A = (normal(rng, (90, 60), dtype) + 0.1 * normal(rng, (90, 1))) * rng.uniform(1, 9, 60)
    A, k = (A, 3) if form == "many signals" else (A[:24], 6 if name == "groups" else 14)
    y = normal(rng, (50 if form == "many signals" else 12, len(A)), dtype)
    options = {"solver": cj.OMP(0.1), "structure": structure}
    found, stepped = (cj.solve(A, y, k, **options, **more) for more in ({}, {"rtol": 1e-9}))
    assert found.converged.all() and error(found.x, stepped.x).max() < 1e-9
    assert np.array_equal(found.iterations, stepped.iterations)
    np.testing.assert_allclose(found.residual_norm, stepped.residual_norm, atol=1e-9)


def test_on_a_large_operator_with_unequal_columns_it_is_least_squares():
    rng, op = np.random.default_rng(0), cj.operators
    gains = np.exp(0.3 * normal(rng, 2048))
    B = op.Subsample(rng.permutation(2048)[:256], 2048) @ op.DCT(2048) @ op.Diagonal(gains)
    y = normal(rng, 256)
    found = cj.solve(B, y, 12, solver=cj.OMP())
    assert error(found.x, fit_on(np.asarray(B @ np.eye(2048)), y, found.support)) < 1e-10


def test_each_signal_may_miss_other_measurements():
    seen = np.random.default_rng(3).random((40, 32)) > 0.4
    found = cj.solve(A, Y[:40], 5, solver=cj.OMP(), weights=seen)
    for x, y, rows in zip(found.x, Y, seen, strict=False):
        norms = np.linalg.norm(A[rows], axis=0)
        assert error(x * norms, orthogonal_mp(A[rows] / norms, y[rows], n_nonzero_coefs=5)) < 1e-10


def test_the_best_of_nearly_equal_atoms_is_taken_in_single_precision():
    fine = np.exp(-0.5 * ((np.arange(64)[:, None] - np.linspace(0, 63, 2048)) / 4) ** 2)
    fine, chosen = np.float32(fine), np.arange(3, 2048, 8)
    indices, _ = cj.solve(fine, fine[:, chosen].T, 1, solver=cj.OMP()).nonzeros(1)
    assert np.mean(indices[:, 0] == chosen) > 0.97


@pytest.mark.parametrize("k", [3, 20])
def test_nonzeros_are_those_of_a_stable_sort(k):
    def both(A):
        result = cj.solve(A, Y[:30], 12, solver=cj.OMP(2.0))
        return result.x, result.nonzeros(k), jax.tree.map(lambda leaf: leaf, result).nonzeros(k)

    (x, *found), (dx, *changes) = jax.jit(lambda A: jax.jvp(both, (A,), (A**2,)))(A)
    order = np.argsort(-abs(np.asarray(x)), axis=1, stable=True)[:, :k]
    for (indices, values), (_, change) in zip(found, changes, strict=True):
        assert np.array_equal(indices, order)
        assert np.array_equal(values, np.take_along_axis(np.asarray(x), order, 1))
        np.testing.assert_allclose(change, np.take_along_axis(np.asarray(dx), order, 1))
    with pytest.raises(ValueError, match="Lower k"):
        cj.solve(A, Y[:30], 12, solver=cj.OMP(2.0)).nonzeros(97)


def test_nonzeros_of_many_signals_need_no_dense_x():
    shapes = (jax.ShapeDtypeStruct(shape, "float32") for shape in ((256, 8192), (50_000, 256)))
    call = jax.jit(lambda A, Y: cj.solve(A, Y, 32, solver=cj.OMP()).nonzeros(32))
    assert call.lower(*shapes).compile().memory_analysis().temp_size_in_bytes < 800 * 2**20
