import inspect
import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from sklearn import covariance, datasets, exceptions, linear_model, svm
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale
from sklearn.utils.estimator_checks import parametrize_with_checks

import fbtn_core as fbtn
import fbtn_sklearn as ours
from tests.oracle import minimise

X, y = datasets.load_diabetes(return_X_y=True)
X = X + 0.01
EXACT = {"tol": 1e-14, "max_iter": 1_000_000}


def weights_for(target):
    return np.random.default_rng(0).uniform(0.2, 3, len(target))


def quick(name):
    estimator = getattr(ours, name)()
    few = {"alphas": 2, "Cs": 2, "n_refinements": 1, "cv": 2, "eps": 0.1}
    known = estimator.get_params() if name.endswith("CV") else {}
    return estimator.set_params(**{key: value for key, value in few.items() if key in known})


@parametrize_with_checks([quick(name) for name in ours.__all__ if name[0].isupper()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def assert_same_fit(mine, theirs, tolerance=1e-7):
    for name, expected in vars(theirs).items():
        if name.endswith("_"):
            assert np.shape(getattr(mine, name)) == np.shape(expected), name
    np.testing.assert_allclose(
        mine.coef_, theirs.coef_, atol=tolerance * np.abs(theirs.coef_).max()
    )
    np.testing.assert_allclose(mine.intercept_, theirs.intercept_, rtol=tolerance, atol=tolerance)


THEIRS = {
    name: getattr(module, name) for module in (linear_model, covariance) for name in module.__all__
}


@pytest.mark.parametrize("name", sorted(THEIRS.keys() & set(ours.__all__)))
def test_the_parameters_and_their_defaults_are_scikit_learns(name):
    mine, theirs = (
        inspect.signature(each).parameters for each in (getattr(ours, name), THEIRS[name])
    )
    for key, parameter in theirs.items():
        assert (mine[key].kind, mine[key].default) == (parameter.kind, parameter.default), key


@pytest.mark.parametrize("options", [{}, {"positive": True}, {"fit_intercept": False}])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_matrix])
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("Lasso", {"alpha": 0.1}),
        ("ElasticNet", {"alpha": 0.01, "l1_ratio": 0.8}),
        ("LassoCV", {"alphas": 8, "cv": 3, "n_jobs": 2}),
    ],
)
def test_regressors_equal_scikit_learn(name, settings, form, weighted, options):
    weights = weights_for(y) if weighted else None
    mine = getattr(ours, name)(**settings, **options).fit(form(X), y, sample_weight=weights)
    theirs = getattr(linear_model, name)(**settings, **options, **EXACT).fit(
        X, y, sample_weight=weights
    )
    assert_same_fit(mine, theirs)
    if name == "LassoCV":
        np.testing.assert_allclose(mine.alphas_, theirs.alphas_)
        np.testing.assert_allclose(mine.mse_path_, theirs.mse_path_, rtol=1e-6)


@pytest.mark.parametrize("columns", [1, 3])
@pytest.mark.parametrize("name", ["Lasso", "MultiTaskLasso"])
def test_several_targets_equal_scikit_learn(name, columns):
    features, targets = datasets.load_linnerud(return_X_y=True)
    mine = getattr(ours, name)(5).fit(features, targets[:, :columns])
    assert_same_fit(
        mine, getattr(linear_model, name)(5, **EXACT).fit(features, targets[:, :columns])
    )


@pytest.mark.parametrize("load", [datasets.load_breast_cancer, datasets.load_wine])
def test_logistic_regression_equals_scikit_learn(load):
    features, codes = load(return_X_y=True)
    features = scale(features)
    labels = np.array(["b", "c", "a"])[codes]
    weights = weights_for(codes)
    settings = {"C": 0.05, "class_weight": {"b": 2}}
    mine = ours.SparseLogisticRegression(**settings).fit(
        scipy.sparse.csr_array(features), labels, weights
    )
    theirs = linear_model.LogisticRegression(
        l1_ratio=1, solver="saga", tol=1e-9, max_iter=100_000, random_state=0, **settings
    )
    assert_same_fit(mine, theirs.fit(features, labels, weights), 1e-4)
    np.testing.assert_allclose(
        mine.predict_proba(features), theirs.predict_proba(features), atol=1e-5
    )


def test_a_composite_classifier_equals_the_linear_svm():
    features, codes = datasets.load_wine(return_X_y=True)
    mine = ours.CompositeClassifier(
        "squared_hinge", "squared_l2", 1 / len(codes), fit_intercept=False
    )
    theirs = svm.LinearSVC(fit_intercept=False, tol=1e-12).fit(scale(features), codes)
    np.testing.assert_allclose(mine.fit(scale(features), codes).coef_, theirs.coef_, atol=1e-6)
    assert not hasattr(mine, "predict_proba")


