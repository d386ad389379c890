"""The default on nearly equal columns, on a few trials of the benchmark's problems."""

import field
import numpy as np
import pytest
import scipy.optimize
from helpers import error, normal, problem

import cosmiht_jax as cj

pytestmark = pytest.mark.usefixtures("x64")


def draws(make, count, **options):
    return (make(np.random.default_rng(seed), **options) for seed in range(100, 100 + count))


@pytest.mark.parametrize("factor", [5, 10, 20])
@pytest.mark.slow
def test_line_spectra_on_a_fine_grid(factor):
    errors = [
        error(cj.solve(A, y, 12).x, x) for A, x, y in draws(field.fine_grid, 8, factor=factor)
    ]
    assert np.mean(np.less(errors, 1e-6)) >= 7 / 8 and max(errors) < 2


@pytest.mark.slow
def test_sine_and_cosine_pairs():
    for seed in range(5):
        rng = np.random.default_rng(seed)
        phases = 2 * np.pi * np.outer(rng.random(48), np.arange(1, 301)) / 10
        A, x = np.stack([np.cos(phases), np.sin(phases)], 2).reshape(48, 600), np.zeros((300, 2))
        x[field.spaced(rng, 300, 4, 20)] = normal(rng, (4, 2))
        found = cj.solve(A, A @ x.ravel(), 4, structure=cj.Groups(np.arange(600) // 2)).x
        assert error(found, x.ravel()) < 1e-6


@pytest.mark.parametrize("apart", [15, 5])
@pytest.mark.slow
def test_bearings_are_found_within_a_grid_step(apart):
    for A, X, Y in draws(field.bearings, 4, apart=apart):
        found = np.flatnonzero(cj.solve(A, Y, 3, structure=cj.Joint()).support[0])
        assert np.abs(found - np.flatnonzero(X[0])).max() <= 1


def test_decays_are_exact():
    for A, x, y in draws(field.relaxation, 10):
        assert error(cj.solve(A, y, 2, structure=cj.NonNegative()).x, x) < 1e-6


@pytest.mark.slow
def test_mixtures_are_nearer_than_by_nnls():
    gains = [
        min(field.snr(cj.solve(A, y, 5, structure=cj.NonNegative()).x, x), 30)
        - field.snr(scipy.optimize.nnls(A, y)[0], x)
        for A, x, y in draws(field.mixtures, 6)
    ]
    assert np.mean(gains) > 2


@pytest.mark.slow
def test_stars_under_a_blur():
    A, x, y = next(draws(field.stars, 1, side=48, k=20))
    assert field.snr(cj.solve(A, y, 20).x, x) > field.snr(field.tuned_l1(A, y, x), x)


def test_samples_that_a_kernel_barely_sees_stay_small():
    A = cj.operators.Convolution(np.exp(-0.5 * (np.arange(-12, 13) / 2.0) ** 2), 120, "valid")
    x = np.isin(np.arange(120), [35, 60, 85]) * 1.0
    y = A @ x + np.random.default_rng(1).normal(0, 0.01, 96)
    assert error(cj.solve(A, y, 8).x, x) < 0.3


def test_k_at_the_rank_warns():
    A, _, y = problem(0, 6, 30, 6, float)
    with pytest.warns(UserWarning, match="rank of A"):
        cj.solve(np.tile(A, (4, 1)), np.tile(y, 4), 8, solver=cj.OMP())


@pytest.mark.slow
def test_no_k_finds_a_weak_tone_beside_a_strong_one_off_the_grid():
    def tones(places):
        return np.exp(2j * np.pi * np.outer(places, np.arange(64)) / 256) / 8

    rng = np.random.default_rng(0)
    strong, weak = rng.integers(20, 100, 10) + 0.5, rng.integers(140, 230, 10)
    A, Y = (
        tones(np.arange(256)).T,
        tones(strong) + 0.03 * tones(weak) + 1e-4 * normal(rng, (10, 64)),
    )
    assert abs(np.asarray(cj.solve(A, Y).x)[range(10), weak] - 0.03).max() < 0.003
