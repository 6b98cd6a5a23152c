"""The forward-backward envelope of a quadratic model plus g, with all the digits that x allows.

Far along a flat direction x is large and the slopes are tiny, so (x - T)/γ would be all rounding.
"""

from __future__ import annotations

from fbtn_core.backends import Array, backend_of
from fbtn_core.linalg.curvature import Curvature
from fbtn_core.linalg.line_search import line_minimum
from fbtn_core.prox.base import Prox, StructuredTerm, prox_of
from fbtn_core.prox.piecewise import Piecewise

LINE_ACCURACY = 0.1


class ModelEnvelope:
    """slope'd + d'(H + ridge I)d/2 + g(z + d), at a point that moves.

    Attributes
    ----------
    prox : Prox
        Of the forward step from that point.
    residual : array
        The model's gradient there, plus the subgradient of g that the prox gives.
    """

    def __init__(
        self, hessian: Curvature, slope: Array, z: Array, g: StructuredTerm, ridge: float
    ) -> None:
        self.hessian, self._slope, self._ridge, self._whole = hessian, slope, ridge, g
        self._backend = backend_of(z)
        self._eps = self._backend.eps(z)
        # Measured from z, a bound's multiplier is resolved however large z is.
        centred = Piecewise.shifted(g, -z)
        self._g, self._by_entry = centred or g, centred is not None
        self._start, self._origin = (0 * z, z) if centred else (z, 0 * z)

    def restart(self, gamma: float) -> None:
        self._gamma = gamma
        self._move_to(self._start - gamma * self._slope, self._slope)

    def _move_to(self, argument: Array, gradient: Array) -> None:
        self._argument, self._gradient = argument, gradient
        self.prox, push = self._split(argument)
        self.residual = gradient + push

    def _split(self, argument: Array) -> tuple[Prox, Array]:
        """The prox, and the subgradient of g there."""
        prox = prox_of(self._g, argument, self._gamma)
        push = (argument - prox.point) / self._gamma
        if self._by_entry:
            return prox, push
        # A longer step along a subgradient leads to the same point, and divides the rounding.
        long = self._gamma * self._eps**-0.4
        argument = prox.point + long * push
        return prox, (argument - prox_of(self._g, argument, long).point) / long

    def unexplained_residual(self, with_noise: bool) -> float:
        """Its norm, without what rounding leaves in the directions that g holds fixed."""
        backend, size = self._backend, abs(self._argument) / self._gamma
        if with_noise:
            return backend.norm(self.residual)
        noise = 16 * self._eps * (size if self._by_entry else backend.largest(size))
        free = self.prox.jacobian(self.residual)
        excess = backend.xp.maximum(abs(self.residual - free) - noise, 0.0)
        floor = 16 * self._eps * backend.norm(self._gradient - self.residual)
        return backend.norm(excess) + max(backend.norm(free) - floor, 0.0)

    def advance(self, direction: Array) -> float:
        """Go to the lowest point along a direction. Returns the descent that its slope promised."""
        change = self.hessian.apply(direction) + self._ridge * direction
        shift, dot = direction - self._gamma * change, self._backend.dot
        slope = dot(self.residual, shift)
        if not slope < 0:
            return -slope

        def slope_at(t: float) -> tuple[float, float]:
            push = self._split(self._argument + t * shift)[1]
            return dot(self._gradient + t * change + push, shift), t

        t = line_minimum(slope_at, slope, LINE_ACCURACY)[0]
        self._move_to(self._argument + t * shift, self._gradient + t * change)
        return -slope

    def feasible_point(self) -> Prox:
        """The forward-backward point, as a prox of g itself."""
        if not self._by_entry:
            return self.prox
        # So short a step only projects onto the domain of g.
        return prox_of(self._whole, self._origin + self.prox.point, self._eps**2 * self._gamma)
