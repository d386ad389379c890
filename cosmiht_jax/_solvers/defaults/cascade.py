"""`Cascade`, and the base of every public solver that is a list of stages."""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.bounds import Bounds
from ..._core.loop import Loop, Solution
from ..._core.problem import Problem
from ..._core.result import CONVERGED, DIVERGED, RUNNING
from ..._core.settings import check_suits
from ..._core.solver import Solver, accepts, check_solver, overrides_step
from ..._linalg.prepared import Prepared, Work, with_entries, with_norms
from ..._support.checks import as_count, as_key
from ..._support.control import when
from ..._support.numerics import all_finite
from ..._support.pytrees import pytree, zeros_like_result
from ..base import StepsInUsualModes
from ..normalised import NormalisedProblem
from .best import in_callers_units, noise_std
from .bounded import solve_within_bounds
from .search import Schedule, Search, Turn, misleads_swaps
from .stage import Iterate, Stage, WarmStart


class CascadeState(NamedTuple):
    """For a scan of the caller's own."""

    x: Array
    mu: Array
    beta: Array
    key: Array
    x0: Array
    work: Work
    search: Search
    turn: Array
    steps: Array
    """Those that this turn has taken."""
    stage_states: tuple[Any, ...]


class Staged(StepsInUsualModes, Solver):
    """A solver that tries its stages in turn, on the normalised problem, and keeps the best."""

    accepted_options: ClassVar = frozenset({"no k", "keep", "noise"})

    def stages(self, problem: Problem) -> list[Stage]:
        raise NotImplementedError

    def precompute(self, problem: Problem, signals: int) -> Prepared:
        gathered = signals * problem.width() * problem.has_k
        return with_norms(problem.A, problem.y.dtype, problem.key, gathered)

    def solve_signal(self, problem: Problem, x0: Array | None, loop: Loop) -> Solution:
        if overrides_step(self):
            return super().solve_signal(problem, x0, loop)
        if isinstance(problem.structure, Bounds):
            return solve_within_bounds(self, problem, x0, loop)
        search, solution = self._search(problem, x0, loop)
        converged = search.best.verified | (search.goes_on(loop) & search.best.converged)
        return _with_status(solution, converged)

    def _schedule(self, problem: Problem, x0: Array | None) -> Schedule:
        """A warm start adds answers and takes none away, so a bad one does no harm."""
        stages = self.stages(problem)
        if not problem.has_k:  # the deviance of any answer needs the model
            stages = [replace(stage, needs_model=True) for stage in stages]
        refit = [Stage(WarmStart(), 1, expects_random_columns=True)]
        refit, cold = refit * (problem.has_k and x0 is not None), []
        for number, stage in enumerate(stages, len(refit)):
            cold += [Turn(number), *[Turn(number, is_restart=True)] * (stage.restarts is not None)]
        if x0 is None:
            return Schedule(stages, cold, None)
        warm = range(len(refit) + (stages[0].starts_from is not None))
        stages = [*refit, replace(stages[0], starts_from="x0"), *stages[1:]]
        return Schedule(stages, [*(Turn(n, True) for n in warm), *cold], x0)

    def _search(self, problem: Problem, x0: Array | None, loop: Loop) -> tuple[Search, Solution]:
        if loop.implicit and not problem.has_k:
            raise ValueError(
                "A posterior mean has no implicit derivative here, since the prior moves with y. "
                "Use gradient='unrolled', or give a k."
            )
        # With a k the answer has a derivative of its own, so only a history needs the stages'.
        searched = self, (problem := NormalisedProblem.of_problem(problem)), x0
        frozen = problem.has_k and not loop.history
        solver, own, x0 = lax.stop_gradient(searched) if frozen else searched
        schedule = solver._schedule(own, x0)
        search = schedule.run(own, replace(loop, in_blocks=not frozen or len(schedule.turns) == 1))
        x, noise = in_callers_units(problem, search.best), noise_std(problem, search.best)
        return search, search.progress._replace(x=x, noise=noise)

    def init(self, problem: Problem, x0: Array, key: Array) -> CascadeState:
        if isinstance(problem.structure, Bounds):
            raise ValueError(
                f"Under Bounds, {type(self).__name__} has no single steps. Use cj.solve."
            )
        problem = replace(problem, key=as_key(key))
        A = with_entries(self.precompute(problem, 1), x0.dtype, problem.key, hard=True)
        own = NormalisedProblem.of_problem(replace(problem, A=A))
        stages = self._schedule(own, x0).stages
        own = own.with_model() if any(stage.needs_model for stage in stages) else own
        states = tuple(zeros_like_result(partial(stage.init, own, x0)) for stage in stages)
        search, zero = Search.first(own, x0, _one_step()), jnp.int32(0)
        x, mu, beta = (rows[0] for rows in search.progress.history)
        return CascadeState(
            x, mu, beta, as_key(key), x0, own.prepared.work, search, zero, zero, states
        )

    def step(self, problem: Problem, state: CascadeState) -> CascadeState:
        """Take one step of the first turn that is due, as `solve` would."""
        A, loop, zero = Prepared(problem.A.source, state.work), _one_step(), jnp.int32(0)
        own = NormalisedProblem.of_problem(replace(problem, A=A, key=state.key))
        own, search = own if A.work.examination is None else own.with_model(), state.search
        schedule = self._schedule(own, state.x0)
        turns = jnp.arange(len(schedule.turns))
        due = (turns >= state.turn) & ((state.steps > 0) | schedule.is_due(own, search))
        turn = jnp.argmax(due).astype(jnp.int32)
        start = loop.start(own, Iterate(*state[:3]))

        def advance(number: int) -> tuple[tuple[Any, ...], Array, Solution]:
            stage, states = schedule.stages[number], list(state.stage_states)
            begin = partial(stage.init, own, schedule.start(number, own, search.best, turn))
            first = when(state.steps == 0, begin, states[number])
            states[number], over, found = stage.run(own, first, loop, start)
            over |= state.steps + 1 >= (stage.max_steps or 2**30)
            return tuple(states), over, found._replace(x=found.x * own.scale)

        def take_step() -> CascadeState:
            number = jnp.asarray([turn.stage for turn in schedule.turns])[turn]
            states, over, found = lax.switch(
                number, [partial(advance, n) for n in range(len(schedule.stages))]
            )
            new = search._replace(progress=search.progress._replace(history=found.history))
            new = when(over, partial(schedule.judge, own, loop, turn, found, new), new)
            if A.work.examination is not None:
                new = new._replace(misleads_swaps=misleads_swaps(own))
            x, mu, beta = (rows[0] for rows in new.progress.history)
            steps = jnp.where(over, zero, state.steps + 1)
            return CascadeState(x, mu, beta, *state[3:6], new, turn + over, steps, states)

        return when(jnp.any(due) & ~search.best.verified, take_step, state)


