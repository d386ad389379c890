"""`Bounds`, against SciPy's constrained fits and finite differences."""

import constrained
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import SOLVERS, error, normal
from numpy.random import default_rng

import cosmiht_jax as cj

M, N, K = 30, 40, 4
UPPER = np.linspace(0.2, 0.45, N)
SLOW = pytest.mark.slow


def draw(seed):
    """The truth breaks the bounds, so that they bind."""
    rng, x = default_rng(seed), np.zeros(N)
    A, x[rng.choice(N, K, replace=False)] = normal(rng, (M, N)) / M**0.5, (0.6, 0.4, 0.3, -0.25)
    return A, A @ x + 0.01 * normal(rng, M)


def best_misfit(A, y, lower, upper, total):
    sums = (
        []
        if total is None
        else [scipy.optimize.LinearConstraint(np.ones(len(upper)), total, total)]
    )
    bounds, start = scipy.optimize.Bounds(lower, upper), 0 * upper
    fit = scipy.optimize.minimize(
        lambda x: np.sum((y - A @ x) ** 2), start, bounds=bounds, constraints=sums, tol=1e-12
    )
    return fit.fun


def assert_is_the_fit(A, y, x, lower, upper, total):
    x, used = np.asarray(x, float), np.asarray(x) != 0
    assert used.sum() <= K and np.all((lower - 1e-7 <= x) & (x <= upper + 1e-7))
    assert total is None or x.sum() == pytest.approx(total, abs=2e-6)
    assert np.sum((y - A @ x) ** 2) < 1.0001 * best_misfit(A[:, used], y, lower, upper[used], total)


@pytest.mark.parametrize(
    ("name", "lower", "total"),
    [
        ("MIHT", -0.1, 1.0),
        ("OMP", 0.0, 1.0),
        ("HTP", -0.1, None),
        pytest.param("AdaptiveCoSMIHT", 0.0, 1.0, marks=SLOW),
        pytest.param("Stepwise", -0.1, 0.0, marks=SLOW),
        pytest.param("NIHT", -0.1, 1.0, marks=SLOW),
        pytest.param("CoSaMP", 0.0, 1.0, marks=SLOW),
        pytest.param("Lasso", -0.2, -0.1, marks=SLOW),
    ],
)
def test_the_answer_is_the_constrained_fit_on_its_support(name, lower, total):
    for A, y in map(draw, range(5)):
        found = cj.solve(A, y, K, solver=SOLVERS[name], structure=cj.Bounds(lower, UPPER, total))
        assert_is_the_fit(A, y, found.x, lower, UPPER, total)
        assert found.residual_norm < np.linalg.norm(y)


def test_the_lasso_finds_the_constrained_minimiser():
    A, y = draw(0)
    found = cj.solve(A, y, solver=cj.Lasso(0.0), structure=cj.Bounds(0, UPPER, 1))
    assert found.converged and found.x.sum() == pytest.approx(1, abs=1e-6)
    assert found.residual_norm**2 == pytest.approx(best_misfit(A, y, 0, UPPER, 1), rel=1e-3)


def test_the_threshold_is_feasible_at_any_scale():
    bounds = cj.Bounds(-0.1, np.r_[np.full(N - 10, 0.01), np.full(10, 0.1)], 1)
    problem = cj.Problem.of(*draw(0), 10, structure=bounds)
    Z = normal(default_rng(0), (6, N), "f") * np.float32([0, 1e-6, 0.1, 1, 10, 1e3])[:, None]
    np.testing.assert_allclose(jax.jit(jax.vmap(problem.threshold))(Z)[:, -10:], 0.1, atol=1e-6)


@SLOW
def test_weights_kept_columns_and_a_batch_under_jit():
    (A, y), W = draw(1), default_rng(0).uniform(0.2, 5, (2, M))
    A[:, 0], Y = 1, np.stack([y + 7, -y - 3])
    options = {"solver": cj.OMP(), "structure": cj.Bounds(0, UPPER, 1), "keep": [0]}
    found = jax.jit(lambda Y, W: cj.solve(A, Y, K, weights=W, **options).x)(Y, W)
    for x, y, w in zip(np.asarray(found), Y, W, strict=True):
        B, b = (np.sqrt(w) * (v - w @ v / w.sum()).T for v in (A[:, 1:], y))
        assert_is_the_fit(B.T, b, x[1:], 0, UPPER[1:], 1)
        assert abs(x[0] - y.mean()) < 0.5


