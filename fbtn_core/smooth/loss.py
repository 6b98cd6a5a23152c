"""The interface of a loss: a function of the predictions z = Ax, with one row per sample."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from fbtn_core.backends import Array, backend_of, namespace
from fbtn_core.support.lazy import lazy
from fbtn_core.term import Movable


class SampleLoss(Movable, ABC):
    """Σ weight * ℓ(z, target) over samples.

    Subclasses give ℓ and its derivatives entry by entry, from what `_common` makes of z.

    Attributes
    ----------
    offset : array or None
        It is part of z, beside Ax.
    typical_curvature : float
        The size of ℓ'' where the loss is not flat.
    exact_guess : bool
        `intercept_guess` is the best intercept, up to rounding.
    of_residuals : bool
        ℓ depends on z - target alone.
    ignores_shift : bool
        A constant in z changes nothing, so every intercept is best.
    has_dual : bool
        It has the methods under "For primal-dual methods".
    is_positive : bool
        ℓ needs z > 0.
    linear_beyond : float or None
        The size of z - target from which ℓ is a straight line, if it ever is.
    """

    by_entry = True  # it is a sum over the entries of z
    has_conjugate = trusted = True  # as for a smooth term
    quadratic = exact_guess = of_residuals = ignores_shift = has_dual = is_positive = False
    linear_beyond: float | None = None
    offset: Array | None = None
    typical_curvature = 1.0
    _compiled: tuple[str, float] | None = None  # its name in the kernels, and its one constant

    def __init__(self, targets: Array, weights: Array | None) -> None:
        self.targets = targets
        self.weights = weights if weights is None or targets.ndim == 1 else weights[:, None]

    def with_offset(self, offset: Array) -> SampleLoss:
        if not self.of_residuals:
            return self.replaced(offset=offset)
        backend = backend_of(self.targets)
        moved = backend.adopt(offset, backend_of(offset), backend.precision(self.targets) or "")
        return self.replaced(targets=self.targets - moved)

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

    def at(self, z: Array) -> LossPoint:
        return LossPoint(self, z)

    def _common(self, z: Array) -> Any:
        return z

    @abstractmethod
    def _values(self, common: Any, /) -> Array: ...

    @abstractmethod
    def _slopes(self, common: Any, /) -> Array: ...

    @abstractmethod
    def _curvatures(self, common: Any, /) -> Array: ...

    def _hessian(self, common: Any, /) -> SampleHessian:
        return SampleHessian(self.weighted(self._curvatures(common)))

    def _slacks(self, common: Any, t: float, /) -> Array:
        """ℓ(z) + ℓ*(t ℓ') - t ℓ' z, or a bound on it that vanishes at t = 1.

        The default holds for squared distances to a convex cone.
        """
        return (1 - t) ** 2 * self._values(common)

    def weighted(self, per_sample: Array) -> Array:
        if self.weights is None:
            return per_sample
        # A sample of weight 0 must not count, even where its loss overflows.
        return self.weights * namespace(per_sample).where(self.weights > 0, per_sample, 0.0)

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

    # For primal-dual methods

    def _slacks_at(self, common: Any, u: Array, /) -> Array:
        """ℓ(z) + ℓ*(u) - u z."""
        raise NotImplementedError

    def _dual_step(self, v: Array, sigma: Array | float, /) -> Array:
        """The prox of σ ℓ*."""
        raise NotImplementedError

    def least_values(self) -> Array:
        return namespace(self.targets).zeros_like(self.targets)

    def stiffness(self) -> Array:
        """The typical ℓ'' near a fit; zero for a sample whose ℓ is linear."""
        return namespace(self.targets).ones_like(self.targets)

    def dual_step(self, u: Array, image: Array, sigma: float, share: float) -> Array:
        """That share of the way from u to the prox of σ times the conjugate at u + σ Ax."""
        v = u + sigma * (image if self.offset is None else image + self.offset)
        if self.weights is None:
            v = self._dual_step(v, sigma)
        else:
            v = self.weighted(self._dual_step(v / self.weights, sigma / self.weights))
        return v if share == 1 else u + share * (v - u)

    def _mean(self, per_sample: Array) -> Array:
        xp = namespace(per_sample)
        if self.weights is None:
            return xp.mean(per_sample, axis=0)
        return xp.sum(self.weighted(per_sample), axis=0) / xp.sum(self.weights)


class LossPoint:
    """A loss at some predictions. Its quantities are computed when first read."""

    def __init__(self, loss: SampleLoss, z: Array) -> None:
        self._loss, self.z, self._common = loss, z, loss._common(z)

    @lazy
    def value(self) -> float:
        return backend_of(self.z).total(self._loss.weighted(self._loss._values(self._common)))

    @lazy
    def slopes(self) -> Array:
        return self._loss.weighted(self._loss._slopes(self._common))

    @lazy
    def hessian(self) -> SampleHessian:
        return self._loss._hessian(self._common)

    def slack_at(self, u: Array) -> float:
        """Against a multiplier u, which is zero in the samples that have no weight."""
        loss = self._loss
        own = u if loss.weights is None else u / loss.weights
        return backend_of(u).total(loss.weighted(loss._slacks_at(self._common, own)))

    def room_for(self, u: Array) -> float:
        """The largest t ≤ 1 for which t u is no steeper than the loss ever is."""
        loss, steepest = self._loss, self._loss.linear_beyond or math.inf
        own = u if loss.weights is None else loss.weighted(u / loss.weights**2)
        return 1 / max(backend_of(u).largest(own) / steepest, 1.0)

    def slack(self, t: float) -> float:
        return backend_of(self.z).total(self._loss.weighted(self._loss._slacks(self._common, t)))


class SampleHessian:
    """The Hessian of a loss: for each sample, diag(diagonal) - coupling coupling'.

    With a coupling, each of its rows sums to zero.
    """

    ties_samples = False  # if so, `diagonal` is only a bound on that of `apply`

    def __init__(self, diagonal: Array, coupling: Array | None = None) -> None:
        self.diagonal, self.coupling = diagonal, coupling

    def apply(self, dz: Array) -> Array:
        if self.coupling is None:
            return self.diagonal * dz
        # A constant in dz changes nothing. Without that of the likeliest class, nothing cancels.
        dz = by_columns(dz)
        dz = dz - row_sums(self._likeliest * dz)
        product = self.diagonal * dz
        product -= self.coupling * row_sums(self.coupling * dz)
        return product

    def summed(self, dz: Array) -> Array:
        """The sum of `apply` over the samples, in fewer passes."""
        own = column_sums(self.diagonal * dz)
        if self.coupling is None:
            return own
        return own - row_sums(self.coupling * dz)[:, 0] @ self.coupling

    @lazy
    def _likeliest(self) -> Array:
        backend = backend_of(self.diagonal)
        classes = backend.xp.argmax(self.diagonal, axis=1, keepdims=True)
        marks = backend.arange(self.diagonal.shape[1])[:, None] == classes.T
        return backend.as_real(marks.T, self.diagonal)

    def total(self) -> Array:
        """The sum over samples, as a square matrix: the Hessian in the intercept."""
        backend = backend_of(self.diagonal)
        sums = backend.xp.reshape(column_sums(self.diagonal), (-1,))
        square = sums * backend.identity(sums.shape[0], sums)
        return square if self.coupling is None else square - self.coupling.T @ self.coupling


def by_columns(matrix: Array) -> Array:
    """Stored so. NumPy's loops along a few classes are mostly overhead."""
    return np.asfortranarray(matrix) if type(matrix) is np.ndarray else matrix


def row_sums(matrix: Array) -> Array:
    """As a column. For short rows a product is many times faster than NumPy's sum."""
    return matrix @ backend_of(matrix).full(matrix.shape[1], 1.0, matrix)[:, None]


def column_sums(array: Array) -> Array:
    return backend_of(array).full(array.shape[0], 1.0, array) @ array


def log_or_zero(x: Array) -> Array:
    """The logarithm, with 0 at 0: it is only used where a factor of 0 cancels it."""
    xp = namespace(x)
    return xp.log(xp.where(x > 0, x, 1.0))
