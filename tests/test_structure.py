import numpy as np
import pytest
from helpers import error, normal, problem, sparse

import cosmiht_jax as cj

A = problem(0, 128, 400)[0]


def test_groups_of_unequal_sizes_recover_past_the_plain_limit():
    rng = np.random.default_rng(0)
    labels = rng.permutation(np.repeat(np.arange(50), [6, 10] * 25))
    for _ in range(5):
        x = np.isin(labels, rng.choice(50, 6, replace=False)) * rng.choice([-1, 1], 400)
        assert error(cj.solve(A, A @ x, 6, structure=cj.Groups(labels)).x, x) < 1e-3


def test_channels_with_one_support_recover_past_the_plain_limit():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X = normal(rng, (8, 400)) * (sparse(rng, 400, 70) != 0)
        result = cj.solve(A, X @ A.T, 70, structure=cj.Joint())
        assert result.converged.shape == (8,) and error(result.x, X).max() < 1e-3


def test_a_non_negative_answer_stays_so_when_the_truth_is_not():
    for seed in range(5):
        x = sparse(np.random.default_rng(seed), 400, 40)
        assert error(cj.solve(A, A @ abs(x), 40, structure=cj.NonNegative()).x, abs(x)) < 1e-3
        result = cj.solve(A, A @ x, 40, structure=cj.NonNegative())
        assert result.x.min() >= 0 and result.residual_norm < np.linalg.norm(A @ x)


@pytest.mark.parametrize("solver", [cj.CoSMIHT(), cj.NIHT(), cj.OMP(), cj.SubspacePursuit()])
@pytest.mark.slow
def test_other_solvers_take_every_structure(solver):
    labels = np.arange(400) // 2
    x = np.isin(labels, [3, 50, 120]) * np.linspace(1, 2, 400)
    for structure, k, truth in (
        (cj.NonNegative(), 6, x),
        (cj.Groups(labels), 3, x),
        (cj.Joint(), 6, np.stack([x, -(x**2)])),
    ):
        result = cj.solve(A, truth @ A.T, k, solver=solver, structure=structure)
        assert error(result.x, truth).max() < 1e-4


def test_non_negative_x_from_complex_measurements_is_real():
    A, x, _ = problem(dtype=np.complex64)
    found = cj.solve(A, A @ abs(x), 7, solver=cj.NIHT(), structure=cj.NonNegative()).x
    assert found.dtype == np.float32 and error(found, abs(x)) < 1e-4
