"""Standardising, names, paths, relaxing, and the losses that only the estimators have."""

import pickle

import cvxpy as cp
import matplotlib
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm
from sklearn.base import clone
from sklearn.datasets import load_breast_cancer, load_diabetes, load_wine
from sklearn.model_selection import KFold

import fbtn_sklearn as sk

rng = np.random.default_rng(0)
X = rng.standard_normal((90, 6)) * (rng.random((90, 6)) < 0.7) * [1, 10, 0.1, 100, 1, 3]
score = X @ [1, -0.1, 5, 0, 0, 0] + 0.5 * rng.standard_normal(90)
w, NAMES = rng.random(90) + 0.1, list("abcdef")
FRAME = pd.DataFrame(X, columns=NAMES)
two, three = np.column_stack([score, X[:, 0] - score]), np.digitize(score, [-0.5, 0.5])
survival = np.column_stack([rng.exponential(np.exp(-score)), rng.random(90) < 0.8])
COUNTS = rng.poisson(np.exp(score / 3))

MODELS = [
    (sk.Lasso(0.1), score),
    (sk.Lasso(0.1, relax=0.5), two),
    (sk.ElasticNet(0.1, positive=True), score),
    (sk.MultiTaskElasticNet(0.1), two),
    (sk.GroupLasso(2, 0.1), score),
    (sk.LogisticRegression(C=0.1, tol=1e-10), three),
    (sk.SparseLogisticRegression(0.05), score > 0),
    (sk.CompositeRegressor("poisson", "l2_norm", 0.1), COUNTS),
    (sk.CompositeRegressor("quantile", alpha=0.05, l1_ratio=0.5), score),
    (sk.CompositeRegressor(penalty="mcp", alpha=0.2), score),
    (sk.CompositeClassifier("squared_hinge", alpha=0.1), three),
    (sk.QuantileRegressor(alpha=0.05), score),
    (sk.HuberRegressor(alpha=9.0), score),
    (sk.CoxRegression(0.05), survival),
]


@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_array])
@pytest.mark.parametrize(("model", "y"), MODELS, ids=lambda each: type(each).__name__)
def test_standardize_is_a_fit_to_scaled_columns(model, y, kind):
    deviations = np.sqrt(np.cov(X.T, aweights=w, bias=True).diagonal())
    expected = clone(model).fit(X / deviations, y, sample_weight=w)
    given = kind(
        np.column_stack([X, np.full(90, 0.1)]) if model.__class__ is not sk.GroupLasso else X
    )
    before = given.copy()
    found = clone(model).set_params(standardize=True).fit(given, y, sample_weight=w)
    np.testing.assert_allclose(found.coef_[..., :6] * deviations, expected.coef_, atol=2e-5)
    np.testing.assert_allclose(found.intercept_, expected.intercept_, atol=2e-5)
    assert not found.coef_[..., 6:].any() and abs(given - before).sum() == 0


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("load", [load_diabetes, load_breast_cancer, load_wine])
@pytest.mark.parametrize("l1_ratio", [1.0, 0.4])
def test_the_paths_of_glmnet(load, l1_ratio):
    glmnet = pytest.importorskip("glmnet")
    X, y = load(return_X_y=True, **({"scaled": False} if load is load_diabetes else {}))
    settings = {"alpha": l1_ratio, "n_splits": 0, "tol": 1e-20, "max_iter": 10**7}
    settings |= {"n_lambda": 15, "min_lambda_ratio": 0.02}
    if load is load_diabetes:  # glmnet standardises y too, which changes its ridge
        theirs, ours = (
            glmnet.ElasticNet(**settings).fit(X, y := y / y.std()),
            sk.CompositeRegressorCV,
        )
    else:
        theirs, ours = glmnet.LogitNet(**settings).fit(X, y), sk.CompositeClassifierCV
    found = ours(alphas=15, eps=0.02, l1_ratio=l1_ratio, standardize=True, cv=2).fit(X, y)
    np.testing.assert_allclose(found.alphas_, theirs.lambda_path_, rtol=1e-6)
    difference = (found.coef_path_ - theirs.coef_path_) * X.std(axis=0)[:, None]
    assert abs(difference).max() < 1e-5


def test_each_fold_has_its_own_deviations():
    alphas, folds = [0.5, 0.1], list(KFold(3).split(X))
    search = sk.LassoCV(alphas=alphas, cv=folds, standardize=True).fit(X, score)
    for (train, test), errors in zip(folds, search.mse_path_.T, strict=True):
        fits = [sk.Lasso(each, standardize=True).fit(X[train], score[train]) for each in alphas]
        expected = [np.mean((fit.predict(X[test]) - score[test]) ** 2) for fit in fits]
        np.testing.assert_allclose(errors, expected, rtol=1e-6)


