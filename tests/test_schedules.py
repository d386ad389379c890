"""Varying the method: a `Schedule` of μ or β, another `tune`, and more batch axes."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import error, fit_on, problem
from transcriptions import H

import cosmiht_jax as cj

A, X, Y = problem(0, 40, 64, 4, float)
MUS, BETAS = [0.0, 1.1, -0.2, 0.7], [1.3, 0.2]


def iterate(state):
    return state.x


@pytest.mark.parametrize("name", ["IHT", "MIHT", "HBHT", "HBHTP"])
def test_each_iteration_takes_its_own_values_and_the_last_repeat(name, x64):
    settings = [cj.Schedule(MUS), cj.Schedule(np.array(BETAS))][: 1 + (name != "IHT")]
    options = {"solver": getattr(cj, name)(*settings), "max_iterations": 6, "history": iterate}
    x = last = v = np.zeros(64)
    for t, found in enumerate(cj.solve(A, Y, 4, weights=np.full(40, 9.0), **options).history):
        step, beta = MUS[min(t, 3)] * (Y - A @ x) @ A, BETAS[min(t, 1)] * (name != "IHT")
        v = step + beta * (v if name == "MIHT" else x - last)
        x, last = H(x + v, 4), x
        x = fit_on(A, Y, x != 0) if name == "HBHTP" else x
        np.testing.assert_allclose(found, x, atol=1e-9)


def test_optax_trains_a_schedule():
    def trial(key):
        x = cj.experiments.gaussian_problem(key, 40, 64, 4).x
        return x, A @ x

    xs, ys = jax.vmap(trial)(jax.random.split(jax.random.key(0), 64))

    def loss(solver):
        found = cj.solve(A, ys, 4, solver=solver, max_iterations=6).x
        return jnp.mean(jnp.log10(cj.experiments.relative_error(found, xs) + 1e-6))

    solver = cj.MIHT(cj.Schedule(jnp.full(6, 0.6)), cj.Schedule(jnp.full(6, 1.01)))
    optimiser, slope = optax.adam(0.03), jax.jit(jax.value_and_grad(loss))
    state, first = optimiser.init(solver), slope(solver)[0]
    for _ in range(40):
        change, state = optimiser.update(slope(solver)[1], state)
        solver = optax.apply_updates(solver, change)
    assert 20 * (first - slope(solver)[0]) > 10


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        (cj.MIHT(cj.Schedule([])), "one real number for each"),
        (cj.MIHT(cj.Schedule(np.ones((2, 2)))), "one real number for each"),
        (cj.IHT(cj.Schedule([1, np.nan])), "NaN"),
        (cj.CoSMIHT(cj.Schedule([1.0])), "is for IHT"),
        (cj.Cascade(cj.VAMP(cj.Schedule([0.5]))), "is for IHT"),
    ],
)
def test_a_bad_schedule_is_named(solver, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cj.solve(A, Y, 4, solver=solver)


def test_under_jit_a_schedule_that_is_not_finite_is_invalid():
    status = jax.jit(lambda mus: cj.solve(A, Y, 4, solver=cj.IHT(cj.Schedule(mus))).status)
    assert [status(np.array([1, last])) for last in (0.6, np.inf)] == [0, cj.Status.INVALID_INPUT]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Fixed(cj.CoSMIHT):
    def tune(self, problem, support, state):
        return 0.1 * jnp.sum(support), 0.25


def test_a_subclass_replaces_the_tuning_alone():
    own, paper = (
        cj.solve(A, np.stack([Y, -Y]), 4, solver=s, history=True) for s in (Fixed(), cj.CoSMIHT())
    )
    first = np.argmax(paper.history.mu[0] != paper.history.mu[0, 0])
    np.testing.assert_allclose(
        own.history.mu[:, first - 1 : first + 1], [[0.6, 0.4]] * 2, rtol=1e-6
    )
    assert (own.history.beta[:, first] == 0.25).all() and error(own.x, [X, -X]).max() < 1e-4


@pytest.mark.slow
def test_y_and_what_goes_with_it_may_have_any_leading_axes():
    factors = np.arange(1.0, 7).reshape(2, 3, 1)
    weights = 1.0 * (np.arange(40) != np.arange(6).reshape(2, 3, 1))
    y = np.where(weights > 0, factors * Y, np.nan)
    options = {"weights": weights, "noise": 1e-6 * factors[..., 0], "x0": factors * X / 2}
    found = cj.solve(A, y, 4, solver=cj.Cascade(cj.NIHT()), history=True, **options)
    assert found.status.shape == (2, 3) and found.history.mu.shape == (2, 3, 1000)
    assert error(found.x, factors * X).max() < 1e-4
    assert found.nonzeros(4)[0].shape == (2, 3, 4)
    coded = cj.solve(A, factors * Y, 4, solver=cj.OMP(), weights=weights[0])
    assert (np.sort(coded.nonzeros(4)[0]) == np.flatnonzero(X)).all()
    with pytest.raises(ValueError, match="y contains NaN"):
        cj.solve(A, y, 4)


def test_with_joint_the_last_two_axes_are_one_problem():
    signals = np.stack([np.stack([x, x**2, -x]) for x in (X, np.roll(X, 9))])
    found = cj.solve(A, signals @ A.T, 4, solver=cj.OMP(), structure=cj.Joint())
    assert found.converged.shape == (2, 3) and error(found.x, signals).max() < 1e-4
    with pytest.raises(ValueError, match="y contains NaN"):
        cj.solve(A, np.nan * signals @ A.T, 4, solver=cj.OMP(), structure=cj.Joint())
