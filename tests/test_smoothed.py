"""`gradient="smoothed"`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import smoothing
from helpers import normal, problem
from scipy.special import expit

import cosmiht_jax as cj


def test_its_derivative_is_that_of_a_sigmoid_whose_level_keeps_the_count(x64):
    z, change = normal(np.random.default_rng(0), (2, 12))

    def step(z):
        options = {"solver": cj.IHT(1.0), "max_iterations": 1, "gradient": "smoothed"}
        return cj.solve(np.eye(12), z, 4, **options).x

    level = np.sort(abs(z))[-5:-3].mean()
    share, moves = expit((abs(z) / level - 1) / 0.3), np.sign(z) * change
    slopes = share * (1 - share)
    of_mask = slopes / (0.3 * level) * (moves - abs(z) / level * (slopes @ moves) / slopes.sum())
    expected = (abs(z) > level) * change + z * of_mask
    np.testing.assert_allclose(jax.jvp(step, (z,), (change,))[1], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("solver", "structure", "dtype"),
    [
        (cj.MIHT(), cj.Groups(np.arange(64) // 2), complex),
        (cj.HTP(), cj.NonNegative(), float),
        pytest.param(cj.CoSMIHT(), cj.Joint(), float, marks=pytest.mark.slow),
    ],
)
def test_it_has_the_unrolled_values_and_another_finite_gradient(solver, structure, dtype):
    A, _, y = problem(0, 20, 64, 6, dtype)
    Y = np.stack([y, 0 * y])

    def run(A, gradient):
        options = {"solver": solver, "structure": structure, "gradient": gradient}
        x = cj.solve(A, Y, 3, max_iterations=3, rtol=0, **options).x
        return jnp.sum(abs(x) ** 2), x

    slope = jax.jit(jax.grad(run, has_aux=True), static_argnums=1)
    (held, x), (moving, same) = slope(A, "unrolled"), slope(A, "smoothed")
    np.testing.assert_allclose(x, same, rtol=1e-5)
    assert np.isfinite(moving).all() and np.linalg.norm(moving - held) > 0.01 * np.linalg.norm(held)


@pytest.mark.slow
def test_it_trains_the_paper_s_method():
    assert smoothing.trained(0, "smoothed")[1] < -45  # from −15 dB


def test_a_solver_with_no_threshold_refuses_it():
    A, _, y = problem()
    with pytest.raises(ValueError, match="no hard threshold"):
        cj.solve(A, y, 7, gradient="smoothed")
