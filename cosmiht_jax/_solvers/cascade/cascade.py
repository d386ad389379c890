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
from ..._linalg.conditioning import Conditioning, condition, is_worth_storing
from ..._linalg.scaling import is_small
from ..._support.batching import Pieces, in_pieces
from ..._support.checks import as_count, as_key
from ..._support.control import anywhere
from ...operators._reduced import has_own_view
from . import walk as walking
from .stage import Given, Plain, Search
from .units import Scaled
from .walk import GIVEN, NOTHING, Attempt, Iterate, Walk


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

    def runs_itself(self) -> bool:
        return type(self).step is Staged.step  # a caller's subclass may step otherwise

    def uses_noise(self, problem: Problem) -> bool:
        return True  # the judge does

    def posed(self, problem: Problem) -> Problem:
        """The problem as the attempts see it."""
        return problem

    def plan(self, problem: Problem, warm: bool) -> tuple[list[Attempt], list[Attempt]]:
        """The head, which is for easy signals and spares the costly work on A, and the tail."""
        problem = self.posed(problem)
        attempts = self.attempts(problem)
        place = [attempt.wanted for attempt in attempts].index(walking.always)
        first, alone = attempts[place], len(attempts) == 1
        if problem.has_k:
            has_head = isinstance(first.stage, Plain) and not alone
            has_head |= not getattr(first.stage, "examines", True)
        else:
            has_head = self._stores(problem)
        rest = attempts[place + 1 :]
        if warm:  # it adds candidates and takes none away, so a bad one does no harm
            reads = not isinstance(first.stage, Stage) or first.stage.takes_a_start(problem)
            added = [Attempt(Given(), 0, GIVEN)] * problem.has_k + [
                first._replace(start=GIVEN)
            ] * reads
            attempts[place : place + 1] = [*added, first._replace(start=NOTHING)]
        attempts = [attempt._replace(place=place) for place, attempt in enumerate(attempts)]
        split = len(attempts) - len(rest) if has_head else 0
        return attempts[:split], attempts[split:]

    def examined(self, problem: Problem) -> Conditioning:
        """`problem.shared`, with all that the tail needs."""
        if not any(getattr(a.stage, "examines", False) for a in self.plan(problem, False)[1]):
            return problem.shared
        return problem.shared.examined(problem.y.dtype, store=self._stores(problem))

    def _stores(self, problem: Problem) -> bool:
        """With no k, selection on top of ridge regression needs an SVD. One solver gets none."""
        problem = self.posed(problem)
        return not problem.has_k and len(self.attempts(problem)) > 1 and is_worth_storing(problem.A)

    def share_work(self, problem: Problem, signals: int) -> Problem:
        found = problem.shared or condition(problem.A, problem.y.dtype)
        gathered, n = signals * problem.width(), problem.A.shape[1]
        # Copies of A pay once a batch gathers more columns than A has. A CPU multiplies matrices
        # about 128 times as fast, per entry, as it fits columns; a small batch would not notice.
        if self.posed(problem).has_k and gathered > n:
            found = found.with_copies()
            found = found.with_gram() if signals >= 64 and 128 * gathered >= n * n else found
        waits = has_own_view(problem.A) and is_small(problem.A)
        if not (self.posed(problem).has_k or waits):  # every score needs A's spectrum
            found = found.examined(problem.y.dtype)
        return replace(problem, shared=found)

    def init(self, problem: Problem, x0: Array, key: Array) -> CascadeState:
        problem, key, loop = self.posed(self.share_work(problem, 1)), as_key(key), _one_step()
        (head, tail), examined = self.plan(problem, True), self.examined(problem)
        first, later = Scaled.of(problem, False), Scaled.of(replace(problem, shared=examined), True)
        held = walking.held_states(head, first, loop, key)
        held |= walking.held_states(tail, later, loop, key)
        walk = walking.first_walk(first, x0, loop)._replace(held=held, resumed=jnp.bool_(False))
        return _state(walk, key, (problem.shared, examined))

    def step(self, problem: Problem, state: CascadeState) -> CascadeState:
        loop, problem = _one_step(), self.posed(replace(problem, shared=state.shared[0]))
        walk = state.walk._replace(progress=loop.start(problem, Iterate(*state[:3])))
        walk = self._walk(problem, lambda: state.shared[1], loop, state.key, walk)
        return _state(walk, state.key, state.shared)

    def run_loop(self, problem: Problem, x0: Array | None, key: Array, loop: Loop) -> Progress:
        if problem.has_k and not loop.history:  # the answer has a derivative of its own
            self, problem, x0 = lax.stop_gradient((self, problem, x0))
        scaled = Scaled.of(problem := self.posed(problem), False)
        walk = walking.first_walk(scaled, x0, loop)
        walk = self._walk(problem, lambda: self.examined(problem), loop, key, walk)
        return walking.outcome(scaled, loop, walk)

    def _walk(
        self, problem: Problem, examined: Callable[[], Any], loop: Loop, key: Array, walk: Walk
    ) -> Walk:
        if head := self.plan(problem, walk.x0 is not None)[0]:
            walk = walking.take_turns(head, Scaled.of(problem, False), loop, key, walk)
        return self.after_head(problem, examined, loop, key, walk)

    def after_head(
        self, problem: Problem, examined: Callable[[], Any], loop: Loop, key: Array, walk: Walk
    ) -> Walk:
        (head, tail), is_open = self.plan(problem, walk.x0 is not None), walking.is_open(loop, walk)

        def rest() -> Walk:
            scaled = Scaled.of(replace(problem, shared=examined()), True)
            return walking.take_turns(tail, scaled, loop, key, walk)

        if tail and has_own_view(problem.A):  # a few at a time, since each then copies A
            return in_pieces(is_open, rest, walk, matrix=problem.A, pieces=Pieces(1, 8))
        if not head:
            return rest()
        return lax.cond(anywhere(is_open), rest, lambda: walk) if tail else walk

    def conclude(self, problem: Problem, progress: Progress, implicit: bool) -> Progress:
        if problem.has_k:
            frozen = progress._replace(x=lax.stop_gradient(progress.x))
            return super().conclude(problem, frozen, True)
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
        return [Attempt(self)]

    def takes_a_start(self, problem: Problem) -> bool:
        return True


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
            if not as_method(solver).is_sparse:
                raise ValueError(
                    f"A Cascade judges sparse answers, and {type(solver).__name__} gives a "
                    "picture. Use it alone."
                )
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

    def attempts(self, problem: Problem) -> list[Attempt]:
        attempts = []
        for solver in map(as_method, self.solvers):
            own = (
                solver.attempts(problem) if isinstance(solver, Staged) else [Attempt(Plain(solver))]
            )
            attempts += own
        for place, attempt in enumerate(attempts[:-1]):
            if isinstance(attempt.stage, Plain) and attempt.stage.most_steps is None:
                attempts[place] = Attempt(Plain(attempt.stage.method, self.max_steps))
        return attempts


def _one_step() -> Loop:
    return Loop(None, None, jnp.bool_(True), 1, history=lambda view: view)


def _state(walk: Walk, key: Array, shared: Any) -> CascadeState:
    x, mu, beta = (rows[0] for rows in walk.progress.rows)
    return CascadeState(x, mu, beta, key, walk._replace(progress=None), shared)
