"""Ridge regression on all the columns: (AᴴA + ridge)⁻¹b."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._support.numerics import abs2, divide, epsilon, matmul, with_derivative_of
from ..operators._base import Operator
from ..operators._stored import Dense
from .columns import along_rows
from .krylov import positive_solve
from .matrix_info import Whitening


def ridge_solve(
    A: Operator, ridge: Array, scale: Array | float, b: Array, steps: int, rtol: float
) -> Array:
    """By conjugate gradients."""

    def apply(x: Array) -> Array:
        return A.rmatvec(A.matvec(x)).astype(b.dtype) + ridge * x

    return positive_solve(apply, b, most=steps, rtol=rtol, scale=scale)


class Ridged(NamedTuple):
    x: Array
    """The minimiser of ‖r − Ax‖² + ridge·‖x‖²."""
    seen: Array
    """Its degrees of freedom: the sum of s²/(s² + ridge) over the singular values."""
    spare: Array
    """M less that, without the cancellation."""


class StoredRidge(NamedTuple):
    """Exact, by way of orthonormal rows."""

    A: Operator
    whitening: Whitening
    squares: Array
    """The squared singular values."""
    rows: Any
    """The measurements that carry noise."""

    @staticmethod
    def of(A: Operator, unit: Array, whitening: Whitening, measured: Any) -> "StoredRidge":
        """`unit` is the matrix of A. Only a derivative reads it."""
        whitening = lax.stop_gradient(whitening)
        # To first order a singular value moves as the length of its row, on the old vectors.
        rows = matmul(whitening.left, unit)
        squares = divide(jnp.sum(abs2(rows), axis=1), whitening.noise_gain)
        squares = with_derivative_of(squares, divide(1, whitening.noise_gain))
        return StoredRidge(A, whitening, squares, measured)

    @property
    def white(self) -> Dense:
        """The orthonormal rows."""
        return Dense(self.whitening.rows)

    def __call__(self, r: Array, ridge: Array) -> Ridged:
        weights = 1 / (self.squares + ridge)
        seen = self.whitening.noise_gain > 0
        beyond = jnp.maximum(self.rows - jnp.sum(seen, dtype=weights.dtype), 0)
        spare = beyond + ridge * jnp.sum(jnp.where(seen, weights, 0))
        x = along_rows(lambda r: _solve(self._replace(rows=None), r, ridge), r)
        return Ridged(x, jnp.maximum(jnp.sum(self.squares * weights), 1e-6), spare)

    def trust(self, ridge: Array) -> Array:
        """The share of each orthonormal row's residual that the fit takes up."""
        return self.squares / (self.squares + ridge)

    def likeliest(self, r: Array, variances: Array, floor: float) -> Array:
        """The variances of d and e in r = Ad + e, by three rounds of EM from the given ones."""
        power = jnp.mean(abs2(jnp.atleast_2d(along_rows(Dense(self.whitening.left).matvec, r))), 0)
        gain = self.whitening.noise_gain
        shapes = jnp.stack([jnp.sign(gain), gain])

        def improve(_: Array, variances: Array) -> Array:
            weights = divide(1, matmul(variances, shapes))
            seen, expected = matmul(shapes, power * weights * weights), matmul(shapes, weights)
            return jnp.maximum(variances * divide(seen, expected), floor)

        return lax.fori_loop(0, 3, improve, variances)


@jax.custom_jvp
def _solve(stored: StoredRidge, r: Array, ridge: Array) -> Array:
    whitened = Dense(stored.whitening.left).matvec(r)
    return stored.white.rmatvec(stored.trust(ridge) * whitened)


@_solve.defjvp
def _differentiate(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # x solves F = Aᴴ(r − Ax) − ridge·x = 0. Singular vectors have no derivative at equal values.
    (stored, r, ridge), x = primals, _solve(*primals)

    def condition(A: Operator, r: Array, ridge: Array) -> Array:
        return A.rmatvec(r - A.matvec(x)) - ridge * x

    change = jax.jvp(condition, (stored.A, r, ridge), (tangents[0].A, *tangents[1:]))[1]
    rows = stored.white
    inside = rows.matvec(change)
    # What the rows do not span is found apart, since dividing all by a small ridge would cancel.
    unseen = jax.jvp(lambda A: A.rmatvec(_dual(stored, r, ridge)), (stored.A,), (tangents[0].A,))[1]
    weighted = inside / (stored.squares + ridge) - rows.matvec(unseen)
    return x, unseen + rows.rmatvec(weighted)


def _dual(stored: StoredRidge, r: Array, ridge: Array) -> Array:
    """(AAᴴ + ridge)⁻¹r, within the range of A."""
    left = Dense(stored.whitening.left)
    return left.rmatvec(stored.trust(ridge) * left.matvec(r))


class ProbedRidge(NamedTuple):
    """For an operator: a few steps of conjugate gradients, and a random probe for the trace."""

    A: Operator
    key: Array
    rows: Any

    def __call__(self, r: Array, ridge: Array) -> Ridged:
        m = self.A.shape[0]
        probe = jax.random.rademacher(self.key, (1, m), ridge.dtype).astype(r.dtype)

        def solve(r: Array) -> Array:
            b = self.A.rmatvec(r).astype(r.dtype)
            return ridge_solve(self.A, ridge, 1.0, b, steps=8, rtol=1e-2)

        found = jax.vmap(solve)(jnp.concatenate([probe, jnp.atleast_2d(r)]))
        seen = jnp.sum(probe[0] * self.A.matvec(found[0])).real.astype(ridge.dtype)
        spare = jnp.maximum(self.rows - seen, 10 * epsilon(r.dtype) * m)
        return Ridged(found[1:].reshape(*r.shape[:-1], -1), jnp.maximum(seen, 1e-6), spare)
