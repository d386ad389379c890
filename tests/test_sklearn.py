import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.special
from helpers import normal, sparse
from sklearn import config_context
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import LinearRegression, OrthogonalMatchingPursuit
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from cosmiht_jax.sklearn import (
    CoSMIHTRegressor,
    CoSMIHTRegressorCV,
    EmpiricalBayesClassifier,
    EmpiricalBayesRegressor,
)

RNG = np.random.default_rng(0)
X, COEF = normal(RNG, (80, 30)) + 2, sparse(RNG, 30, 3)
Y = X @ COEF + 5 + 0.01 * normal(RNG, 80)


@parametrize_with_checks(
    [
        CoSMIHTRegressor(),
        CoSMIHTRegressorCV(),
        EmpiricalBayesRegressor(),
        EmpiricalBayesClassifier(),
    ]
)
@pytest.mark.slow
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
@pytest.mark.slow
def test_dependent_features_and_a_large_offset(dtype):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        base, classes = normal(rng, (50, 3)), np.eye(4)[rng.integers(4, size=50)]
        y = base @ [1, 2, 3] + classes[:, 0] + 0.1 * normal(rng, 50) + 1e6
        table = np.c_[base, base, classes, np.tile([0.3, 0.1 + 0.2], 25)].astype(dtype)
        model = CoSMIHTRegressor(10).fit(table, y)
        assert np.abs(model.coef_).max() < 100 and model.score(table, y) > 0.998
    assert CoSMIHTRegressorCV().fit(table, y).n_nonzero_coefs_ >= 4


def test_one_reading_in_two_units_is_not_told_apart_by_rounding():
    rng = np.random.default_rng(0)
    celsius, other = rng.normal(20, 1, 60), normal(rng, (60, 2))
    table = np.column_stack([celsius, celsius + 273.15, other]).astype(np.float32)
    y = 2 * celsius + other[:, 0] + rng.normal(0, 0.3, 60)
    coef = CoSMIHTRegressor(4).fit(table, y).coef_
    assert np.abs(coef).max() < 2.2 and coef[:2].sum() == pytest.approx(2, abs=0.2)


def test_each_row_of_the_error_path_is_a_fit_with_that_many_features():
    coef = np.r_[0.7 ** np.arange(11), np.zeros(19)]
    y, fold = X @ coef + 1e-3 * (Y - X @ COEF), (np.arange(60), np.arange(60, 80))
    model = CoSMIHTRegressorCV(max_iter=30, cv=[fold]).fit(X, y)
    for k in (1, 3, 11, 30):
        peer = OrthogonalMatchingPursuit(n_nonzero_coefs=k).fit(X[:60], y[:60])
        expected = np.mean((peer.predict(X[60:]) - y[60:]) ** 2)
        assert model.mse_path_[k - 1, 0] == pytest.approx(expected, rel=1e-6)
    assert model.n_nonzero_coefs_ >= 11


def test_groups_reach_the_splitter_with_and_without_routing():
    groups, model = np.arange(80) % 8, CoSMIHTRegressorCV(cv=GroupKFold(3))
    expected = CoSMIHTRegressorCV(cv=list(GroupKFold(3).split(X, Y, groups))).fit(X, Y).mse_path_
    np.testing.assert_array_equal(model.fit(X, Y, groups=groups).mse_path_, expected)
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        model.fit(X, Y, sites=groups)
    with config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(model).fit(X, Y, groups=groups)
        np.testing.assert_array_equal(pipeline[0].mse_path_, expected)
        aliased = CoSMIHTRegressorCV(cv=GroupKFold(3).set_split_request(groups="sites"))
        np.testing.assert_array_equal(aliased.fit(X, Y, sites=groups).mse_path_, expected)
        model.set_score_request(sample_weight=True).set_fit_request(sample_weight=False)
        params = {"groups": groups, "sample_weight": 1.0 + groups}
        scores = cross_validate(model, X, Y, cv=GroupKFold(2), params=params)["test_score"]
        assert scores.min() > 0.999


