"""MCP and SCAD. A fit must be stationary, which a few lines of NumPy can check."""

import numpy as np
import pytest
import scipy.sparse
from scipy.special import expit, softmax

import fbtn_sklearn as sk


def slope(name, size, alpha):
    if name == "mcp":
        return np.maximum(alpha - size / 3, 0)
    return np.where(size <= alpha, alpha, np.maximum(3.7 * alpha - size, 0) / 2.7)


def assert_stationary(name, coef, gradient, alpha, labels=None, factors=1.0, ratio=1.0):
    labels = np.arange(coef.size) if labels is None else np.broadcast_to(labels, coef.shape).ravel()
    coef, alphas = coef.ravel(), alpha * factors * np.ones(labels.max() + 1)
    gradient = gradient.ravel() + (1 - ratio) * alphas[labels] * coef
    sizes, pulls = (np.sqrt(np.bincount(labels, each**2)) for each in (coef, gradient))
    assert (pulls <= ratio * alphas + 1e-5 * alpha)[sizes == 0].all()
    along = slope(name, sizes, ratio * alphas) / np.where(sizes > 0, sizes, 1)
    assert abs(gradient + along[labels] * coef)[sizes[labels] > 0].max(initial=0) < 1e-5 * alpha


def correlated(rng, rows, columns):
    X = rng.standard_normal((rows, columns))
    for j in range(1, columns):
        X[:, j] = 0.7 * X[:, j - 1] + 0.7 * X[:, j]
    return X, X[:, :12:3] @ [1.5, -1, 0.6, 0.3]


@pytest.mark.parametrize("name", ["mcp", "scad"])
@pytest.mark.parametrize("form", ["plain", "groups", "weights", "ridge", "sparse"])
@pytest.mark.parametrize("loss", ["least_squares", "poisson", "logistic", "multinomial"])
def test_a_fit_is_stationary(loss, form, name, rng):
    X, z = correlated(rng, 120, 150)
    labels = rng.permutation(150) // 3 if form == "groups" else None
    factors = np.r_[0, 0.5 + rng.random(149)] if form == "weights" else 1.0
    alpha, ratio = 0.08 * (1 + (form == "groups")), 0.6 if form == "ridge" else 1.0
    settings = {"penalty": name, "alpha": alpha, "l1_ratio": ratio}
    settings["penalty_params"] = {"groups": labels} if form == "groups" else None
    settings["weights"] = None if form != "weights" else factors
    given, noisy = scipy.sparse.csr_array(X) if form == "sparse" else X, z + rng.logistic(size=120)
    if loss in ("least_squares", "poisson"):
        y = noisy if loss == "least_squares" else rng.poisson(np.exp(z / 3))
        model = sk.CompositeRegressor(loss, **settings).fit(given, y)
        residuals = model.predict(X) - y
    else:
        y = np.digitize(noisy, [0] if loss == "logistic" else [-1, 1])
        scores = (model := sk.CompositeClassifier(**settings).fit(given, y)).decision_function(X)
        residuals = expit(scores) - y if scores.ndim == 1 else softmax(scores, 1) - np.eye(3)[y]
        factors = np.tile(factors, 3) if form == "weights" and scores.ndim > 1 else factors
    assert model.coef_.any() and abs(residuals.mean(axis=0)).max() < 1e-6
    assert_stationary(name, model.coef_, residuals.T @ X / 120, alpha, labels, factors, ratio)


def test_orthogonal_columns_give_the_known_thresholds(rng):
    X, z = np.linalg.qr(rng.standard_normal((40, 9)))[0] * 40**0.5, np.linspace(-4.5, 2.5, 9)
    soft = np.sign(z) * np.maximum(abs(z) - 1, 0)
    middle = (2.7 * z - np.sign(z) * 3.7) / 1.7
    for name, expected in [
        ("mcp", np.where(abs(z) > 3, z, soft * 1.5)),
        ("scad", np.where(abs(z) > 3.7, z, np.where(abs(z) > 2, middle, soft))),
    ]:
        model = sk.CompositeRegressor(penalty=name, fit_intercept=False).fit(X, X @ z)
        np.testing.assert_allclose(model.coef_, expected, atol=1e-6)


@pytest.mark.parametrize("name", ["mcp", "scad"])
def test_a_whole_path_on_wide_data(name, rng):
    X, z = correlated(rng, 50, 120)
    y = z + 0.3 * rng.standard_normal(50)
    search = sk.CompositeRegressorCV(penalty=name, alphas=30, cv=3).fit(X, y)
    assert not search.coef_path_[:, 0].any() and {0, 3, 6} <= set(np.flatnonzero(search.coef_))
    path = zip(search.alphas_, search.coef_path_.T, search.intercept_path_, strict=True)
    for alpha, coef, intercept in path:
        assert_stationary(name, coef, (X @ coef + intercept - y) @ X / 50, alpha)


def test_classes_that_a_path_separates(rng):
    X, z = correlated(rng, 60, 100)
    search = sk.CompositeClassifierCV(penalty="mcp", alphas=20, cv=3).fit(X, z > 0)
    assert search.score(X, z > 0) > 0.8


@pytest.mark.parametrize("loss", ["quantile", "cox", "huber"])
def test_large_coefficients_are_not_shrunk(loss, rng):
    X = rng.standard_normal((200, 12))
    y = X[:, :2] @ [2, -2] + rng.logistic(size=200) / 2
    y = np.exp(-y) if loss == "cox" else y
    model = sk.CompositeRegressor(loss, "mcp", 0.25 if loss == "cox" else 0.15).fit(X, y)
    oracle = sk.CompositeRegressor(loss, alpha=0.0).fit(X[:, :2], y)
    np.testing.assert_allclose(model.coef_, np.r_[oracle.coef_, np.zeros(10)], atol=1e-5)


def test_too_few_solves_give_a_warning(rng):
    X, z = correlated(rng, 60, 40)
    with pytest.warns(Warning, match="did not converge"):
        sk.CompositeRegressor(penalty="mcp", alpha=0.2, max_iter=1).fit(X, z)
