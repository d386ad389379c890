"""The checks on a call with a likelihood. Its weights and kept columns are left to the solver."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.likelihood import as_likelihood
from .._core.problem import Problem
from .._core.solver import accepts, check_solver
from .._core.structure import Joint
from .._solvers.defaults.defaults import AdaptiveCoSMIHT, EmpiricalBayes
from .._solvers.ep.solver import ExpectationPropagation
from .._support.checks import TOLERANCE
from .._support.pytrees import is_traced
from .reduction import (
    check_keep,
    check_noise,
    check_weights,
    kept_indices,
    parts_of_a_measurement,
    with_noise,
)


def with_likelihood(
    problem: Problem, likelihood: Any, weights: Any, noise: Any, keep: Any
) -> Problem:
    """Return the problem with its likelihood. A bad traced value makes y NaN."""
    likelihood = as_likelihood(likelihood)
    if jnp.iscomplexobj(problem.y) or parts_of_a_measurement(problem) > 1:
        raise TypeError("A likelihood needs a real A and y. Stack their real and imaginary parts.")
    if isinstance(problem.structure, Joint):
        raise ValueError("A likelihood does not go with Joint. Solve the channels as a batch.")
    if noise is not None and not likelihood.takes_noise:
        raise ValueError("Only Sign, Quantized and Clipped have a use for noise=. Drop it.")
    likelihood.check(problem.A.shape[0])
    weights, keep = check_weights(problem, weights, 1), check_keep(problem, keep)
    y, weights, allowed, kept = _observed(replace(problem, likelihood=likelihood), weights, keep)
    if not is_traced(allowed) and len(bad := np.argwhere(~np.asarray(allowed))):
        value = "" if is_traced(problem.y) else f" {problem.y[*bad[0]]}"
        raise ValueError(
            f"y has a value{value} at index {tuple(bad[0].tolist())} that this likelihood cannot "
            f"give. Pass {likelihood.expects}, or give that measurement a weight of 0."
        )
    problem = replace(
        problem, y=y, likelihood=likelihood, weights=weights, kept=kept, A=problem.A.source
    )
    return (
        problem if noise is None else with_noise(problem, jnp.asarray(check_noise(problem, noise)))
    )


@jax.jit
def _observed(problem: Problem, weights: Array | None, keep: Array | None) -> tuple[Any, ...]:
    assert problem.likelihood is not None
    y = problem.y
    weights = jnp.broadcast_to(problem.real(1 if weights is None else weights), y.shape)
    # A missing measurement may be anything, so one that is there stands in for it.
    stand_in = jnp.take_along_axis(y, jnp.argmax(weights, -1, keepdims=True), -1)
    y = jnp.where(weights > 0, y, stand_in)
    y = jnp.where(jnp.any(weights > 0, -1, keepdims=True), y, 1)
    allowed = jnp.vectorize(problem.likelihood.allows, signature="(m)->(m)")(y) | (weights == 0)
    kept, in_range = (None, True) if keep is None else kept_indices(problem, keep)
    valid = jnp.all(allowed & TOLERANCE.holds(weights), -1, keepdims=True) & in_range
    return jnp.where(valid, y, jnp.nan), jnp.where(valid, weights, 1), allowed, kept


def solver_for_likelihood(solver: Any, x0: Any) -> Any:
    if solver is None or type(solver) in (AdaptiveCoSMIHT, EmpiricalBayes):
        if x0 is not None:
            raise ValueError("The default for a likelihood has no use for a warm start. Drop x0.")
        return ExpectationPropagation()
    if not accepts(check_solver(solver), "likelihood"):
        raise ValueError(
            f"{type(solver).__name__} fits only squared error. With a likelihood, drop the solver, "
            "or use IHT, MIHT, HBHT or one of your own."
        )
    return solver
