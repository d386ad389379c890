"""Sources off the grid, against SciPy's local search and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import off_grid
import pytest
from helpers import normal
from numpy.random import default_rng
from off_grid import tone

import cosmiht_jax as cj

GRID = np.arange(256) / 256


def wave(*frequencies):
    return np.exp(2j * np.pi * np.outer(frequencies, np.arange(64)))


def test_it_fits_as_well_as_a_search_from_the_truth():
    with jax.enable_x64(True):
        _, _, places, Y = zip(*map(off_grid.close_tones, map(default_rng, range(8))), strict=True)
        best = [off_grid.from_the_truth(tone, *pair) for pair in zip(places, Y, strict=True)]
    found = cj.solve_off_grid(tone, GRID, np.array(Y), 4)
    assert found.converged.all() and np.mean(found.residual_norm < 1.001 * np.array(best)) > 0.8
    assert np.all(np.diff(abs(found.amplitudes)) <= 0)
    y = found.amplitudes[0] @ wave(*np.asarray(found.locations[0]))
    assert np.linalg.norm(Y[0] - y) == pytest.approx(float(found.residual_norm[0]), rel=1e-3)


def test_spare_sources_merged_pairs_and_the_edge_of_the_grid():
    exact, dipole = [2, 1e-3j] @ wave(0.3, 0.71), (np.arange(64) - 31.5) * wave(0.4)[0]
    Y = np.stack([exact, 1e15 * exact, 0 * exact, dipole, dipole / 20 + normal(default_rng(0), 64)])
    found = cj.solve_off_grid(tone, GRID, np.r_[Y, Y[:3]], 4)
    assert found.count[:3].tolist() == [2, 2, 0] and not found.amplitudes[:3, 2:].any()
    np.testing.assert_allclose(found.locations[:2, :2], [[0.3, 0.71]] * 2, atol=1e-4)
    assert np.all(8 * abs(found.amplitudes[3:5]).max(1) < [8, 2] * np.linalg.norm(Y[3:], axis=1))
    beyond = cj.solve_off_grid(tone, GRID / 4, np.tile(wave(0.256), (8, 1)), 4)
    assert beyond.locations.max() <= 0.25 + 1e-6


def test_y_chooses_the_count():
    rng = default_rng(1)
    Y = np.tril(np.ones((4, 3)), -1) @ wave(0.1, 0.13, 0.8) + 0.3 * normal(rng, (4, 64), complex)
    assert cj.solve_off_grid(tone, GRID, Y, k_max=6).count.tolist() == [0, 1, 2, 3]


@pytest.mark.slow
def test_two_coordinates_nonnegative_amplitudes_and_gaps():
    places, grid = np.array([[5.3, 7.7], [8.1, 8.4], [17, 3.5]]), off_grid.stars(default_rng(0))[1]
    y = np.asarray(off_grid.columns(off_grid.star, places)) @ [2, 1, -1]
    weights = 1.0 * (default_rng(0).random(576) < 0.7)
    found = cj.solve_off_grid(
        off_grid.star,
        grid,
        np.where(weights, y, np.nan),
        3,
        structure=cj.NonNegative(),
        weights=weights,
    )
    assert found.amplitudes.min() >= 0
    np.testing.assert_allclose(found.locations[:2], places[:2], atol=0.01)


@pytest.mark.slow
def test_joint_channels_with_their_own_weights_under_jit():
    rng = default_rng(0)
    S, W = normal(rng, (5, 2), complex), 1.0 * (rng.random((5, 64)) < 0.5)
    Y = np.where(W, S @ wave(0.2, 0.207), 1e3)
    solve = jax.jit(lambda Y: cj.solve_off_grid(tone, GRID, Y, 2, structure=cj.Joint(), weights=W))
    found = solve(np.stack([Y, np.nan * Y]))
    order = np.argsort(found.locations[0])
    np.testing.assert_allclose(found.amplitudes[0][:, order], S, atol=1e-3)
    assert found.status.tolist() == [0, cj.Status.INVALID_INPUT] and not found.amplitudes[1].any()


@pytest.mark.slow
def test_the_gradient_reaches_y_and_the_atom_through_the_optimum(x64):
    def line(width, centre):
        return jnp.exp(-((jnp.arange(40) - centre) ** 2) / (2 * width**2))

    def f(width, y):
        found = cj.solve_off_grid(lambda centre: line(width, centre), np.arange(40), y, 3)
        return jnp.sum(found.locations * found.amplitudes**2) + found.residual_norm

    rng, both = default_rng(0), jax.jit(jax.value_and_grad(f, (0, 1)))
    y, change = (
        2 * line(2, 10.3) + line(2, 15.8) + line(3, 30) / 2 + 0.02 * normal(rng, 40),
        normal(rng, 40),
    )
    by_width, by_y = both(2.2, y)[1]
    high, low = (both(2.2 + h, y + h * change)[0] for h in (1e-4, -1e-4))
    assert by_width + by_y @ change == pytest.approx(float(high - low) / 2e-4, rel=2e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"atom": lambda f: tone(f)[:60]}, "atom gives shape"),
        ({"atom": lambda f: np.exp(f * np.arange(64))}, "cannot trace"),
        ({"atom": np.eye(64)}, "must be a function"),
        ({"grid": np.zeros((2, 2, 2))}, r"\(G, d\)"),
        ({"k": None}, "or k_max"),
        ({"k": 65}, "fewer"),
        ({"weights": -np.ones(64)}, "not negative"),
        ({"weights": np.ones(3)}, "each measurement"),
        ({"structure": cj.Bounds(0, 1)}, "no meaning"),
        ({"atom": lambda f: tone(f) / f}, "NaN or infinity at the location 0"),
        ({"y": np.nan * np.tile(wave(0.1), (8, 1))}, "y contains NaN"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cj.solve_off_grid(**{"atom": tone, "grid": GRID, "y": wave(0.1)[0], "k": 4} | changes)
