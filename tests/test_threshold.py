import jax
import numpy as np
import pytest
from helpers import problem
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from transcriptions import H

import cosmiht_jax as cj
from cosmiht_jax._linalg.threshold import _by_sorting, largest


@pytest.mark.parametrize("width", [32, 64])
@given(data=st.data(), k=st.integers(0, 12))
def test_it_equals_a_stable_sort(width, data, k):
    anything = st.floats(width=width, allow_nan=False, allow_subnormal=False)
    z = data.draw(arrays(f"float{width}", 12, elements=anything | st.sampled_from([0, 1, -1])))
    with jax.enable_x64(width == 64):
        np.testing.assert_array_equal(cj.hard_threshold(z, k), H(z, k))
        guess = np.isin(np.arange(12), data.draw(st.permutations(range(12)))[: max(k, 1)])
        np.testing.assert_array_equal(jax.jit(largest)(abs(z), k, guess), H(z, k) != 0)
        np.testing.assert_array_equal(jax.jit(_by_sorting)(abs(z), k), H(z, k) != 0)


def test_on_every_platform_nan_counts_as_largest():
    scores = np.array([1, np.nan, 3, np.nan, np.inf], "f")
    for select in (largest, _by_sorting):
        assert [np.flatnonzero(select(scores, k)).tolist() for k in (1, 3)] == [[1], [1, 3, 4]]


def test_it_sees_differences_below_single_precision(x64):
    assert np.flatnonzero(cj.hard_threshold([1.0, 1 + 1e-15, 1.0], 1)).tolist() == [1]


def test_rows_integers_and_complex_numbers():
    assert cj.hard_threshold([[1, -3, 2], [5, 0, 5]], 1).tolist() == [[0, -3, 0], [5, 0, 0]]
    assert cj.hard_threshold([1.2, 1 + 1j], 1).tolist() == [0, 1 + 1j]


@pytest.mark.parametrize("k", [-1, 4, 1.5])
def test_a_bad_k_is_refused(k):
    with pytest.raises((TypeError, ValueError), match="k"):
        cj.hard_threshold([1.0, 2.0, 3.0], k)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_every_iterate_has_exactly_k_nonzeros(dtype):
    for seed in range(20):
        A, _, y = problem(seed, k=10, dtype=dtype, sigma=0.05)
        options = {"max_iterations": 30, "rtol": 0, "history": nonzeros}
        assert (cj.solve(A, y, 10, solver=cj.IHT(0.4), **options).history == 10).all()


def nonzeros(state):
    return (state.x != 0).sum()
