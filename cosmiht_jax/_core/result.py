"""What a solve returns."""

import enum
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._support.checks import as_count
from .._support.modes import in_usual_modes
from .._support.pytrees import is_traced, pytree

T = TypeVar("T")


class Status(enum.IntEnum):
    """Why a solve ended."""

    CONVERGED = 0
    MAX_ITERATIONS = 1
    DIVERGED = 2
    INVALID_INPUT = 3

    @property
    def advice(self) -> str:
        """What the status means, and what to do about it."""
        return _ADVICE[self]


_ADVICE = {
    Status.CONVERGED: "The solver settled. Check residual_norm to see whether x explains y.",
    Status.MAX_ITERATIONS: (
        "The solver had not settled. If it ran to max_iterations, raise that or loosen rtol. If it "
        "ended sooner, more would not help. Under a likelihood, check that y suits it. Otherwise "
        "its steps were too small: use the default solver, or rescale A or raise mu."
    ),
    Status.DIVERGED: "The iterates blew up. Use the default solver, or rescale A or lower mu.",
    Status.INVALID_INPUT: "An input is not finite or out of range. Call without jit for details.",
}


CONVERGED, RUNNING, DIVERGED, INVALID_INPUT = (status.value for status in Status)
"""As plain integers, for arrays. A run that is still running at the end has met its cap."""


class History(NamedTuple):
    """What `history=True` records. Row t is taken after iteration t + 1.

    `mu` and `beta` are 0 for a solver that has no step size or no momentum.
    """

    residual_norm: Array
    step_norm: Array
    mu: Array
    beta: Array
    support_changed: Array


@pytree
class Posterior:
    """What `posterior=True` adds. In a batch every field has a leading axis.

    Attributes:
        noise: the deviation of a measurement of weight 1.
        std: for each entry, the root mean square of its distance from `result.x`.
        probability: for each entry, that it is not zero.
    """

    noise: Array
    std: Array
    probability: Array


@pytree
class Result:
    """The outcome of `solve`. In a batch every field has a leading axis.

    Attributes:
        x: the estimate, always finite.
        support: the mask `x != 0`.
        status: a `Status`, as an integer array.
        converged: whether the solver settled, which does not mean that x is the true signal.
        iterations: how many iterations ran.
        lock_in: the iteration of the last change of support.
        residual_norm: ‖y − Ax‖ in the caller's units; with weights, √Σw|y − Ax|².
        history: what `history=` asked for, or `None`.
        posterior: a `Posterior` under `posterior=True`, or `None`.
    """

    x: Array
    support: Array
    status: Array
    converged: Array
    iterations: Array
    lock_in: Array
    residual_norm: Array
    history: Any = None
    posterior: Posterior | None = None

    @in_usual_modes
    def nonzeros(self, k: int) -> tuple[Array, Array]:
        """The indices and values of the k largest entries of x, the largest first.

        A tie goes to the lowest index, so with fewer nonzeros the rest are the first zeros. Under
        `jit`, `OMP` then builds no dense x, unless that is used too.

        >>> indices, values = cj.solve(jnp.eye(4), jnp.array([0.0, 1, 0, -3]), 2).nonzeros(2)
        >>> indices.tolist(), values.round().tolist()
        ([3, 1], [-3.0, 1.0])
        """
        if (k := as_count(k, "k")) > (n := self.x.shape[-1]):
            raise ValueError(f"k={k} exceeds the {n} entries of x. Lower k.")
        return _largest(k, *(slots_of(self) or (None, self.x)))

    def __repr__(self) -> str:
        fields = (self.status, self.support, self.iterations, self.residual_norm)
        readable = not is_traced(fields) and all(
            isinstance(field, np.ndarray | np.generic)
            or (isinstance(field, jax.Array) and field.is_fully_addressable)
            for field in fields
        )
        if not readable or not np.size(self.status):
            return f"Result(x of shape {getattr(self.x, 'shape', '?')})"
        status, support, iterations, residual = map(np.asarray, fields)
        if status.ndim == 0:
            return (
                f"Result({Status(int(status)).name}, {support.sum()} nonzeros of {support.size}, "
                f"{iterations} iterations, residual {residual:.3g})"
            )
        counts = ", ".join(f"{np.sum(status == s)} {s.name}" for s in Status if np.any(status == s))
        return (
            f"Result({status.size} signals: {counts}; up to {iterations.max()} iterations, "
            f"residual up to {residual.max():.3g})"
        )


@pytree
class Sources:
    """The outcome of `solve_off_grid`. In a batch every field has a leading axis.

    Attributes:
        locations: (k,) or (k, d), in the order of the amplitudes.
        amplitudes: (k,), or with `Joint` (B, k). The largest come first, and a spare one is 0.
        count: the sources that are not spare.
        residual_norm: the length of what they leave of y, with any weights.
        status: a `Status`, as an integer array.
        converged: whether the locations settled.
    """

    locations: Array
    amplitudes: Array
    count: Array
    residual_norm: Array
    status: Array
    converged: Array


def with_slots(result: T, slots: tuple[Array, Array] | None) -> T:
    """Give `nonzeros` x's indices and values. As no leaves, they cannot outlive a change to x."""
    if slots is not None:
        vars(result)["_slots"] = slots
    return result


def slots_of(result: object) -> Any:
    return vars(result).get("_slots")


@partial(jax.jit, static_argnums=0)
def _largest(k: int, slots: Array | None, values: Array) -> tuple[Array, Array]:
    if slots is None:
        indices = lax.top_k(lax.stop_gradient(jnp.abs(values)), k)[1]
        return indices, jnp.take_along_axis(values, indices, -1)
    zeros = jnp.broadcast_to(jnp.arange(k, dtype=slots.dtype), (*slots.shape[:-1], k))
    taken = jnp.any((zeros[..., None] == slots[..., None, :]) & (values[..., None, :] != 0), -1)
    sizes = jnp.concatenate([jnp.where(values != 0, jnp.abs(values), -1), -1.0 * taken], -1)
    slots, values = (jnp.concatenate(pair, -1) for pair in ((slots, zeros), (values, 0 * zeros)))
    order = jnp.lexsort((slots, -lax.stop_gradient(sizes)))[..., :k]
    return jnp.take_along_axis(slots, order, -1), jnp.take_along_axis(values, order, -1)
