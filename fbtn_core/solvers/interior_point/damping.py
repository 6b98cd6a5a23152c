"""Proximal terms on x and on the multipliers, which keep each Newton system quasi-definite.

Too much of either holds its unknown back. Too little of both lets rounding spoil the factor.
"""

import numpy as np

from fbtn_core.backends import Array

FIRST, _SAFE, _MOST = 1e-6, 1e-10, 1e-2
_RISE, _RELEASE = 30.0, 10.0


class Damping:
    """`weights` has that of x, then that of the multipliers."""

    def __init__(self, of_x: float = FIRST) -> None:
        self.weights, self._harm = np.array([of_x, FIRST]), np.zeros(2)
        self._floors = np.minimum(self.weights, _SAFE)

    def rise(self) -> bool:
        """After a failed factorisation, raise the one that does less harm. False at the limit."""
        k = int(np.argmin(self._harm))
        self.weights[k] = self._floors[k] = _RISE * self.weights[k]
        self._harm[k] = max(_RISE * self._harm[k], 1e-16)
        return bool(self.weights[k] < _MOST)

    def fall(self, share: float, moves: Array, residuals: Array, scales: Array) -> None:
        """Follow μ down by this share. Go below a floor where a residual is the damping's own."""
        left = self.weights * moves
        self._harm = left / scales
        holds_back = (2 * left > residuals) & (self._harm > 1e-14)
        self._floors[holds_back] /= _RELEASE
        shares = np.where(holds_back, min(share, 1 / _RELEASE), min(share, 0.5))
        self.weights = np.maximum(self.weights * np.maximum(shares, 0.01), self._floors)
