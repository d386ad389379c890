"""The paper's bounds as functions, corrected where the printed ones are false.

`delta` is the restricted isometry constant of order 3K, and `mu` and `beta` are the values that
CoSMIHT starts from. A bound whose conditions fail raises `ConditionError`.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ._support.checks import TOLERANCE, Range, as_count, as_numbers, check_setting
from ._support.modes import in_usual_modes
from ._support.pytrees import is_traced

__all__ = [
    "ConditionError",
    "Conditions",
    "Envelope",
    "conditions",
    "error_envelope",
    "lock_in_rate",
    "lock_in_time",
    "power_iterations_needed",
    "recursion_matrix",
    "restricted_isometry_constant",
]

_OMEGA = (1 + math.sqrt(5)) / 2
_MOST_WORK = 2e8
"""The limit on supports times (k + 2)³, which is some ten seconds of eigenvalues."""


class ConditionError(ValueError):
    """The conditions of a bound fail, so it says nothing."""


class Conditions(NamedTuple):
    """The three conditions of Proposition 3. As a truth value: whether all hold."""

    isometry: bool
    """δ < 1/(2ω + 1), with ω the golden ratio."""
    step: bool
    """μ < 1/(1 − δ)."""
    contraction: bool
    """The spectral radius of Q is below 1. This needs β < 0.38."""

    def __bool__(self) -> bool:
        return all(self)


class Envelope(NamedTuple):
    """Upper bounds after 0, 1, 2, … iterations, and their limits."""

    error: np.ndarray
    """On ‖x − x̂‖."""
    momentum: np.ndarray
    """On the norm of the 2K largest entries of v."""
    error_floor: float
    momentum_floor: float


def recursion_matrix(delta: float, mu: float, beta: float, as_printed: bool = False) -> np.ndarray:
    """Q, for which (error, momentum) ≤ Q·(the last of each) + ξ‖e‖ at every iteration.

    The paper has γ√(1 + δ) at the lower left, which the first step can already exceed: AᵀA
    stretches by 1 + δ. `as_printed=True` gives the paper's matrix.
    """
    check_setting("delta", delta, Range(high=1.0, closed=True))
    check_setting("mu", mu, Range())
    check_setting("beta", beta, TOLERANCE)
    gamma, alpha = max(1 / (1 - delta), mu), max(delta**2, beta)
    rho = max(abs(mu - 1) + mu * delta, 2 * delta / (1 - delta))
    stretch = math.sqrt(1 + delta) if as_printed else 1 + delta
    return np.array([[_OMEGA * rho, _OMEGA * alpha], [gamma * stretch, alpha]], float)


def conditions(delta: float, mu: float, beta: float) -> Conditions:
    """Whether Proposition 3 promises convergence.

    >>> bool(cj.theory.conditions(0.02, 1.0, 0.05)), bool(cj.theory.conditions(0.02, 0.6, 0.8))
    (True, False)
    """
    if delta >= 1:
        return Conditions(False, False, False)
    radius = np.max(np.abs(np.linalg.eigvals(recursion_matrix(delta, mu, beta))))
    return Conditions(
        bool(delta < 1 / (2 * _OMEGA + 1)), bool(mu < 1 / (1 - delta)), bool(radius < 1)
    )


def _recursion(
    delta: float, mu: float, beta: float, signal_norm: float, noise_norm: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Q, the start, and the fixed point (I − Q)⁻¹ξ‖e‖."""
    check_setting("signal_norm", signal_norm, TOLERANCE)
    check_setting("noise_norm", noise_norm, TOLERANCE)
    if not (found := conditions(delta, mu, beta)):
        failed = " and ".join(name for name in Conditions._fields if not getattr(found, name))
        raise ConditionError(
            f"No bound holds at delta={delta:g}, mu={mu:g}, beta={beta:g}: the {failed} condition "
            "fails. It takes a small delta and beta, and mu near 1. The solver may still converge."
        )
    Q = recursion_matrix(delta, mu, beta)
    xi = _OMEGA * math.sqrt(1 + delta) / (1 - delta)
    floors = np.linalg.solve(np.eye(2) - Q, np.full(2, xi * noise_norm))
    return Q, np.array([signal_norm, 0.0]), floors


def error_envelope(
    delta: float,
    mu: float,
    beta: float,
    iterations: int,
    *,
    signal_norm: float,
    noise_norm: float = 0.0,
) -> Envelope:
    """Proposition 3, from x = 0, given ‖x̂‖ and ‖e‖."""
    Q, start, floors = _recursion(delta, mu, beta, signal_norm, noise_norm)
    excess = [start - floors]
    for _ in range(as_count(iterations, "iterations", minimum=0)):
        excess.append(Q @ excess[-1])
    error, momentum = np.maximum(np.array(excess) + floors, 0).T
    return Envelope(error, momentum, *floors.tolist())