SEARCHES = [
    (sk.LassoCV, sk.Lasso, score, {}),
    (sk.ElasticNetCV, sk.ElasticNet, score, {}),
    (sk.MultiTaskLassoCV, sk.MultiTaskLasso, two, {}),
    (sk.MultiTaskElasticNetCV, sk.MultiTaskElasticNet, two, {}),
    (sk.GroupLassoCV, sk.GroupLasso, score, {"groups": 2}),
    (sk.CompositeRegressorCV, sk.CompositeRegressor, COUNTS, {"loss": "poisson", "l1_ratio": 0.5}),
    (sk.CompositeRegressorCV, sk.CompositeRegressor, survival, {"loss": "cox", "relax": 0.3}),
    (sk.CompositeRegressorCV, sk.CompositeRegressor, score, {"loss": "quantile"}),
    (sk.CompositeRegressorCV, sk.CompositeRegressor, three / 2, {"loss": "binomial"}),
    (sk.CompositeClassifierCV, sk.CompositeClassifier, three, {"weights": {"a": 0.5}}),
    (sk.LogisticRegressionCV, sk.LogisticRegression, score > 0, {"tol": 1e-10, "max_iter": 500}),
]


@pytest.mark.parametrize(("search", "single", "y", "settings"), SEARCHES)
def test_each_search_has_both_choices_and_its_path(search, single, y, settings):
    matplotlib.use("Agg")
    found = search(alphas=8, cv=3, rule="1se", standardize=True, **settings).fit(FRAME, y)
    assert found.alpha_ == found.alpha_1se_ >= found.alpha_min_
    assert clone(found).set_params(rule="min").fit(FRAME, y).alpha_ == found.alpha_min_
    assert found.coef_path_.shape == (*found.coef_.shape, 8)
    for k in (3, list(found.alphas_).index(found.alpha_)):
        fit = single(alpha=found.alphas_[k], standardize=True, **settings).fit(FRAME, y)
        np.testing.assert_allclose(found.coef_path_[..., k], fit.coef_, atol=1e-4)
        np.testing.assert_allclose(found.intercept_path_[..., k], fit.intercept_, atol=1e-4)
    np.testing.assert_allclose(found.coef_, fit.coef_, atol=1e-4)
    axes = pickle.loads(pickle.dumps(found)).plot_coefficient_path()
    assert "a" in [text.get_text() for text in axes.get_legend().get_texts()]


def test_the_graphical_lasso_has_the_rule_too():
    found = sk.GraphicalLassoCV(alphas=[0.5, 0.2, 0.1, 0.01], rule="1se").fit(X / X.std(axis=0))
    assert found.alpha_ == found.alpha_1se_ >= found.alpha_min_


def test_weights_and_groups_by_name():
    expected = sk.Lasso(0.3, weights=[1, 1, 0, 1, np.inf, 1]).fit(X, score).coef_
    for weights in ({"e": np.inf, "c": 0}, pd.Series([1, np.inf, 1, 0, 1, 1], NAMES[::-1])):
        for kind in (sk.Lasso, sk.CompositeRegressor):
            found = kind(alpha=0.3, weights=weights).fit(FRAME, score)
            np.testing.assert_allclose(found.coef_, expected, atol=1e-7)
    expected = sk.GroupLasso([0, 1, 0, 1, 1, 2], 0.3, weights=[1, 0, 1]).fit(X, score).coef_
    members = {"x": ["c", "a"], "y": ["b", "d", "e"], "z": ["f"]}
    labels = {column: label for label, each in members.items() for column in each}
    for groups in (members, labels, pd.Series(labels), list(members.values())):
        weights = {1 if isinstance(groups, list) else "y": 0}
        composite = sk.CompositeRegressor(
            penalty="group_l2", alpha=0.3, penalty_params={"groups": groups}, weights=weights
        )
        for model in (sk.GroupLasso(groups, 0.3, weights=weights), composite):
            np.testing.assert_allclose(model.fit(FRAME, score).coef_, expected, atol=1e-6)


