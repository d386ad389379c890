"""A caller's own solver, and a caller's own ensemble."""

import dataclasses
import shutil
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, error, problem

import cosmiht_jax as cj
from cosmiht_jax.experiments import gaussian_problem, load, sweep

pytestmark = pytest.mark.usefixtures("x64")
A, X, Y = problem(0, 60, 90, 4)


class State(NamedTuple):
    x: jax.Array
    held: jax.Array
    steps: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Own(cj.Solver):
    level: float = 0.002
    kind: str = dataclasses.field(default="shrink", metadata={"static": True})

    def init(self, problem, x0, key):
        return State(x0, problem.adjoint(problem.y), jnp.zeros(()))

    def step(self, problem, state):
        x, slope = state.x, problem.gradient(state.x)
        if self.kind == "shrink":  # it reads y only through what `init` made of it
            z = x - 0.2 * (problem.adjoint(problem.forward(x)) - state.held)
            x = jnp.sign(z) * jnp.maximum(abs(z) - self.level, 0)
        elif self.kind == "logistic":
            pull = problem.adjoint(problem.y - jax.nn.sigmoid(problem.forward(x)))
            x = problem.threshold((1 - 10 * self.level) * x + pull)
        else:  # a line search, which stands still at its limit
            along = jnp.where(problem.threshold(x - slope) != 0, slope, 0)
            mu = jnp.sum(along**2) / jnp.sum(problem.forward(along) ** 2)
            x = problem.threshold(x - jnp.where(jnp.sum(along**2) > 1e-20, mu, 0) * slope)
        return State(x, state.held, state.steps + 1)


def test_it_needs_no_k_and_a_zero_start_changes_nothing():
    y = Y + 0.03 * np.cos(np.arange(60))
    found = cj.solve(A, y, solver=Own())
    assert error(found.x, cj.solve(A, y, solver=cj.Lasso(0.01)).x) < 1e-6
    cold, warm = (cj.solve(A, y, 4, solver=Own(), x0=x0).x for x0 in (None, 0 * X))
    assert np.count_nonzero(cold) > 4 and np.allclose(cold, warm)


@pytest.mark.parametrize("kind", ["shrink", "logistic", "search"])
@pytest.mark.slow
def test_the_implicit_derivative_is_that_of_its_fixed_point(kind):
    y = jax.nn.sigmoid(4 * Y) if kind == "logistic" else Y + 0.01 * np.cos(np.arange(60))

    def loss(t):
        moved = A + t[0] * np.sin(A), y + t[1] * np.sin(np.arange(60))
        options = {"gradient": "implicit", "max_iterations": 3000, "rtol": 1e-13}
        return cj.solve(*moved, 4, solver=Own(0.002 + t[2], kind), **options).x @ np.arange(90)

    loss = jax.jit(loss)
    expected = [(loss(1e-6 * e) - loss(-1e-6 * e)) / 2e-6 for e in np.eye(3)]
    for mode in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(mode(loss)(np.zeros(3)), expected, rtol=1e-3, atol=1e-3)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Ridge(cj.Solver):
    penalty: float
    attempts: bool = dataclasses.field(metadata={"static": True})  # any name is the caller's to use

    def init(self, problem, x0, key):
        return State(x0, x0, jnp.zeros(()))

    def step(self, problem, state):
        g, mu = problem.gradient(state.x) + self.penalty * state.x, 0.2
        if self.attempts:  # a line search
            curvature = jnp.sum(problem.forward(g) ** 2) + self.penalty * g @ g
            mu = jnp.where(curvature > 0, g @ g / jnp.where(curvature > 0, curvature, 1), 0)
        return state._replace(x=state.x - mu * g)


@pytest.mark.parametrize(("penalty", "searches"), [(1e-3, False), (0.1, True)])
def test_the_implicit_derivative_of_a_ridge_is_that_of_its_closed_form(penalty, searches):
    B, v = A.astype(float), np.cos(np.arange(90))

    def ours(y, penalty):
        return (
            cj.solve(
                B, y, solver=Ridge(penalty, searches), gradient="implicit", max_iterations=5000
            ).x
            @ v
        )

    def closed(y, penalty):
        return jnp.linalg.solve(B @ B.T + penalty * np.eye(60), y) @ B @ v

    slopes = (jax.jit(jax.grad(f, (0, 1)))(Y.astype(float), penalty) for f in (ours, closed))
    for found, expected in zip(*slopes, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-7)


def signs(key, m, n, k, sigma):
    A, x, y = gaussian_problem(key, m, n, k, sigma)
    return A, jnp.sign(x), y + A @ (jnp.sign(x) - x)


def tones(key, m, n, k, sigma):
    A = cj.operators.Subsample(jax.random.permutation(key, n)[:m], n) @ cj.operators.Fourier(n)
    x = jnp.zeros(n).at[: 3 * k : 3].set(1)
    return A, x, A @ x


GRID = {"m": 20, "n": 40, "k": [2, 7], "trials": 12, "progress": False}


@pytest.mark.slow
def test_an_ensemble_gets_the_keys_and_the_measures_of_the_usual_one():
    usual = sweep([cj.NIHT()], sigma=[0, 0.01], **GRID)
    own = sweep([cj.NIHT()], sigma=[0, 0.01], problem=lambda *a: gaussian_problem(*a), **GRID)
    assert "problem" not in usual and set(own["format_version"]) == {5}
    for name in ("recovery", "recovery_low", "mean_iterations"):
        np.testing.assert_allclose(own[name], usual[name])
    assert sweep([cj.NIHT()], problem=tones, **GRID | {"k": 2})["recovery"] == 1


@pytest.mark.slow
def test_a_stored_table_resumes_only_with_its_own_ensemble(tmp_path):
    path = shutil.copy(ROOT / "tests" / "data" / "sweep_v3.csv", tmp_path)
    stored = load(path)
    assert stored["trials"].tolist() == [12, 0]
    for other in (None, lambda *a: gaussian_problem(*a)):
        with pytest.raises(ValueError, match=r"other settings \(problem\)"):
            sweep([cj.NIHT()], problem=other, path=path, **GRID)
    table = sweep([cj.NIHT()], problem=signs, path=path, **GRID)
    assert table["trials"].tolist() == [12, 12] and table["recovered"][0] == stored["recovered"][0]


@pytest.mark.parametrize(
    ("ensemble", "message"),
    [
        (3, "must be a function"),
        (lambda *a: gaussian_problem(*a)[::-1], "must return A, x, y"),
        (lambda *a: [np.asarray(part) for part in gaussian_problem(*a)], "cannot trace"),
        (lambda *a: [part * np.nan for part in gaussian_problem(*a)], "NaN"),
    ],
)
def test_a_bad_ensemble(ensemble, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sweep([cj.NIHT()], problem=ensemble, **GRID)
