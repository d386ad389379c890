"""scikit-learn estimators: in place of OMP and its CV form, with error bars, and for classes."""

import warnings
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from scipy.sparse import csr_array, issparse
from scipy.special import log_softmax

from ._core.result import Result, Status
from ._driver.classification import fit_classes
from ._driver.regression import Path, System, as_counts
from ._driver.tables import distinct, row_groups, stored
from ._support.checks import import_extra

if not TYPE_CHECKING:
    import_extra("sklearn", "sklearn")

from sklearn import get_config
from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import check_cv
from sklearn.utils import gen_batches
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.extmath import safe_sparse_dot
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

__all__ = [
    "CoSMIHTRegressor",
    "CoSMIHTRegressorCV",
    "EmpiricalBayesClassifier",
    "EmpiricalBayesRegressor",
]

_FEW_TARGETS = 8
_TABLE: dict[str, Any] = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


class _Estimator(BaseEstimator):
    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class _Regressor(RegressorMixin, _Estimator):
    fit_intercept: bool
    max_iterations: int
    n_features_in_: int

    def predict(self, X: Any) -> np.ndarray:
        """`X @ coef_.T + intercept_`."""
        check_is_fitted(self, "coef_")
        X = validate_data(self, X, accept_sparse="csr", reset=False)
        return X @ self.coef_.T + self.intercept_

    def _validate(self, X: Any, y: Any, **options: Any) -> Any:
        _check_settings(self)
        X, y = validate_data(self, X, y, y_numeric=True, **_TABLE, **options)
        return stored(X), y

    def _keep(self, system: System, results: list[Result], flat: bool) -> Self:
        coef, intercept = system.model(np.vstack([result.x for result in results]))
        iterations = np.hstack([result.iterations for result in results])
        single = len(coef) == 1
        self.coef_ = coef[0] if single else coef
        self.intercept_ = (intercept[0] if flat else intercept) if self.fit_intercept else 0.0
        self.n_iter_ = int(iterations[0]) if single else iterations
        _warn_unless_converged(np.hstack([result.status for result in results]))
        return self


def _check_settings(estimator: Any) -> None:
    if not isinstance(estimator.fit_intercept, bool | np.bool_):
        raise ValueError(f"fit_intercept must be True or False, got {estimator.fit_intercept!r}.")
    _check_count("max_iterations", estimator.max_iterations)


def _warn_unless_converged(statuses: Any) -> None:
    if (status := Status(int(np.max(statuses)))) != Status.CONVERGED:
        message = f"The solver ended as {status.name}. {status.advice}"
        warnings.warn(message, ConvergenceWarning, stacklevel=4)


def _distinct(X: Any, y: np.ndarray, weights: Any) -> tuple[Any, ...]:
    """Equal samples become one with their summed weight, as scikit-learn defines weights."""
    rows, w = distinct(row_groups(X), y, _check_weights(weights, len(y)))
    return X[rows], y[rows], w


def _check_weights(weights: Any, m: int) -> np.ndarray:
    if weights is None or isinstance(weights, Real):
        weights = np.full(m, 1 if weights is None else weights)
    w = check_array(weights, ensure_2d=False, input_name="sample_weight").astype(float)
    if w.shape != (m,):
        raise ValueError(f"sample_weight has shape {w.shape}. Give one for each of {m} samples.")
    if w.min() < 0:
        raise ValueError("sample_weight has a negative value. Use 0 to leave a sample out.")
    if not w.any():
        raise ValueError("All sample weights are zero. Give at least one a non-zero weight.")
    return w


def _check_count(name: str, value: Any, most: float = np.inf) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < 1:
        raise ValueError(f"{name} must be an integer of at least 1, got {value!r}.")
    if int(value) > most:
        raise ValueError(f"{name}={value} is more than the {most} feature(s) of X. Lower it.")
    return int(value)


