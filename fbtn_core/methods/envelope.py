"""The forward-backward envelope, and the step size that keeps it valid."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from fbtn_core import inputs
from fbtn_core.backends import Array, backend_of
from fbtn_core.methods.options import Options
from fbtn_core.prox.base import Proximable, StructuredTerm, checked_term, flat, flatten, prox_of
from fbtn_core.result import Status, Stop
from fbtn_core.smooth.base import Point, SmoothTerm, checked_smooth
from fbtn_core.support.lazy import lazy

_GAMMA_TIMES_L = 0.95
_POWER_MARGIN = 1.05  # power iteration approaches L from below
_MOST_HALVINGS = 200  # of γ at one point: sixty orders of magnitude


class ForwardBackward:
    """The step T = prox(x - γ∇f(x)) from one point, and the envelope φ_γ there."""

    def __init__(self, point: Point, g: StructuredTerm, gamma: float) -> None:
        self.point, self.gamma, self.backend = point, gamma, backend_of(point.x)
        self.prox = prox_of(g, point.x - gamma * point.gradient, gamma)
        self.residual = (point.x - self.prox.point) / gamma
        self.squared_residual = self.backend.dot(self.residual, self.residual)

    @lazy
    def _linearised(self) -> float:
        """f(x) + ∇f(x)'(T - x)."""
        return self.point.value - self.gamma * self.backend.dot(self.point.gradient, self.residual)

    @lazy
    def value(self) -> float:
        return self._linearised + self.gamma * self.squared_residual / 2 + self.prox.value

    def _times_q(self, d: Array) -> Array:
        return d - self.gamma * self.point.hessian.apply(d)

    @lazy
    def gradient(self) -> Array:
        """Q R, with Q = I - γ∇²f."""
        return self._times_q(self.residual)

    def hessian(self, d: Array) -> Array:
        """Q (I - P Q) d / γ. The paper's Algorithm 2 omits the division."""
        return self._times_q(d - self.prox.jacobian(self._times_q(d))) / self.gamma

    @lazy
    def landing(self) -> Point:
        """f at T."""
        return self.point.term.at(self.prox.point)

    @property
    def objective(self) -> float:
        """f + g at T."""
        return self.landing.value + self.prox.value

    def obeys_bound(self, lipschitz: float) -> bool:
        """Whether f(T) ≤ f(x) + ∇f(x)'(T - x) + L‖T - x‖²/2, as far as rounding can tell."""
        backend, eps = self.backend, self.backend.eps(self.residual)
        room = lipschitz * self.gamma * self.gamma * self.squared_residual / 2
        if not math.isfinite(self.landing.value):
            return False
        excess, rounding = (
            self.landing.value - self._linearised - room,
            8 * eps * abs(self.point.value),
        )
        if excess <= -rounding:
            return True
        # Values can cancel badly, or drown in a constant. By convexity, a bend of the gradient
        # within `room` implies the bound; for a quadratic, and so for short steps, twice that does.
        bend = self.gamma * backend.dot(self.point.gradient - self.landing.gradient, self.residual)
        length = self.gamma * math.sqrt(self.squared_residual)
        allowed = 2 * room if excess <= rounding else room
        return bend <= allowed or length <= 100 * eps * backend.norm(self.point.x)


class StepSize:
    """γ and the estimate of L, which change together whenever that estimate proves too small."""

    def __init__(self, g: StructuredTerm, start: Point, options: Options) -> None:
        self._g = g
        lipschitz = options.lipschitz or start.term.lipschitz or _estimate_lipschitz(start)
        self.gamma = options.gamma or _GAMMA_TIMES_L / lipschitz
        self.lipschitz = lipschitz if self.gamma * lipschitz < 1 else _GAMMA_TIMES_L / self.gamma
        limit = self.gamma * (1 - self.gamma * self.lipschitz) / 2
        self.sigma = options.sigma or limit / 2
        if self.sigma >= limit:
            raise ValueError(f"option sigma must be below gamma (1 - gamma L) / 2 = {limit:.3g}")

    def halve(self) -> None:
        self.lengthen(1 / 2)

    def lengthen(self, factor: float) -> None:
        self.gamma, self.sigma = self.gamma * factor, self.sigma * factor
        self.lipschitz /= factor

    def trial(self, point: Point) -> ForwardBackward | None:
        """The step from a point with the present γ; None if f is not finite there."""
        if math.isfinite(point.value + backend_of(point.x).largest(point.gradient)):
            return ForwardBackward(point, self._g, self.gamma)
        return None

    def settle(self, point: Point, step: ForwardBackward | None = None) -> ForwardBackward:
        """The step from a point, with γ halved until the quadratic bound holds."""
        for _ in range(_MOST_HALVINGS):
            step = step or self.trial(point)
            if step is None:
                break
            if step.obeys_bound(self.lipschitz):
                return step
            self.halve()
            step = None
        raise Stop(
            Status.NOT_FINITE,
            "no step from here gives finite values. Check f, its gradient and the prox for NaN",
        )


def _estimate_lipschitz(point: Point) -> float:
    estimate = _POWER_MARGIN * point.hessian.norm_estimate()
    if 0 < estimate < math.inf:
        return estimate
    # f is flat here, so aim at a first step about as long as x.
    backend = backend_of(point.x)
    fallback = backend.norm(point.gradient) / (backend.norm(point.x) or 1.0)
    return fallback if 0 < fallback < math.inf else 1.0


class Envelope:
    """The forward-backward envelope φ_γ of f + g.

    For γ < 1/L it is real-valued and differentiable, with the minimisers of f + g.
    """

    def __init__(self, f: SmoothTerm, g: Proximable, gamma: float) -> None:
        self.f, self.g = checked_smooth("f", f), checked_term("g", g)
        self.gamma = inputs.positive("gamma", gamma)

    def _step(self, x: Any) -> tuple[ForwardBackward, Callable[[Array], Array]]:
        x = inputs.as_real("x", x)
        backend, shape = backend_of(x), tuple(x.shape)
        precision = backend.precision(x) or "float64"
        point = self.f.to(backend, precision).for_shape(shape, x).at(flat(x))
        g = flatten(self.g.to(backend, precision), shape, x)
        step = ForwardBackward(point, g, self.gamma)
        return step, lambda vector: backend.xp.reshape(vector, shape)

    def value(self, x: Any) -> float:
        """φ_γ(x) = f(x) + ∇f(x)'(T - x) + ‖T - x‖²/(2γ) + g(T)."""
        return self._step(x)[0].value

    def gradient(self, x: Any) -> Array:
        """(I - γ∇²f(x)) (x - T) / γ."""
        step, unflatten = self._step(x)
        return unflatten(step.gradient)

    def hessian(self, x: Any) -> Callable[[Array], Array]:
        """The generalised Hessian Q (I - PQ) / γ, as a function ``d -> Hd``."""
        step, unflatten = self._step(x)
        return lambda d: unflatten(step.hessian(flat(inputs.as_real("d", d))))