@SLOW
def test_the_derivative_reaches_the_data_and_the_bounds(x64):
    (A, y), rng = draw(2), default_rng(0)

    def f(A, y, upper, total):
        bounds = cj.Bounds(0, upper, total)
        return jnp.sin(cj.solve(A, y, K, solver=cj.IHT(), structure=bounds).x * np.arange(N)).sum()

    point, both = (A, y, UPPER, np.array(1.2)), jax.jit(jax.value_and_grad(f, range(4)))
    for i, slope in enumerate(both(*point)[1]):
        change = 1e-7 * normal(rng, slope.shape)
        high, low = (both(*point[:i], point[i] + d, *point[i + 1 :])[0] for d in (change, -change))
        assert np.sum(slope * change) == pytest.approx(float(high - low) / 2, rel=1e-4)


@SLOW
def test_unmixing_with_no_k_beats_fully_constrained_least_squares():
    A, X, Y = constrained.mixtures(default_rng(0))
    Y[0] *= 1.5  # which no abundances explain
    found = cj.solve(A, Y, structure=cj.Bounds(0, total=1))
    x, peer = np.asarray(found.x), constrained.fully_constrained(A, Y)
    assert x.min() >= 0 and np.allclose(x.sum(1), 1, atol=1e-5)
    assert constrained.snr(x[1:], X[1:])[1] > constrained.snr(peer[1:], X[1:])[1] + 3
    assert found.residual_norm[0] < 1.05 * np.linalg.norm(Y[0] - A @ peer[0])


@SLOW
def test_select_k_passes_over_counts_that_cannot_reach_the_total():
    A, x = draw(0)[0], np.r_[np.full(4, 0.25), np.zeros(N - 4)]
    chosen = cj.select_k(A, A @ x, 6, solver=cj.OMP(), structure=cj.Bounds(0, 0.4, 1))
    assert chosen.k == 4 and error(chosen.x, x) < 1e-4 and np.isinf(chosen.scores[:3]).all()


@pytest.mark.parametrize("kind", [cj.TotalVariation, pytest.param(cj.PlugAndPlay, marks=SLOW)])
def test_an_image_stays_within_its_bounds(kind):
    image = 200 * np.outer(np.arange(12) > 4, np.arange(14) < 9).ravel()
    A, y = cj.operators.Identity(168), image + 30 * normal(default_rng(0), 168)
    found = cj.solve(A, y, solver=kind((12, 14)), structure=cj.Bounds(0, np.full(168, 200))).x
    assert found.min() >= 0 and found.max() <= 200 and error(found, image) < 0.6 * error(y, image)


def test_bounds_that_nothing_meets_raise_or_give_a_status():
    def solve(total):
        return cj.solve(*draw(0), K, solver=cj.IHT(), structure=cj.Bounds(0, 0.2, total))

    with pytest.raises(ValueError, match="No x with 4 nonzeros reaches the total"):
        solve(1.0)
    found = jax.vmap(solve)(jnp.array([0.8, 1, -0.1, jnp.nan]))
    assert (found.status == cj.Status.INVALID_INPUT).tolist() == [False, True, True, True]
    assert not found.x[1:].any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"structure": cj.Bounds(0.1, 1)}, "excludes 0"),
        (lambda: {"structure": cj.Bounds(0, np.nan)}, "NaN"),
        (lambda: {"structure": cj.Bounds(0, np.ones(3))}, "one for each column"),
        (lambda: {"structure": cj.Bounds(total=[1, 2])}, "one real number"),
        (lambda: {"solver": cj.BasisPursuit()}, "cannot take Bounds"),
        (lambda: {"solver": cj.TotalVariation(N)}, "no total"),
        (lambda: {"posterior": True}, "neither posterior"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cj.solve(*draw(0), **{"structure": cj.Bounds(0, 1, 1)} | options())
