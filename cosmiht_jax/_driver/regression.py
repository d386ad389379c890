"""A table of features as a sparse problem, and its fits for every count."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.sparse import issparse

from .._core.problem import make_problem
from .._core.result import Result
from .._linalg.least_squares import Columns
from .._solvers.ep.error_bars import ErrorBars
from .._solvers.omp import OMP
from .._support.modes import enable_x64
from .finish import error_bars_of
from .reduction import reduce
from .request import make_request
from .run import Plan
from .solve import solve_request
from .tables import FEW, padded

_MOST_ENTRIES = 2**23
"""In the columns of a sparse table whose covariance is found. The others keep their prior's."""
_error_bars = jax.jit(error_bars_of)


class Covariance(NamedTuple):
    """Of the coefficients, in a form that needs no N×N matrix for a wide table."""

    centre: np.ndarray
    sites: np.ndarray
    features: np.ndarray
    directions: np.ndarray
    """Among those features."""
    left: np.ndarray
    """The share of the prior's variance that the data leave along each direction."""
    floor: float
    """The variance of a new measurement at the centre."""

    def stds(self, X: Any) -> np.ndarray:
        z = (X - self.centre) * self.sites
        along = z[:, self.features] @ self.directions.T
        z[:, self.features] -= along @ self.directions
        return np.sqrt(self.floor + np.sum(z**2, axis=1) + along**2 @ self.left)


def as_counts(w: np.ndarray, unknowns: int) -> np.ndarray:
    """Return the weights of distinct samples as the numbers of times that each was measured.

    Where any y can be fitted, repeats would prove it noiseless, so each counts once on average.
    Nor can a total of few samples for each unknown tell the noise, so it is raised.
    """
    m = np.count_nonzero(w)
    return w / w.sum() * np.clip(w.sum(), min(m, 2 * unknowns), np.inf if m > unknowns else m)


class System:
    """Centred data, in a shape that many tables share, since each new shape is compiled."""

    def __init__(self, X: Any, Y: np.ndarray, fit_intercept: bool, w: np.ndarray) -> None:
        self.dtype, self.centred, self.weight = X.dtype, fit_intercept, w.sum()
        X, Y, w = X[w > 0], Y[w > 0], w[w > 0]
        (m, self.n), self.rows = X.shape, max(self.weight - fit_intercept, 1)
        # A stored table is centred in float64, where a large offset costs no digits.
        dtype = self.dtype if issparse(X) else np.dtype(float)
        with enable_x64(dtype == np.float64):
            A, targets, weights = padded(X.astype(dtype), Y.astype(dtype), w, fit_intercept)
            problem, kept = reduce(make_problem(A, targets.T, None, None), weights, None, [-1])
            self.x_mean = np.asarray(kept.coefficients_of_columns)[0, : self.n]
            self.y_mean = np.asarray(kept.coefficients_of_y)[:, 0]
            self.A: Any = problem.A
            self.Y = np.asarray(problem.y)
            if issparse(X):
                return
            A, Y = np.asarray(problem.A.to_matrix(float))[:m, : self.n], self.Y.T[:m]
        if fit_intercept:  # what centring leaves of a constant column would become a feature
            A = A * (np.ptp(X, axis=0) > 2 * np.finfo(self.dtype).eps * np.abs(self.x_mean))
        if m > self.n or self.n <= FEW:
            # R, and one row for what no feature explains, give every fit the same residual.
            (Q, R), side = np.linalg.qr(A), max(FEW, self.n)
            inside = Q.T @ Y
            A = np.pad(R, ((0, side + 1 - len(R)), (0, side - self.n)))
            outside = np.linalg.norm(Y - Q @ inside, axis=0)
            Y = np.vstack([np.pad(inside, ((0, side - len(R)), (0, 0))), outside])
        self.A, self.Y = A.astype(self.dtype), Y.T.astype(self.dtype)

    def solve(self, y: np.ndarray, k: int, most: int, limit: int, x0: Any = None) -> Result:
        """k is passed as data, so that one program serves all counts up to `most`."""
        return self._run(y, k, most, Plan(limit, threshold_to_k=True), None, x0)

    def with_error_bars(self, limit: int) -> tuple[Result, ErrorBars, Covariance]:
        """The first target's fit with no k."""
        with enable_x64(self.dtype == np.float64):
            problem = make_problem(self.A, self.Y[0], None, None)
            problem = replace(problem, measured=problem.real(self.rows))
            result = solve_request(Plan(limit, posterior=True), make_request(problem, None))
            bars = _error_bars(problem, result, None, np.True_)
            result, bars = jax.device_get((result, bars))
            noise, sites = float(bars.posterior.noise), np.array(bars.site_stds[: self.n], float)
            most = self.n if isinstance(self.A, np.ndarray) else _MOST_ENTRIES // self.A.shape[0]
            features: Any = np.argsort(-bars.posterior.probability[: self.n])[:most]
            block = Columns.at(problem.A, features, features >= 0).as_rows(self.dtype)
        scaled = np.asarray(block).T * sites[features]
        _, gains, directions = np.linalg.svd(scaled, full_matrices=False)
        left = noise**2 / np.maximum(noise**2 + gains**2, np.finfo(float).tiny)
        floor = noise**2 * (1 + self.centred / self.weight)
        return result, bars, Covariance(self.x_mean, sites, features, directions, left, floor)

    def grown(self, y: np.ndarray, x: np.ndarray, k: int, most: int) -> np.ndarray:
        """Rows with one feature more than x, two more, and so on up to k, as OMP adds them."""
        plan = Plan(self._room(most), history=_iterate, threshold_to_k=True)
        return np.asarray(self._run(y, k, most, plan, OMP(), x).history)

    def path(self, y: np.ndarray, k_max: int, limit: int) -> Iterator[Result]:
        x = np.zeros(self.A.shape[1], self.dtype)
        for k in range(1, k_max + 1):
            yield (result := self.solve(y, k, k_max, limit, x))
            x = result.x

    def model(self, x: Any) -> tuple[np.ndarray, np.ndarray]:
        coef = np.array(x)[..., : self.n]
        return coef, (self.y_mean - np.sum(coef * self.x_mean, axis=-1)).astype(self.dtype)

    def _room(self, most: int) -> int:
        return min(max(1 << (most - 1).bit_length(), FEW), *self.A.shape)

    def _run(self, y: np.ndarray, k: int, most: int, plan: Plan, solver: Any, x0: Any) -> Result:
        # Dependent features are usual in a table, so there is no warning of a low rank.
        with enable_x64(self.dtype == np.float64):
            room = self._room(most)
            problem = make_problem(self.A, y, min(k, room), None, room)
            return jax.device_get(solve_request(plan, make_request(problem, solver, x0)))