class CoSMIHTRegressor(MultiOutputMixin, _Regressor):
    """Least squares on the few features that the default solver picks.

    Args:
        n_nonzero_coefs: the most features to use. `None` is a tenth of them, and at least 1.
        fit_intercept: whether to centre X and y.
        tol: if given, use as few features as bring the residual sum of squares down to it.
            It overrides `n_nonzero_coefs`.
        precompute: for code written for OMP. As there, it has no effect on the fit.
        max_iterations: the cap of a solve. Reaching it gives a `ConvergenceWarning`.

    Attributes:
        coef_, intercept_, n_nonzero_coefs_: as in `OrthogonalMatchingPursuit`.
        n_iter_: the solver's iterations, for each target if there are several.
    """

    def __init__(
        self,
        n_nonzero_coefs: int | None = None,
        fit_intercept: bool = True,
        *,
        tol: float | None = None,
        precompute: bool | str = "auto",
        max_iterations: int = 1000,
    ) -> None:
        self.n_nonzero_coefs = n_nonzero_coefs
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.precompute = precompute
        self.max_iterations = max_iterations

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit one target, or one for each column of `y`."""
        X, y = self._validate(X, y, multi_output=True)
        most, (X, y, w) = min(X.shape), _distinct(X, y, sample_weight)
        system = System(X, y.reshape(len(y), -1), self.fit_intercept, w)
        if self.tol is not None:
            if not (isinstance(self.tol, Real) and float(self.tol) >= 0):
                raise ValueError(f"tol must be a number of at least 0, got {self.tol!r}.")
            self.n_nonzero_coefs_ = None
            results = [self._fit_to(self.tol, system, y, most) for y in system.Y]
        else:
            k = max(system.n // 10, 1) if self.n_nonzero_coefs is None else self.n_nonzero_coefs
            self.n_nonzero_coefs_ = k = _check_count("n_nonzero_coefs", k, system.n)
            batches = [system.Y] if len(system.Y) > _FEW_TARGETS else system.Y
            results = [system.solve(y, k, k, self.max_iterations) for y in batches]
        return self._keep(system, results, flat=y.ndim == 1)

    def _fit_to(self, tol: float, system: System, y: np.ndarray, k_max: int) -> Result:
        for result in system.path(y, k_max, self.max_iterations):
            if result.residual_norm**2 <= tol:
                return result
        message = f"No fit reached tol={tol}, so all features are in use. Raise tol."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return system.solve(y, k_max, k_max, self.max_iterations)


class CoSMIHTRegressorCV(_Regressor):
    """`CoSMIHTRegressor` with the number of features chosen by cross-validation.

    Args:
        max_iter: as in OMP, the most features to try. `None` is a tenth of them, and at least 5.
        cv, n_jobs, verbose: as in `OrthogonalMatchingPursuitCV`. Folds run in threads.
        copy: for code written for OMP. X is never changed.
        fit_intercept, max_iterations: as in `CoSMIHTRegressor`.

    Attributes:
        n_nonzero_coefs_: the count with the least mean squared error over the folds.
        mse_path_: (counts, folds); row i is for i + 1 features. The default solver fits the
            counts around the best. Most others add features to a smaller fit, as OMP does.
        coef_, intercept_, n_iter_: those of the fit on all the data.
    """

    __metadata_request__fit: ClassVar = {"groups": False}  # the splitter asks for itself

    def __init__(
        self,
        *,
        copy: bool = True,
        fit_intercept: bool = True,
        max_iter: int | None = None,
        cv: Any = None,
        n_jobs: int | None = None,
        verbose: bool | int = False,
        max_iterations: int = 1000,
    ) -> None:
        self.copy = copy
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.cv = cv
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.max_iterations = max_iterations

    def fit(
        self, X: Any, y: Any, groups: Any = None, sample_weight: Any = None, **fit_params: Any
    ) -> Self:
        """Fit one target. `groups` goes to the splitter, as do `fit_params` that are routed."""
        for_splitter = self._for_splitter(groups, fit_params)
        X, y = self._validate(X, y, ensure_min_samples=2)
        n, limit = X.shape[1], self.max_iterations
        most = max(n // 10, 5) if self.max_iter is None else _check_count("max_iter", self.max_iter)
        splitter: Any = check_cv(self.cv)
        folds = list(splitter.split(X, y, **for_splitter))
        w = _check_weights(sample_weight, len(y))
        if not all(w[rows].any() for fold in folds for rows in fold):
            raise ValueError("The sample weights of a fold are all zero. Drop those samples.")
        paths = [
            Path(
                System(X[train], y[train, None], self.fit_intercept, w[train]), min(most, n), limit
            )
            for train, _ in folds
        ]

        def errors(path: Path, counts: list[int], test: np.ndarray) -> np.ndarray:
            coef, intercept = path.system.model(path.searched_at(counts))
            # A dense product would wake BLAS's threads, which then slow the next solves.
            predicted = safe_sparse_dot(csr_array(coef), X[test].T, dense_output=True)
            predicted += intercept[:, None]
            return np.average((predicted - y[test]) ** 2, 1, w[test])

        rounding = (100 * np.finfo(X.dtype).eps) ** 2 * np.var(y[w > 0], dtype=float)
        parallel = Parallel(self.n_jobs, prefer="threads", verbose=self.verbose)
        # One fold climbs the ladder, and all start from its best rung.
        ladder = paths[0].ladder()
        climbed = errors(paths[0], ladder, folds[0][1])[np.subtract(ladder, 1)]
        k = ladder[np.argmax(climbed <= climbed.min() + rounding)]
        counts = sorted({1, k})
        while counts:
            jobs = zip(paths, folds, strict=True)
            self.mse_path_ = np.array(parallel(delayed(errors)(p, counts, f[1]) for p, f in jobs)).T
            means = self.mse_path_.mean(axis=1)
            k = int(np.argmax(means <= means.min() + rounding)) + 1
            counts = [j for j in (k + 1, k, k - 1) if any(path.is_open(j) for path in paths)]
        self.n_nonzero_coefs_ = k
        system = System(X, y[:, None], self.fit_intercept, w)
        return self._keep(system, [system.solve(system.Y[0], k, k, limit)], flat=True)

    def get_metadata_routing(self) -> MetadataRouter:
        """What the splitter asks for goes to it, as in `OrthogonalMatchingPursuitCV`."""
        mapping = MethodMapping().add(caller="fit", callee="split")
        router = MetadataRouter(owner=self).add_self_request(self)
        return router.add(splitter=self.cv, method_mapping=mapping)

    def _for_splitter(self, groups: Any, others: dict[str, Any]) -> dict[str, Any]:
        given = {} if groups is None else {"groups": groups}
        if others and not get_config()["enable_metadata_routing"]:
            raise ValueError(
                f"fit got {sorted(others)}, and passing extra keyword arguments needs metadata "
                "routing. Call sklearn.set_config(enable_metadata_routing=True), or drop them."
            )
        routed: Any = process_routing(self, "fit", **others) if others else None
        return given | (routed.splitter.split if others else {})


class EmpiricalBayesRegressor(_Regressor):
    """The default with no k: a posterior mean under a prior that is learned, with error bars.

    Args:
        fit_intercept, max_iterations: as in `CoSMIHTRegressor`.

    Attributes:
        coef_, intercept_, n_iter_: as there, but small coefficients need not be zero.
        std_, probability_, noise_: the fields of `cj.Posterior`, for `coef_`.
    """

    def __init__(self, *, fit_intercept: bool = True, max_iterations: int = 1000) -> None:
        self.fit_intercept = fit_intercept
        self.max_iterations = max_iterations

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit one target. As in `BayesianRidge`, a weight of w counts a sample w times."""
        X, y = self._validate(X, y, ensure_min_samples=2)
        X, y, w = _distinct(X, y, sample_weight)
        w = as_counts(w, X.shape[1] + self.fit_intercept)
        system = System(X, y[:, None], self.fit_intercept, w)
        result, (bars, *_), self._covariance = system.with_error_bars(self.max_iterations)
        self.std_, self.probability_ = (
            np.array(a[: system.n]) for a in (bars.std, bars.probability)
        )
        self.noise_ = float(bars.noise)
        return self._keep(system, [result], flat=True)

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """With `return_std`, also the standard deviation of a new sample about that."""
        mean = super().predict(X)
        if not return_std:
            return mean
        X = validate_data(self, X, reset=False, **_TABLE)
        blocks = (X[rows] for rows in gen_batches(X.shape[0], 256))
        return mean, np.hstack(
            [self._covariance.stds(b.toarray() if issparse(b) else b) for b in blocks]
        )


