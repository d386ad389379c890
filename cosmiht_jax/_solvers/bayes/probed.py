"""Probed: sparse Bayesian learning on an operator, in O(N) memory (after Lin and others).

The posterior mean comes from conjugate gradients. How far y determines each entry comes from the
same solve on data drawn from the model. In a picture an entry's variance is then estimated from its
neighbours, its parent and its siblings. Where those tell nothing, each entry has its own.
"""

import copy
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.structure import Groups
from ..._linalg.neighbours import Neighbours
from ..._linalg.ridge import conjugate_gradients
from ..._support.batching import Pieces
from ..._support.numerics import abs2, divide, energy, sqrt
from ..._support.pytrees import select
from ...operators._algebra import Product
from ...operators._diagonal import Diagonal
from ...operators._stored import Dense, Sparse
from ..significance import LEAST_RATIO, pooled_ratio, strictness
from ..stage import Stage
from ..units import Scaled
from .estimate import Estimate
from .exact import is_nearly_sparse

WITH_CONTEXT, ALONE, EITHER = range(3)
"""The variants. The first ends if it finds no context, and the last then goes on alone."""

_DRAWS = 2
"""The neighbours average them, so more cost time and gain little."""
_STEPS = 25
"""Of conjugate gradients, from the last round's solution. Twice as many gain 0.05 dB."""
_ROUNDS, _ROUNDS_ALONE = 10, 60
"""Pictures gain nothing after ten. Alone, nearly equal columns take longer to part."""
_STRICTNESS = 10.0
"""Alone, after the first rounds. At 3, blurred points take hundreds of rounds to become sharp."""
_FIRST_NOISE = 1e-3
"""The share of ‖y‖². From much more, fine detail is lost before the noise has fallen."""
_LEAST_NOISE = 0.005
"""With context, as a share of the error in predicting a new measurement. With none, the conjugate
gradients fall short on clean data that lack some low frequencies, by 2 dB. 0.03 costs 0.2 dB."""
_PRIOR, _PRIOR_IF_ALIKE = 0.04, 0.8
"""The weight, in entries, of what the context predicts. More smooths away edges. Neighbours with
equal columns tell only one thing: with the first weight, a blur fits its noise and loses 2 dB."""
_BAND_PRIOR, _DECAY = 0.02, 0.125
"""The same for a whole subband, whose variance is expected to be this share of its parent's."""
_KIN = 0.45
"""The exponent on the parent's and on the siblings' variance. Together they must stay below 1."""
_CORRELATION, _ALIKE = 0.05, 0.25
"""Context needs the sizes of neighbours in Aᴴy to correlate by the first, as pictures do by far.
Outside a wavelet, columns with a squared cosine above the second would correlate without any."""


class _State(NamedTuple):
    means: Array
    """A row for each channel of y, then one for each draw; in the prior's units."""
    variances: Array
    noise: Array
    determined: Array
    """For each entry, the share of its prior variance that y removes."""
    context: Array
    steps: Array
    ended: Array


