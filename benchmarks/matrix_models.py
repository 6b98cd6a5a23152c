"""The family of the graphical lasso, sparse completion and robust PCA, and two large problems."""

import multiprocessing
import resource
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import sklearn.covariance
from numpy.linalg import norm
from scipy.sparse.linalg import svds

from benchmarks import data
from benchmarks.race import Race, by_objective
from fbtn_prox_matrix import complete_matrix, graphical_lasso, robust_pca

_SKLEARN_CAP = 150  # seconds


def _shrunk(values: Any, threshold: Any) -> Any:
    return values - np.clip(values, -threshold, threshold)


def _correlations(name: str, variables: int) -> Any:
    return np.corrcoef(data.wide(name)[0][:, :variables], rowvar=False)


def _by_sklearn(S: Any, weight: float, tol: float) -> Any:
    return sklearn.covariance.graphical_lasso(S, weight, tol=tol, enet_tol=tol / 100, max_iter=999)[
        1
    ]


def precision(S: Any, weight: float) -> Race:
    weights = weight * (1 - np.eye(len(S)))

    def admm(tol: float) -> Any:
        Z, U, rho = np.eye(len(S)), 0 * S, 1.0
        while True:
            values, Q = np.linalg.eigh(rho * (Z - U) - S)
            X = (Q * (values + np.sqrt(values**2 + 4 * rho)) / (2 * rho)) @ Q.T
            Z, old = _shrunk(X + U, weights / rho), Z
            U, primal, dual = U + X - Z, norm(X - Z), rho * norm(Z - old)
            if max(primal, dual) <= tol * norm(Z):
                return Z
            factor = 2.0 if primal > 5 * dual else 0.5 if dual > 5 * primal else 1.0
            rho, U = rho * factor, U / factor

    return by_objective(
        lambda X: np.vdot(S, X) - np.log(np.linalg.eigvalsh(X)).sum() + np.vdot(weights, abs(X)),
        lambda **settings: graphical_lasso(S, weight, **settings).x,
        {"admm": admm, "sklearn": lambda tol: _by_sklearn(S, weight, tol)},
    )


def _ratings(shape: tuple[int, int], rank: int, entries: int, share: float) -> tuple[Any, float]:
    """Noisy entries of a matrix of that rank, and that share of the largest useful weight."""
    rng = np.random.default_rng(1)
    rows, columns = np.divmod(np.unique(rng.integers(0, shape[0] * shape[1], entries)), shape[1])
    values = 0.1 * rng.standard_normal(len(rows))
    for _ in range(rank):
        values += rng.standard_normal(shape[0])[rows] * rng.standard_normal(shape[1])[columns]
    M = scipy.sparse.csr_array((values, (rows, columns)), shape)
    return M, share * float(svds(M, 1, return_singular_vectors=False, rng=0)[0])


def completion(M: Any, weight: float) -> Race:
    (rows, columns), values = M.tocoo().coords, M.data

    def soft_impute(tol: float, rank: int = 16) -> Any:
        """Accelerated, in factors, with one step of subspace iteration for each prox."""
        V = np.linalg.qr(np.random.default_rng(0).standard_normal((M.shape[1], rank)))[0]
        L = np.zeros((M.shape[0], rank))
        old_L, old_V, misfit, t, fit, old_fit = L, V, M.copy(), 1.0, 0 * values, 0 * values
        while True:
            t, last = (1 + np.sqrt(1 + 4 * t * t)) / 2, t
            w = (last - 1) / t
            left, right = np.c_[(1 + w) * L, -w * old_L], np.c_[V, old_V]
            misfit.data = values - (1 + w) * fit + w * old_fit
            Q = np.linalg.qr(misfit @ V + left @ (right.T @ V))[0]
            old_L, old_V, old_fit = L, V, fit
            V, s, Wt = np.linalg.svd(misfit.T @ Q + right @ (left.T @ Q), full_matrices=False)
            L, kept = Q @ Wt.T * np.maximum(s - weight, 0), np.count_nonzero(s > weight)
            fit = np.einsum("ik,ik->i", L[rows, :kept], V[columns, :kept])
            if norm(fit - old_fit) <= tol * norm(fit) > 0:
                return L @ V.T
            t = 1.0 if (values - misfit.data - fit) @ (fit - old_fit) > 0 else t

    return by_objective(
        lambda X: norm(X[rows, columns] - values) ** 2 / 2 + weight * norm(X, "nuc"),
        lambda **settings: complete_matrix(M, weight, **settings).x,
        {"softImpute": soft_impute},
    )


def spoilt(size: int, rank: int, share: float) -> Race:
    rng, weight = np.random.default_rng(2), size**-0.5
    M = rng.standard_normal((size, rank)) @ rng.standard_normal((rank, size))
    M += 10 * rng.standard_normal(M.shape) * (rng.random(M.shape) < share)

    def inexact_alm(tol: float) -> Any:
        sparse, Y, mu = 0 * M, 0 * M, 1.25 / norm(M, 2)
        while True:
            U, s, Vt = np.linalg.svd(M - sparse + Y / mu, full_matrices=False)
            X = (U * _shrunk(s, 1 / mu)) @ Vt
            sparse = _shrunk(M - X + Y / mu, weight / mu)
            Y, mu = Y + mu * (M - X - sparse), min(1.5 * mu, 1e7)
            if norm(M - X - sparse) <= tol * norm(M):
                return X

    return by_objective(
        lambda X: norm(X, "nuc") + weight * abs(M - X).sum(),
        lambda **settings: robust_pca(M, **settings).x,
        {"inexact alm": inexact_alm},
    )


MATRICES: dict[str, Callable[[], Race]] = {
    "graphical lasso, eyedata": lambda: precision(_correlations("eyedata", 200), 0.3),
    "graphical lasso, 500 genes": lambda: precision(_correlations("leukemia_golub", 500), 0.6),
    "completion, 1,000 × 1,000": lambda: completion(*_ratings((1000, 1000), 5, 51_300, 0.2)),
    "robust PCA, 200 × 200": lambda: spoilt(200, 5, 0.05),
}


def report() -> None:
    """The memory is the peak of the whole process."""
    M, weight = _ratings((100_000, 20_000), 10, 5_006_000, 0.2)
    result = complete_matrix(M, weight, factored=True, tol=1e-5)
    print(
        f"Completion with {M.nnz:,} entries: {result.status}, {result.x}, "
        f"{result.history[-1].seconds:.0f} s, "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB.",
        flush=True,
    )
    S, started = _correlations("leukemia_golub", 2000), time.perf_counter()
    result = graphical_lasso(S, 0.6)
    print(f"Graphical lasso: {result.status} in {time.perf_counter() - started:.0f} s.", flush=True)
    peer = multiprocessing.get_context("fork").Process(target=_by_sklearn, args=(S, 0.6, 1e-4))
    started = time.perf_counter()
    peer.start()
    peer.join(_SKLEARN_CAP)
    ending = {None: "is stopped", 0: "ends"}.get(peer.exitcode, "fails")
    peer.kill()
    print(f"scikit-learn at tol=1e-4 {ending} after {time.perf_counter() - started:.0f} s.")
