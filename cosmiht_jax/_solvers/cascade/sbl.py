"""Sparse Bayesian learning: each unit has a Gaussian prior with a variance γ of its own.

With C = σ²I + AΓAᴴ, a round sets γ ← γ|aᴴC⁻¹y|²/aᴴC⁻¹a. Every column sees all the others, so nearly
equal ones compete and the best wins, where a greedy search takes a column between two true ones.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array, lax
from jax.typing import ArrayLike

from ..._core.problem import Problem
from ..._linalg.krylov import Spectrum
from ..._linalg.matrix_info import signs
from ..._linalg.ridge import ridge_solve
from ..._support.control import when
from ..._support.numerics import abs2, divide, energy, epsilon, matmul, sqrt
from ..._support.pytrees import pytree, select
from ...operators._base import Operator
from .cascade import Staged
from .context import Context
from .elimination import eliminate, longest_list, shortlist, without_strays
from .evidence import PARAMETER, Evidence, choice
from .normalised import NormalisedProblem
from .stage import Candidate, Stage
from .vamp import EXACT

MOST_WORK = 2**31
"""M²N, the cost of an exact round. Beyond it one takes longer than a whole run with probes."""
_DRAWS, _STEPS = 2, 25
"""Probes, and steps of conjugate gradients from the last round's solution. Twice as many of either
gain 0.05 dB."""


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

    strictness: ArrayLike = 3.0

    needs_k, has_posterior = False, True

    def list_stages(self, problem: Problem) -> list[Stage]:
        return [_SBL(self.strictness)]


class _Posterior(NamedTuple):
    means: Array
    """A row for each channel of y, then one for each probe; in the prior's units."""
    determined: Array
    """For each entry, the share of its prior variance that y removes."""
    noise: Array
    """The next estimate of it."""
    log_determinant: Array


class _Exact(NamedTuple):
    A: Operator
    lengths: Array
    left: Array
    rows: Array
    """`left @ A`, whose rows are orthonormal."""
    noise_gain: Array


class _State(NamedTuple):
    x: Array
    posterior: _Posterior
    variances: Array
    """Those of the next round."""
    square: Array
    """yᴴC⁻¹y."""
    key: Array
    """It draws the probes, which serve every round."""
    context: Array
    strict: Array
    steps: Array
    settled: Array
    ended: Array


