"""The one scan, a caller's own scan over `step`, and a traced k."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SOLVERS, error, inner_programs, problem

import cosmiht_jax as cj

M, N, K = 40, 64, 4
A, X, Y = problem(0, M, N, K)
KEY = jax.random.key(1)
EVERY = pytest.mark.parametrize(
    "solver", [*SOLVERS.values(), cj.learn.init(A, layers=30)], ids=[*SOLVERS, "Learned"]
)


def iterate(state):
    return state.x


def own_scan(solver, problem, steps, record=iterate):
    def step(state, _):
        state = solver.step(problem, state)
        return state, record(state)

    first = solver.init(problem, jnp.zeros(problem.A.shape[1], problem.y.dtype), KEY)
    return jax.lax.scan(step, first, length=steps)[1]


def loops_above_products(jaxpr, above=()):
    """For each product with A, the loops around it and their lengths."""
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name == "dot_general" and any(v.aval.shape[-2:] == (M, N) for v in equation.invars):
            yield above
        here = (*above, equation.params.get("length")) if name in ("scan", "while") else above
        for inner in inner_programs(equation, "cuda"):
            yield from loops_above_products(inner, here)


@EVERY
@pytest.mark.slow
def test_the_products_are_in_scans(solver):
    for y in (Y, np.stack([Y] * 200)):
        traced = jax.make_jaxpr(lambda A, y: cj.solve(A, y, K, solver=solver).x)(A, y)
        loops = set(loops_above_products(traced.jaxpr))
        assert not any(None in lengths for lengths in loops)
        assert max(map(np.prod, loops)) >= 30


@EVERY
@pytest.mark.slow
def test_a_traced_k_gives_the_static_k_s_answer(solver):
    A, _, y = problem(0, M, N, K, sigma=0.01)
    solve = jax.jit(jax.vmap(lambda k: cj.solve(A, y, k, k_max=6, solver=solver)))
    found = solve(jnp.array([K, 2, 0, 7]))
    assert error(found.x[0], cj.solve(A, y, K, solver=solver).x) < 1e-4
    assert found.support.sum(axis=1).tolist() == [K, 2, 0, 0]
    assert (found.status[2:] == cj.Status.INVALID_INPUT).all()


@EVERY
@pytest.mark.slow
def test_steps_of_ones_own_recover_an_easy_signal(solver):
    steps = getattr(solver, "layers", 200)
    last = jax.jit(lambda y: own_scan(solver, cj.Problem.of(A, y, K), steps)[-1])(Y)
    assert error(last, X) < (0.02 if isinstance(solver, cj.Lasso) else 1e-4)


@pytest.mark.parametrize("solver", [cj.CoSMIHT(), cj.AdaptiveCoSMIHT()], ids=["CoSMIHT", "default"])
@pytest.mark.slow
def test_steps_of_ones_own_are_those_of_solve(solver, x64):
    A, _, y = problem(0, M, N, 8, float, sigma=0.1)
    A = A if isinstance(solver, cj.CoSMIHT) else A + 0.3  # which takes the later stages
    options = {"solver": solver, "key": KEY, "max_iterations": 300, "history": iterate}
    result = cj.solve(A, y, 8, **options)
    own = own_scan(solver, cj.Problem.of(A, y, 8), 300)[: result.iterations]
    first_stage = cj.solve(A, y, 8, solver=cj.AMP()).iterations
    assert result.converged and result.iterations > first_stage + 10
    np.testing.assert_allclose(own, result.history[: result.iterations], atol=1e-6)


def test_the_key_is_split_at_each_retuning():
    def record(state):
        return jax.random.key_data(state.key), state.mu

    keys, mu = own_scan(cj.CoSMIHT(), cj.Problem.of(A, Y, K), 40, record)
    np.testing.assert_array_equal(np.diff(keys, axis=0).any(axis=1), np.diff(mu) != 0)
    assert np.diff(mu).any()


@pytest.mark.slow
def test_the_default_s_history_has_a_derivative(x64):
    A, _, y = problem(0, M, N, K, float, sigma=0.1)

    @jax.jit
    def loss(y):
        return cj.solve(A, y, K, history=True, max_iterations=40).history.residual_norm.sum()

    # The search runs in single precision, so the difference must be wide.
    direction = np.random.default_rng(0).standard_normal(M)
    expected = (loss(y + 3e-4 * direction) - loss(y - 3e-4 * direction)) / 6e-4
    assert jax.grad(loss)(y) @ direction == pytest.approx(float(expected), rel=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cj.Problem.of(A, np.stack([Y, Y]), K), "one signal"),
        (lambda: cj.Problem.of(A, Y * np.nan, K), "y contains NaN"),
        (lambda: cj.solve(A, Y, 5, k_max=4), "exceeds k_max"),
        (lambda: cj.solve(A, Y, 5, k_max=65), "k_max=65 exceeds"),
        (lambda: jax.jit(lambda k: cj.solve(A, Y, k, k_max=4))(2.0), "one integer"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_traced_k_draws_the_static_k_s_problem():
    drawn = jax.vmap(lambda k: cj.experiments.gaussian_problem(KEY, 8, 20, k))(jnp.array([3, 21]))
    static = cj.experiments.gaussian_problem(KEY, 8, 20, 3)
    np.testing.assert_array_equal(drawn.x[0], static.x)
    assert (
        np.isnan(drawn.y[1]).all()
        and error(jax.jit(type(static).oracle)(static, 3), static.x) < 1e-5
    )
