"""Models as CVXPY's users write them. Each run builds the model anew and calls ``solve``."""

from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import matplotlib.image
import numpy as np

import fbtn_cvxpy  # noqa: F401
from benchmarks import data
from benchmarks.race import Race, by_objective

Build = Callable[[], Any]


def _race(build: Build) -> Race:
    def solved(**keywords: Any) -> Any:
        problem = build()
        problem.solve(**keywords)
        return problem

    def violation(problem: Any) -> float:
        return max((np.max(each.violation()) for each in problem.constraints), default=0.0)

    many = 1_000_000
    peers = {
        "clarabel": lambda tol: solved(
            solver=cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol
        ),
        "scs": lambda tol: solved(solver=cp.SCS, eps=tol, max_iters=many),
    }
    if (problem := build()).is_qp():
        peers["osqp"] = lambda tol: solved(solver=cp.OSQP, eps_abs=tol, eps_rel=tol, max_iter=many)
    sense = 1 if isinstance(problem.objective, cp.Minimize) else -1
    race = by_objective(
        lambda each: sense * each.objective.value, partial(solved, method="fbtn"), peers, violation
    )
    race.cap = 20.0
    return race


def _regression(load: Callable[[], data.Data], objective: Callable[..., Any]) -> Race:
    """`objective` takes the predictions, the targets and the coefficients."""
    X, y = load()

    def build() -> Any:
        w, b = cp.Variable(X.shape[1]), cp.Variable()
        return cp.Problem(cp.Minimize(objective(X @ w + b, y, w)))

    return _race(build)


def lasso(load: Callable[[], data.Data], weight: float) -> Race:
    return _regression(
        load, lambda z, y, w: cp.sum_squares(z - y) / (2 * len(y)) + weight * cp.norm1(w)
    )


def group_lasso(load: Callable[[], data.Data], width: int, weight: float) -> Race:
    def objective(z: Any, y: Any, w: Any) -> Any:
        norms = [cp.norm2(w[start : start + width]) for start in range(0, w.size, width)]
        return cp.sum_squares(z - y) / (2 * len(y)) + weight * sum(norms)

    return _regression(load, objective)


def svm(load: Callable[[], data.Data], C: float) -> Race:
    return _regression(
        load, lambda z, y, w: cp.sum_squares(w) / 2 + C * cp.sum(cp.pos(1 - cp.multiply(y, z)))
    )


def huber(load: Callable[[], data.Data], threshold: float) -> Race:
    return _regression(load, lambda z, y, w: cp.sum(cp.huber(z - y, threshold)))


def quantile(load: Callable[[], data.Data], level: float) -> Race:
    return _regression(load, lambda z, y, w: cp.sum(0.5 * cp.abs(y - z) + (level - 0.5) * (y - z)))


def logistic_with_sum_zero(load: Callable[[], data.Data], weight: float) -> Race:
    X, y = load()

    def build() -> Any:
        w, b = cp.Variable(X.shape[1]), cp.Variable()
        loss = cp.sum(cp.logistic(-cp.multiply(np.sign(y), X @ w + b))) / len(y)
        return cp.Problem(cp.Minimize(loss + weight * cp.norm1(w)), [cp.sum(w) == 0])

    return _race(build)


def simplex(load: Callable[[], data.Data]) -> Race:
    A, b = load()

    def build() -> Any:
        x = cp.Variable(A.shape[1])
        return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b / 30)), [x >= 0, cp.sum(x) == 1])

    return _race(build)


def portfolio(assets: int, factors: int) -> Race:
    rng = np.random.default_rng(1)
    F, means = 0.1 * rng.standard_normal((assets, factors)), rng.uniform(0, 0.15, assets)
    covariance = F @ F.T + np.diag(rng.uniform(0.01, 0.1, assets))

    def build() -> Any:
        w = cp.Variable(assets)
        utility = means @ w - 5 * cp.quad_form(w, cp.psd_wrap(covariance))
        return cp.Problem(cp.Maximize(utility), [cp.sum(w) == 1, w >= 0, w <= 20 / assets])

    return _race(build)


def steps(size: int, weight: float) -> Race:
    rng = np.random.default_rng(2)
    noisy = np.cumsum(rng.standard_normal(size) * (rng.random(size) < 0.01)) + rng.normal(size=size)

    def build() -> Any:
        x = cp.Variable(size)
        return cp.Problem(cp.Minimize(cp.sum_squares(x - noisy) / 2 + weight * cp.tv(x)))

    return _race(build)


def denoising(size: int, weight: float) -> Race:
    clean = matplotlib.image.imread(data.path("images/camera.png"))[120:, 150:][:size, :size]
    noisy = clean + 0.1 * np.random.default_rng(4).standard_normal(clean.shape)

    def build() -> Any:
        X = cp.Variable(clean.shape)
        return cp.Problem(cp.Minimize(cp.sum_squares(X - noisy) / 2 + weight * cp.tv(X)))

    return _race(build)


def completion(rows: int, columns: int, rank: int, weight: float) -> Race:
    rng = np.random.default_rng(3)
    M = rng.standard_normal((rows, rank)) @ rng.standard_normal((rank, columns))
    M, seen = M + 0.1 * rng.standard_normal(M.shape), rng.random(M.shape) < 0.4

    def build() -> Any:
        X = cp.Variable(M.shape)
        misfit = cp.sum_squares(cp.multiply(seen, X - M)) / 2
        return cp.Problem(cp.Minimize(misfit + weight * cp.normNuc(X)))

    return _race(build)


def graphical_lasso(name: str, order: int, weight: float) -> Race:
    S = np.corrcoef(data.wide(name)[0][:, :order].T)

    def build() -> Any:
        P = cp.Variable((order, order), PSD=True)
        likelihood = cp.log_det(P) - cp.trace(S @ P)
        return cp.Problem(cp.Maximize(likelihood - weight * cp.sum(cp.abs(P))))

    return _race(build)


CVXPY = {
    "lasso, 300 × 2,000": partial(lasso, partial(data.gaussian, 300, 2000, 0.6, 30), 0.3),
    "group lasso, 200 × 1,500": partial(
        group_lasso, partial(data.gaussian, 200, 1500, 0.6, 20), 10, 0.8
    ),
    "logistic with sum zero, 500 × 500": partial(
        logistic_with_sum_zero, partial(data.gaussian, 500, 500, 0.6, 20), 0.02
    ),
    "SVM, splice": partial(svm, partial(data.dense, "classification/splice.gz"), 1.0),
    "Huber, 5,000 × 100": partial(huber, partial(data.gaussian, 5000, 100, 0.6, 30), 1.0),
    "quantile, 5,000 × 50": partial(quantile, partial(data.gaussian, 5000, 50, 0.6, 10), 0.8),
    "simplex, 500 × 1,000": partial(simplex, partial(data.gaussian, 500, 1000, 0.6, 30)),
    "portfolio of 1,000": partial(portfolio, 1000, 10),
    "total variation of 50,000": partial(steps, 50_000, 10.0),
    "total variation, 128 × 128": partial(denoising, 128, 0.1),
    "completion, 100 × 80": partial(completion, 100, 80, 4, 2.0),
    "graphical lasso of 60": partial(graphical_lasso, "riboflavin", 60, 0.1),
}