class Probed(Stage):
    pieces = Pieces(1, 8)  # each signal is already several solves
    most_steps = _ROUNDS_ALONE

    def __init__(self, scaled: Scaled) -> None:
        self.scaled, self.neighbours = scaled, Neighbours.of(scaled.fitting.A)
        # The prior is in the caller's units, in which a column that A hardly sees stays small.
        # The columns of a stored matrix may each have units of their own.
        scale = scaled.A.scale
        common = divide(1, jnp.max(divide(1, scale)))
        self.units = scale if isinstance(scaled.A.A, Dense | Sparse) else common * (scale > 0)
        self.problem = replace(scaled.fitting, A=Product(scaled.A.A, Diagonal(self.units)))
        self.lengths = divide(self.units, scale)

    def prepared(self) -> "Probed":
        stage, (m, _), near = copy.copy(self), self.problem.A.shape, self.neighbours
        signs = jax.random.rademacher(jax.random.key(1), (8, m), self.lengths.dtype)
        images = self.problem.adjoint(signs.astype(self.problem.y.dtype))
        squares = jnp.mean(abs2(images), axis=0)
        exact = isinstance(self.scaled.A.A, Dense | Sparse)
        stage.squares = (
            self.lengths**2 if exact else (near.smooth(squares, 3) + near.mean(squares)) / 2
        )
        # The powers of two Gaussian entries correlate by the squared cosine of their columns.
        swings = divide(abs2(images), near.mean(squares)[None], 1) - 1
        both = jnp.mean(swings * jax.vmap(near.next_to)(swings), axis=0)
        stage.alike = jnp.clip(
            divide(near.mean(both), near.mean(jnp.mean(swings**2, axis=0))), 0, 1
        )
        return stage

    squares: Array
    """The squared column norms, roughly."""
    alike: Array
    """The squared cosine of adjacent columns, as a mean over each band."""

    def is_wanted(self, best: Estimate, variant: Array, room: Array) -> Array:
        return ~best.settled | is_nearly_sparse(self.scaled.unit, best.x)

    def start(self, best: Any, variant: Array) -> _State:
        problem, near = self.problem, self.neighbours
        channels, n = len(jnp.atleast_2d(problem.y)), problem.A.shape[1]
        variances = 4.0 ** -problem.real(near.level)
        variances = divide(variances, channels * jnp.sum(variances * self.squares), 1)
        means = jnp.zeros((channels + _DRAWS, n), problem.y.dtype)
        noise = problem.real(_FIRST_NOISE / problem.y.size)
        context = (variant != ALONE) & self._has_context()
        ended = (variant == WITH_CONTEXT) & ~context
        return _State(means, variances, noise, 0 * variances, context, jnp.int32(0), ended)

    def step(self, old: _State) -> _State:
        problem = self.problem
        means, misfits, doubt = self._solve(old)
        power = jnp.mean(abs2(problem.structure.project(means[:-_DRAWS])), axis=0)
        determined = jnp.mean(abs2(means[-_DRAWS:]), axis=0) / old.variances
        ratio = divide(jnp.mean(misfits[:-_DRAWS]), jnp.mean(misfits[-_DRAWS:]), 1)
        least = jnp.maximum(jnp.where(old.context, _LEAST_NOISE * doubt, 0), 1e-9 / problem.y.size)
        noise = jnp.maximum(old.noise * sqrt(ratio), least)

        variances, determined = select(
            old.context,
            self._from_context(old.variances, power, determined),
            self._alone(old, power, determined),
        )
        steps = old.steps + 1
        ended = old.ended | (steps >= jnp.where(old.context, _ROUNDS, _ROUNDS_ALONE))
        variances = jnp.maximum(variances, 1e-6 * noise)
        return _State(means, variances, noise, determined, old.context, steps, ended)

    def estimate(self, state: _State) -> Array:
        x = self.problem.structure.project(state.means[:-_DRAWS]) * self.lengths[None]
        return x if self.problem.y.ndim == 2 else x[0]

    def candidate(self, state: _State) -> Estimate:
        settled = state.ended & (state.steps > 1)
        return Estimate(self.estimate(state), settled, jnp.bool_(False), state.ended)

    def _solve(self, old: _State) -> tuple[Array, Array, Array]:
        """The posterior means for y and the draws, their misfits, and the error for a new row."""
        problem, (m, n) = self.problem, self.problem.A.shape
        signs = jax.random.rademacher(jax.random.key(0), (_DRAWS, n + m), old.noise.dtype)
        drawn = (signs[:, :n] * sqrt(old.variances)[None]).astype(problem.y.dtype)
        noise = (signs[:, n:] * sqrt(old.noise)).astype(problem.y.dtype)
        data = jnp.concatenate([jnp.atleast_2d(problem.y), problem.forward(drawn) + noise])
        ridge = old.noise / old.variances

        @jax.checkpoint  # or reverse mode keeps every step of every round
        def solve(w: Array, mean: Array) -> tuple[Array, Array]:
            b = problem.adjoint(w - problem.forward(mean)) - ridge * mean
            scale = 1 / (self.squares + ridge)
            mean += conjugate_gradients(problem.A, ridge, scale, b, _STEPS, rtol=1e-4)
            return mean, energy(w - problem.forward(mean))

        means, misfits = jax.vmap(solve)(data, old.means)
        errors = jnp.mean(abs2(means[-_DRAWS:] - drawn), axis=0)
        return means, misfits, jnp.sum(self.squares * errors) / m

    def _has_context(self) -> Array:
        problem, near = self.problem, self.neighbours
        power = jnp.mean(abs2(jnp.atleast_2d(problem.adjoint(problem.y))), axis=0)
        sizes = sqrt(divide(power, self.squares))
        sizes -= jnp.mean(sizes)
        least = max(_CORRELATION, 4 / len(sizes) ** 0.5)  # four deviations of chance
        correlated = jnp.sum(sizes * near.next_to(sizes)) > least * energy(sizes)
        distinct = any(layout.levels for layout in near.layouts) or jnp.mean(self.alike) < _ALIKE
        return correlated & distinct & (not isinstance(problem.structure, Groups))

    def _from_context(self, old: Array, power: Array, determined: Array) -> tuple[Array, Array]:
        near = self.neighbours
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
        return shape * local / (determined + prior), determined

    def _alone(self, old: _State, power: Array, probed: Array) -> tuple[Array, Array]:
        """Two draws say little of one entry, so only their total is used, to scale a formula."""
        strength = old.variances * self.squares / old.noise

        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bracket[0] + bracket[1]) / 2
            over = jnp.sum(jax.nn.sigmoid(jnp.log(strength) + middle)) > jnp.sum(probed)
            return select(over, (bracket[0], middle), (middle, bracket[1]))

        shift = lax.fori_loop(0, 20, halve, (0 * old.noise - 30, 0 * old.noise))[1]
        determined = strength / (strength + jnp.exp(-shift))
        problem = self.problem
        both = (
            jnp.broadcast_to(v, problem.zeros().shape) for v in (power / old.variances, determined)
        )
        ratio = pooled_ratio(problem, *both)
        ratio /= jnp.where(old.steps < _ROUNDS, 1, strictness(problem, _STRICTNESS))
        return old.variances * jnp.maximum(ratio, LEAST_RATIO), determined
