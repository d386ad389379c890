"""Sparse Bayesian learning: each unit has a Gaussian prior with a variance γ of its own.

A round regresses y on those sites, and sets γ ← γ|q|²/s. Every column sees all the others, so
nearly collinear ones compete, where a greedy search takes a column between two true ones.
"""

from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ..._core.loop import Loop, Solution
from ..._core.problem import Problem
from ..._linalg.neighbours import Neighbours
from ..._linalg.regression import Effort, GaussianModel
from ..._support.checks import POSITIVE, setting
from ..._support.control import when
from ..._support.numerics import abs2, divide, epsilon, sqrt, sums
from ..._support.pytrees import pytree, select
from ...operators._algebra import Product
from ...operators._diagonal import Diagonal
from ..normalised import NormalisedProblem
from ..priors.image import ImagePrior
from .cascade import Staged
from .elimination import longest_list, without_unstable_entries
from .evidence import PARAMETER, gaussian_deviance, price_of_choice
from .stage import NormalisedSolver, Stage, with_verdict
from .vamp import EXACT

EFFORT = Effort(draws=2, steps=25, rtol=3e-5, most_work=2**31)
"""Twice as many draws or steps gain 0.05 dB. Beyond that M²N, an exact round takes longer than a
whole run by conjugate gradients."""
_PLAIN_ROUNDS, _MOST_ROUNDS = 30, 100
"""Strictness applies after the first, or it would drop columns before they have competed."""


@pytree
class SBL(Staged):
    """Sparse Bayesian learning (Tipping; Wipf and Rao), for nearly equal columns and regression.

    With no k it gives the posterior mean. Given one, it lists about 2k columns, and eliminates
    down to k. A round costs M²N; on an operator, conjugate gradients and probes take O(N) memory.
    There, in an image, an entry's variance is estimated from its neighbours.

    Attributes:
        strictness: once the plain rounds have settled, a column must match y this many times as
            well as chance to stay. At 1, nearly M columns stay; far above 3, weak ones are lost.

    >>> A, x, y = cj.experiments.gaussian_problem(jax.random.key(0), 60, 150, 7)
    >>> bool(jnp.allclose(cj.solve(A, y, solver=cj.SBL()).x, x, atol=1e-4))
    True
    """

    strictness: ArrayLike = setting(POSITIVE, default=3.0)

    accepted_options: ClassVar = frozenset({"no k", "keep", "noise", "posterior"})

    def stages(self, problem: Problem) -> list[Stage]:
        kind: Any = {"needs_model": True, "starts_from": None, "lists_spares": True}
        return [Stage(_SBL(self.strictness), _MOST_ROUNDS, min(problem.A.shape), **kind)]


class _Probed(NamedTuple):
    """What the rounds by conjugate gradients carry."""

    solutions: Array
    squared_norms: Array
    alike: Array
    is_image: Array


class _State(NamedTuple):
    x: Array
    variances: Array
    noise: Array
    steps: Array
    """It jumps to `_PLAIN_ROUNDS` if those converge sooner."""
    deviance: Array
    ended: Array
    probed: _Probed | None


def _stated(problem: NormalisedProblem) -> tuple[GaussianModel, Array]:
    """Return the model on the columns for which the prior is stated, and their lengths.

    Entries on a grid share the caller's units, in which a column that A hardly sees stays small.
    """
    A, scale = problem.prepared, problem.scale
    if problem.model.has_svd or not A.layouts():
        return problem.model, jnp.sign(scale)
    lengths = divide(1, scale) / jnp.max(divide(1, scale))
    return replace(problem.model, A=Product(A.quickest, Diagonal(scale * lengths))), lengths


