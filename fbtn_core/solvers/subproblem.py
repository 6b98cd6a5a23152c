"""Newton's method on the augmented Lagrangian, with g kept as a prox or smoothed with the rest."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

from fbtn_core.backends import Array, clip
from fbtn_core.linalg.line_search import line_minimum
from fbtn_core.linalg.newton import solve_damped
from fbtn_core.linalg.system import LinearSolver, LinearSystem
from fbtn_core.linalg.undamped import TwoPass
from fbtn_core.prepare.gradient_step import GradientStep
from fbtn_core.prepare.lagrangian import LagrangianPoint
from fbtn_core.prepare.metric import Metric
from fbtn_core.solvers.model import Goal
from fbtn_core.solvers.model_steps import ModelSteps
from fbtn_core.solvers.primal_dual import PrimalDual
from fbtn_core.solvers.undamped_newton import flattest
from fbtn_core.stopping.flat_directions import THOROUGH_ORDER

FEW_STEPS, MOST_STEPS = 4, 100  # Newton steps in one subproblem
_INNER_SHARE = 0.1  # a subproblem is solved to this share of the outer residual
_LINE_ACCURACY = 0.1
_SETTLED = (
    1e-6  # below this pooled residual, each row and column counts more and more by its own size
)
_TIGHTEST_CG, _LOOSEST_CG = 1e-2, 0.1
_FIRST_DAMPING, _DAMPING_POWER = 1e-2, 0.65  # of the natural penalty; it ends at that power of eps


class Subproblem(ABC):
    """Serves one subproblem after another.

    Attributes
    ----------
    first_level : float
        The first σ, in natural penalties.
    finest : float
        The smallest residual that is worth reaching.
    """

    first_level = 1.0

    def __init__(self, start: PrimalDual, solver: LinearSolver, tol: float) -> None:
        self._problem, self._solver, self._tol = start.problem, solver, tol
        self._backend, self._inner_tol, self.finest = start.problem.backend, 1.0, tol / 10
        self._measure_by(start)

    @abstractmethod
    def estimate(self, point: LagrangianPoint, cheap: bool) -> PrimalDual: ...

    @abstractmethod
    def _residual(self, point: LagrangianPoint) -> Array:
        """The subgradient of the Lagrangian that is nearest to zero, or an estimate of it."""

    @abstractmethod
    def _step(self, here: LagrangianPoint, reduction: float) -> LagrangianPoint | None:
        """One step that aims at this reduction of the residual; None if none descends."""

    def _begin(self, centre: LagrangianPoint) -> None:
        self._centre = centre.x

    def _drag(self, x: Array) -> Array:
        """The gradient of a proximal term that keeps x near the centre."""
        return 0 * x

    def relax(self, growth: float, estimate: PrimalDual) -> None:
        """Prepare for the next subproblem, which aims at the sizes that the test has just used."""
        self.finest = min(self._tol / 10, estimate.residual / 100)
        self._measure_by(estimate)

    def _measure_by(self, estimate: PrimalDual) -> None:
        """At first the small rows and columns count as typical ones, or they would set the pace."""
        check, scaling = estimate.check, self._problem.scaling
        share = min(math.sqrt(estimate.pooled / _SETTLED), 1.0)
        sizes = [*(each.size for each in check.rows), check.columns.partner]
        pairs = zip(sizes, scaling.row_units, strict=True)
        self._row_sizes = [size + share * scaling.length / unit for size, unit in pairs]
        self._column_sizes = check.columns.size + share * scaling.slope / scaling.unit

    def primal_residual(self, point: LagrangianPoint) -> float:
        """Of Cx = z."""
        pairs = zip(point.splits, self._row_sizes, strict=False)
        return max(self._backend.largest((s.image - s.z) / (size + abs(s.z))) for s, size in pairs)

    def _dual(self, residual: Array) -> float:
        """Of ∇f + Σ C'y = 0."""
        return self._backend.largest(residual / self._column_sizes)

    def dual_residual(self, point: LagrangianPoint) -> float:
        return self._dual(self._residual(point))

    def noise(self, point: LagrangianPoint) -> float:
        """The dual residual that rounding explains: mostly that of Cx, times σ."""
        rounding, eps = 0 * point.x, self._problem.eps
        for part, split in point.pairs[: len(self._problem.terms)]:
            active = self._backend.as_real(split.multiplier != 0, split.z)
            rounding = rounding + abs(part.term.adjoint(active * part.penalty * abs(split.z)))
        return self._dual(2 * eps * rounding) + 4 * eps

    def minimise(self, point: LagrangianPoint) -> tuple[LagrangianPoint, int, bool]:
        """Step until the residual is small beside the outer ones, or is rounding.

        Returns the point, the steps taken, and whether they reached that goal.
        """
        problem, lowest, gained_at = self._problem, math.inf, 0
        self._begin(point)
        for steps in range(MOST_STEPS):
            drag = self._drag(point.x)
            error = self._dual(self._residual(point) + drag)
            outer = max(self.primal_residual(point), self._dual(drag))
            goal = max(min(_INNER_SHARE * outer, self._inner_tol), self.finest)
            if error <= goal and steps:
                self._inner_tol = goal / 2
                return point, steps, True
            if error < lowest / 2:
                lowest, gained_at = error, steps
            if lowest < math.sqrt(problem.eps) and steps > gained_at + FEW_STEPS:
                return point, steps, False
            if steps > gained_at and error <= self.noise(point):
                return point, steps, False
            following = self._step(point, 0.3 * goal / (error or goal))
            if following is None:
                return point, steps, error <= goal
            point = following
        return point, MOST_STEPS, False

    def _line_search(
        self, here: LagrangianPoint, direction: Array, x: Array, rise: float, initial: float
    ) -> tuple[LagrangianPoint | None, float]:
        """Towards x, on the way to which g rises by `rise`. Returns the point and its step."""
        dot, lagrangian = self._backend.dot, here.term
        full = lagrangian.f.at(x)
        changes = [part.term.image(direction) for part in lagrangian.parts]

        def slope_at(t: float) -> tuple[float, LagrangianPoint]:
            images = [s.image + t * change for s, change in zip(here.splits, changes, strict=True)]
            trial = lagrangian.over(full if t == 1 else here.inner.blend(full, t), images)
            slope = dot(trial.inner.gradient + self._drag(trial.x), direction) + rise
            slope += sum(dot(s.multiplier, c) for s, c in zip(trial.splits, changes, strict=True))
            inside = lagrangian.f.quadratic or math.isfinite(trial.inner.value)
            return slope if inside else math.nan, trial

        t, slope, found = line_minimum(slope_at, initial, _LINE_ACCURACY)
        return found if math.isfinite(slope) else None, t