@pytree
class _SBL(Stage):
    """`problem.shared` has A's part of a round: `_Exact`, or on an operator, a `Context`."""

    strictness: ArrayLike

    takes_a_start = False

    def most_steps(self, problem: NormalisedProblem) -> int:
        return 100

    def workspace_size(self, problem: Any) -> int:
        m, n = problem.A.shape
        return n * (min(m, n) if _is_exact(problem) else problem.channels + _DRAWS)

    def share_work(self, problem: Any, signals: int) -> "_Exact | Context":
        if not _is_exact(problem):
            return Context.of(problem)
        # Any fixed mixing of the rows leaves the result alone. This one keeps C well scaled.
        left, _, noise_gain = lax.stop_gradient(problem.matrix_info.whitening)
        rows = matmul(left, problem.matrix * problem.scale)
        return _Exact(problem.A, problem.real(1), left, rows, noise_gain)

    def init(self, problem: Any, x0: Array | None, key: Array) -> _State:
        problem, shared, no = _as_stated(problem), problem.shared, jnp.bool_(False)
        x, zero = problem.zeros(), problem.real(0)
        if isinstance(shared, Context):
            variances = 4.0 ** -problem.real(shared.near.level)
            variances = divide(variances, problem.channels * jnp.sum(variances * shared.squares), 1)
            # From much over 0.1% of ‖y‖², fine detail is lost before the noise has fallen.
            noise, probes, context = 1e-3, _DRAWS, shared.is_telling(problem)
        else:
            variances = jnp.full(x.shape[-1], 1 / x.size, zero.dtype)
            # The noise falls slowly, and from much over 1% of ‖y‖² it hides weak columns.
            noise, probes, context = 0.01, 0, no
        means = jnp.zeros((problem.channels + probes, len(variances)), x.dtype)
        level, known = zero + noise / problem.count, problem.noise_variance
        level = level if known is None else jnp.maximum(level, known)
        posterior = _Posterior(means, 0 * variances, level, zero)
        return _State(x, posterior, variances, zero, key, context, no, jnp.int32(0), no, no)

    def step(self, problem: Any, state: _State) -> _State:
        problem, shared, old = _as_stated(problem), problem.shared, state
        structure, probed = problem.structure, isinstance(shared, Context)
        new = (_probed_posterior if probed else _exact_posterior)(problem, old)
        x, noise = new.means[: problem.channels], old.posterior.noise
        if (known := problem.noise_variance) is not None:  # by halves, as a learned one falls
            new = new._replace(noise=jnp.maximum(known, jnp.minimum(new.noise, noise / 2)))
        power = jnp.mean(abs2(structure.project(x)), axis=0)

        def pooled(values: Array) -> Array:
            return structure.spread(structure.pool(jnp.broadcast_to(values, problem.zeros().shape)))

        # Probes only estimate each column's share, so more columns pass by chance.
        strictness = problem.real(self.strictness) ** (2 if probed else 1)
        # A sum over more entries strays less from its expectation.
        strictness = 1 + (strictness - 1) * lax.rsqrt(pooled(problem.real(1)))
        ratio = divide(pooled(power / old.variances), pooled(new.determined))
        # A variance falls by at most 20 in a round, so that a column can come back.
        variances = old.variances * jnp.maximum(ratio / jnp.where(old.strict, strictness, 1), 0.05)
        if probed:
            local = shared.variances(old.variances, power, new.determined)
            variances = jnp.where(old.context, local, variances)

        square = energy(problem.residual(x)) / noise + jnp.sum(abs2(x) / old.variances)
        doubt = problem.channels * jnp.sum(old.variances * jnp.maximum(1 - new.determined, 0))
        step, steps = x - old.posterior.means[: problem.channels], old.steps + 1
        at_rest = (energy(step) < 1e-3 * doubt) | (energy(step * shared.lengths) < EXACT)
        settled = at_rest & (old.strict | old.context)
        strict = old.strict | at_rest | (steps >= 30)
        variances = jnp.maximum(variances, 1e-6 * noise)
        x = (structure.project(x) * shared.lengths).reshape(old.x.shape)
        new = _State(
            x, new, variances, square, old.key, old.context, strict, steps, settled, settled
        )
        return select(jnp.isfinite(doubt + energy(step)), new, old._replace(ended=jnp.bool_(True)))

    def candidate(self, problem: NormalisedProblem, state: _State) -> Candidate:
        x, trusted = state.x, state.context & state.settled
        probed = isinstance(problem.shared, Context)
        if problem.has_k:
            frozen, x = lax.stop_gradient((replace(problem, shared=None), x))
            if longest_list(problem) > problem.k:
                x = eliminate(frozen, shortlist(frozen, x))
            elif probed:
                x = when(state.context, partial(without_strays, frozen, x), x)
            return Candidate.of(x, state.settled, trusted)
        units = problem.structure.units(x.shape[-1])
        k = jnp.clip(jnp.mean(state.posterior.determined), 0, 1) * units
        price = jnp.where(state.context, k / 2, choice(units, k) + PARAMETER * k)
        log_det = _log_determinant(problem, state) if probed else state.posterior.log_determinant
        terms = state.square, log_det, state.posterior.noise
        score = Evidence(problem).gaussian(*terms) + price
        score = jnp.where(state.steps > 0, score, jnp.inf)
        return Candidate.of(x, state.settled, trusted, score, noise=state.posterior.noise)


def _is_exact(problem: NormalisedProblem) -> bool:
    m, n = problem.A.shape
    return problem.matrix is not None and min(m, n) ** 2 * n <= MOST_WORK


def _as_stated(problem: NormalisedProblem) -> NormalisedProblem:
    """The problem on the columns for which the prior is stated."""
    return replace(problem, A=problem.shared.A)


