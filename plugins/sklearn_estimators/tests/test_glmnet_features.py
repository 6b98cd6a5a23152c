"""Penalty factors, offsets, survival, and cross-validation of any loss."""

import cvxpy as cp
import matplotlib
import numpy as np
import pytest
from sklearn.metrics import log_loss, mean_gamma_deviance, mean_poisson_deviance
from sklearn.model_selection import KFold
from sksurv.linear_model import CoxnetSurvivalAnalysis
from sksurv.metrics import concordance_index_censored
from sksurv.util import Surv

import fbtn_core as fbtn
import fbtn_sklearn as ours
from tests.oracle import minimise
from tests.test_glm_losses import survival

matplotlib.use("Agg")
_rng = np.random.default_rng(3)
X, OFFSET = _rng.standard_normal((90, 6)), _rng.random(90)
y = X @ [1, -1, 0.5, 0, 0, 0.3] + _rng.standard_normal(90)
FACTORS = np.array([0, 2, np.inf, 1, 0.5, 1])


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("ratio", [0, 0.6, 1])
def test_a_factor_per_feature(ratio, positive):
    w, c, finite = cp.Variable(6, nonneg=positive), cp.Variable(), np.nan_to_num(FACTORS, posinf=0)
    penalty = finite @ (ratio * cp.abs(w) + (1 - ratio) * w**2 / 2)
    minimise(cp.sum_squares(y - X @ w - c) / 180 + 0.1 * penalty, [w[2] == 0])
    fit = ours.ElasticNet(0.1, l1_ratio=ratio, positive=positive, weights=FACTORS).fit(X, y)
    np.testing.assert_allclose(fit.coef_, w.value, atol=1e-5)
    assert fit.coef_[2] == 0


def test_a_grid_starts_where_the_first_penalised_feature_enters():
    search = ours.LassoCV(weights=FACTORS, alphas=5, cv=3).fit(X, y)
    at, below = (
        ours.Lasso(s * search.alphas_[0], weights=FACTORS).fit(X, y) for s in (1.001, 0.999)
    )
    assert np.count_nonzero(at.coef_) == 1 and np.count_nonzero(below.coef_) == 2
    train, test = next(KFold(3).split(X))
    alone = ours.Lasso(search.alphas_[2], weights=FACTORS).fit(X[train], y[train])
    assert search.mse_path_[2, 0] == pytest.approx(np.mean((alone.predict(X[test]) - y[test]) ** 2))


def test_positive_groups_with_infinite_weights():
    w, c = cp.Variable(6, nonneg=True), cp.Variable()
    norms = cp.norm(w[:2]) + 0.5 * cp.norm(w[4:])
    minimise(cp.sum_squares(y - X @ w - c) / 180 + 0.1 * norms, [w[2:4] == 0])
    fit = ours.GroupLasso(2, 0.1, weights=[1, np.inf, 0.5], positive=True).fit(X, y)
    np.testing.assert_allclose(fit.coef_, w.value, atol=1e-5)
    assert not fit.coef_[1:4].any()


@pytest.mark.parametrize(
    ("loss", "deviance"), [("poisson", mean_poisson_deviance), ("gamma", mean_gamma_deviance)]
)
def test_the_held_out_loss_is_half_the_deviance_of_separate_fits(loss, deviance):
    targets = np.floor(np.exp(y / 2 + OFFSET)) + (loss == "gamma")
    search = ours.CompositeRegressorCV(loss, alphas=4, cv=3).fit(X, targets, offset=OFFSET)
    (train, test), halves = next(KFold(3).split(X)), []
    for alpha in search.alphas_:
        fit = ours.CompositeRegressor(loss, alpha=alpha)
        fit.fit(X[train], targets[train], offset=OFFSET[train])
        halves.append(deviance(targets[test], fit.predict(X[test], OFFSET[test])) / 2)
    np.testing.assert_allclose(search.loss_path_[:, 0], halves, atol=1e-5)


