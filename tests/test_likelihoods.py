"""Labels, counts, bits and wild values."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import models
import numpy as np
import observations as seen
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special
import scipy.stats
from helpers import error, normal, sparse

import cosmiht_jax as cj
from cosmiht_jax import likelihoods as lk

RNG = np.random.default_rng(0)
A, X = normal(RNG, (120, 40), np.float32), sparse(RNG, 40, 3, np.float32)
X /= np.linalg.norm(X)
Z, E = A @ X, 0.02 * normal(RNG, 120, np.float32)
LABELS = 1.0 * (RNG.random(120) < scipy.special.expit(4 * Z))
EDGES = [-np.inf, -1, 0, 1, np.inf]


def laplace(y, z):
    return -jnp.abs(y - z) / 0.02


# The likelihood, y, the true x, and the error allowed.
CASES = {
    "logistic": (lk.Logistic(), LABELS, 4 * X, 0.4),
    "poisson": (lk.Poisson(), RNG.poisson(np.exp(3 * Z)), 3 * X, 0.03),
    "sign": (lk.Sign(), np.sign(Z + E), X, 0.08),
    "quantized": (lk.Quantized(EDGES), np.searchsorted(EDGES, Z + E), X, 0.04),
    "clipped": (lk.Clipped(-0.5, 0.8), np.clip(Z + E, -0.5, 0.8), X, 0.02),
    "outliers": (lk.Outliers(), Z + E + (np.arange(120) % 8 == 0) * 1e4 * E, X, 0.01),
    "function": (laplace, Z + E, X, 0.01),
}


@pytest.mark.parametrize("name", CASES)
def test_each_recovers_x_within_its_error_bars(name):
    likelihood, y, x, most = CASES[name]
    result = cj.solve(A, y, likelihood=likelihood, posterior=True)
    assert result.converged and error(result.x, x) < most
    np.testing.assert_array_equal(result.posterior.probability > 0.8, x != 0)
    assert np.all(abs(result.x - x) < 4 * result.posterior.std)
    if name in ("clipped", "outliers"):
        assert result.posterior.noise == pytest.approx(0.02, rel=0.3)


def test_with_k_it_is_near_maximum_likelihood_on_its_support():
    B, y = np.c_[1e3 + A * 10.0 ** RNG.uniform(-1, 3, 40), np.ones(120)], CASES["poisson"][1]
    w = RNG.integers(0, 4, 120)
    options = {"likelihood": lk.Poisson(), "keep": [-1], "weights": w, "posterior": True}
    result = cj.solve(B, np.where(w > 0, y, np.nan), 3, **options)
    np.testing.assert_array_equal(result.support, np.r_[X != 0, True])
    basis, triangle = np.linalg.qr(B[:, result.support])

    def loss(c):
        z = basis @ c
        return w @ (np.exp(z) - y * z), basis.T @ (w * (np.exp(z) - y))

    c = scipy.optimize.minimize(loss, basis.T @ (3 * Z), jac=True, method="BFGS").x
    unit = np.linalg.solve(triangle, basis.T).T
    std = (
        np.linalg.inv(
            B[:, result.support].T @ ((w * np.exp(basis @ c))[:, None] * B[:, result.support])
        ).diagonal()
        ** 0.5
    )
    assert np.all(abs(result.x[result.support] - (basis @ c) @ unit) < 0.3 * std)
    # The bars allow for other supports and for overdispersion, so they are wider than Fisher's.
    ratios = result.posterior.std[result.support] / std
    assert ratios.min() > 0.9 and ratios.max() < 4.5


def test_separable_constant_and_missing_labels_in_a_batch():
    Y, W = np.stack([Z > 0, np.ones(120), LABELS, LABELS]), np.ones((4, 120))
    W[2] = 0
    result = cj.solve(A, Y, 3, likelihood=lk.Logistic(), weights=W)
    assert result.converged.all() and abs(result.x).max() < 30 and not result.x[2].any()
    assert np.mean((A @ result.x[0] > 0) == Y[0]) > 0.97
    np.testing.assert_array_equal(result.support[3], X != 0)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_any_units_and_a_known_noise(unit):
    y = unit * np.clip(Z + E, -0.5, np.inf)
    likelihood = lk.Clipped(-0.5 * unit, np.inf)
    found = cj.solve(A / unit**0.5, y, likelihood=likelihood, noise=0.02 * unit)
    assert found.converged and error(found.x / unit**1.5, X) < 0.02


def test_photons_and_heavy_tails_in_one_call():
    B, x, counts = models.photons(np.random.default_rng(1))
    options = {"likelihood": lk.Poisson("identity", 0.1), "structure": cj.NonNegative()}
    found = cj.solve(B, counts, **options).x
    assert found.min() >= 0
    assert error(found, x) < 1.1 * error(seen.richardson_lucy(B, counts, 0.1), x)
    B, x, y = models.heavy_tails(np.random.default_rng(1))
    assert error(cj.solve(B, y, 10, likelihood=lk.Outliers()).x, x) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("k", [None, 60])
def test_signs_of_a_large_operator_beat_binary_iht_in_little_memory(k):
    n, ops, call, errors = 2**13, cj.operators, None, []
    for rng in map(np.random.default_rng, range(3)):
        B = ops.Subsample(rng.choice(n, n // 2, False), n) @ ops.DCT(n)
        x = sparse(rng, n, 60)
        x, y = x / np.linalg.norm(x), np.sign(B @ x)
        solve = jax.jit(lambda B, y: cj.solve(B, y, k, likelihood=lk.Sign()))
        call = call or solve.lower(B, y).compile()
        result = call(B, y)
        assert result.converged and np.linalg.norm(result.x) == pytest.approx(1, rel=1e-4)
        errors.append([error(z, x) for z in (result.x, seen.binary_iht(B, y, 60, 2.5 / n**0.5))])
    assert call.memory_analysis().temp_size_in_bytes < 2000 * n
    ours, peer = np.mean(errors, axis=0)
    assert ours < peer


@pytest.mark.slow
def test_a_large_sparse_table_with_an_intercept_and_weights():
    rng = np.random.default_rng(0)
    B = scipy.sparse.random_array((3000, 2000), density=0.05, rng=rng)
    B, x = scipy.sparse.hstack([B, np.ones((3000, 1))]).tocsr(), np.r_[sparse(rng, 2000, 8), 1]
    y, w = rng.poisson(np.exp(B @ x)), 1.0 * (rng.random(3000) < 0.9)
    result = cj.solve(B, y, 8, likelihood=lk.Poisson(), keep=[-1], weights=w)
    assert result.converged and error(result.x, x) < 0.1


@pytest.mark.slow
def test_jit_vmap_and_grad(x64):
    B, y = A[:60, :12].astype(float), np.random.default_rng(1).poisson(3, 60) * 1.0

    def loss(B, y, spread):
        def student(y, z):
            return -2 * jnp.log1p(((y - z) / spread) ** 2)

        result = cj.solve(B, y, likelihood=student, max_iterations=8)
        return result.x @ jnp.arange(12.0)

    y, direction = y + 3 * B[:, 0], normal(RNG, B.shape)
    slopes, f = jax.jit(jax.grad(loss, (0, 1, 2)))(B, y, 4.0), jax.jit(loss)
    change = f(B + 1e-5 * direction, y + 1e-5, 4 + 1e-5) - f(
        B - 1e-5 * direction, y - 1e-5, 4 - 1e-5
    )
    expected = np.sum(slopes[0] * direction) + slopes[1].sum() + slopes[2]
    assert change / 2e-5 == pytest.approx(float(expected), rel=0.02)

    call = jax.jit(jax.vmap(lambda y: cj.solve(A, y, 3, likelihood=lk.Logistic())))
    result = call(np.stack([LABELS, 2 * LABELS - 1]))
    assert result.status.tolist() == [cj.Status.CONVERGED, cj.Status.INVALID_INPUT]
    np.testing.assert_array_equal(result.support[0], X != 0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["logistic", "sign", "clipped", "outliers"])
def test_gradients_in_a_are_finite(name):
    likelihood, y, x, _ = CASES[name]

    def loss(A):
        options = {"likelihood": likelihood, "keep": [0], "weights": np.arange(120) % 5}
        return jnp.sum((cj.solve(A, y, 3, max_iterations=30, **options).x - x) ** 2)

    slope = jax.grad(loss)(A)
    assert np.isfinite(slope).all() and slope.any()


class State(NamedTuple):
    x: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Descent(cj.Solver):
    def init(self, problem, x0, key):
        return State(x0)

    def step(self, problem, state):
        return State(problem.threshold(state.x - 0.01 * problem.gradient(state.x)))


@pytest.mark.parametrize("solver", [Descent(), cj.MIHT(0.01, 0.5)], ids=["own", "MIHT"])
def test_a_gradient_method_ends_at_the_weighted_maximum(solver):
    w, spare = np.linspace(0, 2, 120), int(np.argmin(X != 0))
    options = {"likelihood": lk.Logistic(), "weights": w, "keep": [spare], "max_iterations": 5000}
    result = cj.solve(A, LABELS, 3, solver=solver, **options)
    slope = A.T @ (w * (LABELS - scipy.special.expit(A @ result.x)))
    assert result.converged and result.support.sum() == 4 and result.support[spare]
    assert abs(slope[result.support]).max() < 2e-3


def test_the_residual_of_an_interval_is_the_slope_of_its_probability():
    z, low, high = np.linspace(-3, 3, 13), 0, 1
    found = lk.Quantized([low, high]).residual(jnp.ones(13), jnp.asarray(z), jnp.asarray(0.3))
    expected = scipy.stats.truncnorm((low - z) / 0.3, (high - z) / 0.3).mean() / 0.3
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    ("y", "options", "words"),
    [
        (2 * LABELS - 1, {"likelihood": lk.Logistic()}, "0 or 1"),
        (LABELS, {"likelihood": lk.Sign()}, "−1 or 1"),
        (LABELS - 0.5, {"likelihood": lk.Poisson()}, "counts"),
        (LABELS + 3, {"likelihood": lk.Quantized([0, 1])}, "searchsorted"),
        (LABELS, {"likelihood": lk.Quantized([1, 0])}, "increasing"),
        (Z, {"likelihood": lk.Clipped(0, 1)}, "low to high"),
        (LABELS, {"likelihood": lk.Clipped(1, 0)}, "low < high"),
        (Z, {"likelihood": lambda y, z: jnp.log(y) - z**2}, "cannot give"),
        (LABELS, {"likelihood": lk.Poisson(background=1)}, "identity"),
        (LABELS, {"likelihood": lk.Poisson("root")}, "link"),
        (LABELS, {"likelihood": lk.Logistic}, "parentheses"),
        (LABELS, {"likelihood": lambda y, z: jnp.sum(y * z)}, "Do not sum"),
        (LABELS, {"likelihood": lambda y, z: np.exp(z)}, "cannot trace"),
        (LABELS + 0j, {"likelihood": lk.Logistic()}, "real"),
        (LABELS, {"likelihood": lk.Logistic(), "noise": 1}, "noise"),
        (LABELS, {"likelihood": lk.Logistic(), "x0": X}, "warm start"),
        *[
            (LABELS, {"likelihood": lk.Logistic(), "solver": solver}, "squared error")
            for solver in (cj.OMP(), cj.CoSMIHT(), cj.HBHTP(), cj.VAMP(), cj.Lasso(1))
        ],
    ],
)
def test_refusals(y, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        cj.solve(A, y, 3, **options)
