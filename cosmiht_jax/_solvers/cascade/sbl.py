"""Sparse Bayesian learning: each unit has a Gaussian prior with a variance γ of its own.

With C = σ²I + AΓAᴴ, a round sets γ ← γ|aᴴC⁻¹y|²/aᴴC⁻¹a. Every column sees all the others, so nearly
equal ones compete and the best wins, where a greedy search takes a column between two true ones.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array, lax
from jax.typing import ArrayLike

from ..._core.loop import Loop
from ..._core.problem import Problem
from ..._linalg.conditioning import signs
from ..._linalg.krylov import Spectrum
from ..._linalg.ridge import ridge_solve
from ..._support.batching import Pieces
from ..._support.control import when
from ..._support.numerics import abs2, divide, energy, epsilon, matmul, sqrt
from ..._support.pytrees import pytree, select
from .cascade import Stage
from .context import Context
from .elimination import longest_list, without_strays
from .evidence import PARAMETER, Evidence, choice
from .stage import Candidate, Search
from .units import Scaled
from .vamp import EXACT

MOST_WORK = 2**31
"""M²N, the cost of an exact round. Beyond it one takes longer than a whole run with probes."""
_DRAWS, _STEPS = 2, 25
"""Probes, and steps of conjugate gradients from the last round's solution. Twice as many of either
gain 0.05 dB."""


@pytree
class SBL(Stage):
    """Sparse Bayesian learning (Tipping; Wipf and Rao), for nearly equal columns and regression.

    With no k it gives the posterior mean. Given one, it lists about 2k columns, and eliminates
    down to k. A round costs M²N; on an operator, conjugate gradients and probes take O(N) memory.
    There, in a picture, an entry's variance is estimated from its neighbours.

    Attributes:
        strictness: once the plain rounds have calmed, a column must match y this many times as well
            as chance to stay. At 1, nearly M columns stay; at far above 3, weak ones are lost.

    >>> A, x, y = cj.experiments.gaussian_problem(jax.random.key(0), 60, 150, 7)
    >>> bool(jnp.allclose(cj.solve(A, y, solver=cj.SBL()).x, x, atol=1e-4))
    True
    """

    strictness: ArrayLike = 3.0

    needs_k, has_posterior = False, True

    def takes_a_start(self, problem: Problem) -> bool:
        return False

    def search(self, scaled: Scaled, loop: Loop) -> Search:
        m, n = scaled.unit.A.shape
        exact = scaled.matrix is not None and min(m, n) ** 2 * n <= MOST_WORK
        return (_Exact if exact else _Probed)(self, scaled)


class _Posterior(NamedTuple):
    means: Array
    """A row for each channel of y, then one for each probe; in the prior's units."""
    determined: Array
    """For each entry, the share of its prior variance that y removes."""
    noise: Array
    """The next estimate of it."""
    log_determinant: Array


class _State(NamedTuple):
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
    ended: Array


class _Search(Search):
    pieces, most_steps = Pieces(1, 8), 100  # each signal has a matrix, or several solves
    context: Any = None
    problem: Problem
    lengths: Array
    """Of the columns for which the prior is stated."""

    def __init__(self, settings: SBL, scaled: Scaled) -> None:
        self.scaled, self.channels = scaled, scaled.unit.channels
        self.strictness = scaled.unit.real(settings.strictness)

    def posterior(self, old: _State) -> _Posterior:
        raise NotImplementedError

    def first(self, variances: Array, noise: float, probes: int, key: Array) -> _State:
        problem, no = self.problem, jnp.bool_(False)
        means = jnp.zeros((self.channels + probes, len(variances)), problem.y.dtype)
        zero = problem.real(0)
        level, known = zero + noise / problem.count, self.scaled.known_noise
        level = level if known is None else jnp.maximum(level, known)
        posterior = _Posterior(means, 0 * variances, level, zero)
        context = no if self.context is None else self.context.is_telling(problem)
        return _State(posterior, variances, zero, key, context, no, jnp.int32(0), no)

    def step(self, old: _State) -> _State:
        problem, structure, new = self.problem, self.problem.structure, self.posterior(old)
        x, noise = new.means[: self.channels], old.posterior.noise
        if (known := self.scaled.known_noise) is not None:  # by halves, as a learned one falls
            new = new._replace(noise=jnp.maximum(known, jnp.minimum(new.noise, noise / 2)))
        power = jnp.mean(abs2(structure.project(x)), axis=0)

        def pooled(values: Array) -> Array:
            return structure.spread(structure.pool(jnp.broadcast_to(values, problem.zeros().shape)))

        # A sum over more entries strays less from its expectation.
        strictness = 1 + (self.strictness - 1) * lax.rsqrt(pooled(problem.real(1)))
        ratio = divide(pooled(power / old.variances), pooled(new.determined))
        # A variance falls by at most 20 in a round, so that a column can come back.
        variances = old.variances * jnp.maximum(ratio / jnp.where(old.strict, strictness, 1), 0.05)
        if self.context is not None:
            shared = self.context.variances(old.variances, power, new.determined)
            variances = jnp.where(old.context, shared, variances)

        square = energy(problem.residual(x)) / noise + jnp.sum(abs2(x) / old.variances)
        doubt = self.channels * jnp.sum(old.variances * jnp.maximum(1 - new.determined, 0))
        step, steps = x - old.posterior.means[: self.channels], old.steps + 1
        calm = (energy(step) < 1e-3 * doubt) | (energy(step * self.lengths) < EXACT)
        last = old.strict | old.context
        strict = old.strict | calm | (steps >= 30)
        variances = jnp.maximum(variances, 1e-6 * noise)
        new = _State(new, variances, square, old.key, old.context, strict, steps, calm & last)
        blown = old._replace(steps=jnp.int32(self.most_steps))
        return select(jnp.isfinite(doubt + energy(step)), new, blown)

    def estimate(self, state: _State) -> Array:
        x = self.problem.structure.project(state.posterior.means[: self.channels]) * self.lengths
        return x.reshape(self.problem.zeros().shape)

    def log_determinant(self, state: _State) -> Array:
        return state.posterior.log_determinant

    def candidate(self, state: _State) -> Candidate:
        problem, x, trusted = self.problem, self.estimate(state), state.context & state.ended
        if problem.has_k:
            if self.context is not None and longest_list(problem) == problem.k:
                x = when(
                    state.context, partial(without_strays, *lax.stop_gradient((self.scaled, x))), x
                )
            return Candidate.of(x, state.ended, trusted, listed=True)
        units = problem.structure.units(x.shape[-1])
        k = jnp.clip(jnp.mean(state.posterior.determined), 0, 1) * units
        price = jnp.where(state.context, k / 2, choice(units, k) + PARAMETER * k)
        terms = state.square, self.log_determinant(state), state.posterior.noise
        score = Evidence(self.scaled).gaussian(*terms) + price
        score = jnp.where(state.steps > 0, score, jnp.inf)
        return Candidate.of(x, state.ended, trusted, score, noise=state.posterior.noise)


