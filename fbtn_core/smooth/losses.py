"""The losses of regression on residuals, and of classification."""

from __future__ import annotations

import math

from fbtn_core.backends import Array, backend_of, clip, namespace
from fbtn_core.smooth.loss import SampleHessian, SampleLoss, by_columns, log_or_zero, row_sums

_QUARTILE_SAMPLE = 256  # residuals
_CERTAIN = 80.0  # log odds beyond which softplus is linear, while exp still fits float32

Pair = tuple[Array, Array]


class SquaredLoss(SampleLoss):
    quadratic = exact_guess = of_residuals = has_dual = True
    _compiled = "squares", 0.0

    def _common(self, z: Array) -> Array:
        return z - self.targets

    def _values(self, residual: Array) -> Array:
        squares = residual * residual
        squares /= 2
        return squares

    def _slopes(self, residual: Array) -> Array:
        return residual

    def _curvatures(self, residual: Array) -> Array:
        return namespace(residual).ones_like(residual)

    def intercept_guess(self, z: Array) -> Array:
        return self._mean(self.targets - z)

    def _slacks_at(self, residual: Array, u: Array) -> Array:
        return self._values(residual - u)

    def dual_step(self, u: Array, image: Array, sigma: float, share: float) -> Array:
        weights, step = self.weights, image - self.targets
        if weights is not None:
            step *= weights
        step -= u
        step *= share * sigma / (sigma + (1 if weights is None else weights))
        step += u
        return step


class HuberLoss(SampleLoss):
    of_residuals = has_dual = True

    def __init__(self, targets: Array, weights: Array | None, delta: float) -> None:
        super().__init__(targets, weights)
        self.delta = self.linear_beyond = delta
        self._compiled = "huber", delta

    def _common(self, z: Array) -> Pair:
        """The residual, and the same held within ±delta."""
        xp, residual = namespace(z), z - self.targets
        return residual, xp.minimum(xp.maximum(residual, -self.delta), self.delta)

    def _values(self, common: Pair) -> Array:
        residual, clipped = common
        return clipped * (residual - clipped / 2)

    def _slopes(self, common: Pair) -> Array:
        return common[1]

    def _curvatures(self, common: Pair) -> Array:
        residual, clipped = common
        return backend_of(residual).as_real(residual == clipped, residual)

    def _slacks(self, common: Pair, t: float) -> Array:
        residual, clipped = common
        return (1 - t) * clipped * (residual - (1 + t) * clipped / 2)

    def _slacks_at(self, common: Pair, u: Array) -> Array:
        residual, clipped = common
        return (clipped - u) * (residual - (clipped + u) / 2)

    def _dual_step(self, v: Array, sigma: Array | float) -> Array:
        return clip((v - sigma * self.targets) / (1 + sigma), -self.delta, self.delta)

    def intercept_guess(self, z: Array) -> Array:
        """The point nearest to zero between the quartiles of the residuals: no outlier moves it."""
        xp, residuals = namespace(z), self.targets - z
        ordered = xp.sort(residuals[:: z.shape[0] // _QUARTILE_SAMPLE + 1, ...], axis=0)
        lower, upper = (ordered[k * (ordered.shape[0] - 1) // 4, ...] for k in (1, 3))
        return xp.minimum(xp.maximum(lower, 0.0), upper)


class SquaredHingeLoss(SampleLoss):
    """Targets are ±1."""

    typical_curvature = 2.0
    _compiled = "squared_hinge", 0.0

    def _common(self, z: Array) -> Array:
        return namespace(z).maximum(1 - self.targets * z, 0.0)

    def _values(self, shortfall: Array) -> Array:
        return shortfall**2

    def _slopes(self, shortfall: Array) -> Array:
        return -2 * self.targets * shortfall

    def _curvatures(self, shortfall: Array) -> Array:
        return 2 * backend_of(shortfall).as_real(shortfall > 0, shortfall)


class LogisticLoss(SampleLoss):
    """Targets are ±1."""

    typical_curvature = 0.25
    _compiled = "logistic", 0.0

    def _common(self, z: Array) -> Pair:
        """The log odds of an error, and the odds of the less likely class."""
        return -self.targets * z, namespace(z).exp(-abs(z))

    def _values(self, common: Pair) -> Array:
        (log_odds, small), xp = common, namespace(common[0])
        return xp.maximum(log_odds, 0.0) + xp.log1p(small)

    def _slopes(self, common: Pair) -> Array:
        log_odds, small = common
        backend = backend_of(small)
        errors = backend.xp.maximum(small, backend.as_real(log_odds >= 0, small))
        return self.targets * errors / (-1 - small)

    def _curvatures(self, common: Pair) -> Array:
        return common[1] / (1 + common[1]) ** 2

    def _slacks(self, common: Pair, t: float) -> Array:
        """The relative entropy of t p from p, the chance of an error."""
        xp, log_odds = namespace(common[0]), common[0]
        capped = xp.minimum(log_odds, _CERTAIN)
        odds = xp.exp(capped)
        scaled = t * odds / (1 + odds)
        rest = xp.log1p((1 - t) * odds) + (log_odds - capped)
        return scaled * (math.log(t) if t > 0 else 0.0) + (1 - scaled) * rest


class MultinomialLoss(SampleLoss):
    """Targets are one-hot rows."""

    by_entry = False
    typical_curvature = 0.25

    def _common(self, z: Array) -> Pair:
        """The logarithms of the chances, and the chances."""
        xp, z = namespace(z), by_columns(z)
        shifted = z - xp.max(z, axis=1, keepdims=True)
        odds, leads = xp.exp(shifted), backend_of(z).as_real(shifted == 0, z)
        # Leaving the leading 1 to log1p keeps the loss of a confident sample from rounding to 0.
        others = row_sums(odds - leads) + (row_sums(leads) - 1)
        return shifted - xp.log1p(others), odds / (1 + others)

    def _values(self, common: Pair) -> Array:
        return -self.targets * common[0]

    def _slopes(self, common: Pair) -> Array:
        wrong = common[1] - self.targets * common[1]
        return wrong - self.targets * row_sums(wrong)

    def _curvatures(self, common: Pair) -> Array:
        return common[1]

    def preferred(self, intercept: Array) -> Array:
        return intercept - namespace(intercept).mean(intercept)

    def _hessian(self, common: Pair) -> SampleHessian:
        chances = common[1]
        if self.weights is None:
            return SampleHessian(chances, chances)
        return SampleHessian(self.weighted(chances), self.weights**0.5 * chances)

    def _slacks(self, common: Pair, t: float) -> Array:
        logs, chances = common
        mixed = t * chances + (1 - t) * self.targets
        return mixed * (log_or_zero(mixed) - logs)
