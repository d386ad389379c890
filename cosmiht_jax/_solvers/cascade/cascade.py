"""`Cascade`, and the base of the solvers that are made for one."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.loop import Loop, Progress
from ..._core.problem import Problem
from ..._core.solver import Method, Solver, as_method
from ..._linalg.conditioning import Conditioning, condition
from ..._support.checks import as_count, as_key
from ..._support.control import anywhere
from . import walk as walking
from .stage import Given, Plain, Search
from .units import Scaled
from .walk import BEST, GIVEN, NOTHING, Attempt, Iterate, Walk


class CascadeState(NamedTuple):
    x: Array
    mu: Array
    beta: Array
    key: Array
    """It draws the probes of VAMP and SBL on an operator."""
    walk: Walk
    shared: tuple[Conditioning, Conditioning]
    """The work on A, before and after its examination."""


class Staged(Method):
    """A solver that is a list of attempts."""

    def attempts(self, problem: Problem) -> list[Attempt]:
        """From no warm start."""
        raise NotImplementedError

    def posed(self, problem: Problem) -> Problem:
        """The problem as the attempts see it."""
        return problem

    def plan(self, problem: Problem, warm: bool) -> tuple[list[Attempt], list[Attempt]]:
        """The attempts before A is examined, and the rest."""
        problem = self.posed(problem)
        attempts = self.attempts(problem)
        first, more = attempts[0], len(attempts) > 1
        if warm and isinstance(self, Stage):
            attempts = [first._replace(start=BEST if first.start is BEST else GIVEN), first]
        elif warm:  # it adds candidates and takes none away, so a bad one does no harm
            place = [attempt.wanted for attempt in attempts].index(walking.always)
            attempts.insert(place, attempts[place]._replace(start=GIVEN))
        attempts = [Attempt(Given(), 0, GIVEN)] * (warm and problem.has_k) + attempts
        attempts = [attempt._replace(place=place) for place, attempt in enumerate(attempts)]
        head = 0
        if problem.has_k and not _examines(first) and (isinstance(first.stage, Stage) or more):
            head = 1 + max(a.place for a in attempts[:3] if a.stage is first.stage)
        return attempts[:head], attempts[head:]

    def examined(self, problem: Problem) -> Conditioning:
        """`problem.shared`, with all that the later attempts need."""
        problem = self.posed(problem)
        needed = not problem.has_k or any(map(_examines, self.attempts(problem)))
        return problem.shared.examined(problem.y.dtype) if needed else problem.shared

    def share_work(self, problem: Problem, signals: int) -> Problem:
        found = problem.shared or condition(problem.A, problem.y.dtype)
        gathered, n = signals * problem.width(), problem.A.shape[1]
        # Copies of A pay once a batch gathers more columns than A has. A CPU multiplies matrices
        # about 128 times as fast, per entry, as it fits columns; a small batch would not notice.
        if self.posed(problem).has_k and gathered > n:
            found = found.with_copies()
            found = found.with_gram() if signals >= 64 and 128 * gathered >= n * n else found
        problem = replace(problem, shared=found)
        head = self.plan(problem, False)[0]
        return problem if head else replace(problem, shared=self.examined(problem))

    def init(self, problem: Problem, x0: Array, key: Array) -> CascadeState:
        problem, key, loop = self.share_work(problem, 1), as_key(key), _one_step()
        shared = problem.shared, self.examined(problem)
        scaled = self.scaled(problem, *shared)
        held = {}
        for attempts, own in zip(self.plan(problem, True), scaled, strict=True):
            held |= walking.held_states(attempts, own, loop, key)
        walk = walking.first_walk(scaled[0], x0, loop)._replace(held=held, resumed=jnp.bool_(False))
        return _state(walk, key, shared)

    def step(self, problem: Problem, state: CascadeState) -> CascadeState:
        loop, problem = _one_step(), replace(problem, shared=state.shared[0])
        walk = state.walk._replace(progress=loop.start(problem, Iterate(*state[:3])))
        walk = self.walked(problem, lambda: state.shared[1], loop, state.key, walk)
        return _state(walk, state.key, state.shared)

    def run_loop(self, problem: Problem, x0: Array | None, key: Array, loop: Loop) -> Progress:
        solver = self
        if problem.has_k and not loop.history:  # the answer has a derivative of its own
            solver, problem, x0 = lax.stop_gradient((self, problem, x0))
        scaled = self.scaled(problem, problem.shared)[0]
        walk = walking.first_walk(scaled, x0, loop)
        walk = solver.walked(problem, lambda: solver.examined(problem), loop, key, walk)
        return walking.outcome(scaled, loop, walk)

    def scaled(self, problem: Problem, first: Conditioning, later: Any = None) -> list[Scaled]:
        """The problem for the two parts of `plan`."""
        problem = self.posed(problem)
        return [Scaled.of(problem, first, False), Scaled.of(problem, later or first, True)]

    def walked(
        self, problem: Problem, examined: Callable[[], Any], loop: Loop, key: Array, walk: Walk
    ) -> Walk:
        head, tail = self.plan(problem, walk.x0 is not None)

        def rest() -> Walk:
            scaled = self.scaled(problem, problem.shared, examined())[1]
            return walking.take_turns(tail, scaled, loop, key, walk)

        if not head:
            return rest()
        walk = walking.take_turns(head, self.scaled(problem, problem.shared)[0], loop, key, walk)
        return lax.cond(anywhere(walking.is_open(loop, walk)), rest, lambda: walk) if tail else walk

    def conclude(self, problem: Problem, progress: Progress, implicit: bool) -> Progress:
        if problem.has_k:
            return super().conclude(
                problem, lax.stop_gradient(progress)._replace(rows=progress.rows), True
            )
        if implicit:
            raise ValueError(
                "A posterior mean has no implicit derivative here, since the prior moves with y. "
                "Use gradient='unrolled', or give a k."
            )
        return progress

    def is_at_rest(self, problem: Problem, x: Array, r: Array, loop: Loop) -> Array:
        return jnp.bool_(True)  # the judge has seen to that


class Stage(Staged):
    """A solver with a `search` of its own. Alone, it is a cascade of one."""

    examines = True

    def search(self, scaled: Scaled, loop: Loop) -> Search:
        raise NotImplementedError

    def attempts(self, problem: Problem) -> list[Attempt]:
        return [Attempt(self, 0, NOTHING)]


@jax.tree_util.register_pytree_node_class
class Cascade(Staged):
    """Try solvers in order, stop for a signal once its answer is verified, and return the best.

    Any solver fits in, yours too. With a k, each answer is refitted by least squares on its k
    largest entries. One that is not the last gets at most `max_steps` iterations.

    >>> A, x, y = cj.experiments.gaussian_problem(jax.random.key(0), 60, 150, 7)
    >>> safe = cj.Cascade(cj.CoSMIHT(), cj.VAMP())  # alone, CoSMIHT diverges on this scale
    >>> bool(jnp.allclose(cj.solve(9 * A, 9 * y, 7, solver=safe).x, x, atol=1e-4))
    True
    """

    solvers: tuple[Solver, ...]
    max_steps, needs_k = 300, False

    def __init__(self, *solvers: Solver, max_steps: int = 300) -> None:
        if not solvers:
            raise ValueError("A Cascade needs a solver. Pass them in order, such as cj.AMP().")
        for solver in solvers:
            as_method(solver)
        vars(self).update(solvers=solvers, max_steps=as_count(max_steps, "max_steps"))

    def __repr__(self) -> str:
        limit = f", max_steps={self.max_steps}" * (self.max_steps != Cascade.max_steps)
        return f"Cascade({', '.join(map(repr, self.solvers))}{limit})"

    def tree_flatten(self) -> tuple[tuple[Solver, ...], int]:
        return self.solvers, self.max_steps

    @classmethod
    def tree_unflatten(cls, max_steps: int, solvers: Any) -> "Cascade":
        cascade = object.__new__(cls)
        vars(cascade).update(solvers=tuple(solvers), max_steps=max_steps)
        return cascade

    def check_problem(self, problem: Problem) -> None:
        super().check_problem(problem)
        for solver in self.solvers:
            as_method(solver).check_problem(problem)

    def attempts(self, problem: Problem, is_last: bool = True) -> list[Attempt]:
        attempts = []
        for place, solver in enumerate(map(as_method, self.solvers), 1):
            last = is_last and place == len(self.solvers)
            if isinstance(solver, Staged):
                attempts += solver.attempts(problem)
            else:
                attempts += [Attempt(Plain(solver, None if last else self.max_steps), 0)]
        return attempts


def _examines(attempt: Attempt) -> bool:
    return getattr(attempt.stage, "examines", False)


def _one_step() -> Loop:
    return Loop(None, None, jnp.bool_(True), 1, history=lambda view: view)


def _state(walk: Walk, key: Array, shared: Any) -> CascadeState:
    x, mu, beta = (rows[0] for rows in walk.progress.rows)
    return CascadeState(x, mu, beta, key, walk._replace(progress=None), shared)
