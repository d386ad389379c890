"""Labels and counts on tables that our own model did not make."""

import jax.numpy as jnp
import numpy as np
import observations as seen
import pytest
import scipy.sparse
import tables
from helpers import error, normal
from numpy.random import default_rng
from scipy.signal import lfilter
from scipy.special import expit, logit
from sklearn.datasets import load_iris
from sklearn.linear_model import LogisticRegression

import cosmiht_jax as cj
from cosmiht_jax import likelihoods as lk
from cosmiht_jax import sklearn as estimators
from cosmiht_jax.sklearn import EmpiricalBayesClassifier

RNG = default_rng(0)
A = np.c_[normal(RNG, (400, 20)), np.ones(400)]
X = np.r_[0.5, -0.4, 0.3, np.zeros(18)]
LABELS = 1.0 * (RNG.random(400) < expit(3 * A @ X))


def fit(A, y, likelihood, weights=1.0):
    """The arguments of the random draws, so that their programs serve here too."""
    weights = weights * np.ones(len(y))
    return cj.solve(A, y, weights=weights, keep=[20], likelihood=likelihood)


def check_draws(name, shape, with_k):
    found = [tables.trial(default_rng([5, i]), name, shape, with_k) for i in range(12)]
    ratios = sorted(outcome.ratio for outcome in found)
    assert ratios[-2] <= 1.3 and ratios[-1] <= 2, found


@pytest.mark.parametrize("name", ["Logistic", "Poisson", "a caller's Student"])
def test_random_tall_tables_are_near_the_floor(name):
    check_draws(name, (400, 20), False)


@pytest.mark.slow
@pytest.mark.parametrize("name", tables.MODELS)
def test_random_wide_tables_are_near_the_floor(name):
    check_draws(name, (80, 300), name in ("Poisson", "Clipped"))


@pytest.mark.parametrize("weight", [30, 1e4, 1e6])
def test_heavy_weights_give_maximum_likelihood_within_its_standard_errors(weight):
    peer = LogisticRegression(C=1e12, tol=1e-12, solver="newton-cholesky", fit_intercept=False)
    best = peer.fit(A, LABELS).coef_[0]
    variances = expit(A @ best) * expit(-A @ best)
    errors = np.diag(np.linalg.inv(weight * (A.T * variances) @ A)) ** 0.5
    found = fit(A, LABELS, lk.Logistic(), weight)
    assert found.converged and np.all(abs(found.x - best) < 1.5 * errors)


@pytest.mark.parametrize("rows", [40, 130])
@pytest.mark.parametrize("likelihood", [lk.Logistic(), lk.Poisson()], ids=["labels", "counts"])
def test_a_weight_is_so_many_copies(likelihood, rows):
    y = LABELS if likelihood == lk.Logistic() else default_rng(1).poisson(np.exp(2 * A @ X))
    counts = np.where(np.arange(400) < rows, np.arange(400) % 3 + 1, 0)
    copies = np.resize(np.repeat(np.arange(400), counts), 400)
    copied = fit(A[copies], y[copies], likelihood, np.arange(400) < counts.sum())
    # A run stops within a fraction of its error bars, which few rows leave wide.
    most = 0.1 if rows == 40 else 0.02
    assert error(fit(A, y, likelihood, counts).x, np.asarray(copied.x)) < most


def test_shares_with_their_trials_and_rates_with_their_exposure():
    rng = default_rng(2)
    trials = np.ceil(3e3 * rng.lognormal(0, 1, 400)).astype(int)
    shares = rng.binomial(trials, expit(A @ X)) / trials
    assert error(fit(A, shares, lk.Logistic(), trials).x, X) < 0.01
    rates = rng.poisson(trials * np.exp(A @ X - 5)) / trials
    assert error(fit(A, rates, lk.Poisson(), trials).x[:20], X[:20]) < 0.05


@pytest.mark.parametrize("y", [np.zeros(400), np.eye(400)[0], np.full(400, 7.0)])
def test_rare_or_constant_counts_keep_their_total(y):
    found = fit(A, y, lk.Poisson())
    assert found.converged and abs(np.exp(A @ found.x).sum() - y.sum()) <= max(1, y.sum() / 100)


def test_overdispersion_is_not_taken_for_features():
    rng, x = default_rng(3), X + 6 * (np.arange(21) == 20)
    y = rng.poisson(np.exp(A @ x) * rng.gamma(2, 0.5, 400))
    found = cj.solve(A, y, keep=[20], likelihood=lk.Poisson(), posterior=True)
    np.testing.assert_array_equal(found.posterior.probability > 0.9, x != 0)
    assert np.all(abs(found.x - x) < 3.5 * found.posterior.std)
    assert np.exp(A @ found.x).sum() == pytest.approx(y.sum(), rel=0.01)


def test_effects_of_rare_dummies_are_no_outliers():
    rng = default_rng(4)
    B = np.c_[rng.random((400, 20)) < 0.1, np.ones(400)]
    y = B @ (30 * X) + 0.1 * normal(rng, 400)
    found = fit(B, y, lk.Outliers())
    assert error(found.x, 30 * X) < 0.01
    assert found.residual_norm == pytest.approx(np.linalg.norm(y - B @ found.x), rel=1e-3)