def test_groups_are_asked_for_only_where_the_splitter_does():
    for cv, expected in ((3, set()), (GroupKFold(3), {"groups"})):
        routing = CoSMIHTRegressorCV(cv=cv).get_metadata_routing()
        assert routing.consumes("fit", ["groups"]) == expected


@pytest.mark.parametrize(
    "model",
    [CoSMIHTRegressor(3), CoSMIHTRegressorCV(max_iter=3), EmpiricalBayesRegressor()],
    ids=str,
)
def test_sample_weights_give_weighted_least_squares(model):
    rng = np.random.default_rng(1)
    sigma = 10 ** rng.uniform(-3, 0, 80)
    y, w = X @ COEF + 5 + sigma * normal(rng, 80), sigma**-2.0
    peer = LinearRegression().fit(X[:, COEF != 0], y, w)
    model.fit(X, y, sample_weight=w / w.mean())
    np.testing.assert_allclose(model.coef_[COEF != 0], peer.coef_, atol=3e-4)
    assert model.intercept_ == pytest.approx(peer.intercept_, abs=3e-3)


@pytest.mark.parametrize("shape", [(300, 20), (24, 30), (60, 120)], ids=str)
def test_predictions_come_with_honest_deviations(shape):
    (m, n), inside = shape, []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        table, coef = normal(rng, (m + 200, n)) + 3, sparse(rng, n, 3)
        y = table @ coef + 7 + 0.2 * normal(rng, m + 200)
        model = EmpiricalBayesRegressor().fit(table[:m], y[:m])
        mean, std = model.predict(table[m:], return_std=True)
        assert np.all(model.probability_[coef != 0] > 0.9) and std.mean() < 0.4
        inside.append(np.mean(abs(mean - y[m:]) < 1.96 * std))
    assert 0.85 < np.mean(inside) < 0.99


def test_the_bayesian_fit_varies_smoothly_with_weights_that_count_samples():
    rng = np.random.default_rng(0)
    X = 1.0 * (rng.random((4000, 4)) < 0.5)
    y = 1.0 * (rng.random(4000) < 0.2 + 0.3 * X[:, 0] + 0.2 * X[:, 1])
    plain, near, fourfold = (
        EmpiricalBayesRegressor().fit(X, y, np.full(4000, w)) for w in (1, 1.001, 4)
    )
    np.testing.assert_allclose(near.coef_, plain.coef_, atol=2e-3)
    assert plain.coef_[0] == pytest.approx(0.3, abs=0.04)
    np.testing.assert_allclose(fourfold.std_[:2], plain.std_[:2] / 2, rtol=0.1)


@pytest.mark.parametrize("weight", [1e-3, 0.1, 100.5])
def test_the_band_covers_under_equal_weights_of_any_size(weight):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((1200, 6))
    y = 2 * X[:, 0] - X[:, 3] + rng.standard_normal(1200)
    model = EmpiricalBayesRegressor().fit(X[:200], y[:200], np.full(200, weight))
    mean, std = model.predict(scipy.sparse.csr_array(X[200:]), return_std=True)
    assert np.mean(abs(mean - y[200:]) < 1.96 * std) > 0.9 and std.mean() < 1.6


def test_the_classifier_is_calibrated_on_named_classes():
    rng = np.random.default_rng(0)
    features = normal(rng, (4300, 20)) * 10.0 ** rng.uniform(-2, 2, 20) + 50
    z = 2 * StandardScaler().fit_transform(features)[:, :3]
    truth = scipy.special.softmax(z, axis=1)
    names = np.array(["a", "b", "c"])[(z + rng.gumbel(size=z.shape)).argmax(1)]
    model = EmpiricalBayesClassifier().fit(features[:300], names[:300])
    found = model.predict_proba(features[300:])
    assert list(model.classes_) == ["a", "b", "c"] and abs(found - truth[300:]).mean() < 0.06
    assert found.max(1).mean() == pytest.approx(model.score(features[300:], names[300:]), abs=0.04)
    small = EmpiricalBayesClassifier(3).fit(features[:300], names[:300] == "a")
    np.testing.assert_array_equal(np.flatnonzero(small.coef_), [0, 1, 2])
