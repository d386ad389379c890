"""What a solver asks of a likelihood, and the answers for any smooth one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._support.numerics import divide, sqrt
from .._support.pytrees import Function, pytree

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(31)
_WIDER = 1.3
"""The nodes span this many times the last posterior, so that its tails are not cut off."""
_GRID = np.r_[0, np.outer(np.geomspace(1e-6, 1e9, 241), [1, -1]).ravel()]
"""Where a first guess at z is sought, from the smallest up."""


class Normal(NamedTuple):
    """A Gaussian belief about each entry of z = Ax."""

    mean: Array
    std: Array


class Tilt(NamedTuple):
    """What the likelihood does to a `Normal`."""

    shift: Array
    """The move of the mean, in standard deviations."""
    gain: Array
    """The precision that is added, over the precision before. It may be negative."""
    noise: Any
    """The likelihood's own parameters, after a step towards the likeliest."""


class Likelihood:
    """How y follows from z = Ax. A subclass with a smooth log-likelihood needs only `__call__`."""

    expects = "values that the likelihood can give"
    takes_noise = False
    fixes_length = False
    """Whether y says nothing of ‖x‖, which is then 1."""

    def __call__(self, y: Array, z: Array) -> Array:
        raise NotImplementedError

    def check(self, m: int) -> None:
        """Raise if the settings do not suit M measurements."""

    def allows(self, y: Array) -> Array:
        return jnp.isfinite(self(y, self.first_guess(y)))

    def first_guess(self, y: Array) -> Array:
        """Return the smallest z that is nearly the likeliest, which is finite for a label too."""

        def visit(old: tuple[Array, Array], z: Array) -> tuple[tuple[Array, Array], None]:
            value = self(y, z + 0 * y)
            better = value > old[0] + 0.05
            return (jnp.where(better, value, old[0]), jnp.where(better, z, old[1])), None

        first = jnp.full_like(y, -jnp.inf), jnp.zeros_like(y)
        return lax.stop_gradient(lax.scan(visit, first, _GRID.astype(y.dtype))[0][1])

    def first_noise(self, typical: Array) -> Any:
        """Return the parameters that are learned, for a z of that size. The first is the noise."""
        return ()

    def residual(self, y: Array, z: Array, noise: Array | None) -> Array:
        """Return the derivative of the log-likelihood in z."""
        return jax.grad(lambda z: jnp.sum(self(y, z)))(z)

    def weighted_residual(self, y: Array, weights: Array, z: Array, noise: Array | None) -> Array:
        if noise is None:
            return weights * self.residual(y, z, None)
        return (weights > 0) * self.residual(y, z, noise * lax.rsqrt(weights + (weights == 0)))

    def tilt(self, y: Array, weights: Array, cavity: Normal, last: Normal, noise: Any) -> Tilt:
        """By Gauss-Hermite quadrature, on nodes that close in from the `last` posterior."""
        nodes, logs = (a[:, None].astype(y.dtype) for a in (_NODES, np.log(_WEIGHTS)))

        def moments(centre: Array, width: Array) -> tuple[Array, Array, Array, Array]:
            """In the cavity's standard units."""
            u = centre + _WIDER * width * nodes
            values = jax.vmap(self, (None, 0))(y, cavity.mean + cavity.std * u)
            values = jnp.where(values > -1e30, values, -1e30)
            values = weights * (values - lax.stop_gradient(jnp.max(values, axis=0)))
            shares = jax.nn.softmax(values + logs + (nodes**2 - u**2) / 2, axis=0)
            mean = jnp.sum(shares * u, axis=0)
            variance = jnp.sum(shares * (u - mean) ** 2, axis=0)
            return mean, sqrt(jnp.maximum(variance, width**2 / 16)), u, shares

        placed = (last.mean - cavity.mean) / cavity.std, last.std / cavity.std
        placed = lax.stop_gradient(lax.fori_loop(0, 3, lambda _, p: moments(*p)[:2], placed))
        mean, std, u, shares = moments(*placed)
        # Where the likelihood hardly moves the cavity, its moments cancel. Stein's lemma gives the
        # same from a regression of the slope on z.
        z = cavity.mean + cavity.std * jnp.where(shares > 0, u, mean)
        slopes = weights * cavity.std * jax.vmap(self.residual, (None, 0, None))(y, z, None)
        slope = jnp.sum(shares * slopes, axis=0)
        bend = -divide(jnp.sum(shares * (slopes - slope) * (u - mean), axis=0), std**2)
        weak = (std**2 > 0.5) & jnp.isfinite(bend)
        return Tilt(jnp.where(weak, slope, mean), jnp.where(weak, bend, 1 / std**2 - 1), noise)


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