@pytree
class _SBL(NormalisedSolver):
    strictness: ArrayLike

    def init(self, problem: Any, x0: Array | None, key: Array) -> _State:
        x, no = problem.zeros(), jnp.bool_(False)
        # The noise falls slowly. From much over 1% of ‖y‖² it hides weak columns, and from much
        # over 0.1% the fine detail of an image.
        variances, noise, probed = jnp.full(x.shape[-1], problem.real(1 / x.size)), 0.01, None
        if not problem.model.is_exact(EFFORT):
            model, lengths = _stated(problem)
            stated, squares = replace(problem, A=model.A, y=model.y), lengths**2
            prior = ImagePrior.of(stated)
            squares = prior.squared_norms if model is not problem.model else squares
            variances, noise = prior.first_variances(), 1e-3
            variances = divide(variances, problem.channels * jnp.sum(variances * squares), 1)
            solutions = jnp.zeros((problem.channels + EFFORT.draws, x.shape[-1]), x.dtype)
            probed = _Probed(solutions, squares, prior.alike, prior.suits(stated))
        noise, known = problem.real(noise / problem.count), problem.noise_variance
        noise = noise if known is None else jnp.maximum(noise, known)
        return _State(x, variances, noise, jnp.int32(0), problem.real(jnp.inf), no, probed)

    def step(self, problem: Any, state: _State) -> _State:
        old, structure, probed = state, problem.structure, state.probed
        model, lengths, strictness = problem.model, 1, problem.real(self.strictness)
        least = max(epsilon(old.noise.dtype) ** 2, 1e-22) / problem.y.size
        if probed is not None:  # draws only estimate s, so more columns pass by chance
            (model, lengths), strictness = _stated(problem), strictness**2
            model = replace(model, squared_norms=probed.squared_norms)
        fit = model.regress(None, old.variances, old.noise, EFFORT, probed and probed.solutions)
        x = structure.project(fit.shift)
        power = jnp.mean(abs2(jnp.atleast_2d(x)), axis=0)

        def pooled(values: Array) -> Array:
            return structure.broadcast_to_columns(structure.pool(jnp.broadcast_to(values, x.shape)))

        # A sum over more entries strays less from its expectation.
        strict, strictness = (
            old.steps >= _PLAIN_ROUNDS,
            1 + (strictness - 1) * lax.rsqrt(pooled(problem.real(1))),
        )
        growth = divide(pooled(power / old.variances), pooled(fit.determined))
        # A variance falls by at most 20 in a round, so that a column can come back.
        variances = old.variances * jnp.maximum(growth / jnp.where(strict, strictness, 1), 0.05)
        x, uncertainty = (
            x * lengths,
            problem.channels * old.variances * fit.undetermined * lengths**2,
        )
        step, uncertainty = sums(abs2(x - old.x), uncertainty)
        units = structure.units(x.shape[-1])
        k = jnp.clip(fit.model_dof / x.shape[-1], 0, 1) * units
        price, is_image = price_of_choice(units, k) + PARAMETER * k, False
        if probed is not None:
            prior = ImagePrior(Neighbours.of(model.A), probed.squared_norms, probed.alike)
            assert fit.sampled is not None
            local, is_image = prior.variances(old.variances, power, fit.sampled), probed.is_image
            variances, price = select(is_image, (local, k / 2), (variances, price))
            # A noise far below the error in predicting a new row stalls the conjugate gradients.
            least = jnp.maximum(
                0.005 * old.noise * jnp.sum(fit.prediction_variance) / problem.rows,
                EXACT / problem.y.size,
            )
            probed = probed._replace(solutions=fit.solutions)

        noise = jnp.maximum(
            old.noise * sqrt(fit.misfit / (problem.channels * fit.residual_dof)), least
        )
        if (known := problem.noise_variance) is not None:  # by halves, as a learned one falls
            noise = jnp.maximum(known, jnp.minimum(noise, old.noise / 2))
        converged = (step < 1e-3 * uncertainty) | (step < EXACT)
        steps = jnp.maximum(old.steps + 1, converged * _PLAIN_ROUNDS)
        deviance = gaussian_deviance(problem, fit.quadratic, fit.log_determinant, old.noise) + price
        variances, ended = jnp.maximum(variances, 1e-6 * old.noise), converged & (strict | is_image)
        new = _State(x, variances, noise, steps, lax.stop_gradient(deviance), ended, probed)
        failed = old._replace(ended=jnp.bool_(True), deviance=problem.real(jnp.inf))
        return select(jnp.isfinite(step + uncertainty), new, failed)

    def postprocess(self, problem: Any, state: _State, solution: Solution, loop: Loop) -> Solution:
        converged = state.ended & (state.deviance < jnp.inf)
        trusted = converged & (state.probed is not None and state.probed.is_image)
        if problem.has_k and state.probed is not None and longest_list(problem) == problem.k:
            frozen, x = lax.stop_gradient((problem, solution.x))
            x = when(state.probed.is_image, lambda: without_unstable_entries(frozen, x), x)
            solution = solution._replace(x=x)
        found = solution._replace(noise=state.noise, deviance=state.deviance, trusted=trusted)
        return with_verdict(found, state, converged)
