"""`Cascade` under `jit`, outside it, and by `step`."""

import dataclasses
from typing import NamedTuple

import field
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt.data
from helpers import equations, error, problem

import cosmiht_jax as cj

A, X, Y = problem(0, 40, 64, 4)


class State(NamedTuple):
    x: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Restless(cj.Solver):
    def init(self, problem, x0, key):
        return State(x0.at[0].set(1))

    def step(self, problem, state):
        return State(-state.x)


def test_vamp_catches_what_the_paper_s_method_drops():
    def share(solver):
        def trial(key):
            A, x, y = cj.experiments.gaussian_problem(key, 64, 200, 14)
            return cj.experiments.recovered(cj.solve(A, y, 14, solver=solver).x, x)

        return jax.jit(jax.vmap(trial))(jax.random.split(jax.random.key(0), 40)).mean()

    assert share(cj.CoSMIHT()) < 0.8 and share(cj.Cascade(cj.CoSMIHT(), cj.VAMP())) > 0.95


def test_a_solver_that_never_rests_leaves_the_next_its_turn():
    alone = cj.solve(A, Y, 4, solver=cj.OMP())
    found = cj.solve(A, Y, 4, solver=cj.Cascade(cj.Cascade(Restless()), cj.OMP(), max_steps=9))
    assert found.converged and error(found.x, X) < 1e-5
    assert found.iterations == 9 + alone.iterations
    assert not cj.solve(A, Y, 4, solver=cj.Cascade(Restless())).converged


def test_it_stops_once_verified_and_otherwise_keeps_the_best():
    solver = cj.Cascade(cj.Cascade(cj.OMP()), Restless(), max_steps=9)
    found = cj.solve(A, np.stack([Y, Y + 0.05]), 4, solver=solver, max_iterations=50)
    assert found.iterations.tolist() == [4, 50]
    assert error(found.x[1], cj.solve(A, Y + 0.05, 4, solver=cj.OMP()).x) < 1e-5


def test_with_no_k_the_score_judges_any_solver():
    y = Y + 0.01 * np.sin(np.arange(40) ** 2)
    good, bad = cj.Lasso(0.03), cj.Lasso(1.0)
    for solver in (cj.Cascade(good, bad), cj.Cascade(bad, good)):
        assert error(cj.solve(A, y, solver=solver).x, cj.solve(A, y, solver=good).x) < 1e-4


def test_mistakes_are_named():
    for call, message in (
        (cj.Cascade, "needs a solver"),
        (lambda: cj.Cascade(cj.AMP), "parentheses"),
        (lambda: cj.Cascade(cj.AMP(), max_steps=0), "max_steps"),
        (lambda: cj.solve(A, Y, solver=cj.Cascade(cj.VAMP(), cj.AMP())), "AMP needs k"),
        (lambda: cj.solve(A, Y, 4, solver=cj.Cascade(cj.VAMP(damping=-1))), "damping"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    run = jax.jit(lambda mu: cj.solve(A, Y, 4, solver=cj.Cascade(cj.IHT(mu))).status)
    assert (run(np.nan), run(0.6)) == (cj.Status.INVALID_INPUT, cj.Status.CONVERGED)


def test_a_subclass_takes_its_own_steps():
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass(frozen=True)
    class Own(cj.AMP):
        def init(self, problem, x0, key):
            return State(x0)

        def step(self, problem, state):
            return State(state.x.at[3].set(7))

    assert cj.solve(A, Y, 4, solver=Own()).x[3] == 7


def test_a_stored_sweep_tells_one_cascade_from_another(tmp_path):
    def sweep(mu):
        solvers, path = {"own": cj.Cascade(cj.IHT(mu))}, tmp_path / "table.csv"
        return cj.experiments.sweep(solvers, m=20, n=40, k=2, trials=3, path=path, progress=False)

    assert sweep(0.6)["trials"] == sweep(0.6)["trials"] == 3
    with pytest.raises(ValueError, match="other"):
        sweep(0.5)


def test_outside_jit_a_stage_is_traced_only_when_a_signal_needs_it():
    traces = []

    @jax.tree_util.register_dataclass
    @dataclasses.dataclass(frozen=True)
    class Watched(Restless):
        def init(self, problem, x0, key):
            traces.append(x0.shape)
            return super().init(problem, x0, key)

    solver = cj.Cascade(cj.AMP(), Watched())
    assert cj.solve(A, np.stack([Y, -Y]), 4, solver=solver).converged.all() and not traces
    cj.solve(A, np.stack([Y, Y[::-1]]), 4, solver=solver)
    assert traces


@pytest.mark.parametrize("k", [4, None])
@pytest.mark.slow
def test_the_answer_is_the_same_inside_and_outside_jit(k):
    hard = A + 0.3
    noisy = np.stack([hard @ X, hard @ X + Y[::-1], 0 * Y])
    found, whole = cj.solve(hard, noisy, k), jax.jit(lambda A, Y: cj.solve(A, Y, k))(hard, noisy)
    np.testing.assert_array_equal(found.status, whole.status)
    np.testing.assert_allclose(found.iterations, whole.iterations, atol=2)
    np.testing.assert_allclose(found.x, whole.x, atol=1e-3)


def test_weights_scale_the_step_of_a_stage_outside_jit_too():
    found = cj.solve(A, Y, 4, weights=np.full(40, 100.0), solver=cj.Cascade(cj.IHT()))
    assert found.converged and error(found.x, X) < 1e-5


def test_each_default_lists_a_solver_once():
    for default in (cj.AdaptiveCoSMIHT(), cj.EmpiricalBayes()):
        assert len({type(solver) for solver in default.solvers}) == len(default.solvers)


@pytest.mark.parametrize("k", [4, None])
def test_a_is_whitened_once(k):
    traced = jax.make_jaxpr(lambda A, y: cj.solve(A, y, k, x0=X).x)(A, Y)
    assert sum(e.primitive.name == "eigh" for e in equations(traced.jaxpr)) == 1


def test_steps_skip_the_stages_that_solve_skips():
    A, Y = field.patch_coding(pywt.data.camera())
    solver = cj.AdaptiveCoSMIHT()

    @jax.jit
    def iterates(y):
        problem = cj.Problem.of(A, y, 8)
        state = solver.init(problem, jnp.zeros(256), jax.random.key(0))
        return jax.lax.scan(lambda s, _: (s := solver.step(problem, s), s.x), state, length=80)[1]

    for y in Y[5000:5400:50]:
        result = cj.solve(A, y, 8, max_iterations=80)
        assert error(iterates(y)[result.iterations - 1], result.x) < 1e-3
