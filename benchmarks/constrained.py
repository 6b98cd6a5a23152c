"""The family of problems with ``terms=``, judged by the objective and the constraints."""

from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import matplotlib.image
import numpy as np
import scipy.sparse
import spgl1
from skglm.experimental import SqrtLasso
from sklearn.linear_model import QuantileRegressor, lars_path
from sklearn.svm import SVC

import fbtn_core as fbtn
from benchmarks import data, peers
from benchmarks.programs import QuadraticProgram
from benchmarks.race import Race, by_objective

norm, eye = np.linalg.norm, scipy.sparse.eye_array


def _solver(problem: Callable[[], tuple[Any, Any, list[Any]]]) -> Callable[..., Any]:
    def run(**settings: Any) -> Any:
        f, g, terms = problem()
        return fbtn.solve(f, g, terms=terms, **settings).x

    return run


def sum_zero_lasso(name: str, share: float) -> Race:
    """The log-contrast model for compositional data."""
    A, b = data.wide(name)
    size, weight = A.shape[1], share * np.abs(A.T @ b).max()

    def admm(tol: float) -> Any:
        centred, rho = A - A.mean(axis=1, keepdims=True), 4 * weight
        inverse, pulled = np.linalg.inv(centred @ centred.T + rho * np.eye(len(b))), b @ centred

        def solve(target: Any) -> Any:
            v = pulled + rho * (target - target.mean())
            return (v - (inverse @ (centred @ v)) @ centred) / rho

        return peers.admm(solve, lambda x: x, lambda v: v - v.clip(-0.25, 0.25), 0 * pulled, tol)[1]

    def model(x: Any) -> tuple[Any, list[Any]]:
        return cp.sum_squares(A @ x - b) / 2 + weight * cp.norm1(x), [cp.sum(x) == 0]

    return by_objective(
        lambda x: norm(A @ x - b) ** 2 / 2 + weight * norm(x, 1),
        _solver(
            lambda: (fbtn.LeastSquares(A, b), fbtn.L1(weight), [(fbtn.Box(0, 0), np.ones(size))])
        ),
        {"admm": admm, "clarabel": peers.clarabel(size, model)},
        lambda x: abs(x.sum()) / norm(x, 1),
    )


def portfolio(assets: int, sectors: int) -> Race:
    """Least variance, with a cap on each asset and on each sector and a floor on the return."""
    rng, cap = np.random.default_rng(1), 20 / assets
    F, means = 0.1 * rng.standard_normal((assets, 10)) + 0.05, rng.uniform(0, 0.15, assets)
    H = F @ F.T + np.diag(rng.uniform(0.01, 0.1, assets))
    C = np.vstack([np.ones(assets), means, np.arange(assets) % sectors == np.c_[:sectors]])
    lower = np.r_[1, np.quantile(means, 0.8), np.zeros(sectors)]
    upper = np.r_[1, 1e30, np.full(sectors, 1.2 / sectors)]
    sides = np.r_[np.zeros(assets), lower], np.r_[np.full(assets, cap), upper]
    rows = scipy.sparse.vstack([eye(assets), C])
    program = QuadraticProgram(scipy.sparse.csc_matrix(H), 0 * means, 0.0, rows, *sides)
    dense = {"A": np.asfortranarray(C[:1]), "b": lower[:1], "G": np.asfortranarray(C[1:])}
    dense |= {"h_l": lower[1:], "h_u": upper[1:], "x_l": 0 * means, "x_u": sides[1][:assets]}
    return by_objective(
        program.objective,
        _solver(lambda: (fbtn.Quadratic(H), fbtn.Box(0, cap), [(fbtn.Box(lower, upper), C)])),
        {
            "daqp": lambda tol: peers.active_set(H, program.q, C, *sides),
            "piqp": lambda tol: peers.solve_piqp(tol, H, program.q, **dense),
            "osqp": lambda tol: peers.splitting(program, tol).solve(raise_error=False).x,
        },
        program.violation,
        ("daqp",),
    )


def quantile(load: Callable[[], data.Data], level: float, weight: float) -> Race:
    """With an ℓ1 penalty. The last unknown is the intercept."""
    X, y = load()
    (rows, size), A = X.shape, np.c_[X, np.ones(len(y))]
    weights = np.r_[np.full(size, weight), 0]

    def dual_program(tol: float) -> Any:
        turned, empty = scipy.sparse.csc_matrix(A.T), scipy.sparse.csc_matrix((rows, rows))
        found = peers.piqp_result(
            tol,
            empty,
            -y,
            A=turned[size:],
            b=np.zeros(1),
            G=turned[:size],
            h_l=-weights[:size],
            h_u=weights[:size],
            x_l=np.full(rows, level - 1),
            x_u=np.full(rows, level),
        )
        return np.r_[found.z_u - found.z_l, found.y]

    estimator = QuantileRegressor(quantile=level, alpha=weight / rows)
    return by_objective(
        lambda x: (
            np.maximum(level * (y - A @ x), (level - 1) * (y - A @ x)).sum() + weights @ abs(x)
        ),
        _solver(lambda: (None, fbtn.L1(weights), [(fbtn.Shifted(fbtn.Pinball(level), -y), -A)])),
        {"piqp": dual_program, "sklearn": peers.fitted(lambda tol: estimator, X, y, True)},
        exact=("sklearn",),
    )


