"""`Cascade`, and the base of every public solver that is a list of stages."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.loop import Loop, Progress
from ..._core.problem import Problem
from ..._core.solver import Method, Solver, as_method
from ..._linalg.matrix_info import MatrixInfo, describe, with_transpose
from ..._support.checks import as_count, as_key
from ..._support.control import when
from ..._support.pytrees import Classes, zeros_like_result
from . import scheduler
from .normalised import NormalisedProblem
from .scheduler import CascadeState
from .stage import AnySolver, Iterate, Needs, Stage, Start, WarmStart


class SteppedState(NamedTuple):
    """The state of a cascade in a scan of the caller's own."""

    x: Array
    mu: Array
    beta: Array
    key: Array
    cascade: CascadeState
    stage_index: Array
    steps: Array
    """Those that the present stage has taken."""
    stage_states: tuple[Any, ...]
    matrix_infos: tuple[MatrixInfo, ...]
    """What each stage knows of A."""


class Staged(Method):
    """A solver that `scheduler.run_stages` runs."""

    is_cascade, can_stall = True, False
    trims = True
    """Whether an answer with very large coefficients goes through backward elimination."""

    def list_stages(self, problem: Problem) -> list[Stage]:
        raise NotImplementedError

    def uses_noise(self, problem: Problem) -> bool:
        return True  # to verify a fit

    def posed(self, problem: Problem) -> Problem:
        """Return the problem as the stages see it."""
        return problem

    def schedule(self, problem: Problem, warm: bool, limit: int) -> tuple[Stage, ...]:
        """A warm start adds candidates and takes none away, so a bad one does no harm."""
        stages = self.list_stages(problem := self.posed(problem))
        if warm:
            options: Any = {"start": Start.WARM, "applies": _has_warm_start}
            added = [WarmStart(needs=Needs.NORMS, **options)] * problem.has_k
            added += [replace(stages[0], **options)] * stages[0].takes_a_start
            stages = [*added, replace(stages[0], start=Start.ZERO), *stages[1:]]
        return tuple(stages)

    def share_work(self, problem: Problem, signals: int) -> MatrixInfo:
        info = problem.shared or describe(problem.A, problem.y.dtype, problem.key)
        # The transpose pays once the fits of a batch gather more columns than A has.
        pays = self.posed(problem).has_k and signals * problem.width() > problem.A.shape[1]
        return with_transpose(info, problem.A) if pays else info

    def init(self, problem: Problem, x0: Array, key: Array) -> SteppedState:
        problem, loop, held = replace(problem, key=as_key(key)), _one_step(), []
        problem = self.posed(replace(problem, shared=self.share_work(problem, 1)))
        cascade = scheduler.first_state(problem, x0, loop)
        for stage in self.schedule(problem, True, 2**30):
            if scheduler.lacks_information(stage, problem):
                problem = scheduler.examined(stage, problem)
            own = scheduler.bound(stage, NormalisedProblem.from_problem(problem), loop)[0]
            state = zeros_like_result(partial(scheduler.stage_state, stage, own, cascade))
            held.append((state, problem.shared))
        shown, zero = (rows[0] for rows in cascade.progress.rows), jnp.int32(0)
        fields: Any = (*shown, as_key(key), cascade, zero, zero, *zip(*held, strict=True))
        return SteppedState(*fields)

    def step(self, problem: Problem, state: SteppedState) -> SteppedState:
        """Take one step of the first stage that is due, as `run_stages` would."""
        loop, posed = _one_step(), self.posed(replace(problem, shared=None, key=state.key))
        cascade = state.cascade._replace(progress=loop.start(posed, Iterate(*state[:3])))
        state = state._replace(cascade=cascade)
        for index, stage in enumerate(self.schedule(problem, True, 2**30)):
            known = replace(posed, shared=state.matrix_infos[index])
            due = (state.stage_index <= index) & loop.running(state.cascade.progress)
            due &= (state.steps > 0) | scheduler.is_due(stage, known, state.cascade)
            state = when(due, partial(_step, index, stage, known, loop, state), state)
        if posed.has_k and self.trims:  # in the last step, which no stage takes
            known, cascade = replace(posed, shared=state.matrix_infos[-1]), state.cascade
            is_last = loop.running(cascade.progress) & cascade.best.unstable
            trim = partial(scheduler.trimmed, known, loop, cascade)
            state = state._replace(cascade=when(is_last, trim, cascade))
        x, mu, beta = (rows[0] for rows in state.cascade.progress.rows)
        return state._replace(x=x, mu=mu, beta=beta)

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


def _has_warm_start(problem: Problem, state: CascadeState) -> Array:
    return jnp.any(state.x0 != 0)


def _one_step() -> Loop:
    return Loop(None, None, jnp.bool_(True), 1, history=_as_it_is)


def _as_it_is(view: Iterate) -> Iterate:
    return view


def _step(index: int, stage: Stage, problem: Problem, loop: Loop, old: SteppedState) -> Any:
    own, body = scheduler.bound(stage, NormalisedProblem.from_problem(problem), loop)
    begin, states = partial(scheduler.stage_state, stage, own, old.cascade), list(old.stage_states)
    first = when(old.steps == 0, begin, states[index])
    states[index], progress = loop.run(problem, body, first, old.cascade.progress)
    over = progress.settled | progress.diverged | (old.steps + 1 >= (body.most or 2**30))
    cascade = old.cascade._replace(progress=progress)
    judge = partial(scheduler.judged, stage, own, loop, states[index], cascade)
    cascade = when(over, judge, cascade)
    return old._replace(
        cascade=cascade._replace(searching=~cascade.best.verified),
        stage_index=index + jnp.int32(over),
        steps=jnp.where(over, 0, old.steps + 1),
        stage_states=tuple(states),
    )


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

    def list_stages(self, problem: Problem) -> list[Stage]:
        stages, needs = [], Needs.NORMS if problem.has_k else Needs.SPECTRUM
        for solver in map(as_method, self.solvers):
            if isinstance(solver, Staged):
                stages += solver.list_stages(problem)
            else:
                stages.append(AnySolver(solver, Classes.of(solver), needs=needs))
        for index, stage in enumerate(stages[:-1]):
            if isinstance(stage, AnySolver) and stage.max_steps is None:
                stages[index] = replace(stage, max_steps=self.max_steps)
        if not problem.has_k:  # selection on top of ridge regression needs an SVD
            stages[1:] = [replace(stage, needs=Needs.ENTRIES) for stage in stages[1:]]
        return stages
