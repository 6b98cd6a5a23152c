"""One problem solved many times, and plain calls on small QPs. Every set-up is timed too."""

from collections.abc import Callable
from functools import partial
from typing import Any

import daqp
import numpy as np
import scipy.optimize
import scipy.sparse
from sklearn.linear_model import LogisticRegression, lasso_path

import fbtn_core as fbtn
from benchmarks import data, peers
from benchmarks.programs import QuadraticProgram
from benchmarks.race import Race, by_objective
from fbtn_prox_polyhedral import Simplex

norm, eye = np.linalg.norm, scipy.sparse.eye_array
Model = Callable[..., tuple[Any, Any, list[Any]]]  # f, g and terms for some values


def _problem(model: Model, series: dict[str, Any], settings: dict[str, Any]) -> fbtn.Problem:
    f, g, terms = model(**{name: fbtn.Parameter(name, rows[0]) for name, rows in series.items()})
    return fbtn.Problem(f, g, terms=terms, **settings)


def _in_turn(model: Model, **series: Any) -> Callable[..., Any]:
    steps = [dict(zip(series, row, strict=True)) for row in zip(*series.values(), strict=True)]

    def run(**settings: Any) -> Any:
        problem = _problem(model, series, settings)
        return np.array([problem.solve(**values).x for values in steps])

    return run


def _at_once(model: Model, **series: Any) -> Callable[..., Any]:
    return lambda **settings: _problem(model, series, settings).solve_batch(**series).x


def _plant(states: int, inputs: int, steps: int, seed: int) -> tuple[Any, Any, Any]:
    """A lightly damped system, and states that wander as they do under disturbances."""
    rng = np.random.default_rng(seed)
    F = 0.99 * np.linalg.qr(np.eye(states) + 0.2 * rng.standard_normal((states, states)))[0]
    starts = [2 * rng.standard_normal(states)]
    for _ in range(steps - 1):
        starts.append(0.98 * starts[-1] + 0.4 * rng.standard_normal(states))
    return F, 0.5 * rng.standard_normal((states, inputs)), np.array(starts)


def condensed_control(states: int, inputs: int, horizon: int, steps: int) -> Race:
    """The unknowns are the inputs. Inputs and states are bounded."""
    F, G, starts = _plant(states, inputs, steps, 1)
    powers, times = [np.linalg.matrix_power(F, k) for k in range(horizon + 1)], range(horizon)
    B = np.block([[powers[i - j] @ G if j <= i else 0 * G for j in times] for i in times])
    H, ones = B.T @ B + 0.1 * np.eye(B.shape[1]), np.ones((steps, B.shape[1]))
    drifts = starts @ np.vstack(powers[1:]).T
    limits = abs(drifts).max(axis=1, keepdims=True)  # so that doing nothing is feasible
    slopes, lowers, uppers = drifts @ B, -limits - drifts, limits - drifts
    plans = list(zip(slopes, np.c_[-ones, lowers], np.c_[ones, uppers], strict=True))
    first = QuadraticProgram(H, slopes[0], 0.0, np.vstack([np.diag(ones[0]), B]), *plans[0][1:])
    for_daqp = [{"f": q, "blower": low, "bupper": up} for q, low, up in plans]
    for_osqp = [{"q": q, "l": low, "u": up} for q, low, up in plans]
    return by_objective(
        lambda X: np.sum((X @ H / 2 + slopes) * X),
        _in_turn(
            lambda q, low, up: (fbtn.Quadratic(H, q), fbtn.Box(-1, 1), [(fbtn.Box(low, up), B)]),
            q=slopes,
            low=lowers,
            up=uppers,
        ),
        {
            "daqp": lambda tol: peers.active_set_loop(H, slopes[0], B, *plans[0][1:], for_daqp),
            "osqp": lambda tol: peers.splitting_loop(first, tol, for_osqp),
        },
        lambda X: max((lowers - X @ B.T).max(), (X @ B.T - uppers).max(), abs(X).max() - 1, 0),
        ("daqp",),
    )