@pytest.mark.parametrize("scoring", [None, "neg_log_loss"])
def test_a_fold_may_lack_a_class(scoring):
    labels = np.array(["a", "b", "c"])[np.r_[y[:80] > 0, [2] * 10]]
    folds = [(np.arange(30, 90), np.arange(30)), (np.arange(60), np.arange(60, 80))]
    search = ours.CompositeClassifierCV(alphas=[0.1, 0.01], cv=folds, scoring=scoring).fit(
        X, labels
    )
    chances = ours.CompositeClassifier().fit(X[30:], labels[30:]).predict_proba(X[:30])
    expected = log_loss(labels[:30], chances, labels=search.classes_)
    assert search.loss_path_[1, 0] == pytest.approx(expected, rel=1e-4)
    assert np.isfinite(search.loss_path_).all()


@pytest.mark.parametrize("penalty", ["l1", "squared_l2", fbtn.L1() + fbtn.NonNegative()], ids=str)
def test_the_one_standard_error_rule_its_plot_and_progress(penalty, capsys):
    search = ours.CompositeRegressorCV(penalty=penalty, alphas=15, rule="1se", verbose=True).fit(
        X, y
    )
    means, errors = search.loss_path_.mean(1), search.loss_path_.std(1, ddof=1) / np.sqrt(5)
    best = means.argmin()
    assert search.alpha_ == search.alphas_[means <= means[best] + errors[best]].max()
    assert search.alphas_[best] < search.alpha_ < search.alphas_[0]
    curve, mark = search.plot_validation_curve().lines
    np.testing.assert_allclose(curve.get_ydata(), means)
    assert mark.get_xdata()[0] == search.alpha_ and "75/75 fits" in capsys.readouterr().out


def test_cox_regression_equals_scikit_survival(rng):
    A, time, event = survival(rng, 150, 8)
    table, untied = Surv.from_arrays(event, time), Surv.from_arrays(event, time + rng.random(150))
    theirs = CoxnetSurvivalAnalysis(alphas=[0.05], l1_ratio=0.7, tol=1e-14).fit(A, untied)
    fit = ours.CoxRegression(0.05, l1_ratio=0.7).fit(A, untied)
    np.testing.assert_allclose(fit.coef_, theirs.coef_[:, 0], atol=1e-5)
    A = A.round() * (np.arange(8) < 2)  # so that risks are tied as well
    expected = concordance_index_censored(event, time, fit.predict(A))[0]
    assert fit.score(A, table) == fit.score(A, np.c_[time, event]) == pytest.approx(expected)


def test_a_cox_model_is_cross_validated_by_what_a_fold_adds(rng):
    A, time, event = survival(rng, 80, 8)
    search = ours.CompositeRegressorCV("cox", alphas=6, eps=0.01, cv=4).fit(A, np.c_[time, event])
    train, test = next(KFold(4).split(A))
    known = fbtn.Cox(A[train], time[train], event[train])
    x = fbtn.solve(known, fbtn.L1(60 * search.alphas_[2])).x
    added = fbtn.Cox(A, time, event)(x) - known(x)
    assert search.loss_path_[2, 0] == pytest.approx(added / len(test), rel=1e-5)
    assert search.coef_[0] > 0 > search.coef_[1] and search.score(A, np.c_[time, event]) > 0.65


@pytest.mark.parametrize(
    ("model", "extras", "cause"),
    [
        (ours.Lasso(weights=[1, 2]), {}, "there are 6 features"),
        (ours.LassoCV(weights=-np.ones(6)), {}, "weights must not be negative"),
        (ours.ElasticNetCV(l1_ratio=0), {}, "list the alphas"),
        (ours.GroupLassoCV(rule="2se", alphas=2), {}, "rule must be"),
        (ours.CompositeRegressor(), {"offset": [1, 2]}, "offset has 2 rows"),
        (ours.CompositeRegressorCV(scoring="r2"), {"offset": OFFSET}, "cannot be given the offset"),
        (ours.CoxRegression(ties="exact"), {}, "ties must be"),
    ],
)
def test_bad_arguments_are_named(model, extras, cause):
    with pytest.raises(ValueError, match=cause):
        model.fit(X, y, **extras)