def lock_in_time(
    delta: float,
    mu: float,
    beta: float,
    *,
    signal_norm: float,
    smallest: float,
    noise_norm: float = 0.0,
) -> int:
    """Theorem 1: an iteration from which the support is the true one, and stays so.

    `smallest` is the least magnitude among the nonzeros of x̂.
    """
    check_setting("smallest", smallest, Range())
    Q, start, floors = _recursion(delta, mu, beta, signal_norm, noise_norm)
    # H_K can swap two entries only if together they are off by `smallest`, and the error bound
    # is ω/√2 times a bound on that sum.
    level = _OMEGA * smallest / math.sqrt(2)
    if floors[0] >= level:
        raise ConditionError(
            f"Lock-in is not guaranteed: the error's floor {floors[0]:.3g} is not below "
            f"{level:.3g}. It takes less noise, or a larger smallest entry."
        )
    # Q is not negative, so once a multiple of `ceiling` is below the level, it stays there.
    ceiling = np.linalg.solve(np.eye(2) - Q, np.ones(2))
    excess, time, last = start - floors, 0, 0
    while np.max(excess / ceiling) * ceiling[0] + floors[0] >= level:
        last = time if excess[0] + floors[0] >= level else last
        excess, time = Q @ excess, time + 1
    return last + 1


@in_usual_modes
def lock_in_rate(eigenvalues: Any, mu: Any, beta: Any) -> Any:
    """Proposition 4: the factor by which the error shrinks in an iteration on a fixed support.

    `eigenvalues` are those of A_SᴴA_S, along the last axis; the two extreme ones suffice. A rate
    above 1 means divergence. It can be jitted and vmapped.

    >>> float(cj.theory.lock_in_rate([0.5, 1.5], 1.0, 0.0))
    0.5
    """
    xp = jnp if is_traced((eigenvalues, mu, beta)) else np
    eigenvalues = xp.atleast_1d(xp.asarray(eigenvalues))
    mu, beta = xp.asarray(mu), xp.asarray(beta)
    if xp is np and not (np.all(np.isfinite(eigenvalues)) and np.all((mu > 0) & (beta >= 0))):
        raise ValueError("Give finite eigenvalues, a positive mu, and a beta that is not negative.")
    # The larger root of z² − (1 + β − μλ)z + β. Complex roots have modulus √β.
    half = xp.max(xp.abs(1 + beta[..., None] - mu[..., None] * eigenvalues), axis=-1) / 2
    real = half**2 > beta
    root = xp.sqrt(xp.where(real, half**2 - beta, beta))
    return xp.where(real, half, 0) + root


def power_iterations_needed(eigenvalues: Any, epsilon: float, p: float = 1.0) -> int:
    """Proposition 5: an r that finds both extreme eigenvalues to within `epsilon`.

    `eigenvalues` are all K of A_SᴴA_S. It holds with probability 1 − 1/K^p over the start.
    """
    check_setting("epsilon", epsilon, Range())
    check_setting("p", p, Range(low=1.0, closed=True))
    values = np.sort(np.asarray(eigenvalues, float).ravel())[::-1]
    if len(values) < 3 or not np.all(np.isfinite(values) & (values > 0)):
        raise ConditionError("The bound needs K ≥ 3. Pass all K eigenvalues, each positive.")
    shifted = values.sum() - values
    ratio = max(values[1] / values[0], shifted[-2] / shifted[-1])
    if ratio > 1 - 1e-14:
        raise ConditionError("The bound needs a gap, but an extreme eigenvalue is repeated.")
    digits = (2 * p + 2) * math.log(len(values)) + math.log(4 * values[0] / (math.pi * epsilon))
    return max(math.ceil(digits / (-2 * math.log(ratio))), 1)


@in_usual_modes
def restricted_isometry_constant(
    A: Any, k: int, *, samples: int | None = None, seed: int = 0
) -> float:
    """δ_k: the most that any k columns change a squared norm, as a share of it.

    By default it is exact, and is refused if there are too many supports. With `samples`, it is
    a lower bound from that many random supports, and so cannot show that a condition holds.

    >>> round(cj.theory.restricted_isometry_constant([[1.0, 0.6], [0.0, 0.8]], 2), 6)
    0.6
    """
    k, shape = as_count(k, "k"), as_numbers(A, "A").shape
    if len(shape) != 2 or k > shape[1] or not np.all(np.isfinite(A)):
        raise ValueError(f"A must be a finite matrix with at least k={k} columns, got {shape}.")
    columns, n = np.asarray(A, complex if np.iscomplexobj(A) else float).T, shape[1]
    if samples is not None:
        rng = np.random.default_rng(seed)
        supports = (rng.choice(n, k, replace=False) for _ in range(as_count(samples, "samples")))
    elif math.comb(n, k) > max(_MOST_WORK / (k + 2) ** 3, n):
        raise ValueError(
            f"The exact constant needs every support of {k} among {n} columns, which would take "
            "too long. Pass samples=1000 for a lower bound."
        )
    else:
        supports = itertools.combinations(range(n), k)
    gram = columns @ columns.conj().T if samples is None and k > 1 and n <= 4096 else None

    worst = 0.0
    while batch := list(itertools.islice(supports, max(2**22 // (k * max(k, shape[0])), 1))):
        chosen = np.array(batch)
        if gram is None:
            blocks = columns[chosen] @ columns[chosen].conj().swapaxes(1, 2)
        else:
            blocks = gram[chosen[:, :, None], chosen[:, None, :]]
        worst = max(worst, float(np.max(np.abs(np.linalg.eigvalsh(blocks) - 1))))
    return worst