def sparse_control(states: int, inputs: int, horizon: int, steps: int) -> Race:
    """States and inputs are unknowns, and the dynamics are equalities."""
    F, G, starts = _plant(states, inputs, steps, 2)
    sizes, kron = [states * horizon, inputs * horizon], scipy.sparse.kron
    blocks = [eye(sizes[0]) - kron(eye(horizon, k=-1), F), -kron(eye(horizon), G)]
    C = scipy.sparse.csc_matrix(scipy.sparse.hstack(blocks))
    P = scipy.sparse.csc_matrix(scipy.sparse.diags_array(np.repeat([1.0, 0.1], sizes)))
    bound = np.repeat([norm(starts, axis=1).max(), 1], sizes)
    sides = np.c_[starts @ F.T, np.zeros((steps, sizes[0] - states))]
    for_osqp = [{"l": np.r_[b, -bound], "u": np.r_[b, bound]} for b in sides]
    rows = scipy.sparse.vstack([C, eye(len(bound))])
    first = QuadraticProgram(P, 0 * bound, 0.0, rows, *for_osqp[0].values())
    for_piqp = [{"P": P, "c": 0 * bound, "A": C, "b": sides[0], "x_l": -bound, "x_u": bound}]
    for_piqp += [{"b": b} for b in sides[1:]]
    return by_objective(
        lambda X: np.sum(X**2 * P.diagonal()) / 2,
        _in_turn(
            lambda b: (fbtn.Quadratic(P), fbtn.Box(-bound, bound), [(fbtn.Box(b, b), C)]), b=sides
        ),
        {
            "piqp": lambda tol: peers.interior_point_loop(tol, for_piqp),
            "osqp": lambda tol: peers.splitting_loop(first, tol, for_osqp),
        },
        lambda X: max(abs(X @ C.T - sides).max(), (abs(X) - bound).max(), 0),
    )


def backtest(assets: int, days: int) -> Race:
    """Each day has its own covariance, forecast and holdings. Trades cost."""
    rng, ones, cost, cap = np.random.default_rng(3), np.ones(assets), 2e-4, 10 / assets
    shared = rng.standard_normal((days + 250, 5)) @ (0.5 * rng.standard_normal((5, assets)) + 0.3)
    returns = 0.01 * (shared + rng.standard_normal(shared.shape))
    windows = [returns[k : k + 250] for k in range(days)]
    risks = np.array([20 * (np.cov(each.T) + 1e-5 * np.eye(assets)) for each in windows])
    slopes = -np.mean(windows, axis=1)
    holdings = 0.3 * rng.dirichlet(ones, days) + 0.7 / assets

    def model(H: Any, q: Any, held: Any) -> tuple[Any, Any, list[Any]]:
        trades = fbtn.Shifted(fbtn.L1(cost), held)
        return fbtn.Quadratic(H, q), trades + fbtn.Box(0, cap), [(fbtn.Box(1, 1), ones)]

    def in_trades(H: Any, q: Any, held: Any) -> dict[str, Any]:
        """x = held + bought - sold."""
        return {
            "P": np.asfortranarray(np.block([[H, -H], [-H, H]])),
            "c": np.r_[cost + q + H @ held, cost - q - H @ held],
            "A": np.asfortranarray(np.r_[ones, -ones][None]),
            "b": np.array([1 - held.sum()]),
            "x_l": np.zeros(2 * assets),
            "x_u": np.r_[cap - held, held],
        }

    def lifted(tol: float) -> Any:
        trades = peers.interior_point_loop(tol, map(in_trades, risks, slopes, holdings))
        return holdings + trades[:, :assets] - trades[:, assets:]

    return by_objective(
        lambda X: (
            np.einsum("di,dij,dj", X, risks, X) / 2 + np.sum(slopes * X + cost * abs(X - holdings))
        ),
        _in_turn(model, H=risks, q=slopes, held=holdings),
        {"piqp": lifted},
        lambda X: max(abs(X.sum(axis=1) - 1).max(), -X.min(), X.max() - cap, 0),
    )


def unmixing(bands: int, materials: int, pixels: int) -> Race:
    """Least squares on the simplex for each pixel of a spectral image."""
    rng, ones = np.random.default_rng(4), np.ones(materials)
    A = abs(np.cumsum(rng.standard_normal((bands, materials)), axis=0)) / 10 + 0.1
    B = rng.dirichlet(0.3 * ones, pixels) @ A.T + 0.02 * rng.standard_normal((pixels, bands))
    sides = np.r_[0 * ones, 1], np.r_[1e30 * ones, 1]

    def active_set(tol: float) -> Any:
        changes = ({"f": q} for q in -B @ A)
        return peers.active_set_loop(A.T @ A, -B[0] @ A, ones[None], *sides, changes)

    return by_objective(
        lambda X: norm(X @ A.T - B) ** 2 / 2,
        _at_once(lambda b: (fbtn.LeastSquares(A, b), Simplex(), []), b=B),
        {"daqp": active_set},
        lambda X: max(abs(X.sum(axis=1) - 1).max(), -X.min(), 0),
        ("daqp",),
    )


