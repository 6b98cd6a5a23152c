"""The negative log-likelihoods, up to constants, of targets whose mean is exp(z)."""

from __future__ import annotations

from fbtn_core.backends import Array, namespace
from fbtn_core.smooth.loss import SampleLoss, log_or_zero

Pair = tuple[Array, Array]


class _LogLink(SampleLoss):
    """The variance is the mean to this `power`."""

    exact_guess = True
    power: float

    def secant_curvature(self, value: float, steepness: float) -> float:
        return steepness  # the value may be negative, and z has no units

    def intercept_guess(self, z: Array) -> Array:
        falling = self._log_sum(self.targets, (1 - self.power) * z)
        return falling - self._log_sum(namespace(z).ones_like(z), (2 - self.power) * z)

    def _log_sum(self, factors: Array, exponents: Array) -> Array:
        """log Σ weight factor exp(exponent). Samples that add nothing may be far from the rest."""
        xp, factors = namespace(exponents), self.weighted(factors)
        exponents = xp.where(factors > 0, exponents, xp.min(exponents))
        top = xp.max(exponents, axis=0)
        return log_or_zero(xp.sum(factors * xp.exp(exponents - top), axis=0)) + top


class PoissonLoss(_LogLink):
    power, _compiled = 1.0, ("poisson", 0.0)

    def _common(self, z: Array) -> Pair:
        return z, namespace(z).exp(z)

    def _values(self, common: Pair) -> Array:
        z, rate = common
        return rate - self.targets * z

    def _slopes(self, common: Pair) -> Array:
        return common[1] - self.targets

    def _curvatures(self, common: Pair) -> Array:
        return common[1]

    def _slacks(self, common: Pair, t: float) -> Array:
        z, rate = common
        mixed = t * rate + (1 - t) * self.targets
        return mixed * (log_or_zero(mixed) - z) - mixed + rate


class GammaLoss(_LogLink):
    power, _compiled = 2.0, ("gamma", 0.0)

    def _common(self, z: Array) -> Pair:
        """The logarithm of each target over its mean, and that ratio."""
        xp = namespace(z)
        logs = xp.log(self.targets) - z
        return logs, xp.exp(logs)

    def _values(self, common: Pair) -> Array:
        logs, ratio = common
        return ratio - logs + namespace(logs).log(self.targets)

    def _slopes(self, common: Pair) -> Array:
        return 1 - common[1]

    def _curvatures(self, common: Pair) -> Array:
        return common[1]

    def _slacks(self, common: Pair, t: float) -> Array:
        logs, ratio = common
        mixed = t * ratio + (1 - t)
        return mixed * (log_or_zero(mixed) - logs) - mixed + ratio


class TweedieLoss(_LogLink):
    def __init__(self, targets: Array, weights: Array | None, power: float) -> None:
        super().__init__(targets, weights)
        self.power, self._compiled = power, ("tweedie", power)

    def _common(self, z: Array) -> Pair:
        """The part that falls with z, and the one that rises."""
        xp = namespace(z)
        falling = xp.exp(xp.where(self.targets > 0, (1 - self.power) * z, 0.0))
        return self.targets * falling, xp.exp((2 - self.power) * z)

    def _values(self, common: Pair) -> Array:
        return common[0] / (self.power - 1) + common[1] / (2 - self.power)

    def _slopes(self, common: Pair) -> Array:
        return common[1] - common[0]

    def _curvatures(self, common: Pair) -> Array:
        return (self.power - 1) * common[0] + (2 - self.power) * common[1]

    def _slacks(self, common: Pair, t: float) -> Array:
        """The conjugate has no closed form. Its chord from 0 to ℓ' bounds it."""
        best = self.targets ** (2 - self.power)
        return (1 - t) * (self._values(common) - self._values((best, best)))
