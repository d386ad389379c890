"""SBL's prior for an image: an entry's variance is that of its neighbours, parent and siblings."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.problem import Problem
from ..._core.structure import Groups
from ..._linalg.neighbours import Neighbours
from ..._support.checks import as_key
from ..._support.numerics import abs2, divide, energy, sqrt
from ...operators._algebra import Product
from ...operators._base import Operator
from ...operators._diagonal import Scaling
from ...operators._stored import Dense, Sparse
from .normalised import NormalisedProblem

_PRIOR, _PRIOR_IF_ALIKE = 0.04, 0.8
"""The weight, in entries, of what the context predicts. More smooths away edges. Neighbours with
equal columns tell only one thing: with the first weight, a blur fits its noise and loses 2 dB."""
_BAND_PRIOR, _DECAY = 0.02, 0.125
"""The same for a whole subband, whose variance is expected to be this share of its parent's."""
_KIN = 0.45
"""The exponent on the parent's and on the siblings' variance. Together they must stay below 1."""


class Context(NamedTuple):
    A: Operator
    """The matrix for which the prior is stated."""
    lengths: Array
    """Of its columns."""
    near: Neighbours
    squares: Array
    """The squared column norms, roughly."""
    alike: Array
    """The squared cosine of adjacent columns, as a mean over each band."""

    @staticmethod
    def of(problem: NormalisedProblem) -> "Context":
        # The prior is in the caller's units, in which a column that A hardly sees stays small.
        # The columns of a stored matrix may each have units of their own.
        A, scale = problem.operator, problem.scale
        stored = isinstance(A.common, Dense | Sparse)
        units = scale if stored else divide(1, jnp.max(divide(1, scale))) * (scale > 0)
        problem = replace(problem, A=Product(A, Scaling(units)))

        signs = jax.random.rademacher(
            jax.random.fold_in(as_key(problem.key), 1), (8, A.shape[0]), scale.dtype
        )
        near, powers = Neighbours.of(A), abs2(problem.adjoint(signs.astype(problem.y.dtype)))
        squares = jnp.mean(powers, axis=0)
        # The powers of two Gaussian entries correlate by the squared cosine of their columns.
        swings = divide(powers, near.mean(squares)[None], 1) - 1
        both = jnp.mean(swings * jax.vmap(near.next_to)(swings), axis=0)
        alike = jnp.clip(divide(near.mean(both), near.mean(jnp.mean(swings**2, axis=0))), 0, 1)
        lengths = divide(units, scale)
        squares = lengths**2 if stored else (near.smooth(squares, 3) + near.mean(squares)) / 2
        return Context(problem.A, lengths, near, squares, alike)

    def is_telling(self, problem: Problem) -> Array:
        """Whether the sizes of neighbours in Aᴴy correlate, as they do by far in an image."""
        power = jnp.mean(abs2(jnp.atleast_2d(problem.adjoint(problem.y))), axis=0)
        sizes = sqrt(divide(power, self.squares))
        sizes -= jnp.mean(sizes)
        least = max(0.05, 4 / len(sizes) ** 0.5)  # four deviations of chance
        correlated = jnp.sum(sizes * self.near.next_to(sizes)) > least * energy(sizes)
        # Outside a wavelet, columns that are alike would correlate in any signal.
        distinct = self.near.in_wavelets.any() or jnp.mean(self.alike) < 0.25
        return correlated & distinct & (not isinstance(problem.structure, Groups))

    def variances(self, old: Array, power: Array, determined: Array) -> Array:
        near = self.near
        local = near.smooth(old, 1)
        local = jnp.maximum(local / near.mean(local), 1e-6)
        parent = jnp.where(near.level > 1, local[near.parent], 1)
        shape = (jnp.maximum(near.siblings(local), 1e-6) * parent) ** _KIN
        if not (in_wavelets := near.in_wavelets).all():  # a wider view stands in for the kin
            shape = jnp.where(in_wavelets, shape, jnp.exp(near.smooth(jnp.log(old), 12)))
        shape /= near.mean(shape)

        size = near.mean(old)
        size = jnp.where(near.level > 1, _DECAY * size[near.parent], size)
        size = (near.mean(power / shape) + _BAND_PRIOR * size) / (
            near.mean(determined) + _BAND_PRIOR
        )
        determined = near.smooth(determined, 2)
        prior = _PRIOR + _PRIOR_IF_ALIKE * self.alike
        local = near.smooth(power / shape, 2) + prior * size
        return shape * local / (determined + prior)
