"""Ridge regression on all the columns: (AᴴA + ridge)⁻¹b."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._support.control import repeat_while
from .._support.numerics import abs2, divide, epsilon, matmul
from ..operators._base import Operator
from ..operators._stored import Dense
from .columns import along_rows
from .conditioning import Conditioning, Whitening


def conjugate_gradients(
    A: Operator, ridge: Array, scale: Array, b: Array, steps: int, rtol: float
) -> Array:
    """At most `steps` steps from zero, with the diagonal preconditioner `scale`.

    The derivative is that of the steps, so it is right for a solve that is cut short.
    """

    def step(old: tuple[Array, ...]) -> tuple[Array, ...]:
        x, r, direction, slope = old
        image = A.rmatvec(A.matvec(direction)).astype(b.dtype) + ridge * direction
        length = divide(slope, jnp.sum(direction.conj() * image).real)
        r = r - length * image
        new = jnp.sum(scale * abs2(r))
        return x + length * direction, r, scale * r + divide(new, slope) * direction, new

    slope = jnp.sum(scale * abs2(b))
    first = (jnp.zeros_like(b), b, scale * b, slope)
    return repeat_while(lambda now: now[3] > rtol**2 * slope, step, first, steps)[0]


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

    @staticmethod
    def of(A: Conditioning) -> "StoredRidge":
        assert A.whitening is not None and isinstance(A.A, Dense)
        whitening = lax.stop_gradient(A.whitening)
        # To first order a singular value moves as the length of its row, on the old vectors.
        rows = matmul(whitening.left, A.A.matrix * A.scale)
        squares = divide(jnp.sum(abs2(rows), axis=1), whitening.noise_gain)
        return StoredRidge(A.unit(), whitening, squares)

    def __call__(self, r: Array, ridge: Array) -> Ridged:
        weights = 1 / (self.squares + ridge)
        spare = self.A.shape[0] - len(weights) + ridge * jnp.sum(weights)
        x = along_rows(lambda r: _solve(self, r, ridge), r)
        return Ridged(x, jnp.sum(self.squares * weights), spare)


@jax.custom_jvp
def _solve(stored: StoredRidge, r: Array, ridge: Array) -> Array:
    trust = stored.squares / (stored.squares + ridge)
    return Dense(stored.whitening.rows).rmatvec(trust * matmul(stored.whitening.left, r))


@_solve.defjvp
def _differentiate(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # x solves F = Aᴴ(r − Ax) − ridge·x = 0. Singular vectors have no derivative at equal values.
    (stored, r, ridge), x = primals, _solve(*primals)

    def condition(A: Operator, r: Array, ridge: Array) -> Array:
        return A.rmatvec(r - A.matvec(x)) - ridge * x

    change = jax.jvp(condition, (stored.A, r, ridge), (tangents[0].A, *tangents[1:]))[1]
    rows = Dense(stored.whitening.rows)
    inside = rows.matvec(change)
    # What the rows do not span is found apart, since dividing all by a small ridge would cancel.
    unseen = jax.jvp(lambda A: A.rmatvec(_dual(stored, r, ridge)), (stored.A,), (tangents[0].A,))[1]
    weighted = inside / (stored.squares + ridge) - rows.matvec(unseen)
    return x, unseen + rows.rmatvec(weighted)


def _dual(stored: StoredRidge, r: Array, ridge: Array) -> Array:
    """(AAᴴ + ridge)⁻¹r, within the range of A."""
    left = Dense(stored.whitening.left)
    return left.rmatvec(stored.squares / (stored.squares + ridge) * left.matvec(r))


class ProbedRidge(NamedTuple):
    """For an operator: a few steps of conjugate gradients, and a random probe for the trace."""

    A: Operator

    def __call__(self, r: Array, ridge: Array) -> Ridged:
        m, ones = self.A.shape[0], jnp.ones((), ridge.dtype)
        probe = jax.random.rademacher(jax.random.key(0), (1, m), ridge.dtype).astype(r.dtype)

        def solve(r: Array) -> Array:
            b = self.A.rmatvec(r).astype(r.dtype)
            return conjugate_gradients(self.A, ridge, ones, b, steps=8, rtol=1e-2)

        found = jax.vmap(solve)(jnp.concatenate([probe, jnp.atleast_2d(r)]))
        seen = jnp.sum(probe[0] * self.A.matvec(found[0])).real.astype(ridge.dtype)
        spare = jnp.maximum(m - seen, 10 * epsilon(r.dtype) * m)
        return Ridged(found[1:].reshape(*r.shape[:-1], -1), seen, spare)
