"""The one Gaussian model: y = Ax + noise, with a Gaussian site N(mean, variance) for each entry.

With C = noise + A·diag(variance)·Aᴴ, a regression gives s = diag(AᴴC⁻¹A), q = AᴴC⁻¹(y − A·mean) and
the deviance. VAMP, SBL, ridge regression, the error bars and the likelihoods are rules that renew
the sites from those. The back end is the first of these that applies:

1. The SVD, for a stored matrix, if all sites have one variance and all rows one noise.
2. A Cholesky factor on the shorter side, for a stored matrix, if that fits in memory.
3. Conjugate gradients, in O(M + N) memory. Draws from the model estimate the variances.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array, lax

from .._support.checks import as_key
from .._support.numerics import (
    abs2,
    at_full_precision,
    divide,
    epsilon,
    inner,
    matmul,
    sqrt,
    sums,
    with_derivative_of,
)
from .._support.pytrees import pytree, select
from ..operators._base import Operator
from ..operators._stored import Dense
from .krylov import Spectrum, positive_solve
from .least_squares import along_rows
from .prepared import Prepared
from .scaling import fits_in_memory


class Sites(NamedTuple):
    mean: Array
    variance: Array
    """One for all entries, or one for each column."""


class Effort(NamedTuple):
    """What the third back end may spend, and from what cost M²N it replaces the second."""

    draws: int
    steps: int
    rtol: float
    most_work: float = np.inf


class Regression(NamedTuple):
    """The posterior of x. Sums are over all channels of y; degrees of freedom are a channel's."""

    shift: Array
    """variance·q: the posterior mean less the sites' mean."""
    determined: Array
    """variance·s: the share of each site's variance that y removes."""
    undetermined: Array
    """The rest of it, without the cancellation."""
    prediction_variance: Array
    """The posterior variance of each row's Ax over its noise, which is the row's leverage."""
    shift_norm2: Array
    misfit: Array
    """The squared residual of the posterior mean, over the noise."""
    model_dof: Array
    residual_dof: Array
    quadratic: Array
    """rᴴC⁻¹r. With the log-determinant of C it makes up the deviance."""
    log_determinant: Array
    gain: Callable[[Array], Array]
    """The shift that another residual would give."""
    solutions: Array | None = None
    """From which a later regression may start."""
    sampled: Array | None = None
    """An unbiased but noisy estimate of `determined`."""


def stored_if_it_fits(A: Operator, dtype: Any) -> Operator:
    return Dense(A.to_matrix(dtype)) if fits_in_memory(A) else A


