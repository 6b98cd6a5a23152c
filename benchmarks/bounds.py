"""The family of bounds and the simplex."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse
from scipy.spatial.distance import cdist

import fbtn_core as fbtn
from benchmarks import data
from benchmarks.peers import solve_piqp
from benchmarks.race import Race
from fbtn_prox_polyhedral import Simplex

_MANY = 1_000_000  # an iteration limit that never binds


def _lbfgsb(value_and_gradient: Callable[[Any], Any], size: int, upper: float, tol: float) -> Any:
    options = {"gtol": tol, "ftol": 0, "maxiter": _MANY, "maxfun": _MANY}
    bounds = scipy.optimize.Bounds(0, upper)
    return scipy.optimize.minimize(
        value_and_gradient,
        np.zeros(size),
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options=options,
    ).x


def nnls(load: Callable[[], data.Data]) -> Race:
    """Judged by the relative KKT residual."""
    A, b = load()
    size, dense = A.shape[1], A.toarray() if scipy.sparse.issparse(A) else A
    curvature, slope = (dense * dense).sum(axis=0), np.abs(A.T @ b).max()

    def error(x: Any) -> float:
        x = np.maximum(x, 0)
        return float(np.abs(np.minimum(curvature * x, A.T @ (A @ x - b))).max() / slope)

    def squares(x: Any) -> tuple[float, Any]:
        residual = A @ x - b
        return residual @ residual / 2, A.T @ residual

    peers = {
        "piqp": lambda tol: solve_piqp(tol, A.T @ A, -(A.T @ b), x_l=np.zeros(size)),
        "nnls": lambda tol: scipy.optimize.nnls(dense, b, maxiter=_MANY)[0],
        "l-bfgs-b": partial(_lbfgsb, squares, size, np.inf),
    }
    return Race(
        error,
        lambda **settings: fbtn.solve(fbtn.LeastSquares(A, b), fbtn.NonNegative(), **settings).x,
        peers,
        ("nnls",),
    )


def deconvolution() -> data.Data:
    """A thousand samples of spikes, blurred by a Gaussian five samples wide."""
    rng, grid = np.random.default_rng(0), np.arange(1000)
    A = np.exp(-((grid[:, None] - grid) ** 2) / 50)
    A[A < 1e-16] = 0  # subnormal numbers would slow every contender down
    return A, A @ (rng.random(1000) * (rng.random(1000) < 0.05)) + 0.01 * rng.standard_normal(1000)


def svm_dual(name: str = "splice.gz", bound: float = 10.0) -> Race:
    """A Gaussian kernel of scikit-learn's default width, and no bias; judged by the duality gap."""
    X, y = data.libsvm(f"classification/{name}")
    X = X.toarray()
    H = np.exp(-cdist(X, X, "sqeuclidean") / (X.shape[1] * X.var())) * np.outer(y, y)
    ones = np.ones(len(y))

    def dual(x: Any) -> tuple[float, Any]:
        gradient = H @ x - 1
        return x @ (gradient - 1) / 2, gradient

    def error(x: Any) -> float:
        x = np.clip(x, 0, bound)
        value, gradient = dual(x)
        return float((gradient @ x - bound * np.minimum(gradient, 0).sum()) / abs(value))

    peers = {
        "l-bfgs-b": partial(_lbfgsb, dual, len(y), bound),
        "piqp": lambda tol: solve_piqp(tol, H, -ones, x_l=0 * ones, x_u=bound * ones),
    }
    return Race(
        error,
        lambda **settings: fbtn.solve(fbtn.Quadratic(H, -ones), fbtn.Box(0, bound), **settings).x,
        peers,
    )


def factor_model(assets: int = 1500, factors: int = 20) -> Race:
    """Both contenders get the covariance as FF' plus a diagonal; judged by the duality gap."""
    rng = np.random.default_rng(0)
    F = 0.1 * rng.standard_normal((assets, factors)) + 0.1 * np.eye(1, factors)
    own, means = rng.uniform(0.02, 0.2, assets), 0.01 * rng.standard_normal(assets) + 0.02

    def error(x: Any) -> float:
        x = np.maximum(x, 0) / np.maximum(x, 0).sum()
        gradient = F @ (x @ F) + own * x - means
        return float((gradient @ x - gradient.min()) / abs(x @ (gradient - means) / 2))

    def ours(**settings: Any) -> Any:
        f = fbtn.LeastSquares(F.T, np.zeros(factors)) + fbtn.Quadratic(
            scipy.sparse.diags_array(own), -means
        )
        return fbtn.solve(f, Simplex(), **settings).x

    def lifted(tol: float) -> Any:
        rows = scipy.sparse.csc_matrix(
            np.block([[F.T, -np.eye(factors)], [np.ones(assets), np.zeros(factors)]])
        )
        P, c = scipy.sparse.diags(np.r_[own, np.ones(factors)]), np.r_[-means, np.zeros(factors)]
        lower = np.r_[np.zeros(assets), np.full(factors, -np.inf)]
        return solve_piqp(tol, P, c, A=rows, b=np.r_[np.zeros(factors), 1], x_l=lower)[:assets]

    return Race(error, ours, {"piqp": lifted})


BOUNDS = {
    "NNLS illc1033": partial(nnls, partial(data.least_squares, "illc1033")),
    "NNLS well1850": partial(nnls, partial(data.least_squares, "well1850")),
    "deconvolution": partial(nnls, deconvolution),
    "SVM dual, splice": svm_dual,
    "factor model": factor_model,
}
