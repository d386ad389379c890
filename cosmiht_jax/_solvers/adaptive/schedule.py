"""The default solver: the order of its attempts."""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from ..._core.loop import Loop, Progress
from ..._core.problem import Problem, column_mask, with_least_squares_derivative
from ..._linalg.conditioning import condition
from ..._support.batching import in_pieces
from ..._support.pytrees import pytree
from ..stage import Stage
from ..staged import Schedule, Staged
from ..units import Scaled
from .exchange import (
    CODING,
    EARLY,
    FROM_BEST,
    FROM_SHORTLIST,
    IN_GAIN_ORDER,
    IN_OMP_ORDER,
    Exchange,
)
from .fit import pieces_for_fits
from .fits import DOUBTFUL, Best, Candidate, first_best
from .lock import lock
from .refit import Refit
from .search import Search
from .shortlist import Shortlist
from .whitened import BOLD, BOLD_AFTER_CODING, CAREFUL, Whitened

_GRAM_SIGNALS, _GRAM_GAIN = 64, 128
"""A CPU multiplies matrices about this many times as fast, per entry, as it fits columns. A batch
below the first count spends too little on its fits to notice, and would compile for longer."""


@pytree
class AdaptiveCoSMIHT(Staged):
    """The default: momentum search and a support-matched fit, with nothing to tune.

    It does not depend on the units of A, of its columns or of y. A cheap search comes first.
    Only a signal whose fit cannot be verified goes on to whitened searches and to exchanges of
    single columns. The answer is the best least-squares fit met on the way.

    >>> A, x, y = cj.experiments.gaussian_problem(jax.random.key(0), 60, 150, 7)
    >>> bool(jnp.allclose(cj.solve(1e6 * A, y, 7).x, x / 1e6, rtol=1e-3, atol=0))
    True
    """

    def share_work(self, problem: Problem, signals: int) -> Problem:
        found = problem.shared or condition(problem.A, problem.y.dtype)
        gathered, n = signals * problem.width(), problem.A.shape[1]
        # Copies of A pay once a batch gathers more columns than A has.
        if gathered > n:
            found = found.with_copies()
        if signals >= _GRAM_SIGNALS and _GRAM_GAIN * gathered >= n * n:
            found = found.with_gram()
        return replace(problem, shared=found)

    def schedule_for(self, problem: Problem, x0: Array | None) -> Schedule:
        return _Attempts(problem, x0, escalates=True)

    def run_loop(self, problem: Problem, x0: Array | None, key: Array, loop: Loop) -> Progress:
        if not loop.history:  # the answer has a derivative of its own
            problem, x0 = lax.stop_gradient((problem, x0))
        return super().run_loop(problem, x0, key, loop)

    def conclude(self, problem: Problem, progress: Progress, implicit: bool) -> Progress:
        return super().conclude(problem, progress._replace(x=lax.stop_gradient(progress.x)), True)

    def is_at_rest(self, problem: Problem, x: Array, r: Array, loop: Loop) -> Array:
        return jnp.bool_(True)  # the lock has checked its fit


@pytree
class Opening(AdaptiveCoSMIHT):
    """The default solver up to its first verdict, which takes a third as long to compile."""

    @staticmethod
    def suits(problem: Problem) -> bool:
        """Whether it may suffice. In wavelets x is mostly a picture, which is never sparse."""
        pictured = any(layout.levels for layout in problem.A.layouts() or ())
        return 2 * problem.width() <= problem.A.shape[0] and not pictured

    def schedule_for(self, problem: Problem, x0: Array | None) -> Schedule:
        return _Attempts(problem, x0, escalates=False)


class _Attempts(Schedule):
    def __init__(self, problem: Problem, x0: Array | None, escalates: bool) -> None:
        self.problem, self.live = replace(problem, shared=None), Scaled.of(problem)
        # Only the first search is differentiated. The later stages show least-squares fits.
        self.frozen = frozen = lax.stop_gradient(self.live)
        self.escalates, self.fully = escalates, escalates or x0 is not None
        given = None if x0 is None else frozen.unit.threshold(frozen.inward(lax.stop_gradient(x0)))
        self.first = first_best(frozen.unit, given)

        self.attempts = [] if given is None else [(Refit(given), 0)]
        self.attempts += [(Search(self.live, warm=given is not None), 0)]
        if escalates:
            exchange, whitened = Exchange(frozen), Whitened(frozen)

            def exchanges(*variants: int, on_working_set: bool = False) -> list[tuple[Stage, int]]:
                possible = exchange.whole or (on_working_set and exchange.is_possible)
                return [(exchange, variant) for variant in variants] * possible

            self.attempts += [
                *exchanges(EARLY),
                (whitened, BOLD),
                *exchanges(CODING),
                (whitened, BOLD_AFTER_CODING),
                (whitened, CAREFUL),
                *exchanges(FROM_BEST, IN_OMP_ORDER, IN_GAIN_ORDER),
                (Shortlist(frozen), 0),
                # A second working set holds what the first one's residual points to.
                *exchanges(*[FROM_SHORTLIST] * (1 if exchange.whole else 2), on_working_set=True),
            ]

    def judge(self, wanted: Array, candidate: Candidate, best: Best) -> Best:
        candidate = lax.stop_gradient(candidate)
        gave_way = wanted & candidate.coding & ~best.coding  # and has nothing to fit
        wanted, best = wanted & ~gave_way, best._replace(coding=best.coding | gave_way)
        run = partial(lock, self.frozen.fitting, self.frozen.A, candidate, best, self.fully)
        pieces = pieces_for_fits(self.frozen.fitting, self.frozen.A)
        new = in_pieces(wanted, run, best, matrix=self.frozen.A.A, pieces=pieces)
        if self.fully:
            return new
        # Where the search blew up, A may be of low rank, on which any support fits.
        return new._replace(verdict=jnp.where(candidate.trusted, new.verdict, DOUBTFUL))

    def in_callers_units(self, x: Array) -> Array:
        return self.live.outward(x)

    def shown(self, best: Best) -> Array:
        x, problem = self.frozen.outward(best.x), self.problem
        return with_least_squares_derivative(problem, x, column_mask(x), 0.0, problem.width())

    def is_final(self, best: Best) -> Array:
        return best.solved & self.escalates
