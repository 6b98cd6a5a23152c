"""Searches flat valleys for a lower objective, before a residual is allowed to certify a point.

Where the curvature is λ, a residual R hides a descent of R²/(2λ), so nearly dependent columns can
hide a large one behind any tolerance. Damping keeps the methods out of such valleys, and a Gram
matrix loses them to rounding. Undamped CG, on products with the data itself, finds them.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

from fbtn_core import cost
from fbtn_core.backends import Array, backend_of
from fbtn_core.certify.candidate import Candidate
from fbtn_core.certify.iterate import MISLEADING, ROUNDINGS
from fbtn_core.linalg.cg import ConjugateGradient
from fbtn_core.linalg.curvature import Curvature, Rescaled, random_like
from fbtn_core.linalg.newton import solve_reduced
from fbtn_core.prox.base import prox_of
from fbtn_core.smooth.base import Point
from fbtn_core.support.meter import counted_as

# CG's relative tolerance and steps: thorough where a step is all overhead, brief elsewhere.
_THOROUGH, _BRIEF = (1e-9, 300), (1e-2, 50)
_SMALL_SIZE, _SMALL_WORK = 64, 40 * cost.CALL  # up to which the search is thorough
# The flattest curvature, as a power of eps: at 2 the rounding of A would pass for a valley.
_FLATTEST_POWER = 1.4
_BACKTRACK = 4.0  # any descent will do, so the steps may be coarse
_FACES = 3  # sets of active constraints that are tried
_SAME_FACE = 1e-3  # Jacobians that differ by less than this describe the same one


class Valley:
    """What counts as a descent from a point, and how hard CG should look for one.

    `curvature` is the size of the Hessian's diagonal, in the units of the vectors passed in.
    """

    def __init__(self, point: Point, curvature: float, scale: float, tol: float) -> None:
        self._backend, self._curvature = backend_of(point.x), curvature
        self._eps, self._value = self._backend.eps(point.x), abs(point.value)
        # A loss of Ax is known to the rounding of A, any other f only to that of its Hessian.
        self._rooted = point.term.has_conjugate
        self.flattest = curvature * (self._eps**_FLATTEST_POWER if self._rooted else 10 * self._eps)
        self._matters = MISLEADING * tol * scale

    def threshold(self, z: Array) -> float:
        """The least descent to z that matters, and that rounding does not explain."""
        energy = self._curvature * self._backend.dot(z, z)
        if self._rooted:
            energy = math.sqrt(energy * self._value) + self._eps * energy
        return self._matters + 10 * self._eps * energy

    def effort(self, z: Array, residual: Array, hessian: Curvature) -> tuple[float, int] | None:
        """CG's tolerance and steps; None if even the flattest valley could hide nothing."""
        harmless = math.sqrt(2 * self.flattest * self.threshold(z))
        small = hessian.size <= _SMALL_SIZE and hessian.work <= _SMALL_WORK
        if not small:  # a brief search cannot see below the residual that rounding x causes
            noise = ROUNDINGS * self._eps * self._curvature * self._backend.norm(z)
            harmless = max(harmless, noise)
        norm = self._backend.norm(residual)
        if not norm > harmless > 0:
            return None
        tolerance, steps = _THOROUGH if small else _BRIEF
        return max(tolerance, harmless / norm), steps

    def steps(self, z: Array, direction: Array, slope: float) -> Iterator[tuple[float, float]]:
        """Shrinking steps along a Newton direction, each with the descent that it must show."""
        step, least = 1.0, self.threshold(z)
        while least < -step * slope < math.inf:
            needed = self.threshold(z + step * direction)
            if needed < -step * slope:
                yield step, needed
            step /= _BACKTRACK


def lower_point(here: Candidate, tol: float) -> Candidate | None:
    """A point with a clearly lower objective than a certified one, if CG leads to any."""
    problem, local, backend = here.problem, here.local, here.problem.backend
    metric, gamma, prox = local.metric, local.natural, local.prox
    scale = abs(here.point.value) + abs(here.penalty)
    scale += tol * abs((problem.origin or problem.start).value)
    valley = Valley(here.point, metric.curvature, scale, tol)
    hessian = here.point.hessian
    if metric.scale is not None:
        hessian = Rescaled(hessian, metric.scale)
    argument = forward = local.z - gamma * local.gradient
    for _ in range(_FACES):
        # Unlike (z - T)/γ, this form is exact in the entries that g leaves alone.
        residual = local.gradient + (argument - prox.point) / gamma
        effort = valley.effort(local.z, residual, hessian)
        if effort is None:
            return None
        with counted_as("cg_steps", "check_steps"):
            direction = solve_reduced(
                ConjugateGradient(), hessian, prox, gamma, valley.flattest, -residual, *effort
            ).x
        if lower := _descend(here, valley, direction, backend.dot(residual, direction)):
            return lower
        # The step may run into constraints, or show that one has the wrong multiplier.
        argument = forward + direction - gamma * hessian.apply(direction)
        previous, prox = prox, prox_of(metric.g, argument, gamma)
        probe = random_like(residual, tuple(residual.shape))
        if not backend.largest(prox.jacobian(probe) - previous.jacobian(probe)) > _SAME_FACE:
            return None
    return None


def _descend(here: Candidate, valley: Valley, direction: Array, slope: float) -> Candidate | None:
    problem, local = here.problem, here.local
    for step, needed in valley.steps(local.z, direction, slope):
        # So short a prox step only projects onto the domain of g.
        argument = local.prox.point + step * direction
        trial = prox_of(local.metric.g, argument, problem.eps * local.natural)
        point = problem.f.at(local.metric.outward(trial.point))
        if point.value + trial.value < here.objective - needed:
            return problem.iterate(point, trial.value)
        here.in_valley = True
    return None