class Smoothed(Subproblem):
    """Every term is an envelope, and a proximal term makes each Newton system definite."""

    def __init__(self, start: PrimalDual, solver: LinearSolver, tol: float) -> None:
        super().__init__(start, solver, tol)
        self._damping, self._inside = _FIRST_DAMPING, (start.point, start.penalty)
        self._least_damping = start.problem.eps**_DAMPING_POWER
        if start.from_search and start.x.shape[0] <= THOROUGH_ORDER:
            # Flat directions have shown up, and any ordinary damping would keep x out of them.
            self._solver, rooted = (
                TwoPass(),
                start.problem.f.has_conjugate or start.problem.f.lipschitz == 0,
            )
            self._damping = self._least_damping = flattest(start.problem.eps, rooted)

    def _begin(self, centre: LagrangianPoint) -> None:
        super()._begin(centre)
        scaling = self._problem.scaling
        self._weights = scaling.penalty * self._damping / scaling.unit**2

    def _drag(self, x: Array) -> Array:
        return self._weights * (x - self._centre)

    def relax(self, growth: float, estimate: PrimalDual) -> None:
        super().relax(growth, estimate)
        self._damping = max(self._damping / growth, self._least_damping)

    def _residual(self, point: LagrangianPoint) -> Array:
        if not self._problem.has_g:
            return point.gradient
        # The test finds the multiplier of g anew, so the rounding in this one is harmless.
        own = point.splits[-1]
        noise = 2 * self._problem.eps * own.penalty * abs(own.z)
        noise = self._backend.xp.where(own.multiplier != 0, noise, 0.0)
        return point.gradient - clip(point.gradient, -noise, noise)

    def _step(self, here: LagrangianPoint, reduction: float) -> LagrangianPoint | None:
        gradient, system = (
            here.gradient + self._drag(here.x),
            LinearSystem(here.hessian, self._weights),
        )
        tolerance = min(max(reduction, _TIGHTEST_CG), _LOOSEST_CG)
        direction = solve_damped(self._solver, system, -gradient, tolerance).x
        initial = self._backend.dot(gradient, direction)
        if not -math.inf < initial < 0:
            return None
        return self._line_search(here, direction, here.x + direction, 0.0, initial)[0]

    def estimate(self, point: LagrangianPoint, cheap: bool) -> PrimalDual:
        """If g is among the terms, x is its z: exactly in its domain."""
        problem = self._problem
        if not problem.has_g:
            penalty = problem.g.value(point.x)
            return PrimalDual.of_splits(problem, point.inner, penalty, point.splits, cheap)
        *splits, own = point.splits
        inner = problem.f.at(own.z)
        if math.isfinite(inner.value):  # else z is not yet in the domain of f
            self._inside = inner, own.prox.value
        pairs = zip(problem.parts, splits, strict=False)
        moved = [split._replace(image=term.image(self._inside[0].x)) for term, split in pairs]
        return PrimalDual.of_splits(problem, *self._inside, moved, cheap)


