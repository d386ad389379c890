"""What a solver asks of a likelihood, and the answers for any smooth one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._support.numerics import epsilon, matmul
from .._support.pytrees import Function, pytree

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(20)
_GRID = np.r_[0, np.outer(np.geomspace(1e-6, 1e9, 121), [1, -1]).ravel()]
_REFINEMENTS = 1 + np.outer(0.5 ** np.arange(2, 24), [1, -1]).ravel()
"""Where a first guess at z is sought: from the smallest up, and then by ever finer factors."""
NEARLY_LIKELIEST = 0.05
"""How far the log-likelihood of a first guess may lie below its bound."""


class Normal(NamedTuple):
    """A Gaussian distribution for each entry of z = Ax."""

    mean: Array
    std: Array


class Marginals(NamedTuple):
    """What the Gaussian model says of z."""

    posterior: Normal
    cavity: Normal
    """Without the measurement's own site."""
    leverage: Array


class Site(NamedTuple):
    """The parabola that stands in for each measurement's weighted log-likelihood."""

    at: Array
    slope: Array
    precision: Array
    parameters: Any
    """The likelihood's own, after a step towards the likeliest."""


class Likelihood:
    """How y follows from z = Ax. A subclass with a smooth log-likelihood needs only `__call__`."""

    expects = "values that the likelihood can give"
    has_noise = False
    """Whether its first parameter is a noise, whose variance the weights divide. It then has no
    `__call__`, and gives its sites in closed form."""
    takes_noise = False
    fixes_length = False
    """Whether y says nothing of ‖x‖, which is then 1."""

    @property
    def unit(self) -> float | None:
        """The size of an ordinary effect on z, if that does not depend on y."""
        return None

    @property
    def usual_variance(self) -> float:
        """Of z in those units. The prior starts there, and stays if y cannot tell."""
        return 4.0

    def __call__(self, y: Array, z: Array) -> Array:
        raise NotImplementedError

    def check(self, m: int) -> None:
        """Raise if the settings do not suit M measurements."""

    def allows(self, y: Array) -> Array:
        return jnp.isfinite(self(y, self.first_guess(y)))

    def has_tallies(self, y: Array) -> Array:
        """Return whether y is a mean of several observations, as a share or a rate is.

        A mean stands for its terms only if the slope of the log-likelihood is linear in y.
        """
        z = self.first_guess(y)
        whole, half, zero = (self.residual(share * y, z, None) for share in (1, 0.5, 0))
        is_linear = jnp.abs(whole + zero - 2 * half) <= 1e-3 * (jnp.abs(whole) + jnp.abs(zero))
        return jnp.any(y != jnp.round(y)) & jnp.all(is_linear)

    def predict(self, z: Array) -> Array:
        """Return the y that z leads one to expect."""
        return z

    def first_guess(self, y: Array) -> Array:
        """Return the smallest z that is nearly the likeliest, which is finite for a label too."""

        def visit(old: tuple[Array, Array], move: tuple[Array, ...]) -> tuple[Any, None]:
            z = move[0] + move[1] * y + move[2] * old[1]
            better = (value := lax.stop_gradient(self(y, z))) > old[0] + NEARLY_LIKELIEST / 2
            return (jnp.where(better, value, old[0]), jnp.where(better, z, old[1])), None

        grid, of_y, of_best = np.eye(3)
        moves = np.r_[np.outer(_GRID, grid), [of_y], np.outer(_REFINEMENTS, of_best)].astype(
            y.dtype
        )
        first = jnp.full_like(y, -jnp.inf), jnp.zeros_like(y)
        return lax.scan(visit, first, tuple(moves.T))[0][1]

    def first_parameters(self, typical: Array) -> Any:
        """Return those that are learned, for a z of that size."""
        return ()

    def residual(self, y: Array, z: Array, noise: Array | None) -> Array:
        """Return the derivative of the log-likelihood in z."""
        return jax.grad(lambda z: jnp.sum(self(y, z)))(z)

    def weighted_residual(self, y: Array, weights: Array, z: Array, noise: Array | None) -> Array:
        if noise is None:
            return weights * self.residual(y, z, None)
        return (weights > 0) * self.residual(y, z, noise * lax.rsqrt(weights + (weights == 0)))

    def misfit(self, y: Array, weights: Array, z: Array, parameters: Any) -> Array:
        """Return each measurement's weighted negative log-likelihood, or what stands in for it."""
        return -weights * self(y, z)

    def site(self, y: Array, weights: Array, z: Marginals, guess: Array, parameters: Any) -> Site:
        """Return the mean slope and curvature under the posterior of z (Opper and Archambeau).

        Both are linear in the weight, so a weight of w is exactly w copies.
        """
        mean, std = z.posterior
        std = jnp.maximum(std, 100 * epsilon(y.dtype) * jnp.abs(mean))
        nodes, shares = (a.astype(y.dtype) for a in (_NODES, _WEIGHTS / _WEIGHTS.sum()))
        slopes = jax.vmap(self.residual, (None, 0, None))(y, mean + std * nodes[:, None], None)
        # By Stein's lemma the curvature needs no second derivative, which a corner would hide.
        slope, curvature = matmul(np.stack([shares, -shares * nodes]), slopes)
        curvature = jnp.maximum(
            curvature / (std + 1e-30), self.least_curvature(y, mean, slope, guess)
        )
        return Site(mean, weights * slope, weights * curvature, parameters)

    def least_curvature(self, y: Array, z: Array, slope: Array, guess: Array) -> Array:
        """With less, a Newton step would promise over twice what the likelihood has to give."""
        room = jnp.maximum(self(y, guess) - self(y, z), 0) + NEARLY_LIKELIEST
        return slope * (slope / (4 * room))


@pytree
class _Callers(Likelihood):
    function: Function

    def __call__(self, y: Array, z: Array) -> Array:
        return jnp.asarray(self.function(y, z), z.dtype)

    def check(self, m: int) -> None:
        vector = jax.ShapeDtypeStruct((m,), jnp.result_type(float))
        found = self.function.shape_of(vector, vector, name="likelihood")
        if getattr(found, "shape", None) != (m,) or jnp.iscomplexobj(found):
            raise TypeError(
                f"likelihood(y, z) must give one real log-likelihood for each of the {m} "
                f"measurements, not {found}. Do not sum them."
            )


def as_likelihood(likelihood: Callable[[Array, Array], Array] | Likelihood) -> Likelihood:
    if isinstance(likelihood, Likelihood):
        return likelihood
    if isinstance(likelihood, type) or not callable(likelihood):
        raise TypeError(
            f"Unknown likelihood {likelihood!r}. Pass one such as cj.likelihoods.Logistic(), with "
            "the parentheses, or a JAX function L(y, z) of each measurement's log-likelihood."
        )
    return _Callers(Function(likelihood))
