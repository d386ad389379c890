"""Derivatives against finite differences and least squares. The contract covers the rest."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import fit_on, normal, problem

import cosmiht_jax as cj
from cosmiht_jax._linalg.inverse import pseudo_inverse

pytestmark = pytest.mark.usefixtures("x64")
M, N, K = 40, 64, 3
A, X, Y = problem(0, M, N, K, float, sigma=0.01)


def check(f, *point, reverse=True):
    """Forward and reverse mode along a random direction."""
    rng = np.random.default_rng(0)
    direction = jax.tree.map(lambda p: normal(rng, np.shape(p), np.result_type(p)), point)
    forward = jax.jit(lambda *p: jax.jvp(f, p, direction))
    high, low = (
        forward(*jax.tree.map(lambda p, d, h=h: p + h * d, point, direction))[0]
        for h in (1e-6, -1e-6)
    )
    expected = pytest.approx(float(high - low) / 2e-6, rel=1e-4)
    assert forward(*jax.tree.map(lambda p, d: p + 0 * d, point, direction))[1] == expected
    if reverse:
        gradient = jax.jit(jax.grad(f, tuple(range(len(point)))))(*point)
        assert (
            sum(jax.tree.leaves(jax.tree.map(lambda g, d: np.sum(g * d).real, gradient, direction)))
            == expected
        )


@pytest.mark.parametrize(
    ("solver", "steps"),
    [
        (cj.CoSMIHT(0.6, 0.3), 8),
        (cj.FLIHT(0.5), 4),
        (cj.HBHT(), 4),
        (cj.NIHT(), 3),
        (cj.Lasso(0.05), 8),
        (cj.BasisPursuit(), 8),
        (cj.learn.init(A, layers=3, snr_db=20), 3),
    ],
    ids=lambda value: type(value).__name__,
)
@pytest.mark.slow
def test_unfinished_iterations_in_every_argument(solver, steps):
    solver = jax.tree.map(lambda leaf: np.asarray(leaf, float), solver)
    k = None if isinstance(solver, cj.Lasso | cj.BasisPursuit) else K

    def f(A, y, x0, solver):
        x = cj.solve(A, y, k, solver=solver, x0=x0, max_iterations=steps, rtol=0).x
        return jnp.sum(jnp.sin(x))

    check(f, A, Y, 0.1 * normal(np.random.default_rng(0), N), solver)


def test_the_steps_above_include_a_retuning():
    x0 = 0.1 * normal(np.random.default_rng(0), N)
    result = cj.solve(A, Y, K, solver=cj.CoSMIHT(0.6, 0.3), x0=x0, max_iterations=8, history=True)
    assert result.history.mu[-2] != 0.6


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_implicit_jacobian_is_the_pseudoinverse(dtype):
    A, x, y = problem(0, M, N, K, dtype, sigma=0.01)

    def f(y):
        return cj.solve(A, y, K, solver=cj.MIHT(), gradient="implicit").x

    expected = np.stack([fit_on(A, e, x != 0) for e in np.eye(M)], axis=1)
    for jacobian in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(
            jacobian(f, holomorphic=dtype is complex)(y), expected, atol=1e-8
        )


def test_the_implicit_derivative_of_the_lasso():
    def f(A, y, penalty):
        return jnp.sum(
            jnp.sin(cj.solve(A, y, None, solver=cj.Lasso(penalty), gradient="implicit").x)
        )

    check(f, A, Y, np.array(0.05))


def test_through_an_operator_and_its_kernel():
    kernel = normal(np.random.default_rng(0), N)

    def f(kernel, y):
        A = cj.operators.Subsample(np.arange(M), N) @ cj.operators.Convolution(
            kernel, N, "circular"
        )
        return jnp.sum(jnp.sin(cj.solve(A, y, K, solver=cj.NIHT(), gradient="implicit").x))

    check(f, kernel, np.fft.ifft(np.fft.fft(kernel) * np.fft.fft(X)).real[:M])


@pytest.mark.parametrize(
    ("solver", "k"), [(None, 2 * K), (cj.CoSMIHT(), 2 * K), (cj.CoSMIHT(), 1), (cj.HTP(), 2 * K)]
)
@pytest.mark.slow
def test_gradients_are_finite_at_the_edges(solver, k):
    """At exact recovery, y = 0, equal eigenvalues, and beside signals that diverge or are NaN."""

    def loss(A, Y):
        result = jax.vmap(lambda y: cj.solve(A, y, k, solver=solver, max_iterations=200))(Y)
        return jnp.sum(result.x[:3]) + jnp.sum(result.residual_norm[:3])

    gradient = jax.jit(jax.grad(loss, (0, 1)))
    uneven = A * np.where(np.arange(N) == 0, 30, 1)
    for matrix in (A, np.eye(M, N), uneven):
        Y = np.stack([matrix @ X, np.zeros(M), matrix[:, 0], np.full(M, np.nan)])
        by_A, by_Y = gradient(matrix, Y)
        assert np.isfinite(by_A).all() and np.isfinite(by_Y).all()


@pytest.mark.slow
def test_vmap_of_grad_equals_grad_of_vmap():
    def f(y):
        return jnp.sum(cj.solve(A, y, K, solver=cj.CoSMIHT(), max_iterations=20).x ** 2)

    Ys = np.stack([Y, 2 * Y + A[:, 0]])
    inside = jax.vmap(jax.grad(f))(Ys)
    np.testing.assert_allclose(inside, jax.grad(lambda Ys: jax.vmap(f)(Ys).sum())(Ys), atol=1e-10)
    assert inside.any()


def scratch(**options):
    """The gradient's scratch memory, in units of A."""
    A, y = jnp.ones((256, 1000), jnp.float32), jnp.ones(256, jnp.float32)
    gradient = jax.jit(jax.grad(lambda A, y: cj.solve(A, y, 52, **options).x.sum()))
    return gradient.lower(A, y).compile().memory_analysis().temp_size_in_bytes / A.nbytes


