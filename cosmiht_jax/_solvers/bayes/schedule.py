"""`EmpiricalBayes`: the order of its attempts."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._core.loop import Loop, Progress
from ..._core.problem import Problem, column_mask, with_least_squares_derivative
from ..._linalg.conditioning import condition
from ..._support.batching import Pieces, in_pieces
from ..._support.pytrees import pytree, select
from ..pruned import Pruned
from ..staged import Schedule, Staged
from ..units import Scaled
from .estimate import Estimate
from .exact import exact_fit, is_nearly_sparse, most_nonzeros
from .messages import Messages
from .probed import ALONE, EITHER, WITH_CONTEXT, Probed
from .variances import Variances, suits_variances

_ROUNDS, _STRICT_ROUNDS = 30, 30
"""Of `Variances`. Nearly equal columns part in the first, and the noise leaves in the second."""


@pytree
class EmpiricalBayes(Pruned, Staged):
    """The default with no k. It learns the noise and the sizes of the entries from y.

    Where a sparse x fits y exactly, it gives that x, with exact zeros. Otherwise it gives the
    posterior mean, whose small entries need not be zero. Stopped early it is smooth in A and y, so
    its derivative also says how another support would do. Given a k, it prunes and refits.

    >>> A, x, y = cj.experiments.gaussian_problem(jax.random.key(0), 60, 150, 7)
    >>> int(cj.solve(A, y).support.sum())
    7
    """

    def share_work(self, problem: Problem, signals: int) -> Problem:
        found = problem.shared or condition(problem.A, problem.y.dtype)
        return replace(problem, shared=found._replace(rounded=None).with_whitening())

    def schedule_for(self, problem: Problem, x0: Array | None) -> Schedule:
        return _Attempts(problem, x0)

    def run_loop(self, problem: Problem, x0: Array | None, key: Array, loop: Loop) -> Progress:
        if problem.has_k and not loop.history:  # the refit has a derivative of its own
            problem, x0 = lax.stop_gradient((problem, x0))
        return super().run_loop(problem, x0, key, loop)

    def with_implicit_derivative(self, problem: Problem, x: Array) -> Array:
        raise ValueError(
            "A posterior mean has no implicit derivative here, since the prior moves with y. "
            "Use gradient='unrolled', or give a k."
        )


class _Best(NamedTuple):
    x: Array
    settled: Array
    done: Array
    exact: Array


class _Attempts(Schedule):
    def __init__(self, problem: Problem, x0: Array | None) -> None:
        self.scaled = scaled = Scaled.of(problem)
        given, no = None if x0 is None else scaled.inward(x0), jnp.bool_(False)
        self.first = _Best(problem.zeros() if given is None else given, no, no, no)
        messages = Messages(scaled, given)
        if suits_variances(scaled):
            self.attempts = [(messages, 0), (Variances(scaled, _ROUNDS, _STRICT_ROUNDS), 0)]
        elif scaled.matrix is not None:
            self.attempts = [(messages, 0), (Probed(scaled), EITHER)]
        else:
            probed = Probed(scaled)
            self.attempts = [(probed, WITH_CONTEXT), (messages, 0), (probed, ALONE)]

    def judge(self, wanted: Array, candidate: Estimate, best: _Best) -> _Best:
        """An exact fit wins. Otherwise the first estimate that settled stays."""
        frozen, x = lax.stop_gradient((self.scaled, candidate.x))
        hopeful = wanted & candidate.finished & is_nearly_sparse(frozen.unit, x)
        run, inexact = partial(exact_fit, frozen, x), (jnp.bool_(False), x)
        exact, x = in_pieces(hopeful, run, inexact, matrix=frozen.A.A, pieces=Pieces(4, 32))
        new = _Best(candidate.x, candidate.settled, candidate.done & candidate.finished, exact)
        new = select(wanted & ~best.settled, new, best)
        return select(exact, _Best(x, exact, exact, exact), new)

    def in_callers_units(self, x: Array) -> Array:
        return self.scaled.outward(x)

    def shown(self, best: _Best) -> Array:
        problem = self.scaled.fitting
        x = lax.stop_gradient(jnp.where(best.exact, best.x * self.scaled.A.scale, 0))
        width = min(problem.width(most_nonzeros(problem)), problem.A.shape[0])
        x = with_least_squares_derivative(problem, x, column_mask(x), 0.0, width)
        return jnp.where(best.exact, x * self.scaled.size, self.in_callers_units(best.x))

    def is_final(self, best: _Best) -> Array:
        return best.settled
