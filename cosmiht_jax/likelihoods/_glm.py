"""Labels and counts: the two generalised linear models."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._core.likelihood import NEARLY_LIKELIEST, Likelihood, Marginals, Site
from .._support.checks import TOLERANCE, check_setting
from .._support.numerics import divide, matmul, sqrt
from .._support.pytrees import is_traced, pytree, static
from ._shared import for_each_measurement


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
        check_setting(
            "background", for_each_measurement("background", self.background, m), TOLERANCE, True
        )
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
