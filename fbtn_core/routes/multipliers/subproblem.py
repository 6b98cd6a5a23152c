"""Newton's method on the augmented Lagrangian, where each nonsmooth term is a smooth envelope."""

from __future__ import annotations

import math
from collections.abc import Sequence

from fbtn_core.backends import Array, backend_of
from fbtn_core.linalg.curvature import Curvature, Sum
from fbtn_core.linalg.line_search import line_minimum
from fbtn_core.linalg.newton import solve_damped
from fbtn_core.linalg.system import LinearSolver, LinearSystem
from fbtn_core.routes.multipliers.terms import Split, Term
from fbtn_core.smooth.base import Point, SmoothTerm
from fbtn_core.support.lazy import lazy

_LINE_ACCURACY = 0.1


class State:
    """A point with its splits, and the pull C'y of each next multiplier."""

    def __init__(self, point: Point, terms: Sequence[Term], splits: Sequence[Split]) -> None:
        self.point, self.terms, self.splits = point, terms, splits

    @lazy
    def pulls(self) -> list[Array]:
        return [
            term.pull(split.multiplier) for term, split in zip(self.terms, self.splits, strict=True)
        ]

    @lazy
    def row_residuals(self) -> list[Array]:
        """|Cx - z| in equilibrated units."""
        pairs = zip(self.terms, self.splits, strict=True)
        return [abs(term.unit * (split.image - split.z)) for term, split in pairs]

    @lazy
    def lagrangian(self) -> float:
        """f plus the envelopes, without the part that depends on the multipliers alone."""
        dot = backend_of(self.point.x).dot
        return self.point.value + sum(
            split.prox.value + dot(split.multiplier, split.multiplier / term.penalty) / 2
            for term, split in zip(self.terms, self.splits, strict=True)
        )

    @lazy
    def dual_residual(self) -> Array:
        """∇f + Σ C'y."""
        return sum(self.pulls, self.point.gradient)


class _Preconditioned(Sum):
    """A sum whose parts each have a stand-in diagonal, in case they offer none."""

    def __init__(self, parts: Sequence[Curvature], subproblem: Subproblem) -> None:
        super().__init__(parts)
        self._subproblem = subproblem

    def diagonal(self) -> Array:
        own = [part.diagonal() for part in self.parts]
        return sum(
            self._subproblem.stand_in(k) if each is None else each for k, each in enumerate(own)
        )


class Subproblem:
    """min f(x) + Σ envelope of h at Cx + y/σ + Σ damping (x - centre)²/2."""

    def __init__(
        self,
        centre: Point,
        terms: Sequence[Term],
        multipliers: Sequence[Array],
        damping: Array,
        diagonal: Array,
    ) -> None:
        self._centre, self._terms, self._multipliers = centre, terms, multipliers
        self.damping = damping
        self._backend = backend_of(centre.x)
        self._stand_ins = {0: diagonal}

    def stand_in(self, part: int) -> Array:
        """The diagonal of f's Hessian (part 0), or of a term's if half its rows were active."""
        if part not in self._stand_ins:
            term = self._terms[part - 1]
            self._stand_ins[part] = term.column_squares(term.penalty / 2)
        return self._stand_ins[part]

    def state(self, point: Point, images: Sequence[Array] | None = None) -> State:
        images = images or [term.image(point.x) for term in self._terms]
        triples = zip(self._terms, images, self._multipliers, strict=True)
        return State(point, self._terms, [term.split(image, y) for term, image, y in triples])

    def drag(self, x: Array) -> Array:
        """The gradient of the proximal term."""
        return self.damping * (x - self._centre.x)

    def hessian(self, here: State, curvature: Curvature) -> Curvature:
        """Without the damping, given the Hessian of f."""
        pairs = zip(self._terms, here.splits, strict=True)
        parts = [term.hessian(split, here.point.x) for term, split in pairs]
        return _Preconditioned([curvature, *parts], self)

    def newton_step(
        self, here: State, curvature: Curvature, solver: LinearSolver, tolerance: float
    ) -> State | None:
        """One step with a line search; None if the direction does not descend."""
        dot, point = self._backend.dot, here.point
        gradient = here.dual_residual + self.drag(point.x)
        system = LinearSystem(self.hessian(here, curvature), self.damping)
        direction = solve_damped(solver, system, -gradient, tolerance).x
        initial = dot(gradient, direction)
        if not -math.inf < initial < 0:
            return None
        full = point.term.at(point.x + direction)
        changes = [term.image(direction) for term in self._terms]

        def slope_at(t: float) -> tuple[float, State]:
            images = [
                split.image + t * change for split, change in zip(here.splits, changes, strict=True)
            ]
            trial = self.state(full if t == 1 else point.blend(full, t), images)
            slope = dot(trial.point.gradient + self.drag(trial.point.x), direction)
            slope += sum(
                dot(split.multiplier, change)
                for split, change in zip(trial.splits, changes, strict=True)
            )
            inside = point.term.quadratic or math.isfinite(trial.point.value)
            return slope if inside else math.nan, trial

        _, slope, found = line_minimum(slope_at, initial, _LINE_ACCURACY)
        return found if math.isfinite(slope) else None


class Lagrangian(SmoothTerm):
    """The subproblem without its damping, as a smooth term."""

    def __init__(self, subproblem: Subproblem, f: SmoothTerm) -> None:
        self.subproblem, self._f, self.has_conjugate = subproblem, f, f.has_conjugate

    def at(self, x: Array) -> Point:
        return _LagrangianPoint(self, x, self.subproblem.state(self._f.at(x)))


class _LagrangianPoint(Point):
    def __init__(self, term: Lagrangian, x: Array, state: State) -> None:
        super().__init__(term, x)
        self.state, self.value, self.gradient = state, state.lagrangian, state.dual_residual
        self.hessian = term.subproblem.hessian(state, state.point.hessian)

    def curvature_scales(self) -> Array:
        return sum(map(self.term.subproblem.stand_in, range(len(self.state.terms) + 1)))