def _iterate(state: Any) -> Any:
    return state.x


class Path:
    """The fits of one target for each count: searched at some counts, and grown between them."""

    def __init__(self, system: System, most: int, limit: int) -> None:
        self.system, self.most, self.limit = system, most, limit
        self.fits = np.zeros((most + 1, system.A.shape[1]), system.dtype)
        self.searched = np.arange(most + 1) == 0

    def ladder(self) -> list[int]:
        """1, 2, 4, 8, 16, 24, 32, 48, … Past half the rows of a wide table, a search fits any y."""
        m, n = self.system.A.shape
        top = self.most if m > n else max(min(self.most, m // 2), 1)
        powers = [2**i for i in range(top.bit_length())]
        return sorted(k for k in powers + [3 * k // 2 for k in powers if k >= 16] if k <= top)

    def is_open(self, k: int) -> bool:
        return 1 <= k <= self.most and not self.searched[k]

    def searched_at(self, counts: list[int]) -> np.ndarray:
        """The fits for 1, 2, … features, after a search at each of `counts`."""
        for place, k in enumerate(counts):
            if self.is_open(k):
                before = self.fits[k] != 0
                self._search(k)
                if not np.array_equal(before, self.fits[k] != 0):
                    self._grow(k, counts[place + 1 :])
        return self.fits[1:]

    def _search(self, k: int) -> None:
        from_above = k < self.most and self.searched[k + 1] and not self.searched[k - 1]
        start = self.fits[k + 1 if from_above else k - 1]
        most = k if k <= FEW else self.most  # two programs at most
        if k == 1:  # OMP's first feature is the best
            x = self.system.grown(self.system.Y[0], self.fits[0], 1, self.most)[0]
        else:
            x = self.system.solve(self.system.Y[0], k, most, self.limit, start).x
        self.fits[k], self.searched[k] = x, True
        # A fit that leaves slots empty serves the smaller counts too.
        spare = np.flatnonzero(~self.searched[:k] & (np.arange(k) >= np.count_nonzero(x)))
        self.fits[spare], self.searched[spare] = x, True

    def _grow(self, k: int, coming: list[int]) -> None:
        ends = (j for j in range(k + 1, self.most + 1) if self.searched[j] or j in coming)
        if (last := next(ends, self.most + 1) - 1) > k:
            rows = self.system.grown(self.system.Y[0], self.fits[k], last, self.most)
            added = np.arange(k + 1, last + 1) - np.count_nonzero(self.fits[k])
            self.fits[k + 1 : last + 1] = rows[np.minimum(added, len(rows)) - 1]
