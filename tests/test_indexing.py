"""Gathers and scatters, with spare indices past the end."""

import jax.numpy as jnp
import numpy as np
import pytest

from cosmiht_jax._support.indexing import put, scatter, take, take_or_zero


@pytest.mark.parametrize("seed", range(3))
def test_they_equal_numpy_on_a_padded_array(seed):
    rng = np.random.default_rng(seed)
    values, indices = rng.integers(1, 99, (3, 7)), np.r_[rng.permutation(7)[:4], 7]
    ours, padded = jnp.asarray(values), np.pad(values, ((0, 0), (0, 1)))
    np.testing.assert_array_equal(take(ours, indices, 1), values.take(indices, 1, mode="clip"))
    np.testing.assert_array_equal(take_or_zero(ours, indices), padded[:, indices])

    expected = np.zeros_like(padded)
    expected[:, indices] = values[:, :5]
    np.testing.assert_array_equal(scatter(ours[:, :5], indices, 7), expected[:, :7])
    padded[0, indices] = 0
    np.testing.assert_array_equal(put(ours[0], indices, 0), padded[0, :7])
