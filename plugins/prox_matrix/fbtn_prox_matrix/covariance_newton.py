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

_BRAKING = 0.5  # below 1, so that an entry still reaches its bound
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


def objective_of(S: Array, weights: Array, X: Array) -> float:
    backend = backend_of(X)
    penalty = backend.dot(backend.xp.where(X == 0, 0.0, weights), abs(X))
    return backend.dot(S, X) + penalty - log_det(X)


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
        xp, off = backend.xp, S * (1 - backend.identity(S.shape[0], S))
        # Scaling each variable's covariances by what its tightest weight allows keeps W definite.
        shares = xp.min(xp.where(abs(off) > weights, weights / abs(off), 1.0), axis=1)
        halves = xp.log1p(-shares) / 2
        evenly = _clipped(off * xp.expm1(halves + halves[:, None]), weights)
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

    @lazy
    def slack(self) -> float:
        """The gap of W⁻¹ itself. It shows progress while setting the zeros still spoils that."""
        K, xp = self._precision, self._backend.xp
        finite = xp.where(self._weights < math.inf, self._weights, abs(self._U) + 1)
        return self._backend.total(finite * abs(K) - self._U * K)

    def primal(self) -> tuple[Array, float]:
        """W⁻¹ with those zeros, and its objective: inf if it is not positive definite."""
        X = self._backend.xp.where(self._free > 0, 0.0, self._precision)
        return X, objective_of(self._S, self._weights, X)

    def step(self, tolerance: float) -> Covariance | None:
        """None if no step gains."""
        backend, U, weights = self._backend, self._U, self._weights
        xp, eps = backend.xp, backend.eps(U)
        noise, t = 16 * eps * (abs(self.bound) + U.shape[0]), 1.0
        direction = self._newton(min(tolerance, _LOOSEST_CG))
        while t > _SHORTEST:
            # What rounding leaves short of a bound counts as on it.
            moved = U + t * direction
            moved = xp.where(abs(moved) >= weights * (1 - 8 * eps), xp.sign(moved) * weights, moved)
            gain = backend.dot(self._precision, moved - U)
            if gain > 0:
                trial = Covariance(self._S, weights, moved)
                if trial.bound > self.bound + _ARMIJO * gain - noise:
                    return trial
            t /= 2
        return None

    def _newton(self, tolerance: float) -> Array:
        """Solves K D K = K on the free entries, with Coleman and Li's term on the diagonal.

        That term brakes an entry as it nears its bound, so that clipping does not spoil the step.
        """
        K, xp = self._precision, self._backend.xp
        own = xp.linalg.diagonal(K) * xp.linalg.diagonal(K)[:, None]
        room = self._weights - self._U * xp.sign(K)
        brake = _BRAKING * abs(K) / xp.where(room > 0, room, math.inf)
        free, brake, own = (xp.reshape(each, (-1,)) for each in (self._free, brake, own))

        def hessian(d: Array) -> Array:
            return free * xp.reshape(K @ xp.reshape(d, K.shape) @ K, (-1,)) + brake * d

        slope, scaling = free * xp.reshape(K, (-1,)), 1 / (own + brake)
        found = conjugate_gradient(
            hessian, slope, tolerance, _MOST_CG_STEPS, None, lambda r: scaling * r
        )
        return symmetric_part(xp.reshape(found.x, K.shape))


def _inverse(matrix: Array) -> Array:
    backend = backend_of(matrix)
    return symmetric_part(backend.decompose(lambda: (backend.xp.linalg.inv(matrix),))[0])
