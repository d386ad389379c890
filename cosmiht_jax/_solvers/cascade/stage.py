"""A search: what one solver of a cascade does for one signal."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.loop import Loop
from ..._core.result import Status
from ..._core.solver import Method, begin, iteration_of
from ..._support.batching import Pieces, in_pieces
from ..._support.control import crowded
from ..._support.pytrees import pytree, select, static, zeros_like_result
from .evidence import Evidence
from .units import Scaled


class Candidate(NamedTuple):
    x: Array
    """With a k, only the order of its largest units matters."""
    settled: Array
    """Whether the iteration came to rest."""
    trusted: Array
    """Whether it did so on a problem that its model suits."""
    score: Array
    """With no k, −2·log of the probability of y under that model."""
    listed: Array
    """With a k, whether to take about 2k units, and eliminate down to k."""
    noise: Array
    """With no k, its variance under that model."""

    @staticmethod
    def of(
        x: Array,
        settled: Any,
        trusted: Any = False,
        score: Any = 0,
        listed: bool = False,
        noise: Any = 0,
    ) -> "Candidate":
        score, noise = (jnp.asarray(each, x.real.dtype) for each in (score, noise))
        flags = jnp.bool_(settled), jnp.bool_(trusted)
        return Candidate(x, *flags, lax.stop_gradient(score), jnp.bool_(listed), noise)


class Search:
    """Its state is a NamedTuple with `steps` and `ended`. `mu` and `beta` go into the history."""

    pieces = Pieces(32)
    """Enough signals for a quick product with A, and few enough to end at about the same time."""
    most_steps = 256
    """On nearly equal columns a search can creep on for ever, and later ones need their turn."""
    estimate: Any = None
    """A method that gives x from a state. A search without it shows the best x so far."""

    def start(self, x0: Array | None, key: Array) -> Any:
        raise NotImplementedError

    def step(self, state: Any, /) -> Any:
        raise NotImplementedError

    def candidate(self, state: Any, /) -> Candidate:
        raise NotImplementedError

    def run(self, run: "Run", first: Callable[[], Any], skipped: Any) -> Any:
        """`run.finish` of the whole run. A state exists only for the signals of one piece."""
        whole = jax.jit(lambda: run.finish(run.advance(first(), None)))  # traced once
        skipped = (zeros_like_result(whole)[0], skipped)
        return in_pieces(run.wanted, whole, skipped, matrix=run.matrix, pieces=self.pieces)


class Run(NamedTuple):
    """How the walk takes a search through the loop, on a pair of its state and the progress."""

    wanted: Array
    matrix: object
    goes_on: Callable[[Any], Array]
    advance: Callable[[Any, Any], Any]
    """To the end, or until a function of the pair says to pause."""
    finish: Callable[[Any], Any]


class Regrouped(Search):
    """A search with a small state. The slowest signals of each piece are packed together again."""

    pieces = Pieces(128)

    def run(self, run: Run, first: Callable[[], Any], skipped: Any) -> Any:
        def one_round(pair: Any, is_last: Array) -> tuple[Any, None]:
            def paused(now: Any) -> Array:
                return ~is_last & (now[0].steps > pair[0].steps) & ~crowded(run.goes_on(now))

            advance = partial(run.advance, pair, paused)
            needed = run.goes_on(pair)
            return in_pieces(needed, advance, pair, matrix=run.matrix, pieces=self.pieces), None

        # Each round leaves a third. After four, a batch of a thousand is down to one piece.
        return run.finish(lax.scan(one_round, first(), np.arange(4) == 3)[0])


@pytree
class Given:
    """A warm start as a candidate. One that fits badly may still have the right support."""

    def search(self, scaled: Scaled, loop: Loop) -> Search:
        return _Given()


class _Point(NamedTuple):
    x: Array
    steps: Array
    ended: Array


class _Given(Search):
    pieces, most_steps = Pieces(4096), 1  # it has no work to fit in a cache

    def start(self, x0: Array | None, key: Array) -> _Point:
        assert x0 is not None
        return _Point(x0, jnp.int32(0), jnp.bool_(False))

    def step(self, state: _Point) -> _Point:
        return state._replace(steps=state.steps + 1)

    def candidate(self, state: _Point) -> Candidate:
        return Candidate.of(state.x, False)


@pytree
class Plain:
    """Any other solver, in the caller's units and to its own stopping rule."""

    method: Method
    most_steps: int | None = static(default=None)

    def search(self, scaled: Scaled, loop: Loop) -> Search:
        return _Plain(self, scaled, loop)


class _Stepping(NamedTuple):
    own: Any
    mu: Any
    beta: Any
    steps: Array
    ended: Array
    settled: Array


class _Plain(Search):
    pieces = Pieces(64)

    def __init__(self, plain: Plain, scaled: Scaled, loop: Loop) -> None:
        self.method, self.scaled, self.loop = plain.method, scaled, replace(loop, history=False)
        self.most_steps = plain.most_steps or 2**30
        self.iteration = iteration_of(self.method, scaled.caller, None, loop)

    def start(self, x0: Array | None, key: Array) -> _Stepping:
        x0, no = None if x0 is None else self.scaled.outward(x0), jnp.bool_(False)
        own = begin(self.method, self.scaled.caller, x0, key, self.loop)[1]
        return self._with(own, jnp.int32(0), no, no)

    def step(self, old: _Stepping) -> _Stepping:
        own = self.iteration.step(old.own)
        assert self.iteration.verdict is not None
        status = self.iteration.verdict(old.own.x, own)
        own = select(status == Status.DIVERGED.value, old.own, own)
        ended, settled = status != Status.MAX_ITERATIONS.value, status == Status.CONVERGED.value
        return self._with(own, old.steps + 1, ended, settled)

    def estimate(self, state: _Stepping) -> Array:
        return self.scaled.inward(state.own.x)

    def candidate(self, state: _Stepping) -> Candidate:
        problem, x = self.scaled.unit, self.estimate(state)
        return Candidate.of(
            x, state.settled, score=0 if problem.has_k else Evidence(self.scaled).of_point(x)
        )

    def _with(self, own: Any, *rest: Array) -> _Stepping:
        mu, beta = (self.scaled.caller.real(getattr(own, name, 0)) for name in ("mu", "beta"))
        return _Stepping(own, mu, beta, *rest)
