"""The units in which a picture solver works, and its least-squares fits."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.problem import Problem
from ..._linalg.krylov import positive_solve
from ..._support.numerics import divide, norm, real_dtype

_HEAVIEST = 4
"""Times the median row. Heavier ones would set the units for all, and add little to a picture."""


class Units(NamedTuple):
    """Those in which an entry of y is about 1, and so is the mean squared singular value of A."""

    y: Array
    """The measurements, and the probe."""
    measured: Array
    """1 for the rows of A that are not zero."""
    damping: Array
    """Of each row."""
    gain: Array
    """Of A."""
    x: Array
    """The caller's x over ours."""
    typical: Array
    """The mean of the squared singular values, each weighted by itself."""
    amplifies_errors: Array
    """As a blur and a scan do. With orthogonal rows, a fit errs no more than the model does."""
    std: Array
    """The standard deviation of the start."""
    robust_std: Array
    """The same, unless a few bright pixels make most of it."""
    misfit: Array
    """The start's mean squared residual. It bounds the noise."""
    correlated_noise: Array
    """The misfit that correlated noise should leave."""
    far: Array
    """The pixels that share no patch with one that is measured."""

    @staticmethod
    def of(problem: Problem, key: Array, damps: bool) -> "Units":
        (m, n), real, keys = problem.A.shape, real_dtype(problem.y.dtype), jax.random.split(key)
        draws = jax.random.rademacher(keys[0], (8, n), real).astype(problem.y.dtype)
        lengths = lax.stop_gradient(norm(lax.map(problem.forward, draws), axis=0))
        most = _HEAVIEST * jnp.nanmedian(jnp.where(lengths > 0, lengths, jnp.nan))
        damping = jnp.where(damps & (lengths > most), divide(most, lengths), 1)

        y, signs = damping * problem.y, jax.random.rademacher(key, (2, m), real)
        probe = lax.complex(*signs) / 2**0.5 if jnp.iscomplexobj(y) else signs[0]
        rank = problem.real(jnp.minimum(problem.rows, n))
        pull, size = problem.adjoint(damping * probe), norm(y) / problem.real(problem.rows) ** 0.5
        gain = norm(pull) / rank**0.5
        typical = divide(norm(damping * problem.forward(divide(pull, norm(pull)))), gain) ** 2
        # Unequal rows raise it too. Eight probes make equal ones seem uneven by 1.25.
        shares = divide(damping * lengths, norm(damping * lengths)) ** 2
        uneven = jnp.maximum(jnp.sum(lengths > 0) * jnp.sum(shares**2) / 1.25, 1)
        data = jnp.stack([divide(y, size), probe]), problem.real(lengths > 0), damping
        zero = problem.real(0)
        unset = (zero, zero, zero, zero, jnp.zeros(n, bool))  # until there is a start
        return Units(*data, gain, divide(size, gain), typical, typical > 2 * uneven, *unset)

    def forward(self, problem: Problem, x: Array) -> Array:
        return divide(self.damping * problem.forward(x), self.gain)

    def adjoint(self, problem: Problem, r: Array) -> Array:
        return divide(problem.adjoint(self.damping * r), self.gain)

    def clip(self, problem: Problem, x: Array) -> Array:
        """Return the nearest image that the structure allows."""
        return problem.structure.in_units(self.x).project(x)

    def variance(self, problem: Problem) -> Array | None:
        """Of the noise, if the caller knows it."""
        return None if problem.noise is None else divide(problem.noise, self.x * self.gain) ** 2

    def std_at(self, progress: Array) -> Array:
        """Return the scale of the levels. It is `robust_std` from a third of the way down."""
        return self.robust_std * (self.std / self.robust_std) ** jnp.maximum(1 - 3 * progress, 0)

    def fit(
        self,
        problem: Problem,
        rows: Array,
        prior: Callable[[Array], Array],
        pull: Array,
        most: int,
        rtol: float = 1e-2,
    ) -> Array:
        """Minimise ‖y − Ax‖² and a quadratic, whose downhill slope at `rows` is `pull`.

        The rows are the image, and perhaps its change under the probe.
        """

        def one(y: Array, x: Array, pull: Array) -> Array:
            def apply(x: Array) -> Array:
                return self.adjoint(problem, self.forward(problem, x)) + prior(x)

            slope = self.adjoint(problem, y - self.forward(problem, x)) + pull
            return x + positive_solve(apply, slope, most=most, rtol=rtol)

        return jax.vmap(one)(self.y[: len(rows)], rows, pull)