def _exact_posterior(problem: NormalisedProblem, old: _State) -> _Posterior:
    (*_, left, rows, noise_gain), m = problem.shared, problem.rows
    noise, rounding, seen = old.posterior.noise, epsilon(rows.dtype), noise_gain > 0
    C = matmul(rows * old.variances, rows.conj().T)
    # The jitter exceeds the rounding in C. A row that depends on others is zero, and gets 1.
    diagonal = 4 * len(C) ** 0.5 * rounding * jnp.diagonal(C).real + noise * noise_gain
    factor = jnp.linalg.cholesky(C + jnp.diag(jnp.where(seen, diagonal, 1)))
    # A product with the inverse, unlike a solve, leaves sharded columns where they are.
    inverse = jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(C), dtype=C.dtype), lower=True)
    columns = matmul(inverse, rows)
    targets = matmul(inverse, matmul(left, jnp.atleast_2d(problem.y).T))
    x = old.variances * matmul(targets.conj().T, columns).conj()
    determined = old.variances * jnp.sum(abs2(columns), axis=0)

    gains = abs2(jnp.diagonal(factor)) / jnp.where(seen, noise * noise_gain, 1)
    log_det = lax.stop_gradient(jnp.sum(jnp.log(gains)) + m * jnp.log(noise))
    spare = problem.channels * jnp.maximum(m - jnp.sum(determined), 0.01)
    noise = sqrt(noise * energy(problem.residual(x)) / spare)
    return _Posterior(
        x, determined, jnp.maximum(noise, max(rounding**2, 1e-22) / problem.y.size), log_det
    )


def _probed_posterior(problem: NormalisedProblem, old: _State) -> _Posterior:
    """How far y determines x comes from the same solve on data that are drawn from the model."""
    (m, n), squares = problem.A.shape, problem.shared.squares
    noise, ridge = old.posterior.noise, old.posterior.noise / old.variances
    draws = jax.random.rademacher(old.key, (_DRAWS, n + m), noise.dtype)
    drawn = (draws[:, :n] * sqrt(old.variances)[None]).astype(problem.y.dtype)
    data = problem.forward(drawn) + (draws[:, n:] * sqrt(noise)).astype(problem.y.dtype)

    @jax.checkpoint  # or reverse mode keeps every step of every round
    def solve(w: Array, mean: Array) -> tuple[Array, Array]:
        b = problem.adjoint(w - problem.forward(mean)) - ridge * mean
        mean += ridge_solve(problem.A, ridge, lax.rsqrt(squares + ridge), b, _STEPS, 3e-5)
        return mean, energy(w - problem.forward(mean))

    data = jnp.concatenate([jnp.atleast_2d(problem.y), data])
    means, misfits = jax.vmap(solve)(data, old.posterior.means)
    probed = jnp.mean(abs2(means[-_DRAWS:]), axis=0) / old.variances
    determined = jnp.where(old.context, probed, _spread_out(squares / ridge, jnp.sum(probed)))
    # A noise far below the error in predicting a new row stalls the conjugate gradients.
    doubt = jnp.sum(squares * jnp.mean(abs2(means[-_DRAWS:] - drawn), axis=0)) / problem.rows
    least = jnp.maximum(0.005 * doubt, EXACT / problem.y.size)
    expected = jnp.mean(misfits[-_DRAWS:])  # the draws have noise where y has none
    expected = jnp.maximum(expected - (m - problem.rows) * noise, 1e-3 * expected)
    noise *= sqrt(divide(jnp.mean(misfits[:-_DRAWS]), expected, 1))
    return _Posterior(means, determined, jnp.maximum(noise, least), 0 * noise)


def _log_determinant(problem: NormalisedProblem, state: _State) -> Array:
    """By way of the posterior's precision: its diagonal, and a rest near the identity."""
    problem, squares = replace(_as_stated(problem), shared=None), problem.shared.squares
    problem, state, squares = lax.stop_gradient((problem, state, squares))
    m, n, noise = problem.rows, problem.A.shape[1], state.posterior.noise
    ridge = noise / state.variances
    scale = lax.rsqrt(squares + ridge)

    def rest(v: Array) -> Array:
        return scale * (problem.adjoint(problem.forward(scale * v)) + ridge * scale * v)

    spectrum = Spectrum.of(rest, signs(n, problem.y.dtype, problem.key))
    diagonal = m * jnp.log(noise) + jnp.sum(jnp.log1p(squares / ridge))
    return diagonal + spectrum.log_determinant(epsilon(noise.dtype), 1)


def _spread_out(strength: Array, total: Array) -> Array:
    """Two draws say little of one entry, so only their total is used, to scale a formula."""

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        over = jnp.sum(jax.nn.sigmoid(jnp.log(strength) + middle)) > total
        return select(over, (bracket[0], middle), (middle, bracket[1]))

    shift = lax.fori_loop(0, 20, halve, (0 * total - 30, 0 * total))[1]
    return strength / (strength + jnp.exp(-shift))
