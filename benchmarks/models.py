"""The families of other losses, penalties and shapes of data, and of small problems.

They are judged by the objective and the constraints.
"""

import logging
from collections.abc import Callable
from functools import partial
from typing import Any

import celer
import glmnet
import glum
import numpy as np
import scipy.optimize
import scipy.sparse
import skglm
import sortedl1
import spgl1
from scipy.special import logsumexp
from scipy.stats import norm as normal
from sklearn import datasets, linear_model

import fbtn_core as fbtn
import fbtn_sklearn
from benchmarks import data, operators
from benchmarks.race import Contender, Race, by_objective

norm = np.linalg.norm
Load = Callable[[], data.Data]

_MANY = 1_000_000  # an iteration limit that never binds


def _ours(f: Callable[[], Any], g: Callable[[], Any]) -> Callable[..., Any]:
    return lambda **settings: fbtn.solve(f(), g(), **settings).x


def _fitted(
    model: Callable[..., Any], A: Any, y: Any, unit: float = 1.0, **fixed: Any
) -> Contender:
    """With no intercept, and a tolerance in this unit. A first fit on a corner does any JIT."""

    def run(tol: float, A: Any = A, y: Any = y) -> Any:
        return np.squeeze(model(tol=tol * unit, fit_intercept=False, **fixed).fit(A, y).coef_.T)

    if getattr(model, "__module__", "").startswith("skglm") or model is _skglm_poisson:
        corner = A[:40, :20]
        run(1e-8, corner if scipy.sparse.issparse(A) else np.asfortranarray(corner), y[:40])
    return run


def _glmnet(model: Any, A: Any, y: Any, alpha: float) -> Contender:
    """It walks a short path down to the weight, as its manual advises."""
    path = alpha * np.geomspace(20, 1, 8)
    fixed = {"n_splits": 0, "standardize": False, "fit_intercept": False, "max_iter": 10**7}
    return lambda tol: np.squeeze(
        model(lambda_path=path, tol=tol**2, **fixed).fit(A, y).coef_path_[..., -1].T
    )


def _skglm_poisson(alpha: float, **settings: Any) -> Any:
    parts = skglm.datafits.Poisson(), skglm.penalties.L1(alpha)
    return skglm.GeneralizedLinearEstimator(*parts, skglm.solvers.ProxNewton(**settings))


def lasso(load: Load, share: float) -> Race:
    A, b = load()
    weight = share * np.abs(A.T @ b).max()
    alpha, tall = weight / len(b), A.shape[0] > A.shape[1] and not scipy.sparse.issparse(A)
    own = {"alpha": alpha, "max_iter": _MANY, "precompute": tall, "copy_X": False}
    return by_objective(
        lambda x: norm(A @ x - b) ** 2 / 2 + weight * np.abs(x).sum(),
        _ours(partial(fbtn.LeastSquares, A, b), partial(fbtn.L1, weight)),
        {
            "sklearn": _fitted(linear_model.Lasso, A, b, **own),
            "glmnet": _glmnet(glmnet.ElasticNet, A, b, alpha),
            "celer": _fitted(celer.Lasso, A, b, alpha=alpha, max_iter=500),
            "skglm": _fitted(skglm.Lasso, A, b, alpha, alpha=alpha, max_iter=500),
        },
    )


def logistic(load: Load, share: float) -> Race:
    A, y = load()
    y = np.where(y > 0, 1.0, -1.0)
    weight = share * np.abs(A.T @ y).max() / 2
    alpha = weight / len(y)
    own = {"l1_ratio": 1, "C": 1 / weight, "solver": "liblinear", "max_iter": 1000}
    return by_objective(
        lambda x: np.logaddexp(0, -y * (A @ x)).sum() + weight * np.abs(x).sum(),
        _ours(partial(fbtn.Logistic, A, y), partial(fbtn.L1, weight)),
        {
            "liblinear": _fitted(linear_model.LogisticRegression, A, y, **own),
            "glmnet": _glmnet(glmnet.LogitNet, A, y, alpha),
            "skglm": _fitted(
                skglm.SparseLogisticRegression, A, y, alpha, alpha=alpha, max_iter=200
            ),
        },
    )