def _with_status(solution: Solution, converged: Array) -> Solution:
    finite = all_finite(lax.stop_gradient(solution.x))  # x can lie outside the range of its type
    status = jnp.where(finite, jnp.where(converged, CONVERGED, RUNNING), DIVERGED)
    return solution._replace(x=jnp.where(finite, solution.x, 0), status=status.astype(jnp.int32))


def _one_step() -> Loop:
    return Loop(None, None, jnp.bool_(True), 1, history=_as_it_is)


def _as_it_is(state: Iterate) -> Iterate:
    return state


@pytree
class _FirstStage(Staged):
    """A cascade's first stage. It has converged where the cascade would stop there."""

    cascade: Staged

    def stages(self, problem: Problem) -> list[Stage]:
        return self.cascade.stages(problem)[:1]

    def solve_signal(self, problem: Problem, x0: Array | None, loop: Loop) -> Solution:
        search, solution = self._search(problem, x0, loop)
        return _with_status(solution, search.best.verified)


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
    max_steps = 300

    def __init__(self, *solvers: Solver, max_steps: int = 300) -> None:
        if not solvers:
            raise ValueError("A Cascade needs a solver. Pass them in order, such as cj.AMP().")
        for solver in solvers:
            if not accepts(check_solver(solver), "keep"):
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
        if problem.noise is not None:  # it serves the cascade, to verify a fit
            problem = replace(problem, noise=None)
        for solver in self.solvers:
            check_suits(solver, problem)

    def first_attempt(self, problem: Problem) -> Solver | None:
        is_whole = overrides_step(self) or isinstance(problem.structure, Bounds)
        return None if is_whole or len(self.solvers) == 1 else _FirstStage(self)

    def stages(self, problem: Problem) -> list[Stage]:
        stages = []
        for solver in self.solvers:
            has_stages = isinstance(solver, Staged) and not overrides_step(solver)
            stages += solver.stages(problem) if has_stages else [Stage(solver)]  # pyright: ignore[reportAttributeAccessIssue]
        limited = (replace(s, max_steps=s.max_steps or self.max_steps) for s in stages[:-1])
        return [*limited, stages[-1]]
