"""The nearest correlation and completion families."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import pylops
import pyproximal
import scipy.io
from statsmodels.stats.correlation_tools import corr_nearest

from benchmarks import data
from benchmarks.race import Race
from fbtn_prox_matrix import NuclearNorm, complete_matrix, nearest_correlation


def _iterations(tol: float) -> int:
    """For peers that only take a count: each digit of tolerance buys half as many again.

    The loosest tolerance must allow as few as two, or an easy case would be timed too long.
    """
    return round(1.6 * 1.5 ** -math.log10(tol))


def correlation_error(G: Any, X: Any) -> float:
    """The relative KKT residual, with the multipliers that complementarity implies."""
    values, vectors = np.linalg.eigh(G + np.diag(np.sum((X - G) * X, axis=1)))
    mismatch = np.linalg.norm(X - (vectors * np.maximum(values, 0)) @ vectors.T)
    return float(max(mismatch / np.linalg.norm(X), np.abs(np.diag(X) - 1).max()))


def correlation(load: Callable[[], Any], alone: bool = False) -> Race:
    G = load()

    def scs(tol: float) -> Any:
        X = cp.Variable(G.shape, PSD=True)
        cp.Problem(cp.Minimize(cp.sum_squares(X - G)), [cp.diag(X) == 1]).solve(
            solver="SCS", eps=tol
        )
        return X.value

    peers = {
        "statsmodels": lambda tol: corr_nearest(G, n_fact=_iterations(tol) / len(G)),
        "scs": scs,
    }
    ours = lambda **settings: nearest_correlation(G, **settings).x  # noqa: E731
    return Race(
        partial(correlation_error, G), ours, {} if alone else peers, cap=200.0 if alone else 30.0
    )


def stored_matrix(name: str) -> Any:
    return scipy.io.loadmat(data.path(f"correlation/{name}.mat"))["A"].astype(float)


def _random_symmetric(size: int) -> Any:
    upper = np.triu(np.random.default_rng(0).uniform(-1, 1, (size, size)), 1)
    return upper + upper.T + np.eye(size)


def completion(load: Callable[[], Any], share: float) -> Race:
    M = load()
    seen, targets = ~np.isnan(M), np.nan_to_num(M)
    weight = share * np.linalg.norm(targets, 2)

    def gap(X: Any) -> float:
        residual = seen * (targets - X)
        primal = np.vdot(residual, residual) / 2 + weight * np.linalg.norm(X, "nuc")
        dual_point = residual * min(1, weight / np.linalg.norm(residual, 2))
        return float((primal - np.vdot(dual_point, targets - dual_point / 2)) / primal)

    def fista(tol: float) -> Any:
        """Restarted, with our prox and the exact step, and no certificate to pay for."""
        g, x, ahead, momentum = NuclearNorm(weight), np.zeros(M.shape), np.zeros(M.shape), 1.0
        while True:
            new = g.prox(np.where(seen, targets, ahead), 1.0).point
            step, move = new - ahead, new - x
            if np.linalg.norm(step) <= tol * np.linalg.norm(new):
                return new
            momentum = 1.0 if np.vdot(step, move) < 0 else momentum
            following = (1 + math.sqrt(1 + 4 * momentum**2)) / 2
            x, ahead, momentum = new, new + (momentum - 1) / following * move, following

    def library(tol: float) -> Any:
        f = pyproximal.L2(pylops.Restriction(M.size, np.flatnonzero(seen)), M[seen])
        run = partial(
            pyproximal.optimization.primal.ProximalGradient, tau=1.0, acceleration="fista"
        )
        return run(
            f, pyproximal.Nuclear(M.shape, weight), np.zeros(M.size), niter=_iterations(tol)
        ).reshape(M.shape)

    return Race(
        gap,
        lambda **settings: complete_matrix(M, weight, **settings).x,
        {"fista": fista, "pyproximal": library},
        cap=30.0,
    )


def jester() -> Any:
    with np.load(data.path("ratings/jester5k.npz")) as file:
        M = np.full(file["shape"], np.nan)
        M[file["row"], file["col"]] = file["rating"]
    return M


def low_rank(share_seen: float, size: int = 300, rank: int = 5) -> Any:
    rng = np.random.default_rng(0)
    M = rng.standard_normal((size, rank)) @ rng.standard_normal(
        (rank, size)
    ) + 0.1 * rng.standard_normal((size, size))
    return np.where(rng.random(M.shape) < share_seen, M, np.nan)


CORRELATION = {
    "usgs13": partial(correlation, partial(stored_matrix, "usgs13")),
    "random 500": partial(correlation, partial(_random_symmetric, 500)),
    "bccd16": partial(correlation, partial(stored_matrix, "bccd16"), alone=True),
}
COMPLETION = {
    "jester5k 2e-1": partial(completion, jester, 0.2),
    "rank 5, 20% seen, 5e-2": partial(completion, partial(low_rank, 0.2), 0.05),
    "rank 5, 10% seen, 3e-2": partial(completion, partial(low_rank, 0.1), 0.03),
}