@pytree
class GaussianModel:
    """One signal's A and y. With the SVD they lie along A's left singular vectors."""

    A: Operator
    y: Array
    rows: Any
    """The measurements of a channel that carry noise."""
    outside: Array | float = 0.0
    """The squared length of what y has outside A's range."""
    spare_rows: Array | float = 0.0
    """The dimensions of a channel in which that lies."""
    spectrum: Spectrum | None = None
    """Of AAᴴ."""
    squared_norms: Array | float = 1.0
    """Of the columns, roughly."""
    key: Array | None = None

    @staticmethod
    def of(A: Prepared, y: Array, rows: Any, key: Array | None) -> "GaussianModel":
        """For an examined A, whose columns get unit length."""
        assert A.work.examination is not None
        basis, rotated, spectrum, _ = lax.stop_gradient(A.work.examination)
        if basis is None or rotated is None:
            return GaussianModel(A.unit, y, rows, spectrum=spectrum, key=key)
        # Singular vectors have no derivative at equal values. So they follow only A's range, and
        # to first order an eigenvalue is the squared length of its row.
        unit, seen = A.to_matrix(y.dtype) * A.work.scale, spectrum.weights
        beyond = unit - matmul(basis.conj().T, matmul(basis, unit))
        turn = matmul(rotated * divide(1, spectrum.nodes)[:, None], beyond.conj().T)
        rotated = with_derivative_of(matmul(basis, unit), rotated)
        nodes = with_derivative_of(jnp.sum(abs2(rotated), axis=1), spectrum.nodes)
        basis = with_derivative_of(turn, basis)
        inside = matmul(y, basis, transposed=True)
        outside, rank = sums(abs2(y - matmul(inside, basis.conj())), seen)
        spare = jnp.maximum(rows - rank, 0)
        outside = jnp.where(spare > 0, outside, 0)
        return GaussianModel(
            Dense(rotated), inside, rows, outside, spare, Spectrum(nodes, seen), key=key
        )

    @property
    def has_svd(self) -> bool:
        return isinstance(self.A, Dense) and self.spectrum is not None

    def is_exact(self, effort: Effort) -> bool:
        """Whether a variance for each entry gets the second back end."""
        work = min(self.A.shape) ** 2 * max(self.A.shape)
        return isinstance(self.A, Dense) and fits_in_memory(self.A) and work <= effort.most_work

    def forward(self, x: Array) -> Array:
        return along_rows(self.A.matvec, x).astype(self.y.dtype)

    def adjoint(self, r: Array) -> Array:
        return along_rows(self.A.rmatvec, r).astype(self.y.dtype)

    def regress(
        self,
        mean: Array | None,
        variance: Array,
        noise: Array,
        effort: Effort,
        start: Array | None = None,
    ) -> Regression:
        """Regress y on the sites. A `mean` of `None` is zero. Each row may have its `noise`."""
        r = self.y if mean is None else self.y - self.forward(mean)
        if self.has_svd and not jnp.ndim(variance):
            return self._by_svd(r, variance, noise)
        if self.is_exact(effort):
            return self._by_cholesky(r, variance, noise)
        return self._by_conjugate_gradients(r, variance, noise, effort, start)

    def residual_spectrum(self) -> Spectrum:
        """The rule for yᴴf(AAᴴ)y, which gives the deviance of every ridge regression."""
        y = jnp.atleast_2d(self.y)
        if self.has_svd and self.spectrum is not None:
            return Spectrum(self.spectrum.nodes, jnp.sum(abs2(y), axis=0))
        rule = partial(Spectrum.of, lambda r: self.forward(self.adjoint(r)), with_zero=True)
        return jax.tree.map(jnp.ravel, jax.vmap(rule)(y))

    def whitenings(self, ratios: np.ndarray) -> tuple[Array, Array, Array, Array]:
        """Return the ratios δ for which I + δAAᴴ is diagonal: all with the SVD, and else only 0.

        With each come the factors that whiten the rows, the log-determinant, and the squared norms
        of the whitened columns.
        """
        (m, n), real = self.A.shape, self.y.real.dtype
        if not self.has_svd or self.spectrum is None:
            zeros = jnp.zeros((np.count_nonzero(ratios == 0), 1), real)
            return zeros[:, 0], zeros + jnp.ones(m, real), zeros[:, 0], zeros + jnp.ones(n, real)
        diagonals = 1 + ratios[:, None].astype(real) * self.spectrum.nodes
        squared_norms = matmul(1 / diagonals, abs2(self.A.to_matrix(self.y.dtype)))
        log_determinants = jnp.sum(jnp.log(diagonals), axis=1)
        return jnp.asarray(ratios, real), lax.rsqrt(diagonals), log_determinants, squared_norms

    def _by_svd(self, r: Array, variance: Array, noise: Array) -> Regression:
        assert self.spectrum is not None
        eigenvalues, seen = self.spectrum
        diagonal = variance * eigenvalues + noise

        def covariance(u: Array) -> Array:
            return variance * self.forward(self.adjoint(u)) + noise * u

        def solve(r: Array) -> Array:
            """C⁻¹r. C is diagonal, but its derivative is not."""
            invert = partial(lambda scale, _, b: b * scale, lax.stop_gradient(1 / diagonal))
            return lax.custom_linear_solve(covariance, r, invert, invert)

        solved, leverage = solve(r), variance * eigenvalues / diagonal
        shift = variance * self.adjoint(solved)
        shift_norm2, misfit, model_dof, residual_dof, quadratic, log_determinant = sums(
            abs2(solved * variance) * eigenvalues,
            abs2(solved * sqrt(noise)),
            leverage,
            seen * noise / diagonal,
            inner(r, solved),
            seen * jnp.log(diagonal),
        )
        shift_norm2 = with_derivative_of(jnp.sum(abs2(shift)), shift_norm2)
        determined = matmul(variance / diagonal, abs2(self.A.to_matrix(r.dtype)))
        return Regression(
            shift,
            determined,
            1 - determined,
            leverage,
            shift_norm2,
            misfit + self.outside / noise,
            model_dof,
            residual_dof + self.spare_rows,
            quadratic + self.outside / noise,
            log_determinant + self.spare_rows * jnp.log(noise),
            lambda r: variance * self.adjoint(solve(r)),
        )

    def _by_cholesky(self, r: Array, variance: Array, noise: Array) -> Regression:
        (m, n), std, root = self.A.shape, sqrt(variance), lax.rsqrt(noise)
        B = self.A.to_matrix(r.dtype) * std * root[..., None]
        gram = matmul(B.conj().T, B) if m > n else matmul(B, B.conj(), transposed=True)
        identity = jnp.eye(len(gram), dtype=gram.dtype)
        # The jitter exceeds the rounding in the Gram matrix.
        jitter = 4 * len(gram) ** 0.5 * epsilon(gram.dtype)
        lower, inverse = _inverse_factor(gram + identity * (1 + jitter * gram.real))
        # Each diagonal is a sum of like terms, where 1 less another would cancel.
        of_short = jnp.sum(inner(inverse, matmul(inverse, gram)), axis=0)
        if m > n:

            def solve(slope: Array) -> Array:
                return std * matmul(matmul(slope, inverse, True), inverse.conj())

            def gain(r: Array) -> Array:
                return solve(std * self.adjoint(r / noise))

            shift = gain(r)  # one step of refinement takes out the jitter, which is a ridge here
            shift += solve(
                std * self.adjoint((r - self.forward(shift)) / noise) - divide(shift, std)
            )
            whitened = matmul(self.A.to_matrix(r.dtype), (inverse * std).conj(), transposed=True)
            leverage = jnp.sum(abs2(whitened), axis=1) / noise
            determined, undetermined = of_short, jnp.sum(abs2(inverse), axis=0)
        else:
            whitened = matmul(inverse, B)

            def gain(r: Array) -> Array:
                return std * matmul(matmul(r * root, inverse, True), whitened.conj())

            shift, determined = gain(r), jnp.sum(abs2(whitened), axis=0)
            undetermined, leverage = 1 - determined, of_short
        shift_norm2, misfit, model_dof, prior_term, log_determinant = sums(
            abs2(shift),
            abs2((r - self.forward(shift)) * root),
            determined,
            divide(abs2(shift), variance),
            2 * jnp.log(jnp.sum(lower.real * identity.real, axis=0)),
        )
        misfit += self.outside / jnp.mean(noise)
        return Regression(
            shift,
            determined,
            jnp.maximum(undetermined, epsilon(r.dtype)),
            leverage,
            shift_norm2,
            misfit,
            model_dof,
            jnp.maximum(self.rows - model_dof, 0.01),
            misfit + prior_term,
            log_determinant + self.rows * jnp.mean(jnp.log(noise)),
            gain,
        )

    def _by_conjugate_gradients(
        self, r: Array, variance: Array, noise: Array, effort: Effort, start: Array | None
    ) -> Regression:
        """How far y determines x comes from the same solve on data drawn from the model."""
        (m, n), dtype, level = self.A.shape, r.dtype, 1 / jnp.mean(1 / noise)
        weights, ridge, std = level / noise, level / variance, sqrt(variance)
        signs = jax.random.rademacher(as_key(self.key), (effort.draws, n + m), level.dtype)
        squared_norms = self.squared_norms
        if jnp.ndim(noise):  # the same probes, with the rows' weights and without
            probes = signs[:, n:] * jnp.stack([sqrt(weights), 1 + 0 * weights])[:, None]
            powers = jnp.sum(abs2(jax.vmap(self.adjoint)(probes.astype(dtype))), axis=1)
            logs = jnp.log(lax.stop_gradient(divide(powers[0], powers[1], 1)) + 1e-30)
            # Their own scatter is shrunk away, so columns that are alike in kind stay equal.
            squared_norms *= jnp.exp(
                logs * jnp.maximum(1 - divide(6 / effort.draws, jnp.var(logs), 1), 0)
            )
        scale = lax.rsqrt(squared_norms + ridge)

        def precision(x: Array) -> Array:
            return self.adjoint(weights * self.forward(x)) + ridge * x

        def covariance(u: Array) -> Array:
            return self.forward(self.adjoint(u)) + ridge * u

        @jax.checkpoint  # or reverse mode keeps every step of every round
        def solve(r: Array, x: Array | None = None) -> Array:
            b = self.adjoint(weights * r) - (0 if x is None else precision(x))
            change = positive_solve(precision, b, most=effort.steps, rtol=effort.rtol, scale=scale)
            if x is not None:
                return x + change
            if jnp.ndim(variance) or jnp.ndim(noise):
                return change
            # The derivative of that rough solve would swell its error in A's null space by 1/ridge.
            dual = positive_solve(covariance, r, most=effort.steps, rtol=effort.rtol)
            return with_derivative_of(self.adjoint(dual), change)

        drawn = (signs[:, :n] * std).astype(dtype)
        clean, errors = self.forward(drawn), signs[:, n:] * jnp.where(weights > 0, sqrt(noise), 0)
        data = jnp.concatenate([jnp.atleast_2d(r), clean + errors])
        solutions = jax.vmap(solve)(data, start)
        images, own = self.forward(solutions), slice(-effort.draws)
        squares = abs2(data - images) / noise
        misfits = jnp.sum(squares, axis=1)
        shift, found = solutions[own].reshape(*r.shape[:-1], n), solutions[-effort.draws :]
        sampled, missed = (jnp.mean(abs2(a), axis=0) / variance for a in (found, found - drawn))

        # The draws have noise where y has none. The two degrees of freedom add up to the rows.
        spare = jnp.mean(misfits[-effort.draws :])
        spare = jnp.maximum(
            spare - jnp.maximum(jnp.sum(weights + 0 * errors[0] > 0) - self.rows, 0), 1e-3 * spare
        )
        share = self.rows / (jnp.sum(sampled) + spare)
        model_dof, misfit = jnp.sum(sampled) * share, jnp.sum(misfits[own])
        odds = _shrunk_odds(squared_norms / ridge + 0 * sampled, sampled, missed, effort.draws)
        leverage = jnp.mean(abs2(images[-effort.draws :] - clean), axis=0) / noise
        if jnp.ndim(noise):
            strength = 10 * jnp.sum(variance * self.squared_norms) / m / noise
            left = jnp.mean(squares[-effort.draws :], axis=0)
            leverage = 1 / (1 + 1 / _shrunk_odds(strength, leverage, left, effort.draws))
        if jnp.ndim(variance) or self.spectrum is None:
            # By way of the posterior's precision: its diagonal, and a rest near the identity.
            probe = signs[0, :n].astype(dtype)
            rest = Spectrum.of(lambda v: lax.stop_gradient(scale * precision(scale * v)), probe)
            log_determinant = jnp.sum(jnp.log1p(squared_norms / ridge))
            log_determinant += rest.log_determinant(epsilon(dtype), 1)
        else:
            log_determinant = self.spectrum.log_determinant(1, variance / level)
        return Regression(
            shift,
            odds / (1 + odds),
            1 / (1 + odds),
            leverage,
            jnp.sum(abs2(shift)),
            misfit + self.outside / level,
            model_dof,
            spare * share + self.spare_rows,
            misfit + self.outside / level + jnp.sum(abs2(shift) / variance),
            lax.stop_gradient(log_determinant) + self.rows * jnp.log(level),
            partial(along_rows, solve),
            solutions,
            sampled,
        )


