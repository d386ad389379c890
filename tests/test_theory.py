import itertools

import jax
import numpy as np
import pytest
import scipy.linalg
from helpers import fit_on, normal, problem, sparse
from hypothesis import given
from hypothesis import strategies as st

import cosmiht_jax as cj
from cosmiht_jax import theory

pytestmark = pytest.mark.usefixtures("x64")

# Wide, with unit columns whose inner products are all −1/63, so δ_k = (k − 1)/63.
SIMPLEX = scipy.linalg.hadamard(64)[1:] / 63**0.5


def iterate_and_momentum(state):
    return state.x, state.v


def test_the_isometry_constant_is_exact_refused_or_sampled():
    assert theory.restricted_isometry_constant(SIMPLEX, 3) == pytest.approx(2 / 63)
    A = problem(0, 8, 12, 1, complex)[0]
    pieces = (A[:, S] for S in itertools.combinations(range(12), 3))
    exact = max(np.abs(np.linalg.svd(piece, compute_uv=False) ** 2 - 1).max() for piece in pieces)
    assert theory.restricted_isometry_constant(A, 3) == pytest.approx(exact)
    assert 0.3 < theory.restricted_isometry_constant(A, 3, samples=20) <= exact + 1e-12
    with pytest.raises(ValueError, match="samples="):
        theory.restricted_isometry_constant(SIMPLEX, 20)


@pytest.mark.parametrize("sigma", [0, 1e-3])
def test_real_runs_stay_under_the_bounds(sigma):
    settings = (5 / 63, 0.95, 0.05)  # δ of order 3K = 6
    for seed in range(10):
        rng = np.random.default_rng(seed)
        x, e = sparse(rng, 64, 2) * np.logspace(0, -1, 64), sigma * normal(rng, 63)
        y = SIMPLEX @ x + e
        x_hat = fit_on(SIMPLEX, y, x != 0)
        options = {"max_iterations": 20, "rtol": 0, "history": iterate_and_momentum}
        result = cj.solve(SIMPLEX, y, 2, solver=cj.CoSMIHT(*settings[1:]), **options)
        sizes = {"signal_norm": np.linalg.norm(x_hat), "noise_norm": np.linalg.norm(e)}
        bound, (xs, vs) = theory.error_envelope(*settings, 20, **sizes), result.history
        assert (np.linalg.norm(xs - x_hat, axis=1) <= bound.error[1:] + 1e-14).all()
        assert (
            np.linalg.norm(cj.hard_threshold(vs, 4), axis=1) <= bound.momentum[1:] + 1e-14
        ).all()
        time = theory.lock_in_time(*settings, smallest=np.abs(x_hat[x != 0]).min(), **sizes)
        assert result.lock_in <= time < 15


def test_the_floors_are_the_fixed_point_of_the_recursion():
    bound = theory.error_envelope(0.02, 1, 0.05, 200, signal_norm=1, noise_norm=1)
    xi = (1 + 5**0.5) / 2 * 1.02**0.5 / 0.98
    assert bound.momentum_floor == pytest.approx(bound.momentum[-1])
    assert bound.momentum_floor / xi == pytest.approx(2.44, abs=0.02)  # the paper has 1.85


def test_the_first_step_can_exceed_the_printed_matrix():
    delta, mu = 0.1, 1.1
    momentum = mu * (1 + delta)  # ‖μAᵀAx‖ for a unit x along the top eigenvector
    assert theory.conditions(delta, mu, 0.0)
    printed, true = (theory.recursion_matrix(delta, mu, 0.0, flag)[1, 0] for flag in (True, False))
    assert printed < momentum <= true


def test_a_bound_whose_conditions_fail_gives_no_number():
    with pytest.raises(theory.ConditionError, match="contraction"):
        theory.error_envelope(0.01, 0.6, 0.8, 10, signal_norm=1)
    with pytest.raises(theory.ConditionError, match="floor"):
        theory.lock_in_time(0.02, 1, 0.05, signal_norm=1, smallest=0.01, noise_norm=0.1)
    with pytest.raises(theory.ConditionError, match="gap"):
        theory.power_iterations_needed([1.0, 2.0, 2.0], 0.1)


@given(st.floats(0.1, 3), st.floats(0, 0.99))
def test_the_rate_is_the_spectral_radius_of_the_heavy_ball(mu, beta):
    values = [0.3, 1.0, 2.1]
    radius = max(np.abs(np.roots([1, mu * v - 1 - beta, beta])).max() for v in values)
    assert theory.lock_in_rate(values, mu, beta) == pytest.approx(radius, abs=1e-6)


@pytest.mark.parametrize("solver", [cj.MIHT(0.6, 0.1), cj.MIHT(0.6, 0.8), cj.CoSMIHT()])
def test_the_measured_rate_after_lock_in_is_the_predicted_one(solver):
    A, x, y = problem(0, k=10, dtype=float)
    history = cj.solve(A, y, 10, solver=solver, rtol=1e-13, history=True).history
    first, last = (np.argmax(history.residual_norm < level) for level in (1e-4, 1e-12))
    slope = np.polyfit(np.arange(first, last), np.log(history.residual_norm[first:last]), 1)[0]
    values = np.linalg.svd(A[:, x != 0], compute_uv=False) ** 2
    predicted = jax.jit(theory.lock_in_rate)(values, history.mu[-1], history.beta[-1])
    assert np.exp(slope) == pytest.approx(float(predicted), rel=0.02)


def test_enough_power_iterations_find_both_eigenvalues():
    values = np.array([0.4, 0.8, 1.0, 1.2, 1.6])
    r = theory.power_iterations_needed(values, 1e-3)
    for start in normal(np.random.default_rng(0), (10, 5)):
        for B, wanted in ((values, 1.6), (values.sum() - values, 0.4)):
            b = np.asarray(cj.power_method(np.diag(B), start, r))
            assert abs(values @ b**2 - wanted) < 1e-3
