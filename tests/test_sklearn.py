import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import normal, sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import OrthogonalMatchingPursuit
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from cosmiht_jax.sklearn import CoSMIHTRegressor, CoSMIHTRegressorCV

RNG = np.random.default_rng(0)
X, COEF = normal(RNG, (80, 30)) + 2, sparse(RNG, 30, 3)
Y = X @ COEF + 5 + 0.01 * normal(RNG, 80)


@parametrize_with_checks([CoSMIHTRegressor(), CoSMIHTRegressorCV()])
def test_the_checks_of_scikit_learn(estimator, check):
    check(estimator)


@pytest.mark.parametrize("y", [Y, Y[:, None], np.stack([Y, -Y], 1)], ids=["flat", "column", "two"])
@pytest.mark.parametrize("options", [{}, {"tol": 0.1}, {"fit_intercept": False}], ids=str)
def test_it_equals_omp_where_omp_is_right(y, options):
    features, y = (X - X.mean(0), y - y.mean(0)) if "fit_intercept" in options else (X, y)
    ours, peer = (
        kind(**options).fit(features, y) for kind in (CoSMIHTRegressor, OrthogonalMatchingPursuit)
    )
    for name in ("coef_", "intercept_"):
        np.testing.assert_allclose(
            getattr(ours, name), getattr(peer, name), atol=1e-10, strict=True
        )
    assert np.shape(ours.n_iter_) == np.shape(peer.n_iter_)
    assert ours.n_nonzero_coefs_ == peer.n_nonzero_coefs_
    assert not jax.config.jax_enable_x64


def test_a_wide_table_and_a_constant_feature():
    wide, coef = normal(RNG, (40, 100)), sparse(RNG, 100, 5)
    wide[:, np.argmin(coef != 0)] = 0.1
    model = CoSMIHTRegressor(8).fit(wide, wide @ coef + 3)
    np.testing.assert_allclose(model.coef_, coef, atol=1e-10)


def test_pipelines_searches_selection_and_pickling():
    frame = pd.DataFrame(X).add_prefix("f")
    pipeline = make_pipeline(StandardScaler(), CoSMIHTRegressor())
    search = GridSearchCV(pipeline, {"cosmihtregressor__n_nonzero_coefs": [1, 2, 3]}).fit(frame, Y)
    assert pickle.loads(pickle.dumps(search)).score(frame, Y) > 0.999
    chosen = SelectFromModel(CoSMIHTRegressor(), threshold=1e-9).fit(frame, Y)
    assert list(chosen.get_feature_names_out()) == list(frame.columns[COEF != 0])


def test_cross_validation_finds_the_count():
    assert CoSMIHTRegressorCV(max_iter=8, n_jobs=2).fit(X, X @ COEF + 1).n_nonzero_coefs_ == 3
    model = CoSMIHTRegressorCV().fit(X, Y)
    assert model.mse_path_.shape == (5, 5) and np.abs(model.coef_ - COEF).max() < 0.01


def test_the_cap_gives_a_warning():
    with pytest.warns(ConvergenceWarning, match="max_iterations"):
        CoSMIHTRegressor(10, max_iterations=1).fit(X, Y)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_dependent_features_and_a_large_offset(dtype):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        base, classes = normal(rng, (50, 3)), np.eye(4)[rng.integers(4, size=50)]
        y = base @ [1, 2, 3] + classes[:, 0] + 0.1 * normal(rng, 50) + 1e6
        table = np.c_[base, base, classes, np.tile([0.3, 0.1 + 0.2], 25)].astype(dtype)
        model = CoSMIHTRegressor(10).fit(table, y)
        assert np.abs(model.coef_).max() < 100 and model.score(table, y) > 0.998
    assert CoSMIHTRegressorCV().fit(table, y).n_nonzero_coefs_ >= 4
