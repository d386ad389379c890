"""The default solver: the order of its attempts, and the scan over them."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._loop import Loop, Progress, status_of
from ..._numerics import all_finite
from ..._problem import Problem
from ..._result import Status
from ..._tracing import anywhere, packs, pytree, select
from ..base import Solver
from .condition import condition
from .lock import VERIFIED, Best
from .stages import EARLY, FROM_BEST, IN_GAIN_ORDER, IN_OMP_ORDER, TACTICS, Stages


@pytree
class AdaptiveCoSMIHT(Solver):
    """The default: momentum search and a support-matched fit, with nothing to tune.

    It does not depend on the units of A, of its columns or of y. A cheap search comes first.
    Only a signal whose fit cannot be verified goes on to whitened searches and to exchanges of
    single columns. The answer is the best least-squares fit met on the way.

    >>> A, x, y = cj.experiments.gaussian_problem(jax.random.key(0), 60, 150, 7)
    >>> bool(jnp.allclose(cj.solve(1e6 * A, y, 7).x, x / 1e6, rtol=1e-3, atol=0))
    True
    """

    _refits: ClassVar[bool] = True
    _piece: ClassVar[int] = 512  # each stage cuts it further, to a size of its own
    _escalates: ClassVar[bool] = True

    def _condition(self, problem: Problem, signals: int) -> Problem:
        found = problem._prepared or condition(problem.A, problem.y.dtype)
        gathered, n = signals * problem._width(), problem.A.shape[1]
        # Copies of A pay once a batch gathers more columns than A has.
        if gathered > n:
            found = found.with_copies()
        # A CPU multiplies matrices about a hundred times as fast, per entry, as it fits columns.
        if packs() and signals >= 64 and 128 * gathered >= n * n:
            found = found.with_gram()
        return dataclasses.replace(problem, _prepared=found)

    def _opening(self) -> Solver | None:
        return _Opening()

    def _attempts(self, stages: Stages) -> list[tuple[Any, int]]:
        """Each attempt is a stage and the number of its variant."""
        attempts = (
            [(stages.sprint, 0)]
            if stages.given is None
            else [(stages.refit, 0), (stages.sprint, 0)]
        )
        if not self._escalates:
            return attempts
        local = stages.exchange if stages.can_exchange else stages.descend
        attempts += [
            (local, EARLY),
            *((stages.whitened, i) for i in range(len(TACTICS))),
            (local, FROM_BEST),
        ]
        return attempts + [(local, IN_OMP_ORDER), (local, IN_GAIN_ORDER)] * stages.can_exchange

    def _run(
        self, problem: Problem, x0: Array | None, key: Array, loop: Loop, valid: Array
    ) -> Progress:
        stages = Stages(problem, x0, loop)
        attempts = self._attempts(stages)
        factor = self._escalates or x0 is not None
        branches = list(dict.fromkeys(stage for stage, _ in attempts))

        def attempt(carry: tuple[Best, Progress], entry: Array) -> tuple[Any, None]:
            best, progress = carry
            wanted = loop.running(progress) & (best.verdict != VERIFIED)

            def search_and_lock() -> tuple[Best, Progress]:
                ran, (candidate, after) = lax.switch(entry[0], branches, entry[1], wanted, *carry)
                new = stages.lock(ran, candidate, best, factor)
                after = loop.amend(problem, after, stages.view(new.x))
                return new, select(ran, after, progress)

            return lax.cond(anywhere(wanted), search_and_lock, lambda: carry), None

        body = jax.checkpoint(attempt, prevent_cse=False) if loop.differentiable else attempt
        entries = jnp.array([(branches.index(stage), number) for stage, number in attempts])
        start = loop.start(problem, stages.view(stages.start.x), valid)
        (best, progress), _ = lax.scan(body, (stages.start, start), entries)

        exhausted = loop.running(progress) & best.solved & self._escalates
        settled = (
            (best.verdict == VERIFIED) | exhausted | (progress.status == Status.CONVERGED.value)
        )
        x = stages.answer(best.x)
        fits = all_finite(x)  # x can lie outside the range of the dtype
        status = jnp.where(valid, status_of(converged=settled, diverged=~fits), progress.status)
        return progress._replace(x=jnp.where(fits, x, 0), status=status)


@pytree
class _Opening(AdaptiveCoSMIHT):
    """The default solver up to its first verdict, which takes a third as long to compile."""

    _escalates: ClassVar[bool] = False
