"""What every solver promises. A new solver needs only its row in `helpers.SOLVERS`."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SOLVERS, equations, error, fit_on, normal, problem

import cosmiht_jax as cj

M, N, K = 40, 64, 3
LEARNED = cj.learn.init(np.eye(M, N), layers=30)
pytestmark = pytest.mark.parametrize(
    "solver", [*SOLVERS.values(), LEARNED], ids=[*SOLVERS, "Learned"]
)


@pytest.mark.slow
def test_jit_and_nested_vmap_over_matrices_keys_and_signals(solver):
    As, xs, ys = map(np.stack, zip(*(problem(seed, M, N, K) for seed in (0, 1)), strict=True))
    factors = np.array([1, -2, 0, np.nan], np.float32)

    def solve_many(A, y, key):
        return jax.vmap(lambda c: cj.solve(A, c * y, K, solver=solver, key=key))(factors)

    result = jax.jit(jax.vmap(solve_many))(As, ys, jax.random.split(jax.random.key(0)))
    assert result.x.dtype == result.residual_norm.dtype == np.float32
    assert result.status.tolist() == [[cj.Status.CONVERGED] * 3 + [cj.Status.INVALID_INPUT]] * 2
    assert error(result.x[:, :2], factors[:2, None] * xs[:, None]).max() < 1e-4
    assert not result.x[:, 2:].any() and not result.support[:, 2:].any()


@pytest.mark.slow
def test_complex_data(solver):
    A, x, y = problem(0, M, N, K, np.complex64)
    result = cj.solve(A, y, K, solver=solver)
    assert (result.x.dtype, result.residual_norm.dtype) == (np.complex64, np.float32)
    assert result.converged and error(result.x, x) < 1e-4


@pytest.mark.slow
def test_the_gradient_in_float64_is_that_of_least_squares(solver, x64):
    A, x, y = problem(0, M, N, K, float, sigma=1e-3 * (solver is not LEARNED))
    rng = np.random.default_rng(1)
    weights, dA, dy = normal(rng, N), normal(rng, A.shape), normal(rng, M)

    def loss(A, y):
        found = cj.solve(A, y, K, solver=solver, max_iterations=300).x
        return weights @ found, found

    (by_A, by_y), found = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(A, y)
    assert found.dtype == np.float64 and error(found, fit_on(A, y, x != 0)) < 1e-8
    assert np.isfinite(by_A).all() and by_y.any()
    if solver is not LEARNED:  # its last layers are no least squares
        high, low = (weights @ fit_on(A + h * dA, y + h * dy, x != 0) for h in (1e-6, -1e-6))
        assert np.sum(by_A * dA) + by_y @ dy == pytest.approx((high - low) / 2e-6, rel=1e-5)


def test_it_lowers_for_accelerators_at_full_precision_and_any_size_of_batch(solver):
    call = jax.jit(lambda A, y: cj.solve(A, y, K, solver=solver).x)
    export = jax.export.export(call, platforms=["cuda", "tpu"])
    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape(f"b, {M}"), "float32")
    text = export(jnp.ones((M, N)), batch).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("[HIGHEST, HIGHEST]" in product for product in products)
    assert "callback" not in text


def test_a_batch_neither_copies_the_matrix_nor_sorts(solver, x64):
    call = jax.vmap(lambda A, y: cj.solve(A, y, K, solver=solver).x, (None, 0))
    for equation in equations(jax.make_jaxpr(call)(jnp.ones((M, N)), jnp.ones((67, M))).jaxpr):
        assert equation.primitive.name != "sort"
        if equation.primitive.name == "top_k":  # in float64 it is a sort
            assert equation.invars[0].aval.dtype == np.float32
        assert all(sorted(v.aval.shape) != [M, N, 67] for v in equation.outvars)
