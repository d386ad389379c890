"""What a solve returns."""

import enum
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._support.pytrees import is_traced, pytree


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
        "The solver had not settled. Raise max_iterations or loosen rtol. If it ended sooner, its "
        "steps were too small to get anywhere: use the default solver, or rescale A or raise mu."
    ),
    Status.DIVERGED: "The iterates blew up. Use the default solver, or rescale A or lower mu.",
    Status.INVALID_INPUT: "An input is not finite or out of range. Call without jit for details.",
}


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
