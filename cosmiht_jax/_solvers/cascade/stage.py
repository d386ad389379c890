"""A stage of a cascade: a solver of the normalised problem, which ends in a candidate."""

import enum
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._core.loop import Iteration, Loop
from ..._core.solver import Method, first_state
from ..._support.numerics import norm
from ..._support.pytrees import Classes, pytree, static
from .evidence import Evidence
from .normalised import NormalisedProblem


class Start(enum.Enum):
    """What a stage starts from: zero, the caller's x0, or the best answer so far."""

    ZERO, WARM, BEST = range(3)


class Needs(enum.IntEnum):
    """What a stage must know of A. Each takes in those before it, and costs far more."""

    NORMS, SPECTRUM, ENTRIES = range(3)


class Candidate(NamedTuple):
    x: Array
    """With a k, only the order of its largest units matters."""
    settled: Array
    """Whether the iteration came to rest."""
    trusted: Array
    """Whether it did so on a problem that its model suits."""
    score: Array
    """With no k, −2·log of the probability of y under that model."""
    noise: Array
    """With no k, the variance of a measurement under that model."""

    @staticmethod
    def of(
        x: Array, settled: Any, trusted: Any = False, score: Any = 0, noise: Any = 0
    ) -> "Candidate":
        score, noise = (jnp.asarray(each, x.real.dtype) for each in (score, noise))
        return Candidate(x, jnp.bool_(settled), jnp.bool_(trusted), lax.stop_gradient(score), noise)


class Iterate(NamedTuple):
    """What a `history` function sees of a cascade."""

    x: Array
    mu: Array
    beta: Array

    @staticmethod
    def of(problem: NormalisedProblem, x: Array, state: Any = None) -> "Iterate":
        return Iterate(x, *(problem.real(getattr(state, name, 0)) for name in ("mu", "beta")))


@pytree
class Stage(Method):
    """A solver with one more method, `candidate`. Its state has `x` and `ended`."""

    start: Start = static(default=Start.ZERO, kw_only=True)
    needs: Needs = static(default=Needs.SPECTRUM, kw_only=True)
    applies: Callable[..., Array] | None = static(default=None, kw_only=True)
    """From the problem and the cascade's state, whether it is worth its time. `None` is always."""

    takes_a_start = True

    def __init_subclass__(cls) -> None:
        """A caller never steps a stage, so its methods need no wrapping."""

    def candidate(self, problem: NormalisedProblem, state: Any) -> Candidate:
        raise NotImplementedError

    def most_steps(self, problem: NormalisedProblem) -> int:
        """On nearly equal columns a stage can creep on for ever, and keep the next waiting."""
        return 256

    def has_ended(self, state: Any) -> Array:
        return state.ended

    def loop_body(self, problem: Any, x0: Array | None, loop: Loop) -> Iteration:
        def view(state: Any) -> Iterate:
            # Where nothing reads x, the loop needs only its support.
            x = problem.unnormalise(state.x) if loop.watches else state.x != 0
            return Iterate.of(problem, x, state)

        def verdict(previous: Array, state: Any) -> tuple[Array, Array]:
            ended, x = self.has_ended(state), view(state).x
            if loop.rtol is not None or loop.atol is not None:
                # Before any entry stands above the noise, x stands still but has not settled.
                step = norm(x - previous)
                ended |= (step <= loop.tolerance(norm(x), 0.0)) & (step > 0)
            return ended, jnp.bool_(False)

        return Iteration(partial(self.step, problem), verdict, view, self.most_steps(problem))


class _Point(NamedTuple):
    x: Array
    ended: Array


@pytree
class WarmStart(Stage):
    """The caller's x0 as a candidate. One that fits badly may still have the right support."""

    def init(self, problem: Any, x0: Array, key: Array) -> _Point:
        return _Point(x0, jnp.bool_(True))

    def step(self, problem: Any, state: _Point) -> _Point:
        return state

    def most_steps(self, problem: NormalisedProblem) -> int:
        return 1

    def candidate(self, problem: NormalisedProblem, state: _Point) -> Candidate:
        return Candidate.of(state.x, False)


@pytree
class AnySolver(Stage):
    """Any other solver as a stage. It runs in the caller's units, to its own stopping rule."""

    solver: Method
    classes: Classes
    max_steps: int | None = static(default=None)

    def init(self, problem: Any, x0: Array | None, key: Array) -> Any:
        x0 = None if x0 is None else problem.unnormalise(x0)
        return first_state(self.solver, problem.original, x0, key)

    def has_ended(self, state: Any) -> Array:
        return jnp.bool_(False)

    def loop_body(self, problem: Any, x0: Array | None, loop: Loop) -> Iteration:
        body = self.solver.loop_body(problem.original, None, loop)
        return body._replace(view=lambda s: Iterate.of(problem, s.x, s), most=self.max_steps)

    def candidate(self, problem: NormalisedProblem, state: Any) -> Candidate:
        x = problem.normalise(state.x)
        x = jnp.where(jnp.isfinite(x), x, 0)  # it may have blown up
        return Candidate.of(x, False, score=0 if problem.has_k else Evidence(problem).of_point(x))