class EmpiricalBayesClassifier(ClassifierMixin, _Estimator):
    """Sparse logistic regression under a prior that is learned, so with no penalty to choose.

    More than two classes share a softmax, and are fitted in turn.

    Args:
        n_nonzero_coefs: the most features for each class. `None` gives the posterior mean.
        fit_intercept, max_iterations: as in `CoSMIHTRegressor`.
        class_weight: as in `LogisticRegression`: a weight for each class, or "balanced".

    Attributes:
        classes_, coef_, intercept_, n_iter_: as in `LogisticRegression`.
        std_, probability_: the fields of `cj.Posterior`, for `coef_`.
    """

    def __init__(
        self,
        n_nonzero_coefs: int | None = None,
        *,
        fit_intercept: bool = True,
        class_weight: Any = None,
        max_iterations: int = 1000,
    ) -> None:
        self.n_nonzero_coefs = n_nonzero_coefs
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.max_iterations = max_iterations

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit labels of any type. A weight of w counts a sample w times."""
        _check_settings(self)
        X, y = validate_data(self, X, y, **_TABLE)
        check_classification_targets(y)
        if (k := self.n_nonzero_coefs) is not None:
            k = _check_count("n_nonzero_coefs", k, X.shape[1])
        w, (classes, places) = (
            _check_weights(sample_weight, len(y)),
            np.unique(y, return_inverse=True),
        )
        totals = np.bincount(places, w)
        if isinstance(self.class_weight, str) and self.class_weight == "balanced":
            w *= totals.sum() / np.count_nonzero(totals) / np.where(totals > 0, totals, 1)[places]
        else:
            w *= compute_class_weight(self.class_weight, classes=classes, y=y)[places]
        if len(np.unique(y[_check_weights(w, len(y)) > 0])) < 2:
            raise ValueError("y has only one class of nonzero weight. Give samples of two or more.")
        fit = fit_classes(stored(X), places, w, k, self.fit_intercept, self.max_iterations)
        _warn_unless_converged(fit.status)
        self.classes_, self.coef_, self.intercept_ = classes, fit.coef, fit.intercept
        self.std_, self.probability_, self.n_iter_ = fit.std, fit.probability, fit.iterations
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """Return the log-odds of the second class, or the logit of each class."""
        check_is_fitted(self, "coef_")
        z = (
            validate_data(self, X, accept_sparse="csr", reset=False) @ self.coef_.T
            + self.intercept_
        )
        return z[:, 0] if len(self.classes_) == 2 else z

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the probability of each class, in the order of `classes_`."""
        return np.exp(self.predict_log_proba(X))

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """Return the logarithm of `predict_proba`, which stays finite where that rounds to 0."""
        z = self.decision_function(X)
        return log_softmax(np.c_[0 * z, z] if z.ndim == 1 else z, axis=1)

    def predict(self, X: Any) -> np.ndarray:
        """Return the likeliest class."""
        z = self.decision_function(X)
        return self.classes_[(z > 0).astype(int) if z.ndim == 1 else z.argmax(axis=1)]
