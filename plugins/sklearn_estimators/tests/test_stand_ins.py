"""The cross-validated, logistic, robust and covariance estimators against scikit-learn's own."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import sklearn
from sklearn import covariance, datasets, linear_model
from sklearn.model_selection import GroupKFold
from sklearn.preprocessing import scale

import fbtn_sklearn as ours
from tests.oracle import minimise

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")

X, y = datasets.load_diabetes(return_X_y=True)
TASKS = np.column_stack([y, X @ np.arange(10) * 100, y[::-1]])
WEIGHTS = np.random.default_rng(0).uniform(0.2, 3, len(y))
EXACT = {"tol": 1e-13, "max_iter": 100_000}


def assert_same_attributes(mine, theirs, tolerance, unlike=("n_iter_", "dual_gap_", "costs_")):
    for name, expected in vars(theirs).items():
        if not name.endswith("_") or name in unlike:
            continue
        pairs = [(getattr(mine, name), expected)]
        if isinstance(expected, dict):
            assert pairs[0][0].keys() == expected.keys()
            pairs = [(pairs[0][0][key], value) for key, value in expected.items()]
        for own, other in pairs:
            assert np.shape(own) == np.shape(other), name
            np.testing.assert_allclose(
                own, other, atol=tolerance * np.abs(other).max(), err_msg=name
            )


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("ElasticNetCV", {"l1_ratio": [0.9, 1], "alphas": 6, "cv": 3}),
        ("ElasticNetCV", {"alphas": [0.01, 1, 0.001], "cv": 3, "positive": True}),
        ("MultiTaskElasticNet", {"alpha": 0.01}),
        ("MultiTaskLassoCV", {"alphas": 22, "cv": 2, "eps": 0.02}),
        ("MultiTaskElasticNetCV", {"l1_ratio": [0.5, 0.99], "alphas": 4, "cv": 3}),
    ],
)
def test_elastic_nets(name, settings, form):
    targets = TASKS if "MultiTask" in name else y
    mine = getattr(ours, name)(**settings, tol=1e-8).fit(form(X), targets, WEIGHTS)
    theirs = getattr(linear_model, name)(**settings, **EXACT).fit(X, targets, WEIGHTS)
    assert_same_attributes(mine, theirs, 1e-6, ("n_iter_", "dual_gap_", "eps_"))


@pytest.mark.parametrize("targets", [y, TASKS], ids=["one", "tasks"])
@pytest.mark.parametrize("name", ["lasso_path", "enet_path"])
def test_path_functions(name, targets):
    mine = getattr(ours, name)(X, targets, alphas=7, return_n_iter=True)
    theirs = getattr(linear_model, name)(X, targets, n_alphas=7, return_n_iter=True, **EXACT)
    assert [np.shape(each) for each in mine] == [np.shape(each) for each in theirs]
    np.testing.assert_allclose(mine[0], theirs[0])
    np.testing.assert_allclose(mine[1], theirs[1], atol=1e-3)


@pytest.mark.parametrize("legacy", [True, False])
@pytest.mark.parametrize("refit", [True, False])
@pytest.mark.parametrize("classes", [2, 3])
def test_logistic_cross_validation(classes, refit, legacy):
    features, labels = datasets.load_wine(return_X_y=True)
    features, labels = scale(features), np.array(["a", "b", "c"])[labels % classes]
    settings = {"Cs": [0.01, 0.3, 5], "cv": 3, "scoring": "neg_log_loss", "tol": 1e-11}
    settings |= {"refit": refit, "use_legacy_attributes": legacy, "l1_ratios": [0.0]}
    mine = ours.LogisticRegressionCV(**settings).fit(features, labels)
    theirs = linear_model.LogisticRegressionCV(**settings, solver="newton-cg").fit(features, labels)
    assert_same_attributes(mine, theirs, 1e-5, ("classes_", "n_iter_"))
    assert mine.n_iter_.shape == theirs.n_iter_.shape
    assert mine.score(features, labels) == pytest.approx(theirs.score(features, labels), rel=1e-5)


@pytest.mark.parametrize("shape", [(600, 8), (40, 300)])
@pytest.mark.parametrize("classes", [2, 4])
def test_default_logistic_regression_is_as_accurate_as_scikit_learns(classes, shape, rng):
    features = rng.standard_normal(shape) + rng.standard_normal((shape[0], 1))
    labels = (features[:, :classes] + rng.gumbel(size=(shape[0], classes))).argmax(axis=1)
    exact = linear_model.LogisticRegression(solver="newton-cg", tol=1e-12).fit(features, labels)
    mine, theirs, tight = (
        np.abs(model.fit(features, labels).coef_ - exact.coef_).max()
        for model in (
            ours.LogisticRegression(),
            linear_model.LogisticRegression(),
            ours.LogisticRegression(tol=1e-12),
        )
    )
    assert mine <= theirs and tight < 1e-7


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_quantile_regression(form):
    settings = {"quantile": 0.8, "alpha": 1e-3}
    mine = ours.QuantileRegressor(**settings).fit(form(X), y, WEIGHTS)
    assert_same_attributes(
        mine, linear_model.QuantileRegressor(**settings).fit(X, y, WEIGHTS), 1e-7
    )


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_huber_regression_finds_the_best_scale(unit, rng):
    features, weights = rng.standard_normal((40, 3)), rng.uniform(0.5, 2, 40)
    targets = features @ [1, 2, 3] + 5 + rng.standard_cauchy(40)
    w, c, sigma, inner = cp.Variable(3), cp.Variable(), cp.Variable(), cp.Variable(40)
    squares = cp.quad_over_lin(cp.multiply(np.sqrt(weights), inner), sigma)
    outer = 2 * 1.35 * weights @ cp.abs(targets - features @ w - c - inner)
    minimise(weights.sum() * sigma + squares + outer + 0.7 * cp.sum_squares(w))
    fit = ours.HuberRegressor(alpha=0.7 / unit).fit(features, unit * targets, weights)
    found = np.r_[fit.coef_, fit.intercept_, fit.scale_] / unit
    np.testing.assert_allclose(found, np.r_[w.value, c.value, sigma.value], rtol=1e-4)
    assert fit.n_iter_ < 10 and np.array_equal(
        fit.outliers_, abs(inner.value) > 1.349 * sigma.value
    )


@pytest.mark.parametrize(
    ("name", "settings"),
    [("GraphicalLasso", {"alpha": 0.1}), ("GraphicalLassoCV", {"cv": 3, "n_refinements": 2})],
)
def test_graphical_lassos(name, settings):
    data = scale(X[:60, :5])
    theirs = getattr(covariance, name)(**settings, tol=1e-9, enet_tol=1e-12, max_iter=999).fit(data)
    mine = getattr(ours, name)(**settings).fit(data)
    assert_same_attributes(mine, theirs, 1e-5, ("n_iter_", "costs_", "location_"))
    assert mine.costs_[-1][0] == pytest.approx(theirs.costs_[-1][0])


@pytest.mark.parametrize(
    "model",
    [ours.LassoCV(alphas=4), ours.CompositeRegressorCV(alphas=4), ours.GroupLassoCV(2, alphas=4)],
)
def test_groups_are_routed_to_the_splitter(model):
    groups, splitter = np.arange(len(y)) % 7, GroupKFold(3)
    expected = sklearn.clone(model).set_params(cv=list(splitter.split(X, y, groups))).fit(X, y)
    model = sklearn.clone(model).set_params(cv=splitter)
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        model.fit(X, y, groups=groups)
    with sklearn.config_context(enable_metadata_routing=True):
        np.testing.assert_array_equal(model.fit(X, y, groups=groups).coef_, expected.coef_)


@pytest.mark.parametrize("name", ["LassoCV", "ElasticNetCV"])
def test_a_loose_tol_leaves_the_folds_exact(name):
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((200, 600), density=0.05, rng=rng).tocsr()
    y = X[:, :30] @ rng.standard_normal(30) + 0.1 * rng.standard_normal(200)
    loose, tight = (
        getattr(ours, name)(alphas=8, cv=2, tol=tol).fit(X, y).mse_path_ for tol in (0.5, 1e-10)
    )
    np.testing.assert_array_equal(loose, tight)
