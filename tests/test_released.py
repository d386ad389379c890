"""Programs and files that were made with a release keep working."""

import dataclasses
import json
import pickle
import shutil
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import DATA, error, problem
from released import describe

import cosmiht_jax as cj


def test_every_name_and_signature_still_serves():
    now = describe()
    for name, before in json.loads((DATA / "released_api.json").read_text()).items():
        assert name in now, name
        if name == "cosmiht_jax.Status":  # Python gives an enum its signature, anew in each version
            continue
        old, new = ([entry.split("|") for entry in entries] for entries in (before, now[name]))
        by_name = {entry[0]: entry for entry in new}
        for place, (argument, kind, default) in enumerate(old):
            assert by_name[argument][1] == kind, (name, argument)
            assert by_name[argument][2] == default or not default, (name, argument)
            assert kind != "POSITIONAL_OR_KEYWORD" or new[place][0] == argument, (name, argument)
        added = [entry for entry in new if entry[0] not in {entry[0] for entry in old}]
        assert all(default or "VAR" in kind for _, kind, default in added), name


class State(NamedTuple):
    x: jax.Array
    mu: float


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Own(cj.Solver):
    """It reads k as a Python integer, and has names that a base class might want for itself."""

    run: float = 0.9
    beta: float = 7.0
    check = validate = share = settled = conclude = None

    def init(self, problem, x0, key):
        assert problem.A.shape == (len(problem.y), len(x0))
        return State(x0, self.run)

    def step(self, problem, state):
        z = state.x + state.mu * (problem.A.H @ problem.residual(state.x))
        kept = jax.lax.top_k(jnp.abs(z), problem.k)[1]
        return State(problem.least_squares(jnp.zeros(len(z), bool).at[kept].set(True)), state.mu)


def test_a_solver_of_ones_own():
    A, x, y = problem(k=4)
    result = cj.solve(A, np.stack([y, -y]), 4, solver=Own(), history=True)
    assert result.converged.all() and error(result.x, [x, -x]).max() < 1e-5
    np.testing.assert_allclose(result.history.mu, 0.9)
    slope = jax.grad(lambda y: cj.solve(A, y, 4, solver=Own()).x.sum())(y)
    assert error(slope, np.linalg.pinv(A[:, x != 0]).sum(0)) < 1e-4


def test_a_sweep_gives_a_solver_of_ones_own_each_k_as_an_integer():
    solvers = {"own": Own(), "ours": cj.HTP(0.9)}
    table = cj.experiments.sweep(solvers, m=20, n=40, k=[2, 9], trials=6, progress=False)
    table = pd.DataFrame(table).pivot(index="k", columns="solver", values="converged_iterations")
    assert table.own.tolist() == table.ours.tolist()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_pickled_estimators_predict_and_refit():
    X = np.random.default_rng(0).standard_normal((40, 6))
    y = X @ [0, 2, 0, 0, -1, 0] + 3
    for model in pickle.loads((DATA / "estimators_v1.pkl").read_bytes()):
        np.testing.assert_allclose(model.predict(X), y, atol=1e-10)
        np.testing.assert_allclose(model.fit(X, -y).predict(X), -y, atol=1e-10)


def test_a_key_gives_the_same_problem():
    _, x, y = cj.experiments.gaussian_problem(jax.random.key(3), 4, 9, 3, 0.1)
    np.testing.assert_allclose(x, [0, 0, -2.455146, 0, 1.394334, 0, -0.587781, 0, 0], atol=1e-5)
    np.testing.assert_allclose(y, [0.761541, -0.126114, 0.026850, 0.617249], atol=1e-5)


def test_a_stored_sweep_resumes(tmp_path):
    stored = pd.read_csv(path := shutil.copy(DATA / "sweep_v1_solvers.csv", tmp_path))
    solvers = {"OMP": cj.OMP(), "FLIHT": cj.FLIHT(), "default": None}
    table = cj.experiments.sweep(solvers, m=20, n=40, k=[3, 6], trials=4, path=path, progress=False)
    pd.testing.assert_frame_equal(pd.DataFrame(table)[stored.columns[:-1]], stored.iloc[:, :-1])