@pytest.mark.slow
def test_gradients_need_little_memory():
    assert scratch() < 50 and scratch(solver=cj.CoSMIHT()) < 50
    short, long = (
        scratch(solver=cj.CoSMIHT(), gradient="implicit", max_iterations=n) for n in (10, 10_000)
    )
    assert long <= 1.01 * short


def test_a_short_run_keeps_about_one_x_for_each_step_of_reverse_mode():
    A, Y = jnp.ones((16, 1000), jnp.float32), jnp.ones((64, 16), jnp.float32)

    def kept(steps):
        def loss(A, Y):
            return cj.solve(A, Y, 4, solver=cj.MIHT(), max_iterations=steps, rtol=0).x.sum()

        return jax.jit(jax.grad(loss)).lower(A, Y).compile().memory_analysis().temp_size_in_bytes

    assert (kept(30) - kept(10)) / 20 < 2 * (64 * 1000 * 4)


def test_the_pseudo_inverse_and_its_derivative():
    rng = np.random.default_rng(0)
    for shape in ((9, 4), (4, 9)):
        B, dB = normal(rng, shape, complex), normal(rng, shape, complex)
        B[0], B[:, 0] = B[1], B[:, 1]
        for ours, theirs in zip(
            *(jax.jvp(f, (B,), (dB,)) for f in (pseudo_inverse, jnp.linalg.pinv)), strict=True
        ):
            np.testing.assert_allclose(ours, theirs, atol=1e-10)


@pytest.mark.parametrize(
    "solver",
    [cj.IHT(), cj.NIHT(), pytest.param(cj.CoSMIHT(), marks=pytest.mark.slow), cj.Lasso(0.05)],
    ids=lambda solver: type(solver).__name__,
)
def test_a_run_that_converged_has_the_derivative_of_its_answer_from_any_start(solver):
    k = None if isinstance(solver, cj.Lasso) else K

    def total(y, x0):
        found = cj.solve(A, y, k, solver=solver, x0=x0)
        return found.x.sum(), found.x

    slope = jax.jit(jax.vmap(jax.grad(total, has_aux=True), (None, 0)))
    answer = slope(Y, np.zeros((2, N)))[1][0]
    expected = np.linalg.pinv(A[:, answer != 0]).sum(0)
    for found in slope(Y, np.stack([answer, 0 * answer]))[0]:
        np.testing.assert_allclose(found, expected, atol=1e-8)


def test_training_may_move_a_setting_out_of_its_range():
    def f(beta):
        return jnp.sum((cj.solve(A, Y, K, solver=cj.MIHT(beta=beta), max_iterations=5).x - X) ** 2)

    both = jax.jit(jax.value_and_grad(f))
    for beta in (-0.01, 1.05):
        slope = (both(beta + 1e-6)[0] - both(beta - 1e-6)[0]) / 2e-6
        assert both(beta)[1] == pytest.approx(float(slope), rel=1e-4) and slope != 0


@pytest.mark.slow
def test_faint_noise_does_not_swell_the_gradient_through_a_mask(little_memory, monkeypatch):
    monkeypatch.setattr("cosmiht_jax._linalg.scaling._SMALL", 1)
    rng, ops = np.random.default_rng(0), cj.operators
    x = rng.standard_normal(256) * rng.permutation((1 + np.arange(256) / 4) ** -1.5)
    mask, noise = 1 / (1 + np.exp(40 * (rng.random(256) - 0.35))), 3e-4 * rng.standard_normal(256)

    def loss(mask, form):
        A = form(ops.Diagonal(mask) @ ops.DCT(256))
        found = cj.solve(A, A @ x + noise, solver=cj.VAMP(), max_iterations=20).x
        return jnp.sum((found - x) ** 2)

    rough, exact = (jax.grad(loss)(mask, f) for f in (lambda A: A, lambda A: A @ np.eye(256)))
    assert 0 < np.linalg.norm(rough) < 1e3 * np.linalg.norm(exact)
