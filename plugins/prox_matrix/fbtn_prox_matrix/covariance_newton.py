"""The graphical lasso of one block, by projected Newton steps on its dual.

The dual maximises log det W over the covariances W = S + U with |U| ≤ weights. The precision
matrix is W⁻¹, and it is zero wherever U is free to move. Its Hessian is far better conditioned
on those entries than the primal one is on the others.
"""

from __future__ import annotations

import math

from fbtn_core.extend import (
    Array,
    FactorizationError,
    backend_of,
    conjugate_gradient,
    count,
    lazy,
)
from fbtn_prox_matrix.spectral import symmetric_part

_ROUNDS = 4  # of CG in one step: after each, the entries that it took beyond a bound are held there
_LOOSEST_CG, _MOST_CG_STEPS = 0.2, 100
_ARMIJO, _SHORTEST = 1e-4, 1e-9


def log_det(matrix: Array) -> float:
    """-inf unless the matrix is positive definite."""
    backend = backend_of(matrix)
    count("factorizations")
    try:
        (root,) = backend.decompose(lambda: (backend.xp.linalg.cholesky(matrix),))
    except FactorizationError:
        return -math.inf
    return 2 * backend.total(backend.xp.log(backend.xp.linalg.diagonal(root)))


def _clipped(U: Array, bounds: Array) -> Array:
    xp = backend_of(U).xp
    return xp.minimum(xp.maximum(U, -bounds), bounds)


class Covariance:
    """A dual point of a block whose S has a unit diagonal.

    Attributes
    ----------
    bound : float
        No precision matrix has a lower objective.
    """

    def __init__(self, S: Array, weights: Array, U: Array) -> None:
        self._S, self._weights, self._U, self._backend = S, weights, U, backend_of(S)
        self.bound = log_det(S + U) + S.shape[0]

    @classmethod
    def first(cls, S: Array, weights: Array, guess: Array | None) -> Covariance:
        """From a guess at the precision matrix, or else by shrinking S towards its diagonal."""
        backend = backend_of(S)
        xp, off = backend.xp, S - backend.identity(S.shape[0], S)
        evenly = _clipped(
            -off / max(backend.largest(off / xp.where(weights > 0, weights, math.inf)), 1.0),
            weights,
        )
        best, wanted = cls(S, weights, evenly), _clipped(-off, weights)
        if guess is not None and log_det(guess) > -math.inf:
            held = (guess != 0) & (weights < math.inf)
            wanted = xp.where(
                held, xp.sign(guess) * weights, _clipped(_inverse(guess) - S, weights)
            )
        for share in (1.0, 0.7, 0.3):
            other = cls(S, weights, wanted + (1 - share) * (evenly - wanted))
            if other.bound > best.bound:
                return other
        return best

    @lazy
    def _precision(self) -> Array:
        return _inverse(self._S + self._U)

    @lazy
    def _free(self) -> Array:
        """Ones where U is not pressed against a bound."""
        pressed = self._U * self._backend.xp.sign(self._precision) >= self._weights
        return self._backend.as_real(~pressed, self._U)

    @lazy
    def residual(self) -> float:
        """The largest entry of W⁻¹ that should be zero, over the largest of all."""
        largest = self._backend.largest
        return largest(self._precision * self._free) / largest(self._precision)

    def primal(self) -> tuple[Array, float]:
        """W⁻¹ with those zeros, and its objective: inf if it is not positive definite."""
        backend, xp = self._backend, self._backend.xp
        X = xp.where(self._free > 0, 0.0, self._precision)
        penalty = backend.dot(xp.where(X == 0, 0.0, self._weights), abs(X))
        return X, backend.dot(self._S, X) + penalty - log_det(X)

    def step(self, tolerance: float) -> Covariance | None:
        """None if no step gains."""
        backend, U, weights = self._backend, self._U, self._weights
        xp, noise = backend.xp, 16 * backend.eps(U) * (abs(self.bound) + U.shape[0])
        for direction in (self._newton, self._gradient):
            D, t = direction(min(tolerance, _LOOSEST_CG)), 1.0
            while t > _SHORTEST:
                # What rounding leaves short of a bound counts as on it.
                moved = U + t * D
                near = abs(moved) >= weights * (1 - 8 * backend.eps(U))
                moved = xp.where(near, xp.sign(moved) * weights, moved)
                gain = backend.dot(self._precision, moved - U)
                if gain > 0:
                    trial = Covariance(self._S, weights, moved)
                    if trial.bound > self.bound + _ARMIJO * gain - noise:
                        return trial
                t /= 2
        return None

    @lazy
    def _scaling(self) -> Array:
        diagonal = self._backend.xp.linalg.diagonal(self._precision)
        return 1 / (diagonal * diagonal[:, None])

    def _gradient(self, tolerance: float) -> Array:
        return self._precision * self._free * self._scaling

    def _newton(self, tolerance: float) -> Array:
        K, U, free, xp = self._precision, self._U, self._free, self._backend.xp
        D, slope = xp.zeros_like(K), K
        for left in reversed(range(_ROUNDS)):
            D = symmetric_part(D + self._solve(free, slope, tolerance))
            beyond = abs(U + D) > self._weights
            if not (left and xp.any(beyond & (free > 0))):
                break
            D, free = _clipped(U + D, self._weights) - U, xp.where(beyond, 0.0, free)
            slope, tolerance = K - K @ D @ K, _LOOSEST_CG
        return D

    def _solve(self, free: Array, slope: Array, tolerance: float) -> Array:
        """K D K = slope, on the free entries."""
        K, xp = self._precision, self._backend.xp
        free, scaling, slope = (xp.reshape(each, (-1,)) for each in (free, self._scaling, slope))

        def hessian(d: Array) -> Array:
            return free * xp.reshape(K @ xp.reshape(d, K.shape) @ K, (-1,))

        found = conjugate_gradient(
            hessian, free * slope, tolerance, _MOST_CG_STEPS, None, lambda r: scaling * r
        )
        return xp.reshape(found.x, K.shape)


def _inverse(matrix: Array) -> Array:
    backend = backend_of(matrix)
    return symmetric_part(backend.decompose(lambda: (backend.xp.linalg.inv(matrix),))[0])
