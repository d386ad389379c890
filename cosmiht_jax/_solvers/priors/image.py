"""SBL's prior for an image: an entry's variance is that of its neighbours, parent and siblings.

The images of `benchmarks/no_k.py` need it, and `benchmarks/ablation.py` shows by how much.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.problem import Problem
from ..._core.structure import Groups
from ..._linalg.neighbours import Neighbours
from ..._support.checks import as_key
from ..._support.numerics import abs2, divide, energy, sqrt

_PRIOR, _PRIOR_IF_ALIKE = 0.04, 0.8
"""The weight, in entries, of what the context predicts. More smooths away edges. Neighbours with
equal columns tell only one thing: with the first weight, a blur fits its noise and loses 2 dB."""
_BAND_PRIOR, _DECAY = 0.02, 0.125
"""The same for a whole subband, whose variance is expected to be this share of its parent's."""
_EXPONENT = 0.45
"""On the parent's and on the siblings' variance. Together they must stay below 1."""


class ImagePrior(NamedTuple):
    near: Neighbours
    squared_norms: Array
    """Of the columns, roughly."""
    alike: Array
    """The squared cosine of adjacent columns, as a mean over each band."""

    @staticmethod
    def of(problem: Problem) -> "ImagePrior":
        key, near = jax.random.fold_in(as_key(problem.key), 1), Neighbours.of(problem.A)
        signs = jax.random.rademacher(key, (8, problem.A.shape[0]), problem.y.real.dtype)
        powers = abs2(problem.adjoint(signs.astype(problem.y.dtype)))
        squares = jnp.mean(powers, axis=0)
        # The powers of two Gaussian entries correlate by the squared cosine of their columns.
        swings = divide(powers, near.mean(squares)[None], 1) - 1
        both = jnp.mean(swings * jax.vmap(near.next_to)(swings), axis=0)
        alike = jnp.clip(divide(near.mean(both), near.mean(jnp.mean(swings**2, axis=0))), 0, 1)
        return ImagePrior(near, (near.smooth(squares, 3) + near.mean(squares)) / 2, alike)

    def suits(self, problem: Problem) -> Array:
        """Whether the sizes of neighbours in Aᴴy correlate, as they do by far in an image."""
        power = jnp.mean(abs2(jnp.atleast_2d(problem.adjoint(problem.y))), axis=0)
        sizes = sqrt(divide(power, self.squared_norms))
        sizes -= jnp.mean(sizes)
        least = max(0.05, 4 / len(sizes) ** 0.5)  # four standard deviations of chance
        correlated = jnp.sum(sizes * self.near.next_to(sizes)) > least * energy(sizes)
        # Outside a wavelet, columns that are alike would correlate in any signal.
        distinct = self.near.in_wavelets.any() or jnp.mean(self.alike) < 0.25
        return correlated & distinct & (not isinstance(problem.structure, Groups))

    def first_variances(self) -> Array:
        return 4.0 ** -self.near.level.astype(self.alike.dtype)

    def variances(self, old: Array, power: Array, determined: Array) -> Array:
        """MacKay's update, pooled over each entry's neighbourhood."""
        near = self.near
        local = near.smooth(old, 1)
        local = jnp.maximum(local / near.mean(local), 1e-6)
        parent = jnp.where(near.level > 1, local[near.parent], 1)
        shape = (jnp.maximum(near.siblings(local), 1e-6) * parent) ** _EXPONENT
        if not (in_wavelets := near.in_wavelets).all():  # a wider view stands in for those
            shape = jnp.where(in_wavelets, shape, jnp.exp(near.smooth(jnp.log(old), 12)))
        shape /= near.mean(shape)

        size = near.mean(old)
        size = jnp.where(near.level > 1, _DECAY * size[near.parent], size)
        size = near.mean(power / shape) + _BAND_PRIOR * size
        size /= near.mean(determined) + _BAND_PRIOR
        prior = _PRIOR + _PRIOR_IF_ALIKE * self.alike
        local = near.smooth(power / shape, 2) + prior * size
        return shape * local / (near.smooth(determined, 2) + prior)
