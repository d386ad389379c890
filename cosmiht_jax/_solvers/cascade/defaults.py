"""The two defaults. Each is a list of solvers, in which only SBL has a condition."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from ..._core.loop import Progress
from ..._core.problem import Problem
from ..._linalg.matrix_info import SIMILAR, acts_on_images
from ..._linalg.scaling import is_small
from ..._support.pytrees import pytree
from .amp import AMP
from .cascade import Cascade
from .normalised import NormalisedProblem
from .sbl import SBL
from .scheduler import CascadeState
from .stage import Needs, Stage
from .stepwise import Stepwise, is_affordable
from .vamp import VAMP

_MANY_TWINS = 0.25
"""With more, supports among twins are lost. With less, a few duplicates would cost M²N a step."""
_SHORT_RUN = 20
"""With no k, a first stage seldom ends in fewer iterations, so a run this short has no other."""


def needs_sbl(problem: NormalisedProblem, state: CascadeState) -> Array:
    """Whether swaps would miss the support: on nearly equal columns, or on a working set."""
    (m, n), info = problem.A.shape, problem.matrix_info
    is_highly_coherent = (info.twin_share > _MANY_TWINS) | (
        (info.coherence > SIMILAR) & (n > 5 * m)
    )
    return (is_highly_coherent & ~info.incoherent) | jnp.bool_(problem.matrix is None)


def _is_untrusted(problem: NormalisedProblem, state: CascadeState) -> Array:
    return ~state.best.trusted


@pytree
class AdaptiveCoSMIHT(Cascade):
    """The default with k: AMP, VAMP, SBL and stepwise swaps, until a fit is verified.

    It has nothing to tune, and does not depend on the units of A, of its columns or of y. The
    answer is the best least-squares fit met on the way.

    >>> A, x, y = cj.experiments.gaussian_problem(jax.random.key(0), 60, 150, 7)
    >>> bool(jnp.allclose(cj.solve(1e6 * A, y, 7).x, x / 1e6, rtol=1e-3, atol=0))
    True
    """

    solvers = (AMP(), VAMP(), SBL(), Stepwise())
    needs_k = has_posterior = True

    def list_stages(self, problem: Problem) -> list[Stage]:
        amp, vamp, sbl, swaps = super().list_stages(problem)
        return [amp, vamp, replace(sbl, applies=needs_sbl), *[swaps] * is_affordable(problem)]


@pytree
class EmpiricalBayes(Cascade):
    """The default with no k: VAMP, stepwise and ridge regression, and SBL. The likeliest wins.

    Where a sparse x fits y exactly, it gives that x, with exact zeros. Otherwise it gives a
    posterior mean, whose small entries need not be zero. Stopped early it is smooth in A and y, so
    its derivative also says how another support would do. Given a k, it prunes and refits.

    >>> A, x, y = cj.experiments.gaussian_problem(jax.random.key(0), 60, 150, 7)
    >>> int(cj.solve(A, y).support.sum())
    7
    """

    solvers = (VAMP(), Stepwise(), SBL())
    has_posterior = True

    def list_stages(self, problem: Problem) -> list[Stage]:
        vamp, stepwise, sbl = super().list_stages(self.posed(problem))
        if acts_on_images(problem.A) and not is_small(problem.A):  # SBL has a prior for those
            return [replace(sbl, needs=Needs.SPECTRUM), vamp, stepwise]
        return [vamp, stepwise, replace(sbl, applies=_is_untrusted)]

    def schedule(self, problem: Problem, warm: bool, limit: int) -> tuple[Stage, ...]:
        stages = super().schedule(problem, warm, limit)
        return stages[: 1 - len(self.solvers)] if limit <= _SHORT_RUN else stages

    def posed(self, problem: Problem) -> Problem:
        units = problem.structure.units(problem.A.shape[1])
        return replace(problem, k=units, budget=units, has_k=False)

    def conclude(self, problem: Problem, progress: Progress, implicit: bool) -> Progress:
        if not problem.has_k:
            return super().conclude(problem, progress, implicit)
        return progress._replace(x=problem.least_squares(problem.select(progress.x)))
