"""How y follows from z = Ax, for `solve(A, y, likelihood=...)`.

>>> A = jax.random.normal(jax.random.key(0), (200, 50))
>>> labels = A[:, 3] - A[:, 17] > 0
>>> jnp.flatnonzero(cj.solve(A, labels, 2, likelihood=cj.likelihoods.Logistic()).x).tolist()
[3, 17]
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr
from jax.typing import ArrayLike

from ._core.likelihood import NEARLY_LIKELIEST, Likelihood, Marginals, Normal, Site
from ._support.checks import TOLERANCE, as_numbers, check_setting
from ._support.numerics import divide, matmul, sqrt
from ._support.pytrees import is_traced, pytree, static

__all__ = ["Clipped", "Logistic", "Outliers", "Poisson", "Quantized", "Sign"]

_FAR = 12.0
"""Standard deviations. Further into a tail, its moments cancel in single precision."""


def _setting(name: str, value: Any, m: int) -> Any:
    value = as_numbers(value, name) if is_traced(value) else np.asarray(value)
    if value.shape not in ((), (m,)) or value.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be one real number, or one for each of {m} measurements.")
    return value


@pytree
class Logistic(Likelihood):
    """y is 0 or 1, with log-odds z. It may also be a share, with its trials as the weight."""

    expects = "labels that are 0 or 1, or shares between them (for −1 and 1, pass y > 0)"

    @property
    def unit(self) -> float:
        return 1.0

    @property
    def usual_variance(self) -> float:
        return 30.0  # separable labels hardly tell it, and too large an x is shrunk afterwards

    def __call__(self, y: Array, z: Array) -> Array:
        return -y * jax.nn.softplus(-z) - (1 - y) * jax.nn.softplus(z)

    def residual(self, y: Array, z: Array, noise: Array | None) -> Array:
        return y * jax.nn.sigmoid(-z) - (1 - y) * jax.nn.sigmoid(z)

    def allows(self, y: Array) -> Array:
        return (y >= 0) & (y <= 1)

    def predict(self, z: Array) -> Array:
        return jax.nn.sigmoid(z)

    def first_guess(self, y: Array) -> Array:
        y = lax.stop_gradient(y)
        ones, zeros = (NEARLY_LIKELIEST * jnp.mean(share) + 1e-6 for share in (y, 1 - y))
        return jnp.log((y + ones) / (1 - y + zeros))


@pytree
class Poisson(Likelihood):
    """y is a count. Its mean is exp(z), or with `link="identity"`, z + `background`.

    It may also be a rate, with its exposure as the weight. Any overdispersion is learned.
    """

    link: str = static(default="log")
    background: ArrayLike = 0.0

    expects = "counts or rates, which are not negative"

    @property
    def unit(self) -> float | None:
        return 1.0 if self.link == "log" else None

    @property
    def usual_variance(self) -> float:
        # With more, a wide table's many small effects stand in for overdispersion.
        return 0.2 if self.link == "log" else super().usual_variance

    def check(self, m: int) -> None:
        if self.link not in ("log", "identity"):
            raise ValueError(f"Unknown link={self.link!r}. Use 'log' or 'identity'.")
        check_setting("background", _setting("background", self.background, m), TOLERANCE, True)
        if self.link == "log" and not is_traced(self) and np.any(np.asarray(self.background)):
            raise ValueError("A background needs link='identity'. Pass that, or drop it.")

    def __call__(self, y: Array, z: Array) -> Array:
        # Taken about the count, or large ones would leave only rounding.
        count = lax.stop_gradient(jnp.where(y > 0, y, jnp.minimum(jnp.mean(y) + 1e-6, 1)))
        if self.link == "log":
            excess = z - jnp.log(count)
            return y * excess - count * jnp.expm1(jnp.minimum(excess, 40))
        # Below a hundredth of the count the logarithm goes on as a parabola, and stays finite.
        excess = (z + jnp.asarray(self.background, z.dtype) - count) / count
        below = 100 * jnp.minimum(excess + 0.99, 0)
        logarithm = jnp.log1p(jnp.maximum(excess, -0.99)) + below
        return y * logarithm - count * excess - (y + 1e-3) * below**2 / 2

    def allows(self, y: Array) -> Array:
        background = jnp.asarray(self.background)
        sound = TOLERANCE.holds(background) & ((background == 0) | (self.link == "identity"))
        return TOLERANCE.holds(y) & sound

    def predict(self, z: Array) -> Array:
        if self.link == "log":
            return jnp.exp(jnp.minimum(z, 40))
        return z + jnp.asarray(self.background, z.dtype)

    def first_guess(self, y: Array) -> Array:
        if self.link == "identity":
            return y - jnp.asarray(self.background, y.dtype)
        least = jnp.where(jnp.any(y > 0), jnp.minimum(jnp.mean(y), 1), 1 / len(y)) / 2
        return lax.stop_gradient(jnp.log(jnp.maximum(y, least)))

    def has_tallies(self, y: Array) -> Array:
        return jnp.any(y != jnp.round(y))

    def first_parameters(self, typical: Array) -> Array:
        return jnp.array([0, 0.3], typical.dtype)

    def site(self, y: Array, weights: Array, z: Marginals, guess: Array, parameters: Any) -> Site:
        """A count of mean μ has the variance μ + aμ + bμ², and its weight falls accordingly."""
        # Whole numbers are counts that were seen w times. Others are rates over an exposure w.
        exposure = jnp.where(self.has_tallies(y), weights + (weights == 0), 1)
        copies, mean = weights / exposure, exposure * self.predict(z.posterior.mean)
        mean = jnp.maximum(mean, 1e-2 * jnp.maximum(exposure * y, 1))
        excess = jnp.stack([jnp.ones_like(mean), mean])
        dispersion = 1 + matmul(parameters, excess)

        # Fisher scoring on the squared residuals, of which the fit has taken its leverage.
        left = 1 - z.leverage / jnp.maximum(copies, 1)
        features = excess * (left / dispersion)
        squares = ((exposure * y - mean) ** 2 / mean - left) / dispersion
        information, score = (
            matmul(features * copies, features.T),
            matmul(features * copies, squares),
        )
        found = _nonnegative_solution(information, score)
        if self.link == "identity":  # within two standard errors it would only discount bright rows
            found *= jnp.maximum(1 - divide(8, matmul(found, score), 1), 0)
        # It moves halfway, since the first fits take any excess for effects. A remnant would
        # still inflate the variance of a large count.
        halfway = (parameters + found) / 2
        found = jnp.where(halfway < 0.01, jnp.minimum(halfway, 2 * found), halfway)
        if self.link == "log":
            return super().site(y, weights / dispersion, z, guess, found)
        # The expected curvature, since the observed one has no bound near a mean of zero.
        variance = jnp.hypot(mean / exposure, z.posterior.std)
        return Site(guess, 0 * y, weights / dispersion / variance, found)


def _nonnegative_solution(gram: Array, b: Array) -> Array:
    """The least-squares coefficients of two columns, neither of which may be negative."""
    scale = divide(1, sqrt(jnp.diagonal(gram)))
    cosine, b = jnp.minimum(gram[0, 1] * scale[0] * scale[1], 0.999), b * scale
    both = (b - cosine * b[::-1]) / (1 - cosine**2)
    return scale * jnp.where(jnp.all(both > 0), both, jnp.maximum(b, 0) * (b == jnp.max(b)))


def _closed_form_site(cavity: Normal, shift: Array, gain: Array, used: Array, noise: Any) -> Site:
    """From the move of the cavity's mean in its standard deviations, and its gain in precision."""
    share = gain / (1 + gain) * used
    # A site must have some precision, and not too much, or its cavity could not be found again.
    least = 1e-3 * divide(jnp.sum(jnp.abs(share)), jnp.sum(used, dtype=gain.dtype)) + 1e-7
    share = jnp.clip(share, least, 1 - 1e-4)
    precision = share / (1 - share) / cavity.std / cavity.std
    return Site(cavity.mean + cavity.std * shift, shift / cavity.std, precision, noise)