@at_full_precision
def _inverse_factor(matrix: Array) -> tuple[Array, Array]:
    """L and L⁻¹. A product with the inverse, unlike a solve, leaves sharded columns in place."""
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.eye(len(lower), dtype=lower.dtype)
    return lower, jax.scipy.linalg.solve_triangular(lower, identity, lower=True)


def _shrunk_odds(strength: Array, found: Array, missed: Array, draws: int) -> Array:
    """determined/undetermined. A few draws say little of one entry, so they mostly scale a formula.

    For orthogonal columns the odds are their `strength`, and like columns lower them alike.
    """
    logs, total = jnp.log(strength + 1e-30), jnp.sum(found)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        over = jnp.sum(jax.nn.sigmoid(logs + middle)) > total
        return select(over, (bracket[0], middle), (middle, bracket[1]))

    logs += lax.fori_loop(0, 20, halve, (0 * total - 30, 0 * total))[1]
    if draws < 8:  # the logarithm of so few has no useful mean
        return jnp.exp(logs)
    # The draws' own scatter is shrunk away. Where columns are alike in kind, all of it goes.
    seen = found > 1e-9
    excess = jnp.where(seen, jnp.log((found + 1e-12) / (missed + 1e-12)) + 1 / draws - logs, 0)
    count, scatter = sums(seen, excess**2)
    return jnp.exp(logs + excess * jnp.maximum(1 - divide(2.5 / draws * count, scatter, 1), 0))
