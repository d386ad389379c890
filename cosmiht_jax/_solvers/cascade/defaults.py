"""The two defaults. Each is a list of solvers, and when each of them is worth its time."""

from dataclasses import replace
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from ..._core.loop import Progress
from ..._core.problem import Problem
from ..._linalg.conditioning import SIMILAR, TWINS
from ..._linalg.scaling import is_small
from ..._support.pytrees import pytree
from .amp import AMP
from .cascade import Cascade
from .context import is_a_picture
from .judge import Best
from .sbl import SBL
from .stepwise import Stepwise, is_affordable
from .units import Scaled
from .vamp import VAMP
from .walk import Attempt, always

_FEW = 16
"""Up to this k, a stepwise search costs less than VAMP, and seldom misses a support."""
_NEARLY_SPARSE = 3e-3
"""In coding, a greedy fit that leaves more of ‖y‖² is final. With less, sparse signals are lost;
with more, the patches of a picture wait for searches that gain nothing."""


def _is_crowded(scaled: Scaled, best: Best) -> Array:
    m, n = scaled.unit.A.shape
    return ~scaled.seen.incoherent & (scaled.seen.coherence > (TWINS if n <= 5 * m else SIMILAR))


def _is_coding(scaled: Scaled, best: Best) -> Array:
    """A few columns of a redundant dictionary, where a greedy fit is the usual goal."""
    (m, n), seen = scaled.unit.A.shape, scaled.seen
    similar = ~seen.incoherent & (seen.coherence > SIMILAR) & ~_is_crowded(scaled, best)
    return similar & (scaled.unit.budget <= _FEW) & (m < n)


def _may_be_sparse(scaled: Scaled, best: Best) -> Array:
    return ~_is_coding(scaled, best) | (best.misfit < _NEARLY_SPARSE)


def _is_untrusted(scaled: Scaled, best: Best) -> Array:
    return ~best.trusted


def _is_in_doubt(scaled: Scaled, best: Best) -> Array:
    """From no columns, an operator's working set would be a poor one."""
    return ~best.trusted & ~_is_coding(scaled, best) & (scaled.matrix is not None)


def _misleads_swaps(scaled: Scaled, best: Best) -> Array:
    nearly = _is_coding(scaled, best) & _may_be_sparse(scaled, best)
    return nearly | _is_crowded(scaled, best) | (scaled.matrix is None)


def _is_a_picture(scaled: Scaled, best: Best) -> Array:
    return jnp.bool_(False) if scaled.matrix is not None else is_a_picture(scaled)


class _Default(Cascade):
    order: ClassVar[tuple[tuple[Any, Any], ...]]
    has_posterior = True

    def __init_subclass__(cls) -> None:
        cls.solvers = tuple(solver for solver, _ in cls.order)

    def attempts(self, problem: Problem) -> list[Attempt]:
        attempts = (s.attempts(problem)[0]._replace(wanted=wanted) for s, wanted in self.order)
        attempts = [a for a in attempts if a.wanted is not _is_a_picture or not is_small(problem.A)]
        swaps = not problem.has_k or is_affordable(problem)
        return [a for a in attempts if swaps or not isinstance(a.stage, Stepwise)]


@pytree
class AdaptiveCoSMIHT(_Default):
    """The default with k: AMP, VAMP, stepwise swaps and SBL, until a fit is verified.

    It has nothing to tune, and does not depend on the units of A, of its columns or of y. The
    answer is the best least-squares fit met on the way.

    >>> A, x, y = cj.experiments.gaussian_problem(jax.random.key(0), 60, 150, 7)
    >>> bool(jnp.allclose(cj.solve(1e6 * A, y, 7).x, x / 1e6, rtol=1e-3, atol=0))
    True
    """

    order = (
        (AMP(), always),
        (Stepwise(restart=True), _is_coding),
        (VAMP(), _may_be_sparse),
        (Stepwise(), _may_be_sparse),
        (Stepwise(restart=True), _is_in_doubt),
        (SBL(), _misleads_swaps),
        (Stepwise(), _misleads_swaps),
    )

    needs_k = True


@pytree
class EmpiricalBayes(_Default):
    """The default with no k: VAMP, stepwise and ridge regression, and SBL. The likeliest wins.

    Where a sparse x fits y exactly, it gives that x, with exact zeros. Otherwise it gives a
    posterior mean, whose small entries need not be zero. Stopped early it is smooth in A and y, so
    its derivative also says how another support would do. Given a k, it prunes and refits.

    >>> A, x, y = cj.experiments.gaussian_problem(jax.random.key(0), 60, 150, 7)
    >>> int(cj.solve(A, y).support.sum())
    7
    """

    order = (
        (SBL(), _is_a_picture),
        (VAMP(), always),
        (Stepwise(), always),
        (SBL(), _is_untrusted),
    )

    def posed(self, problem: Problem) -> Problem:
        units = problem.structure.units(problem.A.shape[1])
        return replace(problem, k=units, budget=units, has_k=False)

    def conclude(self, problem: Problem, progress: Progress, implicit: bool) -> Progress:
        if not problem.has_k:
            return super().conclude(problem, progress, implicit)
        return progress._replace(x=problem.least_squares(problem.select(progress.x)))
