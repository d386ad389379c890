import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import equations, error, fit_on, normal, problem, sparse

import cosmiht_jax as cj

A = problem(0, 128, 400)[0]


def signs(k, sigma):
    rng = np.random.default_rng(k)
    x = np.sign(sparse(rng, 400, k))
    return x, A @ x + sigma * normal(rng, 128)


@pytest.mark.parametrize("options", [{}, {"noise": 0.02}, {"criterion": "holdout"}], ids=str)
@pytest.mark.slow
def test_each_criterion_finds_the_count(options):
    for k in (5, 11, 16, 22):
        _, y = signs(k, 0.02)
        found = cj.select_k(A, y, 40, **options)
        assert abs(found.k - k) <= 1 and found.status == cj.Status.CONVERGED
        assert error(found.x, fit_on(A, y, found.x != 0)) < 1e-4
        assert (np.count_nonzero(found.path, axis=1) <= np.arange(41)).all()
        exact = {name: 0.0 if name == "noise" else value for name, value in options.items()}
        assert cj.select_k(A, signs(k, 0)[1], 40, **exact).k == k
    assert cj.select_k(A, np.zeros(128), 40, **options).k == 0


@pytest.mark.parametrize("sigma", [1e-4, 0.02])
@pytest.mark.slow
def test_faint_noise_gets_no_columns_of_its_own(sigma):
    rng = np.random.default_rng(0)
    X = np.sign([sparse(rng, 400, 22) for _ in range(24)])
    found = cj.select_k(A, X @ A.T + sigma * normal(rng, (24, 128)), 40)
    assert np.abs(found.k - 22).max() <= 1 and np.mean(found.k == 22) > 0.9


def test_a_noise_level_that_no_fit_reaches_is_reported():
    with pytest.warns(UserWarning, match="k_max"):
        found = cj.select_k(A, signs(5, 0.1)[1], 40, noise=1e-4)
    assert (found.k, found.status) == (40, cj.Status.MAX_ITERATIONS)
    assert "k=40" in repr(found)


def test_the_program_does_not_grow_with_the_path():
    def size(k_max):
        traced = jax.make_jaxpr(lambda y: cj.select_k(A, y, k_max, solver=cj.NIHT()))(A[:, 0])
        return len(list(equations(traced.jaxpr)))

    assert size(40) == size(10)


def test_batches_and_gradients():
    X, Y = map(np.stack, zip(signs(3, 0.02), signs(6, 0.02), strict=True))

    def total(Y):
        found = cj.select_k(A, Y, 10, solver=cj.OMP())
        return jnp.sum(found.x), found.k

    gradient, ks = jax.jit(jax.grad(total, has_aux=True))(Y)
    assert ks.tolist() == [3, 6]
    np.testing.assert_allclose(gradient[1], np.linalg.pinv(A[:, X[1] != 0]).sum(0), atol=1e-4)


def test_joint_channels_share_one_count():
    x, y = signs(4, 0.02)
    found = cj.select_k(A, np.stack([y, A @ abs(x)]), 8, solver=cj.OMP(), structure=cj.Joint())
    assert found.k.tolist() == [4, 4] and found.path.shape == (2, 9, 400)


@pytest.mark.parametrize(
    "options",
    [{"criterion": "aic"}, {"criterion": "noise"}, {"noise": -1.0}, {"holdout": 1.0}],
    ids=str,
)
def test_bad_settings_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        cj.select_k(A, A[:, 0], 5, **options)


@pytest.mark.parametrize("options", [{"criterion": "knee"}, {"noise": 0.1}], ids=str)
def test_a_gamma_that_the_criterion_would_ignore_is_refused(options):
    with pytest.raises(ValueError, match="Drop gamma"):
        cj.select_k(A, A[:, 0], 5, gamma=1.0, **options)


@pytest.mark.slow
def test_small_problems_and_unequal_groups_are_not_overfitted():
    sizes = cj.Groups(np.r_[np.zeros(20), np.arange(1, 41)])
    for seed in range(8):
        A, x, y = problem(seed, 30, 60, 6, sigma=0.01)
        assert abs(cj.select_k(A, y, 15).k - 6) <= 1
        assert cj.select_k(A, y - A @ x + A[:, 25] + A[:, 40], 5, structure=sizes).k == 2


def test_a_path_that_blows_up_says_so():
    assert cj.select_k(30 * A, A[:, 0], 3, solver=cj.IHT()).status == cj.Status.DIVERGED


def test_real_data_in_a_complex_dtype_chooses_as_real_data():
    A = problem(0, 40, 90)[0]
    rng = np.random.default_rng(0)
    Y = np.stack([A @ sparse(rng, 90, 4) + 0.02 * normal(rng, 40) for _ in range(8)])
    real, other = (cj.select_k(A, Y.astype(t), 15, solver=cj.OMP()) for t in (float, complex))
    np.testing.assert_array_equal(real.k, other.k)
    np.testing.assert_allclose(real.scores, other.scores, atol=0.01)


def test_weak_features_are_kept_in_strong_noise_and_noise_alone_gets_none():
    rng = np.random.default_rng(0)
    draws = [(np.sign(sparse(rng, 400, 5)), 0.14 * normal(rng, 128)) for _ in range(10)]
    X, E = map(np.stack, zip(*draws, strict=True))
    found, strict = (cj.select_k(A, X @ A.T + E, 12, solver=cj.OMP(), gamma=g).x for g in (None, 2))
    assert error(found, X).mean() < 0.8 * error(strict, X).mean()
    assert not cj.select_k(A, E, 12, solver=cj.OMP()).k.any()
