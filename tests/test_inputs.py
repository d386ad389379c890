"""Awkward input that must work, and bad input that must be refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import error, output_of, problem, python

import cosmiht_jax as cj

A, X, Y = problem()
SCALES = np.logspace(-4, 4, 150, dtype=np.float32)
READ_ONLY = np.broadcast_to(A, A.shape)
SIGNS, WHOLE = np.sign(A).astype(int), np.round(3 * X).astype(int)
ONE = np.eye(150, dtype=np.float32)[9]

AWKWARD = {
    "tiny y": (A, Y * 1e-25, 7, X * 1e-25),
    "huge y": (A, Y * 1e25, 7, X * 1e25),
    "huge A": (A * 1e12, Y, 7, X / 1e12),
    "tiny A": (A * 1e-25, Y, 7, X * 1e25),
    "column scales": (A * SCALES, Y, 7, X / SCALES),
    "zero columns": (A * ((X != 0) | (np.arange(150) % 3 > 0)), Y, 7, X),
    "repeated rows": (np.repeat(A, 2, axis=0), np.repeat(Y, 2), 7, X),
    "generous k": (A, Y, 14, X),
    "k=1": (A, A @ ONE, 1, ONE),
    "N=1": (A[:, :1], 2 * A[:, 0], 1, [2]),
    "k=N": (A[:, :20], A[:, :20] @ np.arange(1, 21), 20, np.arange(1, 21)),
    "column y": (A, Y[:, None], 7, X),
    "lists": (A.tolist(), Y.tolist(), 7, X),
    "NumPy k": (A, Y, np.int64(7), X),
    "read-only": (READ_ONLY, Y, 7, X),
    "integers": (SIGNS, SIGNS @ WHOLE, 7, WHOLE),
    "big-endian": (A.astype(">f4"), Y.astype(">f8"), 7, X),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_input_is_recovered(name):
    matrix, y, k, x = AWKWARD[name]
    result = cj.solve(matrix, y, k)
    assert result.converged and result.x.dtype == np.float32
    assert error(result.x, x) < 1e-3
    np.testing.assert_array_equal(result.support, np.asarray(x) != 0)


@pytest.mark.filterwarnings("ignore:k=150 allows")
def test_k_equal_to_n_on_a_wide_matrix_fits_y():
    result = cj.solve(A, Y, 150)
    assert result.converged and error(A @ result.x, Y) < 1e-4


def test_ties_give_exactly_k_nonzeros():
    result = cj.solve(np.eye(20), np.ones(20), 5)
    assert result.converged and result.support.sum() == 5
    np.testing.assert_allclose(result.x[result.support], 1, rtol=1e-6)


def spoiled(array, value):
    array = array.copy()
    array.flat[3] = value
    return array


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"k": 0}, "at least 1"),
        ({"k": 151}, "exceeds"),
        ({"k": 2.5}, "integer"),
        ({"k": True}, "integer"),
        ({"k": None, "solver": cj.OMP()}, "needs k"),
        ({"k": None, "k_max": 7}, "Pass k too"),
        ({"y": [np.ma.masked_less(Y, 0)] * 2}, "masked"),
        ({"y": Y[:-1]}, "60 rows"),
        ({"y": np.ones((60, 4))}, r"y\.T"),
        ({"y": np.ones((0, 60))}, "empty"),
        ({"y": ["a"] * 60}, "numbers"),
        ({"y": np.ma.masked_less(Y, 0)}, "masked"),
        ({"y": Y.astype(float) * 1e60}, "jax_enable_x64"),
        ({"y": spoiled(Y, np.nan)}, r"y contains NaN.*\(3,\)"),
        ({"A": spoiled(A, np.inf)}, "A contains NaN or infinity"),
        ({"A": A.T}, "transposed"),
        ({"A": A[0]}, "matrix"),
        ({"A": [[1, 2], [3]]}, "ragged"),
        ({"A": np.sin}, "from_function"),
        ({"x0": Y}, "x0 has shape"),
        ({"x0": 1j * X}, "complex"),
        ({"solver": cj.CoSMIHT}, "parentheses"),
        ({"solver": cj.MIHT(beta=1.0)}, r"beta.*\[0, 1\)"),
        ({"solver": cj.IHT(mu=-1)}, "mu"),
        ({"solver": cj.IHT(mu=[0.5, 0.6])}, "vmap"),
        ({"solver": cj.Lasso(np.nan)}, "penalty"),
        ({"solver": cj.CoSMIHT(power_iterations=0)}, "power_iterations"),
        ({"solver": cj.Lasso(1.0), "structure": cj.Joint(), "y": Y[None]}, "no meaning"),
        ({"structure": cj.Groups([0, 1])}, "2 labels"),
        ({"rtol": -1}, "rtol"),
        ({"max_iterations": 0}, "max_iterations"),
        ({"gradient": "exact"}, "unrolled"),
        ({"history": "all"}, "history"),
        ({"key": 0}, "PRNG key"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cj.solve(**{"A": A, "y": Y, "k": 7} | change)


def test_more_nonzeros_than_rows_warns():
    with pytest.warns(UserWarning, match="not unique"):
        cj.solve(A, Y, 61, solver=cj.IHT(), max_iterations=2)


def test_a_traced_k_is_explained():
    with pytest.raises(TypeError, match="static_argnames"):
        jax.jit(cj.solve)(A, Y, 7)


def test_under_jit_bad_values_give_a_status():
    solve = jax.jit(lambda A, mu: cj.solve(A, Y, 7, solver=cj.MIHT(mu)))
    for result in (solve(spoiled(A, np.nan), 0.6), solve(A, np.inf)):
        assert result.status == cj.Status.INVALID_INPUT and not jnp.any(result.x)


def test_importing_changes_no_setting_and_makes_no_array():
    script = """
import jax
before = dict(jax.config.values)
import cosmiht_jax as cj, sys
assert not {"optax", "matplotlib", "sklearn", "pywt", "h5py"} & set(sys.modules)
cj.learn, cj.experiments, cj.theory, cj.sklearn
assert all(jax.config.values[name] == value for name, value in before.items())
print(len(jax.live_arrays()))
"""
    assert output_of(python("-c", script)).strip() == "0"