def test_a_recording_clipped_in_single_precision(x64):
    y = np.clip((A @ X).astype(np.float32), -0.7, 0.7)
    assert error(fit(A, y, lk.Clipped(-0.7, 0.7)).x, X) < 1e-3


@pytest.mark.slow
def test_without_the_exact_regression_blurs_and_correlated_columns_converge(little_memory):
    rng, bell = default_rng(0), np.exp(-((np.arange(9) - 4) ** 2) / 4.5)
    blur, x = cj.operators.Convolution(np.outer(bell, bell) / 14, (24, 24)), np.zeros(576)
    x[rng.choice(576, 8, replace=False)] = rng.uniform(2000, 8000, 8)
    options = {"likelihood": lk.Poisson("identity", 1.0), "structure": cj.NonNegative()}
    found = cj.solve(blur, rng.poisson(jnp.maximum(blur @ x, 0) + 1), **options)
    assert found.converged and error(found.x, x) < 0.03

    B = 0.3 * lfilter([1], [1, -0.95], normal(rng, (2300, 700)), axis=1)
    z = B[:, 50::120] @ (-1) ** np.arange(6)
    y = rng.random(2300) < expit(z)
    found = cj.solve(B[:300], y[:300], likelihood=lk.Logistic())
    losses = [seen.log_loss(each[300:], y[300:]) for each in (B @ found.x, z)]
    assert found.converged and losses[0] < 1.25 * losses[1]


def test_an_a_b_test():
    rng = default_rng(1)
    arm = rng.random(50_000) < 0.5
    y = rng.random(50_000) < expit(arm - 1.0)
    model = EmpiricalBayesClassifier().fit(arm[:, None], y)
    cells = np.bincount(2 * arm + y)
    assert model.coef_[0, 0] == pytest.approx(
        logit(y[arm].mean()) - logit(y[~arm].mean()), abs=0.01
    )
    assert model.std_[0, 0] == pytest.approx(np.sum(1 / cells) ** 0.5, rel=0.2)


def test_few_samples_of_many_genes_with_common_factors():
    losses = []
    for rng in map(default_rng, range(3)):
        y = np.arange(1044) % 3 == 0
        genes = normal(rng, (1044, 1500)) + normal(rng, (1044, 3)) @ normal(rng, (3, 1500))
        genes += np.outer(y, 0.3 * normal(rng, 1500))
        model = EmpiricalBayesClassifier().fit(genes[:44].astype("f"), y[:44])
        peer = seen.l1_logistic(genes[:44], y[:44], genes[44:])
        ours = model.decision_function(genes[44:])
        losses.append([seen.log_loss(z, y[44:]) for z in (ours, peer)])
    ours, peers = np.transpose(losses)
    # The base rate gives 0.64. These labels are nearly separable, so L1's boldness pays.
    assert ours.max() < 0.5 and ours.mean() < 1.4 * peers.mean()


def test_the_names_of_classes_and_the_order_of_rows_change_nothing():
    features, y = load_iris(return_X_y=True)
    for labels in (y, 1 * (y == 1)):
        first = EmpiricalBayesClassifier().fit(features, labels).predict_proba(features)
        other = EmpiricalBayesClassifier().fit(features[::-1], -labels[::-1])
        np.testing.assert_allclose(other.predict_proba(features)[:, ::-1], first, atol=1e-9)


def test_class_weights_and_weights_on_any_scale():
    features, y = A[:60, :20], A[:60, 0] + A[:60, 1] / 2 > 0.7
    plain = EmpiricalBayesClassifier().fit(features, y)
    for scale in (1 / 60, 1e6):
        scaled = EmpiricalBayesClassifier().fit(features, y, np.full(60, scale))
        assert error(scaled.coef_, plain.coef_) < 0.1
    by_hand = EmpiricalBayesClassifier().fit(features, y, 30 / np.bincount(y)[1 * y])
    for weights in ("balanced", {True: 30 / y.sum(), False: 30 / (~y).sum()}):
        model = EmpiricalBayesClassifier(class_weight=weights).fit(features, y)
        np.testing.assert_allclose(model.coef_, by_hand.coef_, atol=1e-8)
    assert by_hand.predict(A[:, :20]).mean() > plain.predict(A[:, :20]).mean()
    logs = plain.predict_log_proba(1e3 * features)
    assert np.isfinite(logs).all() and logs.min() < -1000


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in estimators.__all__ if "CV" not in name])
def test_a_sparse_table_too_large_to_store_gives_what_its_array_does(name, request):
    rng = default_rng(0)
    features = scipy.sparse.random_array((700, 500), density=0.1, rng=rng, format="csr")
    y = features[:, :3] @ [8.0, -8, 6] + 0.3 * normal(rng, 700)
    y = y > 0 if name.endswith("Classifier") else y
    settings = {"CoSMIHTRegressor": {"n_nonzero_coefs": 3}}.get(name, {})
    make = getattr(estimators, name)
    dense = make(**settings).fit(features.toarray(), y)
    request.getfixturevalue("little_memory")
    found = make(**settings).fit(features, y)
    assert error(*(model.coef_ / np.linalg.norm(model.coef_) for model in (found, dense))) < 0.1
    if name == "EmpiricalBayesRegressor":
        assert error(*(model.predict(features, True)[1] for model in (found, dense))) < 0.15