@pytest.mark.parametrize("loss", ["binomial", "quantile", "poisson"])
def test_an_elastic_net_with_weights_for_any_loss(loss):
    v, c, factors = cp.Variable(6), cp.Variable(), np.array([1, 2, 0, 1, 0.5, 1])
    z, y = X @ v + c, {"binomial": three / 2, "quantile": score, "poisson": COUNTS}[loss]
    each = {
        "binomial": cp.logistic(z) - cp.multiply(y, z),
        "quantile": cp.maximum(0.8 * (y - z), -0.2 * (y - z)),
        "poisson": cp.exp(z) - cp.multiply(y, z),
    }[loss]
    net = factors @ (0.3 * cp.abs(v) + 0.35 * v**2)
    cp.Problem(cp.Minimize(w @ each / w.sum() + 0.1 * net)).solve(solver="CLARABEL")
    extra = {"quantile": 0.8} if loss == "quantile" else None
    model = sk.CompositeRegressor(loss, alpha=0.1, l1_ratio=0.3, weights=factors, loss_params=extra)
    np.testing.assert_allclose(model.fit(X, y, w).coef_, v.value, atol=2e-4)


def test_proportions_are_those_of_statsmodels():
    trials = rng.integers(1, 9, 90)
    won = rng.binomial(trials, 1 / (1 + np.exp(-score)))
    table = np.column_stack([won, trials - won])
    expected = sm.GLM(table, sm.add_constant(X), sm.families.Binomial()).fit()
    model = sk.CompositeRegressor("binomial", alpha=0.0).fit(X, won / trials, trials)
    np.testing.assert_allclose(model.predict(X), expected.predict(), atol=1e-7)


def test_the_relaxed_lasso():
    lasso = sk.Lasso(0.3).fit(X, score)
    used = lasso.coef_ != 0
    refit = np.linalg.lstsq(sm.add_constant(X[:, used]), score)[0]
    relaxed = sk.Lasso(0.3, relax=0.25).fit(X, score)
    np.testing.assert_allclose(relaxed.coef_[used], 0.75 * lasso.coef_[used] + 0.25 * refit[1:])
    assert relaxed.intercept_ == pytest.approx(0.75 * lasso.intercept_ + 0.25 * refit[0])
    assert not relaxed.coef_[~used].any() and not used.all()
    search = sk.LassoCV(alphas=[0.5, 0.3], relax=[0, 1], standardize=True, cv=3).fit(X, score)
    assert search.relax_ == 1 and search.mse_path_.shape == (2, 2, 3)
    alone = sk.LassoCV(alphas=[0.5, 0.3], relax=1, standardize=True, cv=3).fit(X, score)
    np.testing.assert_allclose(search.mse_path_[1], alone.mse_path_)


def test_many_targets_each_meet_the_tolerance():
    Y = np.column_stack([score * 1e6, *(X @ rng.standard_normal((6, 20))).T])
    model = sk.Lasso(0.1, weights=[0, 1, 1, 1, 2, 1]).fit(X, Y)
    for k in (0, 1, 20):
        np.testing.assert_allclose(model.coef_[k], clone(model).fit(X, Y[:, k]).coef_, 1e-7, 1e-7)
    assert len(model.n_iter_) == len(model.dual_gap_) == 21


def test_alpha_is_one_over_c():
    by_alpha, by_C = sk.LogisticRegression(alpha=4.0), sk.LogisticRegression(C=0.25)
    np.testing.assert_array_equal(by_alpha.fit(X, three).coef_, by_C.fit(X, three).coef_)
    search = sk.LogisticRegressionCV(alphas=[100, 1], cv=3).fit(X, three)
    older = sk.LogisticRegressionCV(Cs=[0.01, 1], cv=3).fit(X, three)
    assert search.C_ == 1 / search.alpha_ == older.C_[0] and search.scores_.shape == (3, 1, 2)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (sk.Lasso(weights={"z": 0}), "weights names the column 'z'"),
        (sk.GroupLasso([["a", "b"], ["q"]]), "groups names the column 'q'"),
        (sk.GroupLasso([["a", "b"]]), "exactly once, but has 'c' 0 times"),
        (
            sk.CompositeRegressor(penalty="mcp", penalty_params={"gamma": 1}),
            "gamma must be above 1",
        ),
        (
            sk.CompositeRegressor(penalty="scad", penalty_params={"gamma": 2}),
            "gamma must be above 2",
        ),
        (sk.CompositeRegressor(penalty="mcp", penalty_params={"gama": 3}), "'gama'"),
        (sk.CompositeRegressor(penalty="l2_norm", weights=np.ones(6)), "weights needs one of"),
        (sk.CompositeRegressor("binomial"), "proportions between 0 and 1"),
        (sk.Lasso(relax=2), "relax must lie between 0 and 1"),
        (sk.Lasso(relax=[0, 1]), "only the CV forms"),
        (sk.Lasso(standardize="yes"), "standardize must be True or False"),
        (sk.LassoCV(rule="best"), "rule must be"),
        (sk.LogisticRegression(alpha=2, C=2), "not both"),
    ],
)
def test_refusals(model, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model.fit(FRAME, three)
