"""A stage: one attempt of a solver that makes several."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.loop import Iteration, Loop, Progress
from .._core.problem import Problem
from .._support.batching import Pieces, in_pieces
from .._support.control import crowded
from .._support.pytrees import zeros_like_result

_ROUNDS = 4
"""Each leaves a third of the signals. After four, a batch of a thousand is down to one piece."""


class Iterate(NamedTuple):
    """What a `history` function sees of a staged solver."""

    x: Array
    mu: Array
    beta: Array


class Stage:
    """Iterations on one signal, from the best result so far to a candidate for the next.

    Its state is a NamedTuple with `ended`. Its `mu` and `beta`, if any, go into the history.
    """

    pieces = Pieces(32)
    """Enough signals for a quick product with A, and few enough to end at about the same time."""
    most_steps = 256
    """On nearly equal columns a stage can creep on for ever, and later ones need their turn."""
    estimate: Any = None
    """A method that gives x from a state. A stage without it shows the best x so far."""

    def is_wanted(self, best: Any, variant: Array, room: Array) -> Array:
        """Whether to try this for a signal that is not done, and has `room` iterations left."""
        return jnp.bool_(True)

    def prepared(self) -> "Stage":
        """The stage, after any work on A that a batch shares."""
        return self

    def start(self, best: Any, variant: Array) -> Any:
        raise NotImplementedError

    def step(self, state: Any, /) -> Any:
        raise NotImplementedError

    def candidate(self, state: Any) -> Any:
        raise NotImplementedError

    def run(self, attempt: "Attempt", best: Any, variant: Array) -> tuple[Any, Progress]:
        def run() -> tuple[Any, Progress]:
            state, end = attempt.run(self.start(best, variant), attempt.progress)
            return self.candidate(state), end

        run = jax.jit(run)  # traced once, for its shapes and for the pieces
        skipped = (zeros_like_result(run)[0], attempt.progress)
        return in_pieces(attempt.wanted, run, skipped, matrix=attempt.problem.A, pieces=self.pieces)


class Attempt(NamedTuple):
    """What the loop needs to run a stage."""

    problem: Problem
    loop: Loop
    iteration: Iteration
    wanted: Array
    progress: Progress

    def goes_on(self, state: Any, now: Progress) -> Array:
        steps, most = now.iterations - self.progress.iterations, self.iteration.most
        return self.wanted & ~state.ended & (most is None or steps < most)

    def run(
        self, state: Any, progress: Progress, paused: Callable[..., Array] | None = None
    ) -> tuple[Any, Progress]:
        def ended(state: Any, now: Progress) -> Array:
            over = ~self.goes_on(state, now)
            return over if paused is None else over | paused(~over & self.loop.running(now), now)

        return self.loop.run(self.problem, self.iteration._replace(ended=ended), state, progress)


class Regrouped(Stage):
    """A stage that every signal takes. The slowest of each piece are packed together again."""

    pieces = Pieces(128)

    def run(self, attempt: Attempt, best: Any, variant: Array) -> tuple[Any, Progress]:
        def one_round(first: tuple[Any, Progress], is_last: Array) -> tuple[Any, None]:
            def paused(going: Array, now: Progress) -> Array:
                return ~is_last & (now.iterations > first[1].iterations) & ~crowded(going)

            needed = attempt.goes_on(*first) & attempt.loop.running(first[1])
            run = partial(attempt.run, *first, paused)
            return in_pieces(needed, run, first, matrix=attempt.problem.A, pieces=self.pieces), None

        first = (self.start(best, variant), attempt.progress)
        (state, end), _ = lax.scan(one_round, first, np.arange(_ROUNDS) == _ROUNDS - 1)
        return self.candidate(state), end
