"""The methods that work on the whole problem with one step size: FBTN, PANOC, FBS and FISTA."""

from collections.abc import Iterator
from typing import cast

from fbtn_core.backends.models import is_smooth
from fbtn_core.linalg.curvature import random_like
from fbtn_core.methods.directions import TruncatedNewton
from fbtn_core.methods.envelope import ForwardBackward, StepSize
from fbtn_core.methods.fbtn import fbtn
from fbtn_core.methods.first_order import accelerated_steps, plain_steps
from fbtn_core.methods.lbfgs import LimitedMemoryBfgs
from fbtn_core.methods.options import Options
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.prepare.units import InUnits, PointInUnits
from fbtn_core.solvers.base import Algorithm
from fbtn_core.solvers.fista import AdaptiveFista
from fbtn_core.solvers.primal import Primal

# Scales further apart than this put some entries of x beyond the reach of any one step size.
_UNLIKE_UNITS = 2.0**13
_NEWTON_CG = 2000  # steps of FISTA that Newton's method costs if it cannot form the Hessian
_PROBES = 3, 8  # and if it can, for each entry of the support: of a quadratic f, and of another


class _Setting:
    """The problem as it is, or in its metric's units if those are further apart than `spread`."""

    def __init__(self, start: Primal, spread: float) -> None:
        problem, scale, self._latest = start.problem, start.metric.scale, start
        self.start, self.g = start.point, problem.g
        self._rescaled = scale is not None and problem.backend.largest(scale) > spread
        if self._rescaled:
            self.start, self.g = PointInUnits(InUnits(problem.f, scale), self.start), start.metric.g

    @classmethod
    def plain(cls, start: Primal, options: Options) -> tuple["_Setting", StepSize]:
        """Rescaled only if the units are hopeless, and the user chose no step for them."""
        own_step = options.gamma or options.lipschitz or options.sigma
        setting = cls(start, float("inf") if own_step else _UNLIKE_UNITS)
        return setting, StepSize(setting.g, setting.start, options)

    def iterate(self, step: ForwardBackward, tau: float | None = None) -> Primal:
        """T(x) in the user's units: x itself may lie outside the domain of g."""
        point = cast(PointInUnits, step.landing).original if self._rescaled else step.landing
        self._latest = self._latest.following(point, step.prox.value, tau, step.value)
        return self._latest


class Fbtn(Algorithm):
    """Forward-backward truncated Newton: Algorithm 1 of Themelis, Ahookhosh and Patrinos (2019)."""

    rank = 100

    def iterate(self, start: Primal) -> Iterator[Primal]:
        setting, size = _Setting.plain(start, self._options)
        newton = TruncatedNewton(self._options, self.linear_solver)
        return (setting.iterate(*each) for each in fbtn(setting.start, size, newton))


class Panoc(Algorithm):
    """Algorithm 1 with L-BFGS directions (Stella, Themelis, Sopasakis and Patrinos, 2017)."""

    rank = 100
    max_iter, patience = 100_000, 500

    def iterate(self, start: Primal) -> Iterator[Primal]:
        setting, size = _Setting.plain(start, self._options)
        return (setting.iterate(*each) for each in fbtn(setting.start, size, LimitedMemoryBfgs()))


class ForwardBackwardSplitting(Algorithm):
    """The proximal gradient method."""

    rank = 100
    max_iter, patience = 100_000, 2000

    def iterate(self, start: Primal) -> Iterator[Primal]:
        setting, size = _Setting.plain(start, self._options)
        return map(setting.iterate, plain_steps(setting.start, size))


class Fista(ForwardBackwardSplitting):
    """The accelerated proximal gradient method (Beck and Teboulle, 2009), with restarts.

    ``"auto"`` runs it if f is known by its products alone, or g by its prox alone, while its rate
    beats Newton's method.
    """

    rank = 80
    _too_slow = False

    def suits(self, problem: FlatProblem) -> bool:
        if self._too_slow or not self.linear_solver.automatic or is_smooth(problem.own.pieces):
            return False
        hessian = problem.sample.hessian
        return (not hessian.stored and hessian.diagonal() is None) or not problem.g._has_jacobian

    def iterate(self, start: Primal) -> Iterator[Primal]:
        if not self.named:
            return self._while_faster(start)
        setting, size = _Setting.plain(start, self._options)
        return map(setting.iterate, accelerated_steps(setting.start, size))

    def _while_faster(self, start: Primal) -> Iterator[Primal]:
        if not start.metric.curvature:
            return
        setting, probe = _Setting(start, 0.0), random_like(start.x, start.x.shape)
        fista = AdaptiveFista(setting.start, setting.g, start.metric.curvature)
        error, steps, probes = start.error, 0, _PROBES[not start.problem.f.quadratic]
        for step in fista:
            current = setting.iterate(step)
            support = step.backend.dot(probe, step.prox.jacobian(probe))  # the Jacobian's trace
            newton = min(_NEWTON_CG, probes * support)
            behind = 3 * fista.steps > newton < fista.progress.steps_to(current.error / self.tol)
            # A few steps gain so little that the driver would take them for a stall.
            if behind or current.error <= max(error / 2, self.tol) or fista.steps >= 2 * steps:
                error, steps = current.error, fista.steps
                yield current
            if behind:
                break
        self._too_slow = True
