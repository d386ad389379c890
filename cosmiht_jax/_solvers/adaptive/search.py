"""Search: momentum iterations that look for the support, with unit columns and a unit y."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._numerics import energy, real_dtype
from ..._problem import Problem
from ..._threshold import count
from .gate import FLOOR, Gated, gate


class Search(NamedTuple):
    x: Array
    """The entries that the gate is sure of: at most k units."""
    z: Array
    """The dense estimate from which the lock takes its support."""
    mu: Array
    beta: Array
    memory: Any
    sure: Array
    lowest: Array
    """The lowest noise level so far."""
    stalled: Array
    ended: Array
    stable: Array


def begin(problem: Problem, x: Array, memory: Any) -> Search:
    zero = jnp.zeros((), real_dtype(x.dtype))
    sure = jnp.zeros(problem._structure._units(x.shape[-1]), bool)
    no = jnp.bool_(False)
    return Search(x, x, zero + 1, zero, memory, sure, zero + jnp.inf, jnp.int32(0), no, ~no)


def signal_variance(problem: Problem, total: Array) -> Array:
    """The variance of a nonzero entry, if the energy of x is `total`."""
    channels = problem.y.size // problem.y.shape[-1]
    share = problem._budget / problem._structure._units(problem.A.shape[1])
    return total / jnp.asarray(channels * share * problem.A.shape[1], total.dtype)


def judge(
    problem: Problem, old: Search, z: Array, gated: Gated, level: Array, patience: Any, **new: Any
) -> Search:
    """The next state, from the noise `level` relative to the signal.

    A search ends when two consecutive supports of k units match and the level is far below the
    signal, when the level reaches rounding, when it stops falling, or when it blows up.
    """
    stable = level < 30 * old.lowest
    stalled = jnp.where(level < 0.98 * old.lowest, 0, old.stalled + 1)
    size = count(gated.sure)
    matched = (size == problem._budget) & (count(gated.sure != old.sure) == 0)
    sure = jnp.where(size <= problem._budget, gated.sure, old.sure)
    ended = (matched & (level < 1e-2)) | (level < 10 * FLOOR) | (stalled >= patience)
    return old._replace(
        x=jnp.where(problem._structure._spread(sure) & stable, gated.x, 0),
        z=jnp.where(level < 1.5 * old.lowest, z, old.z),
        sure=sure,
        lowest=jnp.where(stalled == 0, level, old.lowest),
        stalled=stalled,
        ended=ended | ~stable,
        stable=stable,
        **new,
    )


def start(problem: Problem, x: Array) -> Search:
    return begin(problem, x, (x, jnp.zeros_like(problem.y)))


def step(problem: Problem, state: Search) -> Search:
    """MIHT with μ = 1, a gate for H_K, and the β that keeps the error in z Gaussian.

    The momentum v = Aᴴr is kept as r, whose size then measures that error. This β is the Onsager
    term of approximate message passing.
    """
    x, r = state.memory
    r = problem.residual(x) + state.beta * r
    z = x + problem.adjoint(r)
    noise, signal = energy(r) / r.size, signal_variance(problem, jnp.ones_like(state.mu))
    gated = gate(problem, z, noise, signal)
    beta = jnp.minimum(gated.slope / r.shape[-1], 0.95)
    return judge(problem, state, z, gated, noise / signal, 6, beta=beta, memory=(gated.x, r))
