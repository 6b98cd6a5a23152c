"""The negative log-likelihood, up to a constant, of counts whose mean is z itself."""

from __future__ import annotations

import math

from fbtn_core.backends import Array, backend_of, namespace
from fbtn_core.smooth.loss import SampleLoss, log_or_zero


class RateLoss(SampleLoss):
    """z - y log z. For a count of zero that is z, whatever its sign."""

    has_dual = True
    is_positive = True

    def __init__(self, targets: Array, weights: Array | None) -> None:
        super().__init__(targets, weights)
        self.has_conjugate = backend_of(targets).least(targets) > 0  # else it is not bounded below

    def _common(self, z: Array) -> tuple[Array, Array]:
        """z, and the same with 1 where it has no logarithm."""
        return z, namespace(z).where(self.targets > 0, z, 1.0)

    def _values(self, common: tuple[Array, Array]) -> Array:
        z, rate = common
        return namespace(z).where(rate > 0, z - self.targets * log_or_zero(rate), math.inf)

    def _slopes(self, common: tuple[Array, Array]) -> Array:
        return 1 - self.targets / common[1]

    def _curvatures(self, common: tuple[Array, Array]) -> Array:
        return self.targets / common[1] ** 2

    def _slacks(self, common: tuple[Array, Array], t: float) -> Array:
        return self._slacks_at(common, t * self._slopes(common))

    def _slacks_at(self, common: tuple[Array, Array], u: Array) -> Array:
        z, xp = common[0], namespace(u)
        spent = (1 - u) * z
        ratio = xp.where(self.targets > 0, spent / self.targets, 1.0)
        return xp.where(ratio > 0, spent - self.targets * (1 + log_or_zero(ratio)), math.inf)

    def _dual_step(self, v: Array, sigma: Array | float) -> Array:
        xp, excess = namespace(v), v - 1
        root = xp.sqrt(excess * excess + 4 * sigma * self.targets)
        return xp.where(self.targets > 0, 1 + (excess - root) / 2, 1.0)

    def least_values(self) -> Array:
        return self.targets * (1 - log_or_zero(self.targets))

    def stiffness(self) -> Array:
        backend = backend_of(self.targets)
        mean = backend.total(self.targets) / math.prod(self.targets.shape)
        return backend.as_real(self.targets > 0, self.targets) / (mean or 1.0)

    def secant_curvature(self, value: float, steepness: float) -> float:
        return 0.0  # the value may be negative