class _Exact(_Search):
    def __init__(self, settings: SBL, scaled: Scaled) -> None:
        super().__init__(settings, scaled)
        assert scaled.A.whitening is not None and scaled.matrix is not None
        self.problem, self.lengths = scaled.unit, scaled.unit.real(1)
        # Any fixed mixing of the rows leaves the result alone. This one keeps C well scaled.
        self.left, _, self.noise_gain = lax.stop_gradient(scaled.A.whitening)
        self.rows = matmul(self.left, scaled.matrix * scaled.A.scale)

    def start(self, x0: Array | None, key: Array) -> _State:
        # The noise falls slowly, and from much over 1% of ‖y‖² it hides weak columns.
        x = self.problem.zeros().real
        return self.first(jnp.full(x.shape[-1], 1 / x.size, x.dtype), 0.01, 0, key)

    def posterior(self, old: _State) -> _Posterior:
        problem, rows, m = self.problem, self.rows, self.problem.rows
        noise, rounding, seen = old.posterior.noise, epsilon(rows.dtype), self.noise_gain > 0
        C = matmul(rows * old.variances, rows.conj().T)
        # The jitter exceeds the rounding in C. A row that depends on others is zero, and gets 1.
        diagonal = 4 * len(C) ** 0.5 * rounding * jnp.diagonal(C).real + noise * self.noise_gain
        factor = jnp.linalg.cholesky(C + jnp.diag(jnp.where(seen, diagonal, 1)))
        # A product with the inverse, unlike a solve, leaves sharded columns where they are.
        inverse = jax.scipy.linalg.solve_triangular(
            factor, jnp.eye(len(C), dtype=C.dtype), lower=True
        )
        columns = matmul(inverse, rows)
        targets = matmul(inverse, matmul(self.left, jnp.atleast_2d(problem.y).T))
        x = old.variances * matmul(targets.conj().T, columns).conj()
        determined = old.variances * jnp.sum(abs2(columns), axis=0)

        gains = abs2(jnp.diagonal(factor)) / jnp.where(seen, noise * self.noise_gain, 1)
        log_det = lax.stop_gradient(jnp.sum(jnp.log(gains)) + m * jnp.log(noise))
        spare = self.channels * jnp.maximum(m - jnp.sum(determined), 0.01)
        noise = sqrt(noise * energy(problem.residual(x)) / spare)
        return _Posterior(
            x, determined, jnp.maximum(noise, max(rounding**2, 1e-22) / problem.y.size), log_det
        )


class _Probed(_Search):
    """How far y determines x comes from the same solve on data that are drawn from the model."""

    def __init__(self, settings: SBL, scaled: Scaled) -> None:
        super().__init__(settings, scaled)
        self.problem, self.lengths, self.context = Context.of(scaled)
        self.strictness **= 2  # each column's share is only estimated, so more pass by chance

    def start(self, x0: Array | None, key: Array) -> _State:
        # From much over 0.1% of ‖y‖², fine detail is lost before the noise has fallen.
        variances = 4.0 ** -self.problem.real(self.context.near.level)
        total = self.channels * jnp.sum(variances * self.context.squares)
        return self.first(divide(variances, total, 1), 1e-3, _DRAWS, key)

    def posterior(self, old: _State) -> _Posterior:
        problem, (m, n), squares = self.problem, self.problem.A.shape, self.context.squares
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

    def log_determinant(self, state: _State) -> Array:
        """By way of the posterior's precision: its diagonal, and a rest near the identity."""
        problem, state, squares = lax.stop_gradient((self.problem, state, self.context.squares))
        m, n, noise = problem.rows, problem.A.shape[1], state.posterior.noise
        ridge = noise / state.variances
        scale = lax.rsqrt(squares + ridge)

        def rest(v: Array) -> Array:
            return scale * (problem.adjoint(problem.forward(scale * v)) + ridge * scale * v)

        spectrum = Spectrum.of(rest, signs(n, problem.y.dtype))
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
