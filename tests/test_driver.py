"""Stopping, status, history, warm starts and solvers of one's own."""

import dataclasses
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SOLVERS, error, problem

import cosmiht_jax as cj
from cosmiht_jax._driver.request import make_request

A, X, Y = problem()


def iterate(state):
    return state.x


@pytest.mark.parametrize("solver", [None, cj.CoSMIHT()], ids=["default", "CoSMIHT"])
def test_history_describes_the_iterates_and_repeats_after_the_stop(solver):
    plain = cj.solve(100 * A if solver is None else A, Y, 7, solver=solver)
    matrix = 100 * A if solver is None else A
    xs = np.asarray(cj.solve(matrix, Y, 7, solver=solver, history=iterate).history)
    result = cj.solve(matrix, Y, 7, solver=solver, history=True)
    history, last = result.history, int(result.iterations)
    assert last == plain.iterations and error(xs[last - 1], plain.x) < 1e-5
    assert all(len(rows) == 1000 and (rows[last:] == rows[last - 1]).all() for rows in history)

    before = np.vstack([np.zeros(150), xs[: last - 1]])
    residuals = np.linalg.norm(Y - xs @ matrix.T, axis=1)
    np.testing.assert_allclose(history.residual_norm, residuals, atol=1e-5)
    steps = np.linalg.norm(xs[:last] - before, axis=1)
    np.testing.assert_allclose(history.step_norm[:last], steps, atol=1e-5)
    changed = ((xs[:last] != 0) != (before != 0)).any(axis=1)
    np.testing.assert_array_equal(history.support_changed[:last], changed)
    assert result.lock_in == plain.lock_in == np.flatnonzero(changed)[-1] + 1


def test_tolerances_decide_the_stop():
    def run(**options):
        return cj.solve(A, Y, 7, solver=cj.MIHT(), max_iterations=400, **options)

    assert run(rtol=1e-2).iterations < run(rtol=1e-4).iterations < run().iterations < 400
    assert run(rtol=0.0, atol=1e-2).iterations < run().iterations
    assert (run(rtol=0.0).iterations, run(rtol=0.0).status) == (400, cj.Status.MAX_ITERATIONS)


def test_with_zero_tolerances_the_default_runs_all_iterations_unless_it_verifies():
    result = cj.solve(A, Y, 7, rtol=0.0, max_iterations=2)
    assert result.iterations == 2 and result.residual_norm < np.linalg.norm(Y)


def test_a_blow_up_is_reported_with_a_finite_x():
    for factor in (30, 1e15):
        result = cj.solve(factor * A, Y, 7, solver=cj.CoSMIHT())
        assert result.status == cj.Status.DIVERGED and not result.converged
        assert np.isfinite(result.x).all()
    assert cj.solve(1e9 * A, Y, 7, solver=cj.IHT(), x0=np.ones(150)).support.sum() <= 7
    assert "DIVERGED" in repr(result) and "default solver" in cj.Status.DIVERGED.advice


def test_a_batch_equals_its_signals_solved_alone():
    Ys = np.stack([A @ problem(seed)[1] for seed in range(70)])  # more than one piece
    batch = cj.solve(A, Ys, 7, solver=cj.CoSMIHT())
    assert all(len(leaf) == 70 for leaf in jax.tree.leaves(batch)) and "70 signals" in repr(batch)
    for i in (0, 35, 69):
        alone = cj.solve(A, Ys[i], 7, solver=cj.CoSMIHT())
        assert error(batch.x[i], alone.x) < 1e-4 and batch.lock_in[i] == alone.lock_in


def test_a_warm_start_at_the_answer_ends_at_once():
    result = cj.solve(A, Y, 7, solver=cj.CoSMIHT(), x0=X)
    assert result.converged and result.iterations == 1 and result.lock_in == 0


def test_settings_can_be_vmapped_and_cause_no_retrace():
    traces = []

    @jax.jit
    def iterations(solver):
        traces.append(solver)
        return cj.solve(A, Y, 7, solver=solver).iterations

    mus, betas = [0.4, 0.6], [0.1, 0.5, 0.8]
    expected = [[iterations(cj.MIHT(mu, beta)) for beta in betas] for mu in mus]
    assert len(traces) == 1
    row = jax.vmap(lambda mu, beta: iterations(cj.MIHT(mu, beta)), (None, 0))
    grid = jax.vmap(row, (0, None))(jnp.array(mus), jnp.array(betas))
    np.testing.assert_allclose(grid, expected, rtol=0.1)


class State(NamedTuple):
    x: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Own(cj.Solver):
    rate: float = 0.6

    def init(self, problem, x0, key):
        return State(x0)

    def step(self, problem, state):
        return State(problem.threshold(state.x - self.rate * problem.gradient(state.x)))


def test_a_solver_needs_only_init_and_step():
    ours, own = (cj.solve(A, Y, 7, solver=solver) for solver in (cj.IHT(), Own()))
    assert own.iterations == ours.iterations and error(own.x, ours.x) < 1e-6


def test_no_solver_or_structure_can_be_taken_for_another():
    """`jit` tells programs apart by tree structure, and by a hash that now and then collides."""
    things = [*SOLVERS.values(), cj.NonNegative(), cj.Joint()]
    for one, other in itertools.combinations(things, 2):
        assert jax.tree.structure(one) != jax.tree.structure(other), (one, other)


def test_own_solvers_with_like_fields_each_get_their_own_program():
    def solver_of(size):
        @jax.tree_util.register_dataclass
        @dataclasses.dataclass(frozen=True)
        class Own(cj.IHT):
            def step(self, problem, state):
                return state._replace(x=state.x.at[0].set(size))

        return Own()

    solvers = [solver_of(1), solver_of(2)]
    assert [cj.solve(A, Y, 7, solver=solver).x[0] for solver in solvers] == [1, 2]
    requests = [make_request(cj.Problem.of(A, Y, 7), solver) for solver in solvers]
    assert jax.tree.structure(requests[0]) != jax.tree.structure(requests[1])
