"""The common functions of a spectrum."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Self

import fbtn_core as fbtn
from fbtn_core.extend import (
    Array,
    CappedSimplex,
    Conic,
    Eigenform,
    Growth,
    L1Ball,
    LInfNorm,
    Pieces,
    Role,
    Segments,
    Simplex,
    StructuredTerm,
    SumLargest,
    backend_of,
    nonnegative,
    positive,
)
from fbtn_prox_matrix.lift import Lift
from fbtn_prox_matrix.singular import OrthogonallyInvariant
from fbtn_prox_matrix.spectral import Spectral

# These h are symmetric by construction, so each constructor skips the test and calls Lift's.


class PSDCone(Spectral):
    """The indicator of the symmetric, or Hermitian, positive semidefinite matrices."""

    _like: Array

    def __init__(self, *, shape: Sequence[int] | None = None) -> None:
        Lift.__init__(self, fbtn.NonNegative(), shape)

    def _on_matrices(self, shape: tuple[int, int], like: Array) -> Self:
        return super()._on_matrices(shape, like).replaced(_like=like)

    def blocks(self) -> Segments:
        return Segments(0 * backend_of(self._like).arange(math.prod(self.matrix_shape)), 1)

    def conic(self) -> Conic:
        backend = backend_of(self._like)
        places = backend.as_real(backend.arange(math.prod(self.matrix_shape)), self._like)
        return Conic(Pieces(0.0, 0.0), Role.SEMIDEFINITE, math.inf, exponent=places)


class Spectraplex(Spectral):
    """The indicator of the positive semidefinite matrices with the given trace."""

    def __init__(self, trace: float = 1.0, *, shape: Sequence[int] | None = None) -> None:
        Lift.__init__(self, Simplex(nonnegative("trace", trace)), shape)

    def _for_pairs(self) -> fbtn.Proximable:
        return Simplex(2 * self.h.radius)


class Fantope(Spectral):
    """The indicator of the symmetric matrices with eigenvalues in [0, 1] and the trace k."""

    def __init__(self, k: float, *, shape: Sequence[int] | None = None) -> None:
        Lift.__init__(self, CappedSimplex(k), shape)

    def _for_pairs(self) -> fbtn.Proximable:
        return CappedSimplex(2 * self.h.k)


class NegLogDet(Spectral):
    """g(X) = -weight log det X on the symmetric positive definite matrices."""

    def __init__(self, weight: float = 1.0, *, shape: Sequence[int] | None = None) -> None:
        Lift.__init__(self, _NegLog(positive("weight", weight)), shape)

    def _for_pairs(self) -> fbtn.Proximable:
        return self.h

    def _value_of(self, spectrum: Array) -> float:
        return self.vector_term.value(spectrum)  # the domain is open: there is no edge to round to


class NuclearNorm(OrthogonallyInvariant):
    """g(X) = weight * the sum of the singular values."""

    def __init__(self, weight: float = 1.0, *, shape: Sequence[int] | None = None) -> None:
        self.weight = nonnegative("weight", weight)
        Lift.__init__(self, fbtn.L1(self.weight), shape)

    def conjugate(self, u: Array) -> tuple[float, float]:
        tall = self._tall(u)  # only the largest singular value counts, and U'U has that accurately
        largest = math.sqrt(float(backend_of(u).eigvalsh(tall.T @ tall)[-1]))
        return 1 / max(largest / self.weight, 1.0), 0.0


class SpectralNorm(OrthogonallyInvariant):
    """g(X) = weight * the largest singular value."""

    def __init__(self, weight: float = 1.0, *, shape: Sequence[int] | None = None) -> None:
        Lift.__init__(self, LInfNorm(weight), shape)

    def _for_pairs(self) -> fbtn.Proximable:
        return LInfNorm(2 * self.h.weight)


class KyFanNorm(OrthogonallyInvariant):
    """g(X) = weight * the sum of the k largest singular values."""

    def __init__(
        self, k: float, weight: float = 1.0, *, shape: Sequence[int] | None = None
    ) -> None:
        Lift.__init__(self, _LargestSizes(SumLargest(k, weight)), shape)

    def _for_pairs(self) -> fbtn.Proximable:
        return _LargestSizes(SumLargest(2 * self.h._signed.k, self.h._signed.weight))


class NuclearBall(OrthogonallyInvariant):
    """The indicator of the matrices whose singular values sum to at most the radius."""

    def __init__(self, radius: float = 1.0, *, shape: Sequence[int] | None = None) -> None:
        Lift.__init__(self, L1Ball(radius), shape)

    def _for_pairs(self) -> fbtn.Proximable:
        return L1Ball(2 * self.h.radius)


class SpectralBall(OrthogonallyInvariant):
    """The indicator of the matrices with no singular value above the radius."""

    def __init__(self, radius: float = 1.0, *, shape: Sequence[int] | None = None) -> None:
        bound = nonnegative("radius", radius)
        Lift.__init__(self, fbtn.Box(-bound, bound), shape)


class _LargestSizes(StructuredTerm):
    """`SumLargest` of |x|."""

    finite = True

    def __init__(self, signed: SumLargest) -> None:
        self._signed, self.growth = signed, Growth.LINEAR if signed.weight else Growth.UNKNOWN

    def value(self, x: Array) -> float:
        return self._signed.value(abs(x))

    def proximal(self, v: Array, gamma: float) -> fbtn.Prox:
        backend, sizes = backend_of(v), self._signed.proximal(abs(v), gamma)
        signs = backend.xp.copysign(backend.as_real(sizes.point >= 0, v), v)
        point = signs * sizes.point
        return fbtn.Prox(
            point, lambda: self.value(point), lambda d: signs * sizes.jacobian(signs * d)
        )

    def conjugate(self, u: Array) -> tuple[float, float]:
        backend, signed = backend_of(u), self._signed
        dual_norm = max(backend.largest(u), backend.total(abs(u)) / signed.k)
        return 1 / max(dual_norm / signed.weight, 1.0), 0.0


class _NegLog(StructuredTerm):
    """-weight Σ log x."""

    def __init__(self, weight: float) -> None:
        self.weight = weight

    def value(self, x: Array) -> float:
        backend = backend_of(x)
        return (
            -self.weight * backend.total(backend.xp.log(x)) if backend.xp.all(x > 0) else math.inf
        )

    def proximal(self, v: Array, gamma: float) -> fbtn.Prox:
        xp, product = backend_of(v).xp, gamma * self.weight
        root = xp.sqrt(v * v + 4 * product)
        larger = (abs(v) + root) / 2  # of the two roots of x² - vx - γw, free of cancellation
        point = xp.where(v >= 0, larger, product / larger)
        return fbtn.Prox(
            point, lambda: self.value(point), eigenform=lambda: Eigenform(point / root)
        )
