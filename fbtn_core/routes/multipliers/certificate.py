"""Judges a point with its multipliers by the residuals of the optimality conditions."""

from __future__ import annotations

import math
from collections.abc import Sequence

from fbtn_core.backends import Array, backend_of
from fbtn_core.certify.audit import audit_gradient
from fbtn_core.certify.iterate import Iterate
from fbtn_core.routes.multipliers.scaling import Scaling
from fbtn_core.routes.multipliers.subproblem import State

_FLOOR = 1e-6  # where x or the multipliers vanish, this share of their typical size stands in
_CANCELLATION = 1e-3  # where a sum cancels, this share of the size of its terms stands in
_SHARP = 1e-4  # cheap iterations go on until this share of tol, while they still gain


class Judge:
    """Relative residuals: each the worse of that in the user's and in equilibrated units."""

    def __init__(self, scaling: Scaling) -> None:
        self._scaling, self._backend = scaling, backend_of(scaling.unit)
        self._largest = self._backend.largest
        self._length = self._slope = 0.0  # stand-ins for an x and for multipliers that vanish
        self._flat_at_zero = self._largest(scaling.reference) == 0

    def observe(self, state: State) -> None:
        """Raise the stand-ins. An estimated size counts only as far as the iterates bear it out."""
        scaling, largest = self._scaling, self._largest
        length = max(
            largest(term.unit * split.z)
            for term, split in zip(state.terms, state.splits, strict=True)
        )
        length = max(length, largest(state.point.x / scaling.unit))
        self._length = max(self._length, _FLOOR * min(scaling.length, length))
        if self._flat_at_zero:
            self._slope = max(
                self._slope, _FLOOR * min(scaling.slope, self._multiplier_size(state))
            )

    def primal(self, state: State, x: Array, images: Sequence[Array]) -> float:
        """Of Cx = z."""
        largest, worst = self._largest, 0.0
        length = max(largest(x / self._scaling.unit), self._length)
        for term, split, image in zip(state.terms, state.splits, images, strict=True):
            error = image - split.z
            size = max(
                largest(image), largest(split.z), _CANCELLATION * length * largest(1 / term.unit)
            )
            worst = max(
                worst, _ratio(largest(error), size), _ratio(largest(term.unit * error), length)
            )
        return worst

    def dual(self, state: State, residual: Array) -> float:
        """Of ∇f + Σ C'y = 0."""
        largest, scaling = self._largest, self._scaling
        # If f is least at zero, its gradient there is no scale, but its curvature gives one.
        sizes = scaling.diagonal * abs(state.point.x) if self._flat_at_zero else scaling.reference
        for part in (state.point.gradient, *state.pulls):
            sizes = self._backend.xp.maximum(sizes, abs(part))
        slope = max(
            largest(scaling.unit * sizes), _CANCELLATION * self._multiplier_size(state), self._slope
        )
        size = max(largest(sizes), _CANCELLATION * slope * largest(1 / scaling.unit))
        return max(_ratio(largest(residual), size), _ratio(largest(scaling.unit * residual), slope))

    def _multiplier_size(self, state: State) -> float:
        pairs = zip(state.terms, state.splits, strict=True)
        return max(self._largest(split.multiplier / term.unit) for term, split in pairs)

    def objective_error(
        self, state: State, images: Sequence[Array], values: Sequence[float]
    ) -> float:
        """How far the two residuals can move the objective, to first order, relative to it."""
        dot, scaling, point = self._backend.dot, self._scaling, state.point
        slip = sum(
            dot(split.multiplier, image - split.z)
            for split, image in zip(state.splits, images, strict=True)
        )
        parts = sum(map(abs, values)) + dot(abs(point.x), abs(point.gradient) + scaling.reference)
        slope = max(
            self._slope,
            self._multiplier_size(state),
            self._largest(scaling.unit * scaling.reference),
        )
        length = max(self._length, _FLOOR * self._largest(point.x / scaling.unit))
        floor = slope * length + self._slope * length / _FLOOR
        if self._flat_at_zero:
            floor += _FLOOR * dot(scaling.diagonal, point.x**2)
        size = max(abs(sum(values)), _CANCELLATION * parts, floor)
        return _ratio(abs(slip) + abs(dot(point.x, state.dual_residual)), size)


def _ratio(error: float, size: float) -> float:
    return error / size if size else (1.0 if error else 0.0)


class Estimate(Iterate):
    """A solution with its multipliers. If the last term is g, x is that term's z: in its domain."""

    def __init__(self, state: State, judge: Judge, has_g: bool, cheap: bool = False) -> None:
        self.state, self._cheap = state, cheap
        judge.observe(state)
        images = [split.image for split in state.splits]
        if has_g:
            moved = State(state.point.term.at(state.splits[-1].z), state.terms, state.splits)
            if math.isfinite(moved.point.value):
                moved.pulls, state = state.pulls, moved
                images = [term.image(state.point.x) for term in state.terms]
        self.point, self.intercept = state.point, state.point.intercept
        self.x = state.splits[-1].z if has_g else state.point.x
        values = [state.point.value]
        for term, split, image in zip(state.terms, state.splits, images, strict=True):
            # A constraint holds only up to the residual, so it is valued at z.
            value = math.inf if image is split.z else term.h.value(image)
            values.append(value if value < math.inf else split.prox.value)
        self.objective = sum(values)
        self.residual = max(
            judge.primal(state, state.point.x, images),
            judge.dual(state, state.dual_residual),
            judge.objective_error(state, images, values),
        )
        if not math.isfinite(backend_of(self.x).largest(state.dual_residual)):
            self.residual = math.nan
        listed = list(zip(state.terms, state.splits, strict=True))[: len(state.terms) - has_g]
        self.duals = [
            term.backend.xp.reshape(split.multiplier, term.shape) for term, split in listed
        ]

    def descends_from(self, other: Iterate, share: float = 0.0) -> bool:
        return False  # the objective of an infeasible point proves nothing

    def certified(self, tol: float) -> bool:
        if self.error <= tol and not self.point.term.trusted:
            audit_gradient(self.point.term, self.point, tol)
        return self.error <= tol

    def final(self, previous: Iterate | None, tol: float) -> bool:
        return (
            previous is None
            or not self._cheap
            or self.error <= _SHARP * tol
            or self.error > previous.error / 2
        )
