"""Losses as functions of the predictions z = Ax, with one row per sample."""

from __future__ import annotations

from abc import ABC, abstractmethod

from fbtn_core.backends import Array, backend_of, namespace
from fbtn_core.support.lazy import lazy
from fbtn_core.term import Movable

_QUARTILE_SAMPLE = 256  # residuals
_CERTAIN = 80.0  # log odds beyond which softplus is linear, while exp still fits float32


class Loss(Movable, ABC):
    """Σ weight * ℓ(z, target) over samples. Subclasses give ℓ and its derivatives entry by entry.

    Attributes
    ----------
    typical_curvature : float
        The size of ℓ'' where the loss is not flat.
    exact_guess : bool
        `intercept_guess` is the best intercept, up to rounding.
    of_residuals : bool
        ℓ depends on z - target alone.
    linear_beyond : float or None
        The size of z - target from which ℓ is a straight line, if it ever is.
    """

    quadratic = exact_guess = of_residuals = False
    linear_beyond: float | None = None
    typical_curvature = 1.0

    def __init__(self, targets: Array, weights: Array | None) -> None:
        self.targets = targets
        self.weights = weights if weights is None or targets.ndim == 1 else weights[:, None]

    @property
    def row_weights(self) -> Array | None:
        return (
            self.weights if self.weights is None or self.weights.ndim == 1 else self.weights[:, 0]
        )

    @property
    def mass(self) -> float:
        """The sum of the weights."""
        return (
            self.targets.shape[0]
            if self.weights is None
            else backend_of(self.weights).total(self.weights)
        )

    @property
    def target_size(self) -> float:
        """The largest among the samples that have any weight."""
        backend = backend_of(self.targets)
        if self.weights is None:
            return backend.largest(self.targets)
        used = backend.adopt(self.weights, backend_of(self.weights), "float64") > 0
        return backend.largest(backend.xp.where(used, self.targets, 0.0))

    @abstractmethod
    def _values(self, z: Array) -> Array: ...

    @abstractmethod
    def _slopes(self, z: Array) -> Array: ...

    @abstractmethod
    def _curvatures(self, z: Array) -> Array: ...

    def _slacks(self, z: Array, t: float) -> Array:
        """ℓ(z) + ℓ*(t ℓ') - t ℓ' z. The default holds for squared distances to a convex cone."""
        return (1 - t) ** 2 * self._values(z)

    def weighted(self, per_sample: Array) -> Array:
        if self.weights is None:
            return per_sample
        # A sample of weight 0 must not count, even where its loss overflows.
        return self.weights * namespace(per_sample).where(self.weights > 0, per_sample, 0.0)

    def value(self, z: Array) -> float:
        return backend_of(z).total(self.weighted(self._values(z)))

    def gradient(self, z: Array) -> Array:
        return self.weighted(self._slopes(z))

    def hessian(self, z: Array) -> SampleHessian:
        return SampleHessian(self.weighted(self._curvatures(z)))

    def slack(self, z: Array, t: float) -> float:
        return backend_of(z).total(self.weighted(self._slacks(z, t)))

    def secant_curvature(self, value: float, steepness: float) -> float:
        """The curvature of the parabola with this value and Σ|slope|, summed over the samples.

        It sets the units where the loss is steep but has no curvature, as Huber's is far out.
        """
        return steepness * (steepness / (2 * value)) if value > 0 else 0.0

    def intercept_guess(self, z: Array) -> Array:
        """Where the search for the best intercept starts."""
        return -self._mean(z)

    def preferred(self, intercept: Array) -> Array:
        """The one to report, among intercepts that fit equally well."""
        return intercept

    def _mean(self, per_sample: Array) -> Array:
        xp = namespace(per_sample)
        if self.weights is None:
            return xp.mean(per_sample, axis=0)
        return xp.sum(self.weighted(per_sample), axis=0) / xp.sum(self.weights)


class SampleHessian:
    """The Hessian of a loss: for each sample, diag(diagonal) - coupling coupling'.

    With a coupling, each of its rows sums to zero.
    """

    def __init__(self, diagonal: Array, coupling: Array | None = None) -> None:
        self.diagonal, self.coupling = diagonal, coupling

    def apply(self, dz: Array) -> Array:
        if self.coupling is None:
            return self.diagonal * dz
        # A constant in dz changes nothing. Without that of the likeliest class, nothing cancels.
        xp = namespace(dz)
        dz = dz - xp.sum(self._likeliest * dz, axis=1, keepdims=True)
        return self.diagonal * dz - self.coupling * xp.sum(
            self.coupling * dz, axis=1, keepdims=True
        )

    @lazy
    def _likeliest(self) -> Array:
        backend = backend_of(self.diagonal)
        classes = backend.xp.argmax(self.diagonal, axis=1, keepdims=True)
        return backend.as_real(classes == backend.arange(self.diagonal.shape[1]), self.diagonal)

    def total(self) -> Array:
        """The sum over samples, as a square matrix: the Hessian in the intercept."""
        backend = backend_of(self.diagonal)
        sums = backend.xp.reshape(backend.xp.sum(self.diagonal, axis=0), (-1,))
        square = sums * backend.identity(sums.shape[0], sums)
        return square if self.coupling is None else square - self.coupling.T @ self.coupling


class SquaredLoss(Loss):
    quadratic = exact_guess = of_residuals = True

    def _values(self, z: Array) -> Array:
        residual = z - self.targets
        residual *= residual
        residual /= 2
        return residual

    def _slopes(self, z: Array) -> Array:
        return z - self.targets

    def _curvatures(self, z: Array) -> Array:
        return namespace(z).ones_like(z)

    def intercept_guess(self, z: Array) -> Array:
        return self._mean(self.targets - z)