def multinomial(load: Load, classes: int, share: float) -> Race:
    A, score = load()
    y = score.argsort().argsort() * classes // len(score)
    chosen = np.eye(classes)[y]
    weight = share * np.abs(A.T @ (chosen - 1 / classes)).max()
    own = {"l1_ratio": 1, "C": 1 / weight, "solver": "saga", "max_iter": _MANY}
    return by_objective(
        lambda X: logsumexp(A @ X, axis=1).sum() - np.vdot(chosen, A @ X) + weight * abs(X).sum(),
        _ours(partial(fbtn.Multinomial, A, y), partial(fbtn.L1, weight)),
        {
            "glmnet": _glmnet(glmnet.LogitNet, A, y, weight / len(y)),
            "saga": _fitted(linear_model.LogisticRegression, A, y, **own),
        },
    )


def poisson(load: Load, share: float) -> Race:
    A, score = load()
    y = np.random.default_rng(0).poisson(np.exp(score / score.std())).astype(float)
    weight = share * np.abs(A.T @ (y - 1)).max()
    alpha = weight / len(y)

    def by_glum(tol: float, **fixed: Any) -> Any:
        return glum.GeneralizedLinearRegressor(family="poisson", gradient_tol=tol, **fixed)

    return by_objective(
        lambda x: np.exp(A @ x).sum() - y @ (A @ x) + weight * np.abs(x).sum(),
        _ours(partial(fbtn.Poisson, A, y), partial(fbtn.L1, weight)),
        {
            "skglm": _fitted(_skglm_poisson, A, y, alpha, alpha=alpha, max_iter=200),
            "glum": _fitted(by_glum, A, y, alpha=alpha, l1_ratio=1),
        },
    )


def multitask(load: Load, tasks: int, share: float) -> Race:
    A, rng = load()[0], np.random.default_rng(0)
    signal = A[:, rng.choice(A.shape[1], 20, replace=False)] @ rng.standard_normal((20, tasks))
    B = signal + rng.standard_normal(signal.shape)
    weight = share * norm(A.T @ B, axis=1).max()
    alpha = weight / len(A)
    return by_objective(
        lambda X: norm(A @ X - B) ** 2 / 2 + weight * norm(X, axis=1).sum(),
        _ours(partial(fbtn.LeastSquares, A, B), partial(fbtn.GroupL2, np.arange(len(A.T)), weight)),
        {
            "sklearn": _fitted(linear_model.MultiTaskLasso, A, B, alpha=alpha, max_iter=_MANY),
            "skglm": _fitted(skglm.MultiTaskLasso, A, B, alpha, alpha=alpha, max_iter=500),
        },
    )


def sorted_l1(load: Load, share: float) -> Race:
    """With the weights of Benjamini and Hochberg."""
    A, b = load()
    shape = normal.ppf(1 - 0.05 * np.arange(1, A.shape[1] + 1) / A.shape[1])
    weights = share * shape * np.max(np.cumsum(-np.sort(-abs(A.T @ b))) / np.cumsum(shape))
    peer = partial(sortedl1.Slope, weights / len(b))
    return by_objective(
        lambda x: norm(A @ x - b) ** 2 / 2 - weights @ np.sort(-abs(x)),
        _ours(partial(fbtn.LeastSquares, A, b), partial(fbtn.get_prox("sorted_l1"), weights)),
        {"sortedl1": _fitted(peer, A, b, alpha=1.0, max_iter=_MANY)},
    )


def l1_ball(load: Load, share: float) -> Race:
    """Within the ℓ1 norm of the lasso's solution at that weight."""
    logging.getLogger("spgl1").setLevel(logging.CRITICAL)
    A, b = load()
    lars = linear_model.LassoLars(share * np.abs(A.T @ b).max() / len(b), fit_intercept=False)
    radius = np.abs(lars.fit(A, b).coef_).sum()
    return by_objective(
        lambda x: norm(A @ x - b) ** 2 / 2,
        _ours(partial(fbtn.LeastSquares, A, b), partial(fbtn.get_prox("l1_ball"), radius)),
        {"spgl1": lambda tol: spgl1.spg_lasso(A, b, radius, opt_tol=tol, iter_lim=_MANY)[0]},
        lambda x: max(np.abs(x).sum() / radius - 1, 0),
    )


