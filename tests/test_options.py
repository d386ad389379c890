"""Options that are used together, at harsh values."""

import jax
import numpy as np
import options
import pytest
from helpers import error, fit_on, normal, sparse

import cosmiht_jax as cj


@pytest.mark.parametrize("number", range(6))
@pytest.mark.slow
def test_random_options_agree_with_the_problem_reduced_by_hand(number):
    setting, verdicts = options.run(seed=0, number=number, draws=4)
    assert verdicts["recovered"] and not verdicts["wrong"] + verdicts["no fit"], (setting, verdicts)


def test_a_few_heavy_rows_do_not_change_an_exact_answer():
    weights = np.r_[np.full(10, 100.0), np.ones(50)]
    for rng in map(np.random.default_rng, range(20)):
        A, x = normal(rng, (60, 150)), sparse(rng, 150, 5)
        assert error(cj.solve(A, A @ x, 5, weights=weights).x, x) < 1e-4


def test_weights_and_an_intercept_on_features_far_from_zero_under_jit():
    fit = jax.jit(lambda A, y, w: cj.solve(A, y, 5, solver=cj.OMP(), weights=w, keep=[150]).x)
    for rng in map(np.random.default_rng, range(10)):
        A, x = np.c_[normal(rng, (60, 150), "f") + 1e3, np.ones(60)], sparse(rng, 150, 5)
        y = (A[:, :150] - 1e3) @ x
        assert error(fit(A, y, rng.uniform(0.5, 2, 60))[:150], x) < 0.01


def test_equal_weights_of_any_size_leave_the_published_step_alone():
    A, x, y = cj.experiments.gaussian_problem(jax.random.key(0), 40, 64, 3)
    for size in (1e-3, 100):
        assert error(cj.solve(A, y, 3, weights=np.full(40, size), solver=cj.FLIHT()).x, x) < 1e-3


def test_a_signal_with_no_measurement_is_zero_and_spoils_no_other():
    A, x, y = cj.experiments.gaussian_problem(jax.random.key(0), 40, 64, 3)
    Y, weights = np.stack([y, np.nan * y]), np.stack([np.ones(40), np.zeros(40)])
    for more in ({"solver": cj.MIHT(), "x0": np.ones(64)}, {"solver": cj.OMP(), "keep": [0]}):
        found = cj.solve(A, Y, 3, weights=weights, **more)
        assert found.converged.all() and error(found.x[0], x) < 1e-3 and not found.x[1].any()


def test_each_joint_channel_may_have_its_own_weights():
    rng = np.random.default_rng(0)
    A, used = np.c_[np.ones(30), normal(rng, (30, 49))], np.isin(np.arange(50), [0, 7, 20, 33])
    W = 10 ** rng.uniform(-0.5, 0.5, (3, 30)) * (rng.random((3, 30)) > 0.1)
    Y = (used * (2 + rng.random((3, 50)))) @ A.T + 0.01 * normal(rng, (3, 30))
    expected = [fit_on(r[:, None] * A, r * y, used) for r, y in zip(np.sqrt(W), Y, strict=True)]
    known = {"structure": cj.Joint(), "weights": W, "keep": [0], "solver": cj.OMP()}
    found, chosen = (
        cj.solve(A, np.where(W > 0, Y, np.nan), 3, **known),
        cj.select_k(A, Y, 5, criterion="knee", **known),
    )
    assert error(found.x, expected).max() < 1e-4 and error(chosen.path[:, 3], expected).max() < 1e-4
    residuals = np.linalg.norm(np.sqrt(W) * (Y - expected @ A.T), axis=1)
    np.testing.assert_allclose(found.residual_norm, residuals, rtol=1e-2)


def test_the_error_bar_of_a_kept_column_scales_with_the_units():
    rng = np.random.default_rng(0)
    A, x = np.c_[normal(rng, (30, 19)), np.ones(30)], np.r_[sparse(rng, 19, 3), 3]
    y = A @ x + 0.1 * normal(rng, 30)

    def std(unit):
        found = cj.solve(A / unit, y * unit, 3, keep=[-1], posterior=True, solver=cj.VAMP())
        return float(found.posterior.std[-1]) / unit**2

    np.testing.assert_allclose([std(1e-10), std(1e12)], std(1.0), rtol=0.01)


def test_a_batch_with_shared_weights_shares_its_kept_columns():
    shapes = (jax.ShapeDtypeStruct(shape, "float32") for shape in ((256, 4000), (256, 256)))
    program = jax.jit(lambda A, Y: cj.solve(A, Y, 5, solver=cj.IHT(), keep=np.arange(32)).x)
    assert (
        program.lower(*shapes).compile().memory_analysis().temp_size_in_bytes < 256 * 32 * 4000 * 2
    )