class _Interval(Likelihood):
    """y says in which interval z plus Gaussian noise lies. One of no width is an exact reading."""

    has_noise = takes_noise = True

    def bounds(self, y: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def first_guess(self, y: Array) -> Array:
        low, high = self.bounds(y)
        ends = (jnp.where(jnp.isfinite(a), a, b) for a, b in ((low, high), (high, low)))
        middle = jnp.nan_to_num(sum(ends) / 2, nan=0)
        beyond = jnp.mean(jnp.abs(middle)) / 2
        beyond = jnp.where(beyond > 0, beyond, 1)
        return (
            middle + jnp.where(high == jnp.inf, beyond, 0) - jnp.where(low == -jnp.inf, beyond, 0)
        )

    def first_parameters(self, typical: Array) -> tuple[Array]:
        return (0.3 * typical,)

    def residual(self, y: Array, z: Array, noise: Array | None) -> Array:
        if noise is None:  # the limit of no noise, times its variance
            return jnp.clip(z, *self.bounds(y)) - z
        return divide(self._truncated(y, z, noise)[0], noise)

    def misfit(self, y: Array, weights: Array, z: Array, parameters: Any) -> Array:
        own = parameters[0] * lax.rsqrt(weights + (weights == 0))
        return (weights > 0) * self._truncated(y, z, own)[0] ** 2 / 2

    def site(self, y: Array, weights: Array, z: Marginals, guess: Array, parameters: Any) -> Site:
        cavity, noise = z.cavity, parameters
        own = noise[0] * lax.rsqrt(weights + (weights == 0))
        total = jnp.hypot(cavity.std, own)
        mean, left = self._truncated(y, cavity.mean, total)
        inner, outer = (cavity.std / total) ** 2, (own / total) ** 2
        # MacKay's step towards the noise under which each y is likeliest, given the others.
        seen, expected = (jnp.sum((weights > 0) * outer * a) for a in (mean**2, 1 - left))
        noise = (noise[0] * jnp.clip(sqrt(divide(seen, expected, 1)), 0.5, 2),)
        gain = inner * (1 - left) / jnp.maximum(outer + inner * left, 1e-6)
        return _closed_form_site(cavity, mean * cavity.std / total, gain, weights > 0, noise)

    def _truncated(self, y: Array, z: Array, std: Array) -> tuple[Array, Array]:
        """Return the mean and variance of a standard normal within the standardised interval."""
        low, high = (
            jnp.where(jnp.isfinite(end), (jnp.nan_to_num(end, posinf=0, neginf=0) - z) / std, far)
            for end, far in zip(self.bounds(y), (-1e15, 1e15), strict=True)
        )
        # Mirrored into the lower tail, where the logarithm of the distribution is accurate.
        side = jnp.where(low + high > 0, -1, 1)
        low, high = jnp.minimum(side * low, side * high), jnp.maximum(side * low, side * high)
        near = jnp.clip(high, -_FAR, _FAR)
        far = jnp.clip(low + jnp.maximum(near - high, 0), -2 * _FAR, near - 0.05)
        mass = log_ndtr(near) + jnp.log(-jnp.expm1(log_ndtr(far) - log_ndtr(near)))
        at_far, at_near = (
            jnp.exp(-(u**2) / 2 - mass) / math.sqrt(2 * math.pi) for u in (far, near)
        )
        mean = at_far - at_near
        variance = 1 + (far - mean) * at_far - (near - mean) * at_near
        narrow = high - low < 0.05
        mean = jnp.where(narrow, (low + high) / 2, mean + jnp.minimum(high - near, 0))
        variance = jnp.where(narrow, jnp.minimum(high - low, 1) ** 2 / 12, variance)
        return side * mean, jnp.clip(variance, 0, 1)


@pytree
class Sign(_Interval):
    """y is ±1, the sign of z plus noise. That hides the length of x; the default makes it 1."""

    expects = "−1 or 1 (for 0 and 1, pass 2*y − 1)"
    fixes_length = True

    def allows(self, y: Array) -> Array:
        return jnp.abs(y) == 1

    def predict(self, z: Array) -> Array:
        return jnp.sign(z)

    def bounds(self, y: Array) -> tuple[Array, Array]:
        zero = jnp.zeros_like(y)
        return jnp.where(y > 0, zero, -jnp.inf), jnp.where(y > 0, jnp.inf, zero)

    def residual(self, y: Array, z: Array, noise: Array | None) -> Array:
        # With no noise x = 0 would satisfy every sign, so this is probit regression.
        return super().residual(y, z, jnp.ones((), z.dtype) if noise is None else noise)


@pytree
class Quantized(_Interval):
    """y is `numpy.searchsorted(edges, z + noise)`, for increasing `edges`."""

    edges: ArrayLike

    expects = "the whole numbers that numpy.searchsorted(edges, z) gives"

    def __post_init__(self) -> None:
        if isinstance(self.edges, list | tuple):  # one leaf, however many edges
            vars(self)["edges"] = (jnp if is_traced(self.edges) else np).asarray(self.edges)

    def check(self, m: int) -> None:
        edges = as_numbers(self.edges, "edges") if is_traced(self) else np.asarray(self.edges)
        flat = edges.ndim == 1 and edges.size and edges.dtype.kind in "iuf"
        if not flat or not (is_traced(edges) or np.all(edges[1:] > edges[:-1])):
            raise ValueError("edges must be a flat list of increasing numbers. Sort them.")

    def allows(self, y: Array) -> Array:
        edges, (low, high) = jnp.asarray(self.edges), self.bounds(y)
        inside = (y == jnp.round(y)) & (y >= 0) & (y <= len(edges)) & (low < high)
        return inside & jnp.all(edges[1:] > edges[:-1])

    def predict(self, z: Array) -> Array:
        return jnp.sum(z[..., None] > jnp.asarray(self.edges, z.dtype), axis=-1, dtype=z.dtype)

    def bounds(self, y: Array) -> tuple[Array, Array]:
        edges = jnp.pad(jnp.asarray(self.edges, y.dtype), 1, constant_values=(-np.inf, np.inf))
        cell = jnp.clip(y.astype(jnp.int32), 0, len(edges) - 2)
        return edges[cell], edges[cell + 1]


@pytree
class Clipped(_Interval):
    """y is z plus noise, clipped to lie from `low` to `high`. Either may be infinite."""

    low: ArrayLike
    high: ArrayLike

    expects = "values from low to high"

    def check(self, m: int) -> None:
        low, high = _setting("low", self.low, m), _setting("high", self.high, m)
        if not is_traced(self) and not np.all(low < high):
            raise ValueError("Clipped needs low < high. For no limit on one side, pass infinity.")

    def allows(self, y: Array) -> Array:
        low, high = jnp.asarray(self.low, y.dtype), jnp.asarray(self.high, y.dtype)
        inside = (y >= low - _rounding(low)) & (y <= high + _rounding(high))
        return inside & (low < high) & jnp.isfinite(y)

    def bounds(self, y: Array) -> tuple[Array, Array]:
        low, high = jnp.asarray(self.low, y.dtype), jnp.asarray(self.high, y.dtype)
        is_low, is_high = y <= low + _rounding(low), y >= high - _rounding(high)
        return jnp.where(is_low, -jnp.inf, y), jnp.where(is_high, jnp.inf, y)

    def predict(self, z: Array) -> Array:
        return jnp.clip(z, jnp.asarray(self.low, z.dtype), jnp.asarray(self.high, z.dtype))


def _rounding(limit: Array) -> Array:
    """A recording that was clipped in single precision misses its limit by up to this."""
    return jnp.where(jnp.isfinite(limit), jnp.finfo(jnp.float32).eps * jnp.abs(limit), 0)


@pytree
class Outliers(Likelihood):
    """y is z plus Gaussian noise, but a share is wild. That share and both levels are learned."""

    expects = "finite numbers"
    has_noise = True

    def allows(self, y: Array) -> Array:
        return jnp.isfinite(y)

    def first_guess(self, y: Array) -> Array:
        # Large values may be real effects of rare features, so only the absurd are clipped.
        centre = jnp.median(y)
        return centre + _within(y - centre, 1e6)

    def first_parameters(self, typical: Array) -> tuple[Array, ...]:
        return 0.3 * typical, 3 * typical, jnp.full_like(typical, 0.1)

    def residual(self, y: Array, z: Array, noise: Array | None) -> Array:
        return _within(y - z, 2)  # Huber's

    def misfit(self, y: Array, weights: Array, z: Array, parameters: Any) -> Array:
        return jnp.minimum(weights * ((y - z) / parameters[0]) ** 2, 9) / 2

    def site(self, y: Array, weights: Array, z: Marginals, guess: Array, parameters: Any) -> Site:
        (tame, wild, share), cavity, used = parameters, z.cavity, weights > 0
        r, own = y - cavity.mean, tame * lax.rsqrt(weights + ~used)
        # A reading far beyond the wild level is as little use as any other wild one.
        stds = jnp.hypot(cavity.std, jnp.stack([own, jnp.hypot(jnp.maximum(wild, 3 * own), r / 3)]))
        errors, inner = jnp.clip(r / stds, -1e6, 1e6), cavity.std / stds
        odds = jnp.log(jnp.stack([1 - share, share]))[:, None] - jnp.log(stds) - errors**2 / 2
        shares = jax.nn.softmax(odds, axis=0)
        shift = jnp.sum(shares * inner * errors, axis=0)
        scatter = jnp.sum(shares * (inner * errors - shift) ** 2, axis=0)
        lost = jnp.sum(shares * inner**2, axis=0) - scatter

        shares, outer = shares * used, (own / stds[0]) ** 2
        seen, expected = (jnp.sum(shares[0] * outer * a) for a in (errors[0] ** 2, 1))
        tame *= jnp.clip(sqrt(divide(seen, expected, 1)), 0.5, 2)
        # Of logarithms, or the wildest reading alone would set the level.
        logs = jnp.log(jnp.hypot(r / wild, 0.3))
        wild *= jnp.exp(jnp.sum(shares[1] * (logs + 0.3)) / (jnp.sum(shares[1]) + 1))
        share = jnp.minimum((jnp.sum(shares[1]) + 1) / (jnp.sum(used, dtype=y.dtype) + 10), 0.45)
        gain = lost / jnp.maximum(1 - lost, 1e-6)
        return _closed_form_site(cavity, shift, gain, used, (tame, wild, share))


def _within(values: Array, medians: float) -> Array:
    """Clip to so many times the median size of those that are not zero."""
    sizes = jnp.abs(lax.stop_gradient(values))
    limit = medians * jnp.nan_to_num(jnp.nanmedian(jnp.where(sizes > 0, sizes, jnp.nan)))
    return jnp.clip(values, -limit, limit)