def unmixing(pixels: int | None) -> Race:
    """Ten spectra in 80 bands, for one pixel or for a column of B each."""
    rng, outputs = np.random.default_rng(1), () if pixels is None else (pixels,)
    A = rng.random((80, 10))
    B = A @ rng.standard_normal((10, *outputs)).clip(0) + rng.normal(0, 0.1, (80, *outputs))

    def nnls(tol: float) -> Any:
        if pixels is None:
            return scipy.optimize.nnls(A, B)[0]
        return np.transpose([scipy.optimize.nnls(A, b)[0] for b in B.T])

    return by_objective(
        lambda X: norm(A @ X - B) ** 2,
        _ours(partial(fbtn.LeastSquares, A, B), fbtn.NonNegative),
        {"nnls": nnls},
        lambda X: max(-X.min(), 0),
        exact=("nnls",),
    )


def cross_validation(load: Load) -> Race:
    """LassoCV with its default grid and folds. The refitted model must suit the best alpha."""
    A, b = load()

    def fit(model: Any) -> Any:
        return model.fit(A, b).coef_, model.intercept_

    alpha = fbtn_sklearn.LassoCV().fit(A, b).alpha_

    def objective(fitted: Any) -> float:
        x, intercept = fitted
        return np.mean((A @ x + intercept - b) ** 2) / 2 + alpha * np.abs(x).sum()

    race = by_objective(
        objective,
        lambda **settings: fit(fbtn_sklearn.LassoCV()),
        {"sklearn": lambda tol: fit(linear_model.LassoCV(tol=tol, max_iter=_MANY))},
    )
    race.has_methods = False
    return race


def _cancer() -> data.Data:
    X, y = datasets.load_breast_cancer(return_X_y=True)
    return (X - X.mean(axis=0)) / X.std(axis=0), y


def _gaussian(rows: int, columns: int, correlation: float, support: int) -> Load:
    return partial(data.gaussian, rows, columns, correlation, support, noise=0.2)


MODELS = {
    "lasso, 100,000 × 100": partial(lasso, _gaussian(100_000, 100, 0.6, 20), 0.003),
    "lasso, 2,500 × 2,000": partial(lasso, _gaussian(2500, 2000, 0.3, 400), 0.02),
    "lasso, text": partial(lasso, partial(data.documents, 20_000, 50_000, 60), 0.015),
    "logistic, text": partial(logistic, partial(data.documents, 20_000, 50_000, 80), 0.005),
    "logistic, 50,000 × 100": partial(logistic, _gaussian(50_000, 100, 0.4, 30), 0.01),
    "5 classes, 1,500 × 200": partial(multinomial, _gaussian(1500, 200, 0.5, 15), 5, 0.05),
    "Poisson, 5,000 × 300": partial(poisson, _gaussian(5000, 300, 0.6, 20), 0.02),
    "20 tasks, 200 × 4,000": partial(multitask, _gaussian(200, 4000, 0.6, 1), 20, 0.04),
    "sorted ℓ1, leukemia": partial(sorted_l1, partial(data.wide, "leukemia_golub"), 0.05),
    "sorted ℓ1, 300 × 8,000": partial(sorted_l1, _gaussian(300, 8000, 0.5, 25), 0.06),
    "ℓ1 ball, 250 × 8,000": partial(l1_ball, _gaussian(250, 8000, 0.5, 25), 0.06),
    "deblurring, 160 × 160": partial(operators.deblurring, 160, 1.5, 0.01),
}
SMALL = {
    "lasso, housing": partial(lasso, partial(data.dense, "regression/housing_scale"), 0.01),
    "logistic, cancer": partial(logistic, _cancer, 0.02),
    "NNLS, 80 × 10": partial(unmixing, None),
    "NNLS, 4,000 pixels": partial(unmixing, 4000),
    "LassoCV, mpg": partial(cross_validation, partial(data.dense, "regression/mpg_scale")),
    "LassoCV, 20,000 × 50": partial(cross_validation, _gaussian(20_000, 50, 0.5, 10)),
}
