"""The two defaults. Each is a list of solvers, with a condition on SBL and on a restart."""

from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from ..._core.bounds import Bounds
from ..._core.loop import Loop, Solution
from ..._core.problem import Problem
from ..._core.solver import Solver
from ..._linalg.prepared import acts_on_images
from ..._linalg.scaling import is_small
from ..._support.pytrees import pytree
from ..normalised import NormalisedProblem
from .amp import AMP
from .cascade import Cascade
from .sbl import SBL
from .search import Search
from .stage import Stage
from .stepwise import Stepwise, is_affordable
from .vamp import VAMP


def _swaps_would_miss(problem: NormalisedProblem, search: Search) -> Array:
    """As they do among nearly collinear columns, and on an operator's working set."""
    return search.misleads_swaps | jnp.bool_(not is_small(problem.prepared.quickest))


def _swaps_may_stall(problem: NormalisedProblem, search: Search) -> Array:
    """Without a second start, the trained matrix of `benchmarks/teaching.py` loses 7 points."""
    return search.misleads_swaps


def _is_untrusted(problem: NormalisedProblem, search: Search) -> Array:
    return ~search.best.trusted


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
    accepted_options: ClassVar = frozenset({"keep", "noise", "posterior"})

    def stages(self, problem: Problem) -> list[Stage]:
        amp, vamp, sbl, swaps = super().stages(problem)
        sbl = replace(sbl, applies=_swaps_would_miss)
        swaps = replace(swaps, restarts=_swaps_may_stall)
        return [amp, vamp, sbl, *[swaps] * is_affordable(problem)]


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
    accepted_options: ClassVar = frozenset({"no k", "keep", "noise", "posterior"})

    def stages(self, problem: Problem) -> list[Stage]:
        vamp, stepwise, sbl = super().stages(problem)
        A = problem.original.A.source
        if acts_on_images(A) and not is_small(A):  # SBL has a prior for those, and VAMP none
            return [sbl, vamp, stepwise]
        return [vamp, stepwise, replace(sbl, applies=_is_untrusted)]

    def first_attempt(self, problem: Problem) -> Solver | None:
        return None if problem.has_k else super().first_attempt(problem)

    def solve_signal(self, problem: Problem, x0: Array | None, loop: Loop) -> Solution:
        if not problem.has_k or isinstance(problem.structure, Bounds):
            return super().solve_signal(problem, x0, loop)
        units = problem.structure.units(problem.A.shape[1])
        free = replace(problem, k=units, budget=units, has_k=False)
        found = super().solve_signal(free, x0, replace(loop, limit_if=None))
        return found._replace(x=problem.least_squares(problem.select(found.x)))