def test_a_composite_regressor_equals_the_poisson_regressor():
    mine = ours.CompositeRegressor("poisson", fbtn.SquaredL2(), 0.1).fit(X, y)
    theirs = linear_model.PoissonRegressor(alpha=0.1, solver="newton-cholesky", tol=1e-12).fit(X, y)
    np.testing.assert_allclose(mine.predict(X), theirs.predict(X), rtol=1e-7)


@pytest.mark.parametrize("groups", [5, [0] * 5 + [1] * 5, [[0, 1, 2, 3, 4], [9, 8, 7, 6, 5]]])
def test_group_lasso_equals_cvxpy(groups):
    w, c = cp.Variable(10), cp.Variable()
    minimise(
        cp.sum_squares(X @ w + c - y) / (2 * len(y)) + 0.5 * cp.norm(w[:5]) + 1.5 * cp.norm(w[5:])
    )
    np.testing.assert_allclose(
        ours.GroupLasso(groups, 0.5, weights=[1, 3]).fit(X, y).coef_, w.value, atol=0.05
    )


def test_pipelines_grids_frames_and_pickle():
    frame, target = datasets.load_diabetes(return_X_y=True, as_frame=True)
    pipeline = make_pipeline(
        StandardScaler().set_output(transform="pandas"), ours.CompositeRegressor()
    )
    grid = {
        "compositeregressor__penalty": ["l1", "l_inf_norm"],
        "compositeregressor__alpha": [0.1, 100],
    }
    search = pickle.loads(pickle.dumps(GridSearchCV(pipeline, grid, cv=3).fit(frame, target)))
    assert (
        search.best_params_["compositeregressor__alpha"] == 0.1
        and search.score(frame, target) > 0.5
    )
    assert list(search.best_estimator_[-1].feature_names_in_) == list(frame)


def test_warm_start_and_the_warning():
    model = ours.ElasticNet(0.01, warm_start=True, max_iter=0)
    with pytest.warns(exceptions.ConvergenceWarning):
        model.fit(X, y)
    coefficients = model.set_params(max_iter=100).fit(X, y).coef_
    np.testing.assert_array_equal(model.set_params(max_iter=0).fit(X, y).coef_, coefficients)


def test_a_lasso_on_an_hour_of_epoch_seconds(rng):
    X = np.c_[np.arange(3600.0), rng.standard_normal(3600)]
    y = X @ [0.01, 2] + rng.standard_normal(3600)
    moved = ours.Lasso(0.1).fit(X + np.array([1.7e9, 0]), y)
    np.testing.assert_allclose(moved.coef_, ours.Lasso(0.1).fit(X, y).coef_, rtol=1e-8)


def test_an_infinite_c_means_no_penalty(rng):
    X = rng.standard_normal((100, 3))
    y = X[:, 0] + rng.standard_normal(100) > 0
    model = ours.SparseLogisticRegression(C=np.inf).fit(X, y)
    np.testing.assert_allclose(X.T @ (model.predict_proba(X)[:, 1] - y), 0, atol=1e-7)


def test_groups_given_by_their_sizes(rng):
    X, y = rng.standard_normal((80, 60)), rng.standard_normal(80)
    by_size, by_label = (
        ours.GroupLasso(groups, 0.3).fit(X, y).coef_
        for groups in ([20, 30, 10], np.repeat([0, 1, 2], [20, 30, 10]))
    )
    np.testing.assert_array_equal(by_size, by_label)
    with pytest.warns(UserWarning, match="read as labels.*If you mean sizes"):
        assert ours.GroupLasso([1] * 60, 0.3).fit(X, y).coef_.all()
    with pytest.raises(ValueError, match="sizes that sum to 60"):
        ours.GroupLasso([20, 30]).fit(X, y)


def test_zero_weights_are_named_as_the_cause(rng):
    X, weights = rng.standard_normal((30, 3)), np.repeat([0.0, 1, 1], 10)
    with pytest.raises(ValueError, match="zero for all the test samples of fold 0"):
        ours.LassoCV(cv=3).fit(X, X[:, 0], sample_weight=weights)
    balanced = ours.SparseLogisticRegression(class_weight="balanced")
    with pytest.raises(ValueError, match="class a: sample_weight is zero"):
        balanced.fit(X, np.repeat(["a", "b", "c"], 10), sample_weight=weights)


def test_the_advice_on_an_unfinished_fit_names_the_estimators_own_arguments(rng):
    X = rng.standard_normal((60, 5))
    with pytest.warns(fbtn.ConvergenceWarning, match="Raise max_iter") as caught:
        ours.SparseLogisticRegression(max_iter=1).fit(X, X[:, 0] > 0)
    assert not any(word in str(caught[0].message) for word in ("warm_start", "method", "x0"))


def test_a_warm_refit_to_the_opposite_classes_forgets_the_first_fit():
    X, y = [[-2], [-1], [1], [2]], np.array([0, 0, 1, 1])
    model = ours.LogisticRegression(C=100, tol=1e-10, warm_start=True)
    assert model.fit(X, 1 - y).fit(X, y).coef_.item() == pytest.approx(3.945, abs=1e-3)
