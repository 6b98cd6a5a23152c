"""Follows the minimisers of the smoothed problem to μ = 0, by Mehrotra's predictor-corrector.

Each finite slope of a link gives a pair: t is the distance of its multiplier from that slope, and
s the part of its row's excess on that side. Asking s t = μ in place of 0 rounds the kink.
"""

from __future__ import annotations

import math

import numpy as np

from fbtn_core.backends import NUMPY, Array
from fbtn_core.errors import FactorizationError
from fbtn_core.routes.smoothed_path import damping
from fbtn_core.routes.smoothed_path.program import Program, State

_TO_BOUNDARY = 0.995  # the share of the way to s = 0 or t = 0 that a step may go
_INSIDE = 0.01  # the least distance of the first point from the boundary
_LEAD = 0.01  # the gap stays above this share of what infeasibility adds to it
_SHORT = 0.1  # after a predictor step this short, its second-order term is not to be trusted
_MOST_HALVINGS = 8  # of a step along which f strays from its model


class NoProgress(Exception):
    """f is too unlike its quadratic models for steps with no line search."""


class InteriorPoint:
    """The state of the path. `of_x` is the first damping of x.

    Attributes
    ----------
    here : State
    errors : array
        Its dual residual, primal residual and gap, each relative.
    error : float
        The largest of them.
    dy : array
        The last step of the multipliers.
    """

    def __init__(self, program: Program, start: State, of_x: float) -> None:
        self._program, links = program, program.links
        self._count, self._lows = len(links.low), len(links.low[links.lows])
        self._damping, self.dy = damping.Damping(of_x), 0 * start.y
        self._begin(start)

    def _per_link(self, per_pair: Array, combine: np.ufunc = np.subtract) -> Array:
        """That of the low slope, combined with that of the high one."""
        links, total = self._program.links, np.zeros(self._count)
        total[links.lows] = per_pair[: self._lows]
        combine(total[links.highs], per_pair[self._lows :], out=total[links.highs])
        return total

    def _per_pair(self, per_link: Array) -> Array:
        """The adjoint of `_per_link`: the pairs of high slopes get the other sign."""
        links = self._program.links
        return np.concatenate([per_link[links.lows], -per_link[links.highs]])

    def _begin(self, start: State) -> None:
        """From least squares on all the links, shifted into the interior."""
        program, links = self._program, self._program.links
        kinked = np.isfinite(links.low - links.high)
        middle = np.where(kinked, (links.low + links.high) / 2, 0.0)
        start = program.at(start.x, middle)
        # A distant bound must not drag x along.
        slack = np.where(start.excess < 0, links.low == 0, links.high == 0) & ~kinked
        stiffness = np.where(slack, 1 / (1 + start.excess**2), 1.0)
        stiffness[np.isinf(links.low) & np.isinf(links.high)] = 1 / math.sqrt(damping.FIRST)
        stiffness = 1 / (1 / stiffness + links.compliance)
        program.factorise(start, float(self._damping.weights[0]), stiffness)
        dx, dy = program.step(start.dual, start.excess)
        here = program.at(start.x + dx * program.quadratic, np.where(kinked, middle, dy))
        slopes = np.concatenate([links.low[links.lows], -links.high[links.highs]])
        s, t = self._per_pair(-here.excess), self._per_pair(here.y) - slopes
        bound = self._per_pair(1.0 * kinked) == 0
        if kinked.any():
            s[~bound] = np.maximum(s[~bound], 0) + np.mean(abs(s[~bound])) + _INSIDE / 10
        if bound.any():
            s[bound], t[bound] = _shifted_inside(s[bound], t[bound])
            np.copyto(here.y, self._per_link(t), where=self._per_link(1.0 * bound) != 0)
        self._s, self._t = s, t
        self._arrive(program.at(here.x, here.y))

    def _arrive(self, here: State) -> None:
        largest, level = NUMPY.largest, self._program.links.level
        self.here, self._primal = here, here.excess + self._per_link(self._s)
        self._gap = float(self._s @ self._t)
        residuals = largest(here.dual), largest(self._primal)
        # These only say when to try for an end, which the certificate then judges. So rough
        # stand-ins will do for sizes that cancel or vanish.
        slope = max(largest(here.gradient), 1e-2 * largest(here.y)) + 1e-9
        parts = abs(here.x @ here.gradient) + abs(here.y @ level)
        objective = abs(here.value) + abs(here.y @ here.excess) + 1e-3 * parts + 1e-9
        self._slip = abs(here.y @ self._primal)
        sizes = np.array([slope, largest(here.x) + 1e-6, objective])
        self._standing = np.array(residuals), sizes[:2]
        self.errors = np.array([*residuals, self._gap + self._slip]) / sizes
        worst = largest(self.errors)
        self.error = worst if worst < math.inf else math.inf

    def step(self) -> None:
        """Raises FactorizationError if no damping gives a usable direction."""
        while True:
            try:
                return self._step()
            except FactorizationError:
                if not (self._program.system.sharpen() or self._damping.rise()):
                    raise

    def _step(self) -> None:
        program, here, s, t = self._program, self.here, self._s, self._t
        of_x, of_y = self._damping.weights.tolist()
        ratio = s / t
        compliance = self._per_link(ratio, np.add) + program.links.compliance + of_y
        program.factorise(here, of_x, 1 / compliance)

        def direction(target: Array, refine: bool) -> tuple[Array, Array, Array, Array]:
            """The step that changes each s t by `target` t, to first order."""
            dx, dy = program.step(here.dual, self._primal + self._per_link(target), refine)
            dt = self._per_pair(dy)
            return dx, dy, target - ratio * dt, dt

        target = -s
        if len(s):
            dx, _, ds, dt = direction(target, refine=False)
            forward, back = _longest(s, ds), _longest(t, dt)
            centring = min(((s + forward * ds) @ (t + back * dt) / self._gap) ** 3, 1.0)
            # μ must not run ahead of feasibility, or the multipliers lose their room to move.
            infeasibility = min(_LEAD * (self._slip + abs(here.dual @ dx)), self._gap)
            mu = max(centring * self._gap, infeasibility) / len(s)
            trust = 1.0 if min(forward, back) > _SHORT else min(forward, back)
            target += (mu - trust * ds * dt) / t
        dx, dy, ds, dt = direction(target, refine=True)
        forward, back = _longest(s, ds, _TO_BOUNDARY), _longest(t, dt, _TO_BOUNDARY)
        if not program.quadratic:
            forward = back = self._within_model(dx, dy, min(forward, back))
        self._s, self._t, self.dy, before = s + forward * ds, t + back * dt, dy, self._gap
        self._arrive(program.at(here.x + forward * dx, here.y + back * dy))
        moves = np.array([NUMPY.largest(dx), NUMPY.largest(dy)])
        self._damping.fall(self._gap / before if before else 0.0, moves, *self._standing)

    @property
    def size(self) -> float:
        """That of x or of the multipliers, as the residuals are measured against."""
        return float(self._standing[1].max())

    def holding(self) -> Array:
        """The links whose rows are heading for their levels."""
        return self._per_link(1.0 * (self._s > self._t), np.add) == 0

    def _within_model(self, dx: Array, dy: Array, step: float) -> float:
        """A step along which the gradient of f changes about as its Hessian says."""
        program, here = self._program, self.here
        change = program.system.curvature(dx)
        allowed = max(NUMPY.norm(change), NUMPY.norm(here.dual)) / 2
        for _ in range(_MOST_HALVINGS):
            trial = program.at(here.x + step * dx, here.y + step * dy)
            strayed = NUMPY.norm(trial.gradient - here.gradient - step * change)
            if math.isfinite(trial.value) and strayed <= step * allowed + 1e-9:
                return step
            step /= 2
        raise NoProgress


def _shifted_inside(s: Array, t: Array) -> tuple[Array, Array]:
    """Mehrotra's shifts to positive pairs of like products. A distant bound gets a tiny t."""
    s, t = (each + max(-1.5 * each.min(), _INSIDE) for each in (s, t))
    near = np.minimum(s, np.median(s) / _INSIDE)
    return s + near @ t / (2 * t.sum()), (t + near @ t / (2 * near.sum())) * near / s


def _longest(values: Array, change: Array, share: float = 1.0) -> float:
    """That share of the step at which a value first reaches zero, or 1."""
    return share / max(-float((change / values).min(initial=0.0)), share)
