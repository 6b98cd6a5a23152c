"""A third party's loss of Ax, written one sample at a time."""

from __future__ import annotations

import math
from abc import abstractmethod
from functools import partial
from typing import Any

from fbtn_core.backends import Array, backend_of
from fbtn_core.linalg.curvature import random_like
from fbtn_core.smooth.linear_model import LinearModel
from fbtn_core.smooth.loss import SampleLoss


class Loss(LinearModel):
    """f(x) = Σ weight ℓ(z, y) over the samples, with z = Ax, for a convex ℓ that a subclass gives.

    Each method gets arrays z and y of one shape, and returns one number per entry. The arguments
    are those of `LeastSquares`. A subclass that has more sets its attributes first, and then calls
    this constructor.
    """

    trusted = False

    def __init__(
        self,
        A: Any,
        y: Any,
        *,
        sample_weight: Any = None,
        intercept: bool = False,
        offset: Any = None,
    ) -> None:
        self._loss = partial(_Formulas, self.replaced())
        super().__init__(A, y, sample_weight=sample_weight, intercept=intercept, offset=offset)

    @abstractmethod
    def value(self, z: Array, y: Array) -> Array:
        """ℓ; inf outside its domain."""

    @abstractmethod
    def derivative(self, z: Array, y: Array) -> Array:
        """Of ℓ in z."""

    @abstractmethod
    def second_derivative(self, z: Array, y: Array) -> Array:
        """Where it jumps, that on either side."""

    def conjugate(self, u: Array, y: Array) -> Array | None:
        """sup over z of u z - ℓ(z, y), if it is known. This gives duality gaps."""
        return None


class _Formulas(SampleLoss):
    trusted = False

    def __init__(self, term: Loss, targets: Array, weights: Array | None) -> None:
        super().__init__(targets, weights)
        self._term, backend = term, backend_of(targets)
        at_zero = term.conjugate(0 * targets, targets)  # minus the least value of ℓ
        self.has_conjugate = at_zero is not None and math.isfinite(backend.largest(at_zero))
        z = random_like(targets, tuple(targets.shape))
        for name in ("value", "derivative", "second_derivative"):
            if (shape := getattr(getattr(term, name)(z, targets), "shape", None)) != z.shape:
                raise ValueError(
                    f"{type(term).__name__}.{name} must give one number for each entry "
                    f"of z, which has shape {tuple(z.shape)}, but gave shape {shape}"
                )
        if self.has_conjugate:
            self._check_conjugate(z)

    def _check_conjugate(self, z: Array) -> None:
        """A wrong one would certify a wrong point. At u = ℓ'(z) it has to be u z - ℓ(z)."""
        backend, values = backend_of(z), self._values(z)
        sizes = abs(values) + abs(self._slopes(z) * z)
        errors = backend.xp.where(sizes < math.inf, self._slacks(z, 1.0), 0.0)
        usual = backend.largest(backend.xp.where(sizes < math.inf, sizes, 0.0))
        if not backend.largest(errors) <= math.sqrt(backend.eps(z)) * usual:
            raise ValueError(
                f"{type(self._term).__name__}.conjugate does not fit its value and derivative: "
                "conjugate(u, y) must equal u z - value(z, y) where u = derivative(z, y)"
            )

    def _values(self, z: Array) -> Array:
        return self._term.value(z, self.targets)

    def _slopes(self, z: Array) -> Array:
        return self._term.derivative(z, self.targets)

    def _curvatures(self, z: Array) -> Array:
        return self._term.second_derivative(z, self.targets)

    def _slacks(self, z: Array, t: float) -> Array:
        u = t * self._slopes(z)
        return self._values(z) + self._term.conjugate(u, self.targets) - u * z