def svm(name: str) -> Race:
    """A linear support vector machine with C = 1. The last unknown is the bias."""
    X, y = data.dense(f"classification/{name}")
    (rows, size), margins = X.shape, y[:, None] * np.c_[X, np.ones(len(y))]
    ridge = np.r_[np.ones(size), 0]
    lifted = QuadraticProgram(
        scipy.sparse.diags_array(np.r_[ridge, np.zeros(rows)]),
        np.r_[0 * ridge, np.ones(rows)],
        0.0,
        scipy.sparse.block_array([[scipy.sparse.csr_array(margins), eye(rows)], [None, eye(rows)]]),
        np.repeat([1.0, 0], rows),
        np.full(2 * rows, np.inf),
    )
    with_slacks = peers.interior_point(lifted)
    return by_objective(
        lambda x: ridge @ x**2 / 2 + np.maximum(1 - margins @ x, 0).sum(),
        _solver(lambda: (fbtn.Quadratic(np.diag(ridge)), None, [(fbtn.Hinge(), margins)])),
        {
            "piqp": lambda tol: with_slacks(tol)[: size + 1],
            "libsvm": peers.fitted(lambda tol: SVC(kernel="linear", tol=tol), X, y, True),
        },
    )


def _analysis(y: Any, D: Any, weight: float) -> Race:
    """‖x - y‖²/2 + weight ‖Dx‖₁. The peers solve its dual."""
    D = scipy.sparse.csr_array(D)
    turned, bounds = D.T.tocsr(), np.full(D.shape[0], weight)
    lipschitz = abs(D).sum(axis=0).max() * abs(D).sum(axis=1).max()
    dual = peers.interior_point(
        QuadraticProgram(D @ turned, -D @ y, 0.0, eye(len(bounds)), -bounds, bounds)
    )

    def step(u: Any) -> Any:
        return np.clip(u + D @ (y - turned @ u) / lipschitz, -weight, weight)

    return by_objective(
        lambda x: norm(x - y) ** 2 / 2 + weight * norm(D @ x, 1),
        _solver(lambda: (fbtn.LeastSquares(None, y), None, [(fbtn.L1(weight), D)])),
        {
            "piqp": lambda tol: y - turned @ dual(tol),
            "dual fista": lambda tol: y - turned @ peers.fista(step, 0 * bounds, tol),
        },
    )