def own_matrices(rows: int, size: int, count: int) -> Race:
    """Nonnegative least squares, each with its own A."""
    rng = np.random.default_rng(7)
    A, B = rng.standard_normal((count, rows, size)), rng.standard_normal((count, rows))
    return by_objective(
        lambda X: norm(np.einsum("kij,kj->ki", A, X) - B) ** 2 / 2,
        _at_once(lambda A, b: (fbtn.LeastSquares(A, b), fbtn.NonNegative(), []), A=A, b=B),
        {"nnls": lambda tol: np.array([x for x, _ in map(scipy.optimize.nnls, A, B)])},
        lambda X: max(-X.min(), 0),
        ("nnls",),
    )


def bootstrap(name: str, share: float, draws: int) -> Race:
    """A lasso, or a sparse logistic regression if y has two values, for each resample."""
    X, y = data.dense(name)
    X, rows, logistic = np.asfortranarray((X - X.mean(0)) / X.std(0)), len(y), len(set(y)) == 2
    y = np.where(y == y.max(), 1.0, -1.0) if logistic else y - y.mean()
    counts = np.random.default_rng(5).multinomial(rows, np.full(rows, 1 / rows), draws) * 1.0
    weight, loss = share * abs(y @ X).max(), fbtn.Logistic if logistic else fbtn.LeastSquares

    def fit(tol: float, w: Any) -> Any:
        if logistic:
            settings = {"solver": "liblinear", "fit_intercept": False, "max_iter": 1000}
            model = LogisticRegression(l1_ratio=1, C=1 / weight, tol=tol, **settings)
            return model.fit(X, y, sample_weight=w).coef_[0]
        root, settings = np.sqrt(w), {"max_iter": 10**5, "check_input": False}
        path = lasso_path(X * root[:, None], y * root, alphas=[weight / rows], tol=tol, **settings)
        return path[1][:, 0]

    def objective(W: Any) -> float:
        losses = np.logaddexp(0, -y * (W @ X.T)) if logistic else (W @ X.T - y) ** 2 / 2
        return np.sum(counts * losses) + weight * abs(W).sum()

    return by_objective(
        objective,
        _at_once(lambda w: (loss(X, y, sample_weight=w), fbtn.L1(weight), []), w=counts),
        {"sklearn": lambda tol: np.array([fit(tol, w) for w in counts])},
    )


def robots(pattern: str) -> Race:
    """The QPs of a robot's controller, each by one plain call with no warm start."""
    files = (np.load(path) for path in sorted(data.path("robots").glob(pattern)))
    programs = [[file[key] for key in "PqGh"] for file in files]
    count = len(programs[0][3])
    lower, sense = np.full(count, -1e30), np.zeros(count, np.intc)

    def ours(**settings: Any) -> Any:
        return [
            fbtn.solve(fbtn.Quadratic(P, q), terms=[(fbtn.Box(None, h), G)], **settings).x
            for P, q, G, h in programs
        ]

    def objective(X: Any) -> float:
        return sum(x @ P @ x / 2 + q @ x for x, (P, q, _, _) in zip(X, programs, strict=True))

    return by_objective(
        objective,
        ours,
        {
            "daqp": lambda tol: [
                daqp.solve(*each, lower, sense, primal_tol=1e-9)[0] for each in programs
            ],
            "piqp": lambda tol: [
                peers.solve_piqp(tol, P, q, G=np.asfortranarray(G), h_u=h)
                for P, q, G, h in programs
            ],
        },
        lambda X: max(0, *((G @ x - h).max() for x, (*_, G, h) in zip(X, programs, strict=True))),
        ("daqp",),
    )


REPEATED = {
    "condensed control, 200 steps": partial(condensed_control, 10, 2, 20, 200),
    "sparse control, 60 steps": partial(sparse_control, 12, 4, 30, 60),
    "backtest, 60 days of 100 assets": partial(backtest, 100, 60),
    "unmixing, 1,000 pixels": partial(unmixing, 100, 8, 1000),
    "2,000 NNLS of 30 × 5": partial(own_matrices, 30, 5, 2000),
    "200 lassos, housing": partial(bootstrap, "regression/housing_scale", 0.01, 200),
    "200 logistic fits, heart": partial(bootstrap, "classification/heart_scale", 0.02, 200),
}
PLAIN = {"walking": partial(robots, "LIPMWALK*"), "balancing": partial(robots, "WHLIPBAL*")}