class KeptProx(Subproblem):
    """Proximal Newton, so that working sets, thin factors and the kernels serve g."""

    first_level = 100.0  # its models are solved exactly, however stiff they are

    def __init__(self, start: PrimalDual, solver: LinearSolver, tol: float) -> None:
        super().__init__(start, solver, tol)
        self._steps, self._penalty = ModelSteps(solver), start.penalty

    def _begin(self, centre: LagrangianPoint) -> None:
        self._metric = Metric(centre.curvature_scales(), self._problem.g)
        self._latest = centre, GradientStep(centre, self._metric)
        self._steps.begin(self._problem.g, *self._latest)

    def _local(self, point: LagrangianPoint) -> GradientStep:
        if self._latest[0] is not point:
            self._latest = point, GradientStep(point, self._metric)
        return self._latest[1]

    def _residual(self, point: LagrangianPoint) -> Array:
        return point.gradient + self._local(point).push

    def _step(self, here: LagrangianPoint, reduction: float) -> LagrangianPoint | None:
        local, backend = self._local(here), self._backend
        size, floor = (
            backend.largest(local.violation),
            self._problem.eps * backend.largest(local.gradient),
        )

        def goal(nearly_final: bool) -> Goal:
            stage = min(max(reduction, _TIGHTEST_CG), _LOOSEST_CG)
            final = min(reduction, stage) if nearly_final else _LOOSEST_CG / 5
            return Goal(max(stage * size, floor), max(final * size, floor))

        x, penalty = self._steps.minimum(here, local, goal)
        direction, rise = x - here.x, penalty - self._penalty
        slope = backend.dot(here.gradient, direction)
        if not slope + rise < -16 * self._problem.eps * (
            abs(penalty) + backend.dot(abs(here.gradient), abs(x))
        ):
            # The change in g is lost in rounding. At the model's minimum its curvature tells it.
            rise = -slope - backend.dot(direction, here.hessian.apply(direction))
        if not slope + rise < 0:
            return None
        found, t = self._line_search(here, direction, x, rise, slope + rise)
        self._steps.taken(1.0 if t > 0.5 else t, quadratic=True)
        if found is not None:
            self._penalty = penalty if t == 1 else self._problem.g.value(found.x)
        return found

    def estimate(self, point: LagrangianPoint, cheap: bool) -> PrimalDual:
        estimate = PrimalDual.of_splits(
            self._problem, point.inner, self._penalty, point.splits, cheap
        )
        estimate.check.adjoints = point.adjoints
        return estimate
