"""Proximal terms on x and on the multipliers, which keep each Newton system quasi-definite.

Too much of either holds its unknown back. Too little of both lets rounding spoil the factor.
"""

Pair = tuple[float, float]  # for x, and for the multipliers

FIRST, _AMPLE, SAFE, _MOST = 1e-6, 1e-9, 1e-10, 1e-2
_RISE, _RELEASE = 30.0, 10.0


class Damping:
    """`weights` has that of x, then that of the multipliers. Neither falls below `least`."""

    def __init__(self, of_x: float, least: float) -> None:
        self.weights, self._harm = [of_x, FIRST], [0.0, 0.0]
        self._floors, self._least = [min(of_x, SAFE), SAFE], least

    @property
    def is_ample(self) -> bool:
        """Whether it keeps rounding harmless, as it does until it first has to rise."""
        return min(self.weights) > _AMPLE and max(self._floors) <= SAFE

    def rise(self) -> bool:
        """After a failed factorisation, raise the one that does less harm. False at the limit."""
        k = int(self._harm[1] < self._harm[0])
        self.weights[k] = self._floors[k] = _RISE * self.weights[k]
        self._harm[k] = max(_RISE * self._harm[k], 1e-16)
        return self.weights[k] < _MOST

    def fall(self, share: float, moves: Pair, residuals: Pair, scales: Pair) -> None:
        """Follow μ down by this share. Go below a floor where a residual is the damping's own."""
        for k in range(2):
            left = self.weights[k] * moves[k]
            self._harm[k] = left / scales[k]
            holds_back = 2 * left > residuals[k] and self._harm[k] > 1e-14
            self._floors[k] /= _RELEASE if holds_back else 1.0
            kept = max(min(share, 1 / _RELEASE if holds_back else 0.5), 0.01)
            self.weights[k] = max(self.weights[k] * kept, self._floors[k], self._least)
