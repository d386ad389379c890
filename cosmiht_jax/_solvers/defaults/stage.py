"""A solver's place in a cascade."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._core.loop import Loop, Solution, Step, iterate
from ..._core.problem import Problem
from ..._core.result import CONVERGED, RUNNING
from ..._core.solver import Solver, first_state
from ..._support.checks import as_key
from ..._support.pytrees import pytree, static
from ..normalised import NormalisedProblem
from .evidence import deviance_of_point


class Iterate(NamedTuple):
    """What a `history` function sees of a cascade."""

    x: Array
    mu: Array
    beta: Array

    @staticmethod
    def of(problem: Problem, x: Array, state: Any = None) -> "Iterate":
        return Iterate(x, *(problem.real(getattr(state, name, 0)) for name in ("mu", "beta")))


class NormalisedSolver(Solver):
    """A solver of a `NormalisedProblem` that guards its own steps, and whose state has `ended`.

    Its x0 is `None` for zero. Its answer is `CONVERGED` only if it also ended at a fixed point.
    """

    def terminate(self, problem: Problem, state: Any, step: Step) -> Array:
        if not step.loop.has_tolerance:
            return state.ended
        # Before any entry stands above the noise, x stands still but has not converged.
        return state.ended | ((step.norm <= step.loop.tolerance(step.size, 0.0)) & (step.norm > 0))


def with_verdict(solution: Solution, state: Any, converged: Array) -> Solution:
    """A run that ended sooner than its solver would have has met the caller's tolerance."""
    converged |= (solution.status == CONVERGED) & ~state.ended
    return solution._replace(status=jnp.where(converged, CONVERGED, RUNNING).astype(jnp.int32))


@pytree
class Stage:
    solver: Solver
    max_steps: int | None = static(default=None)
    """On nearly collinear columns a solver can creep on for ever, and keep the next waiting."""
    workspace: int = static(default=1)
    """The size of its state, in vectors like x."""
    needs_model: bool = static(default=False)
    starts_from: str | None = static(default="x0")
    """The caller's "x0" in a run of its own, or the "best" answer so far, or only zero."""
    expects_random_columns: bool = static(default=False)
    """Its answer then gets a quicker fit, with no elimination."""
    lists_spares: bool = static(default=False)
    """Whether to eliminate from about 2k of its columns, and not take the k strongest."""
    applies: Callable[..., Array] | None = static(default=None)
    """From the problem and the search so far, whether it is worth its time. `None` is always."""
    restarts: Callable[..., Array] | None = static(default=None)
    """Likewise for a second run, from zero. `None` is never."""

    def init(self, problem: NormalisedProblem, x0: Array | None) -> Any:
        """x0 is in the normalised problem's units."""
        if isinstance(self.solver, NormalisedSolver):
            return self.solver.init(problem, x0, as_key(problem.key))  # pyright: ignore[reportArgumentType]
        x0 = None if x0 is None else problem.unnormalise(x0)
        return first_state(self.solver, problem.original, x0)

    def run(
        self, problem: NormalisedProblem, state: Any, loop: Loop, start: Solution
    ) -> tuple[Any, Array, Solution]:
        """Return the last state, whether the solver stopped by itself, and a normalised answer."""
        is_normalised = isinstance(self.solver, NormalisedSolver)
        own = problem if is_normalised else problem.original
        loop = replace(loop, max_steps=self.max_steps, can_diverge=not is_normalised)
        loop = loop if self.max_steps else replace(loop, in_blocks=True)

        def view(state: Any) -> Iterate:
            return Iterate.of(
                problem, problem.unnormalise(state.x) if is_normalised else state.x, state
            )

        state, found = iterate(self.solver, own, state, loop, start, view)
        stopped = found.status != RUNNING
        if is_normalised:
            found = self.solver.postprocess(own, state, found._replace(x=state.x), loop)
        else:
            x = problem.normalise(found.x)
            found = found._replace(x=jnp.where(jnp.isfinite(x), x, 0))
        if problem.has_k:
            found = found._replace(x=lax.stop_gradient(found.x), deviance=None, noise=None)
        elif found.deviance is None:
            found = found._replace(
                deviance=deviance_of_point(problem, found.x), noise=problem.real(0)
            )
        trusted = jnp.asarray(False if found.trusted is None else found.trusted)
        return state, stopped, found._replace(trusted=trusted)


class _Point(NamedTuple):
    x: Array
    ended: Array


@pytree
class WarmStart(NormalisedSolver):
    """The caller's x0 as an answer. One that fits badly may still have the right support."""

    def init(self, problem: Problem, x0: Array, key: Array) -> _Point:
        return _Point(x0, jnp.bool_(True))

    def step(self, problem: Problem, state: _Point) -> _Point:
        return state

    def postprocess(self, problem: Problem, state: Any, solution: Solution, loop: Loop) -> Solution:
        return with_verdict(solution, state, jnp.bool_(False))
