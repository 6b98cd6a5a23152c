"""The lasso, logistic, group lasso and path families, judged by the relative duality gap."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import celer
import numpy as np
import scipy.sparse
import skglm
from scipy.special import expit, xlogy
from sklearn import linear_model

import fbtn_core as fbtn
from benchmarks import data
from benchmarks.race import Race

_MANY = 1_000_000  # an iteration limit that never binds
_LARS_STEPS = 5000  # never binds either, but LARS allocates its square


def squares_gap(
    A: Any, b: Any, weight: float, x: Any, norms: Callable[[Any], Any] = np.abs
) -> float:
    residual = b - A @ x
    primal = residual @ residual / 2 + weight * norms(x).sum()
    dual_point = residual * min(1, weight / norms(A.T @ residual).max())
    return float((primal - dual_point @ (b - dual_point / 2)) / primal)


def logistic_gap(A: Any, y: Any, weight: float, x: Any) -> float:
    margins = y * (A @ x)
    primal = np.logaddexp(0, -margins).sum() + weight * np.abs(x).sum()
    p = expit(-margins)
    p *= min(1, weight / np.abs(A.T @ (y * p)).max())
    return float((primal + (xlogy(p, p) + xlogy(1 - p, 1 - p)).sum()) / primal)


def _fitted(
    estimator: Callable[..., Any], A: Any, y: Any, **settings: Any
) -> Callable[[float], Any]:
    return lambda tol: estimator(tol=tol, fit_intercept=False, **settings).fit(A, y).coef_.ravel()


def lasso(load: Callable[[], data.Data], share: float) -> Race:
    A, b = load()
    weight = share * np.abs(A.T @ b).max()
    alpha = weight / len(b)
    peers = {
        "celer": _fitted(celer.Lasso, A, b, alpha=alpha, max_iter=200, max_epochs=_MANY),
        "skglm": _fitted(skglm.Lasso, A, b, alpha=alpha, max_iter=200, max_epochs=_MANY),
        "sklearn": _fitted(linear_model.Lasso, A, b, alpha=alpha, max_iter=_MANY, copy_X=False),
    }
    if not scipy.sparse.issparse(A):
        lars = linear_model.LassoLars(
            alpha, fit_intercept=False, max_iter=_LARS_STEPS, fit_path=False
        )
        peers = {"lars": lambda tol: lars.fit(A, b).coef_.ravel(), **peers}
    return Race(
        partial(squares_gap, A, b, weight),
        lambda **settings: fbtn.solve(fbtn.LeastSquares(A, b), fbtn.L1(weight), **settings).x,
        peers,
        exact=("lars",),
        cap=20.0 if A.size > 10**7 else 10.0,
    )


def logistic(load: Callable[[], data.Data], share: float) -> Race:
    A, y = load()
    y = np.sign(y)
    weight = share * np.abs(A.T @ y).max() / 2
    by_rows = A.tocsr() if scipy.sparse.issparse(A) else np.ascontiguousarray(A)
    liblinear = {
        "C": 1 / weight,
        "l1_ratio": 1,
        "solver": "liblinear",
        "max_iter": _MANY,
        "random_state": 0,
    }
    peers = {
        "skglm": _fitted(skglm.SparseLogisticRegression, A, y, alpha=weight / len(y), max_iter=200),
        "celer": lambda tol: celer.celer_path(
            A, y, "logreg", alphas=[weight], tol=tol, max_iter=200, use_PN=True
        )[1][:, 0],
        "liblinear": _fitted(linear_model.LogisticRegression, by_rows, y, **liblinear),
    }
    return Race(
        partial(logistic_gap, A, y, weight),
        lambda **settings: fbtn.solve(fbtn.Logistic(A, y), fbtn.L1(weight), **settings).x,
        peers,
    )


def group_lasso(load: Callable[[], data.Data], size: int, share: float) -> Race:
    A, b = load()
    labels = np.arange(A.shape[1]) // size
    groups = [np.flatnonzero(labels == label).tolist() for label in range(labels[-1] + 1)]

    def norms(x: Any) -> Any:
        return np.sqrt(np.bincount(labels, x * x))

    weight = share * norms(A.T @ b).max()
    settings = {"groups": groups, "alpha": weight / len(b), "max_iter": 200, "max_epochs": _MANY}
    return Race(
        partial(squares_gap, A, b, weight, norms=norms),
        lambda **settings: (
            fbtn.solve(fbtn.LeastSquares(A, b), fbtn.GroupL2(labels, weight), **settings).x
        ),
        {
            "celer": _fitted(celer.GroupLasso, A, b, **settings),
            "skglm": _fitted(skglm.GroupLasso, A, b, **settings),
        },
    )


def lasso_path(load: Callable[[], data.Data]) -> Race:
    A, b = load()
    weights = np.abs(A.T @ b).max() * np.geomspace(1, 1e-3, 100)
    alphas = weights / len(b)

    def ours(**settings: Any) -> Any:
        return [
            result.x
            for result in fbtn.solve_path(fbtn.LeastSquares(A, b), fbtn.L1, weights, **settings)
        ]

    def lars(tol: float) -> Any:
        knots, _, path = linear_model.lars_path(
            A, b, method="lasso", alpha_min=alphas[-1], max_iter=_LARS_STEPS
        )
        solutions, used = np.zeros((len(alphas), A.shape[1])), np.flatnonzero(path.any(axis=1))
        solutions[:, used] = np.transpose([np.interp(-alphas, -knots, path[j]) for j in used])
        return solutions

    peers = {
        "lars": lars,
        "celer": lambda tol: (
            celer.celer_path(A, b, "lasso", alphas=alphas, tol=tol, max_epochs=_MANY)[1].T
        ),
        "sklearn": lambda tol: (
            linear_model.lasso_path(A, b, alphas=alphas, tol=tol, max_iter=_MANY)[1].T
        ),
    }
    return Race(
        lambda path: max(
            squares_gap(A, b, weight, x) for weight, x in zip(weights, path, strict=True)
        ),
        ours,
        peers,
        exact=("lars",),
    )


def warm_up(family: str) -> None:
    """Run each peer on tiny dense and sparse data, so that no timing includes a JIT."""
    build: dict[str, Callable[..., Race]] = {
        "lasso": partial(lasso, share=0.01),
        "logistic": partial(logistic, share=0.01),
        "group": partial(group_lasso, size=5, share=0.01),
    }
    A, b = data.gaussian(30, 60, support=5)
    for matrix in (A, scipy.sparse.csc_matrix(A)) if family in build else ():
        for peer in build[family](partial(tuple, (matrix, b))).peers.values():
            peer(1e-6)


def _bardet() -> data.Data:
    with np.load(data.path("group/bardet.npz")) as file:
        return np.asfortranarray(file["X"] - file["X"].mean(axis=0)), file["y"] - file["y"].mean()


mpg7 = partial(data.monomials, "mpg", 7)
housing7 = cache(partial(data.monomials, "housing", 7))
leukemia = partial(data.wide, "leukemia_golub")
basehock = partial(data.word_counts, "BASEHOCK")

LASSO = {
    "mpg7 1e-3": partial(lasso, mpg7, 1e-3),
    "mpg7 1e-4": partial(lasso, mpg7, 1e-4),
    "housing7 1e-3": partial(lasso, housing7, 1e-3),
    "housing7 1e-4": partial(lasso, housing7, 1e-4),
    "space_ga9 1e-4": partial(lasso, partial(data.monomials, "space_ga", 9), 1e-4),
    "leukemia 1e-1": partial(lasso, leukemia, 1e-1),
    "leukemia 1e-2": partial(lasso, leukemia, 1e-2),
    "leukemia 1e-3": partial(lasso, leukemia, 1e-3),
    "riboflavin 1e-2": partial(lasso, partial(data.wide, "riboflavin"), 1e-2),
    "gasoline 1e-3": partial(lasso, partial(data.wide, "gasoline"), 1e-3),
    "BASEHOCK 1e-2": partial(lasso, basehock, 1e-2),
    "Gaussian 1e-2": partial(lasso, partial(data.gaussian, 500, 5000), 1e-2),
}
LOGISTIC = {
    "leukemia 1e-2": partial(logistic, leukemia, 1e-2),
    "a9a 1e-3": partial(logistic, partial(data.libsvm, "classification/a9a.gz"), 1e-3),
    "w8a 1e-2": partial(logistic, partial(data.libsvm, "classification/w8a.gz"), 1e-2),
    "BASEHOCK 1e-2": partial(logistic, basehock, 1e-2),
    "BASEHOCK 1e-3": partial(logistic, basehock, 1e-3),
}
GROUP = {
    "bardet 1e-2": partial(group_lasso, _bardet, 5, 1e-2),
    "leukemia by 10, 1e-2": partial(group_lasso, leukemia, 10, 1e-2),
    "mpg7 by 8, 1e-3": partial(group_lasso, mpg7, 8, 1e-3),
}
PATH = {"leukemia": partial(lasso_path, leukemia), "mpg7": partial(lasso_path, mpg7)}