class HuberLoss(Loss):
    of_residuals = True

    def __init__(self, targets: Array, weights: Array | None, delta: float) -> None:
        super().__init__(targets, weights)
        self.delta = self.linear_beyond = delta

    def _values(self, z: Array) -> Array:
        clipped = self._slopes(z)
        return clipped * (z - self.targets - clipped / 2)

    def _slopes(self, z: Array) -> Array:
        xp = namespace(z)
        return xp.minimum(xp.maximum(z - self.targets, -self.delta), self.delta)

    def _curvatures(self, z: Array) -> Array:
        return backend_of(z).as_real(abs(z - self.targets) <= self.delta, z)

    def _slacks(self, z: Array, t: float) -> Array:
        clipped = self._slopes(z)
        return (1 - t) * clipped * (z - self.targets - (1 + t) * clipped / 2)

    def intercept_guess(self, z: Array) -> Array:
        """The point nearest to zero between the quartiles of the residuals: no outlier moves it."""
        xp, residuals = namespace(z), self.targets - z
        ordered = xp.sort(residuals[:: z.shape[0] // _QUARTILE_SAMPLE + 1, ...], axis=0)
        lower, upper = (ordered[k * (ordered.shape[0] - 1) // 4, ...] for k in (1, 3))
        return xp.minimum(xp.maximum(lower, 0.0), upper)


class SquaredHingeLoss(Loss):
    """Targets are ±1."""

    typical_curvature = 2.0

    def _shortfall(self, z: Array) -> Array:
        return namespace(z).maximum(1 - self.targets * z, 0.0)

    def _values(self, z: Array) -> Array:
        return self._shortfall(z) ** 2

    def _slopes(self, z: Array) -> Array:
        return -2 * self.targets * self._shortfall(z)

    def _curvatures(self, z: Array) -> Array:
        return 2 * backend_of(z).as_real(self.targets * z < 1, z)


class LogisticLoss(Loss):
    """Targets are ±1."""

    typical_curvature = 0.25

    def _values(self, z: Array) -> Array:
        xp = namespace(z)
        return xp.maximum(-self.targets * z, 0.0) + xp.log1p(xp.exp(-abs(z)))

    def _error_chance(self, z: Array) -> Array:
        xp = namespace(z)
        small = xp.exp(-abs(z))
        return xp.where(self.targets * z > 0, small, 1.0) / (1 + small)

    def _slopes(self, z: Array) -> Array:
        return -self.targets * self._error_chance(z)

    def _curvatures(self, z: Array) -> Array:
        small = namespace(z).exp(-abs(z))
        return small / (1 + small) ** 2

    def _slacks(self, z: Array, t: float) -> Array:
        """The relative entropy of t p from p, the chance of an error."""
        xp, log_odds = namespace(z), -self.targets * z
        capped = xp.minimum(log_odds, _CERTAIN)
        odds = xp.exp(capped)
        scaled = t * odds / (1 + odds)
        rest = xp.log1p((1 - t) * odds) + (log_odds - capped)
        return scaled * _log(xp.full_like(z[:1], t)) + (1 - scaled) * rest


class PoissonLoss(Loss):
    exact_guess = True

    def _values(self, z: Array) -> Array:
        return namespace(z).exp(z) - self.targets * z

    def _slopes(self, z: Array) -> Array:
        return namespace(z).exp(z) - self.targets

    def _curvatures(self, z: Array) -> Array:
        return namespace(z).exp(z)

    def _slacks(self, z: Array, t: float) -> Array:
        rate = namespace(z).exp(z)
        mixed = t * rate + (1 - t) * self.targets
        return mixed * (_log(mixed) - z) - mixed + rate

    def secant_curvature(self, value: float, steepness: float) -> float:
        return steepness  # the value may be negative, and z has no units

    def intercept_guess(self, z: Array) -> Array:
        xp = namespace(z)
        top = xp.max(z, axis=0)
        return _log(self._mean(self.targets)) - _log(self._mean(xp.exp(z - top))) - top


class MultinomialLoss(Loss):
    """Targets are one-hot rows."""

    typical_curvature = 0.25

    def _log_chances(self, z: Array) -> Array:
        xp = namespace(z)
        shifted = z - xp.max(z, axis=1, keepdims=True)
        # Leaving the leading 1 to log1p keeps the loss of a confident sample from rounding to 0.
        others = xp.sum(xp.where(shifted < 0, xp.exp(shifted), 0.0), axis=1, keepdims=True)
        ties = xp.sum(backend_of(z).as_real(shifted == 0, z), axis=1, keepdims=True) - 1
        return shifted - xp.log1p(others + ties)

    def _values(self, z: Array) -> Array:
        return -self.targets * self._log_chances(z)

    def _slopes(self, z: Array) -> Array:
        xp, logs = namespace(z), self._log_chances(z)
        return xp.where(self.targets > 0, xp.expm1(logs), xp.exp(logs))

    def _curvatures(self, z: Array) -> Array:
        return namespace(z).exp(self._log_chances(z))

    def preferred(self, intercept: Array) -> Array:
        return intercept - namespace(intercept).mean(intercept)

    def hessian(self, z: Array) -> SampleHessian:
        chances = self._curvatures(z)
        roots = 1.0 if self.weights is None else namespace(z).sqrt(self.weights)
        return SampleHessian(self.weighted(chances), roots * chances)

    def _slacks(self, z: Array, t: float) -> Array:
        logs = self._log_chances(z)
        mixed = t * namespace(z).exp(logs) + (1 - t) * self.targets
        return mixed * (_log(mixed) - logs)


def _log(x: Array) -> Array:
    """The logarithm, with 0 at 0: it is only used where a factor of 0 cancels it."""
    xp = namespace(x)
    return xp.log(xp.where(x > 0, x, 1.0))