def trend_filter(size: int, weight: float) -> Race:
    rng = np.random.default_rng(3)
    y = np.cumsum(np.repeat(rng.uniform(-0.5, 0.5, 20), size // 20)) + 10 * rng.standard_normal(
        size
    )
    return _analysis(y, fbtn.finite_differences(size - 1) @ fbtn.finite_differences(size), weight)


def denoising(size: int, weight: float) -> Race:
    clean = matplotlib.image.imread(data.path("images/camera.png"))[120:, 150:][:size, :size]
    noisy = clean + 0.1 * np.random.default_rng(4).standard_normal(clean.shape)
    return _analysis(noisy.ravel(), fbtn.finite_differences(clean.shape), weight)


def overlapping_groups(rows: int, size: int, share: float) -> Race:
    """Each group of ten shares half of its entries with the next."""
    A, b = data.gaussian(rows, size, support=15)
    members = np.arange(0, size - 9, 5)[:, None] + np.arange(10)
    C, labels = fbtn.selection(members, size)
    weight = share * norm((A.T @ b)[members], axis=1).max()

    def admm(tol: float) -> Any:
        rho = 4 * weight
        diagonal, pulled = rho * np.bincount(members.ravel()), b @ A
        scaled = A / diagonal
        inverse = np.linalg.inv(np.eye(rows) + scaled @ A.T)

        def solve(target: Any) -> Any:
            v = pulled + rho * np.bincount(members.ravel(), target.ravel())
            return v / diagonal - (inverse @ (scaled @ v)) @ scaled

        def shrink(v: Any) -> Any:
            return v * (1 - 0.25 / np.maximum(norm(v, axis=1, keepdims=True), 0.25))

        return peers.admm(solve, lambda x: x[members], shrink, 0.0 * members, tol)[0]

    def model(x: Any) -> tuple[Any, list[Any]]:
        norms = cp.norm(cp.reshape(C @ x, members.shape, order="C"), axis=1)
        return cp.sum_squares(A @ x - b) / 2 + weight * cp.sum(norms), []

    return by_objective(
        lambda x: norm(A @ x - b) ** 2 / 2 + weight * norm(x[members], axis=1).sum(),
        _solver(lambda: (fbtn.LeastSquares(A, b), None, [(fbtn.GroupL2(labels, weight), C)])),
        {"admm": admm, "clarabel": peers.clarabel(size, model)},
    )


def basis_pursuit(rows: int, size: int, support: int) -> Race:
    rng = np.random.default_rng(6)
    A = rng.standard_normal((rows, size))
    b = A[:, :support] @ rng.standard_normal(support)
    return by_objective(
        lambda x: norm(x, 1),
        _solver(lambda: (None, fbtn.L1(), [(fbtn.Box(b, b), A)])),
        {
            "lars": lambda tol: lars_path(A, b, method="lasso", max_iter=10**4, return_path=False)[
                2
            ],
            "spgl1": lambda tol: spgl1.spg_bp(A, b, opt_tol=tol, bp_tol=tol, iter_lim=10**5)[0],
        },
        lambda x: norm(A @ x - b) / norm(b),
        ("lars",),
    )


def square_root_lasso(name: str, share: float) -> Race:
    A, b = data.wide(name)
    weight = share * np.abs(A.T @ b).max() / norm(b)

    def estimator(tol: float) -> Any:
        return SqrtLasso(weight, tol=tol, max_iter=500, fit_intercept=False)

    def model(x: Any) -> tuple[Any, list[Any]]:
        return cp.norm(A @ x - b) + weight * cp.norm1(x), []

    estimator(1e-3).fit(np.asfortranarray(A[:, :20]), b)  # compiles
    return by_objective(
        lambda x: norm(A @ x - b) + weight * norm(x, 1),
        _solver(lambda: (None, fbtn.L1(weight), [(fbtn.Shifted(fbtn.L2Norm(), b), A)])),
        {
            "skglm": peers.fitted(estimator, A, b, False),
            "clarabel": peers.clarabel(A.shape[1], model),
        },
    )


def control(states: int, inputs: int, horizon: int) -> Race:
    """Twenty plans of a controller with bounded inputs and states, each from the last."""
    rng = np.random.default_rng(8)
    F = np.linalg.qr(np.eye(states) + 0.2 * rng.standard_normal((states, states)))[0]
    G, start = rng.standard_normal((states, inputs)), rng.standard_normal(states)
    powers = [np.linalg.matrix_power(F, k) for k in range(horizon + 1)]
    steps = range(horizon)
    B = np.block([[powers[i - j] @ G if j <= i else 0 * G for j in steps] for i in steps])
    H, ones = B.T @ B + 0.1 * np.eye(B.shape[1]), np.ones(B.shape[1])
    drifts = np.outer(3 * (1 - np.arange(20) / 30), np.vstack(powers[1:]) @ start)
    limits = abs(drifts).max(axis=1, keepdims=True)  # so that doing nothing is feasible
    slopes, lowers, uppers = drifts @ B, -limits - drifts, limits - drifts
    plans = [
        (q, np.r_[-ones, low], np.r_[ones, up])
        for q, low, up in zip(slopes, lowers, uppers, strict=True)
    ]

    def ours(**settings: Any) -> Any:
        found = [None]
        for q, lower, upper in zip(slopes, lowers, uppers, strict=True):
            f, terms = fbtn.Quadratic(H, q), [(fbtn.Box(lower, upper), B)]
            found.append(
                fbtn.solve(f, fbtn.Box(-1, 1), terms=terms, warm_start=found[-1], **settings)
            )
        return np.array([result.x for result in found[1:]])

    def splitting(tol: float) -> Any:
        first = QuadraticProgram(H, plans[0][0], 0.0, np.vstack([np.diag(ones), B]), *plans[0][1:])
        solver, found = peers.splitting(first, tol), []
        for q, lower, upper in plans:
            solver.update(q=q, l=lower, u=upper)
            found.append(solver.solve(raise_error=False).x.copy())
        return np.array(found)

    return by_objective(
        lambda X: np.sum((X @ H / 2 + slopes) * X),
        ours,
        {
            "daqp": lambda tol: np.array(
                [peers.active_set(H, q, B, *sides) for q, *sides in plans]
            ),
            "osqp": splitting,
        },
        lambda X: max((lowers - X @ B.T).max(), (X @ B.T - uppers).max(), abs(X).max() - 1, 0),
        ("daqp",),
    )


CONSTRAINED = {
    "sum-zero lasso, riboflavin": partial(sum_zero_lasso, "riboflavin", 0.03),
    "portfolio of 1,000": partial(portfolio, 1000, 10),
    "quantile, abalone": partial(
        quantile, partial(data.dense, "regression/abalone_scale"), 0.9, 1.0
    ),
    "quantile, 6,000 × 40": partial(quantile, partial(data.gaussian, 6000, 40, 0.7, 10), 0.3, 30.0),
    "SVM, w1a": partial(svm, "w1a"),
    "trend filter of 4,000": partial(trend_filter, 4000, 1e4),
    "denoising, 128 × 128": partial(denoising, 128, 0.1),
    "overlapping groups, 100 × 1,500": partial(overlapping_groups, 100, 1500, 0.08),
    "basis pursuit, 200 × 1,000": partial(basis_pursuit, 200, 1000, 30),
    "square-root lasso, riboflavin": partial(square_root_lasso, "riboflavin", 0.5),
    "control, 20 plans": partial(control, 10, 2, 20),
}
