"""Follows the minimisers of the smoothed problem to μ = 0, by Mehrotra's predictor-corrector."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from fbtn_core.backends import NUMPY, Array
from fbtn_core.errors import FactorizationError
from fbtn_core.solvers.interior_point import damping
from fbtn_core.solvers.interior_point.pairs import INSIDE, Pairs, SlopePairs
from fbtn_core.solvers.interior_point.program import Program, State
from fbtn_core.solvers.primal_dual import PrimalDual

_LEAD = 0.01  # the gap stays above this share of what infeasibility adds to it
# A warm start has μ at this share of its typical residual, if that lies between the other two.
_BACK, _BACK_AT_LEAST, _MOVED = 0.2, 1e-6, 0.5
_SHORT = 0.1  # after a predictor step this short, its second-order term is not to be trusted
_MOST_HALVINGS = 8  # of a step along which f strays from its model
_MOST_SEMISMOOTH, _ASTRAY = 6, 3.0  # steps, and the rise of their error that ends them
_EXACT, _SETTLED = 1e-13, 1e-7  # errors that do: at once, and if they no longer fall
_FIRM = 1e-9  # their damping, which keeps a degenerate solution where it is

_Move = tuple[Pairs, Array, Array]  # with their ds and dt


class NoProgress(Exception):
    """f is too unlike its quadratic models for steps with no line search."""


class CentralPath:
    """The state of the path. `of_x` is the first damping of x, and `room` the least first slack.

    Attributes
    ----------
    here : State
    errors : array
        Its dual residual, primal residual and gap, each relative.
    error : float
        The largest of them.
    dy : array
        The last step of the multipliers.
    pace : float
        The mean length of its latest steps.
    is_warm : bool
        It has gone on from the start, as `warm` asks. Otherwise it has found its own.
    """

    def __init__(
        self, program: Program, start: State, of_x: float, room: float = 0.0, warm: bool = False
    ) -> None:
        self._program, self._slopes = (
            program,
            SlopePairs(program.links, program.tangents and program.tangents.bounds),
        )
        self._kinds: list[Pairs] = [self._slopes, *program.curved]
        self._damping, self.dy = damping.Damping(of_x, program.least_damping), 0 * start.y
        self.pace = 1.0
        self.is_warm = warm and self._resume(start)
        if not self.is_warm:
            self._begin(start, room or (INSIDE if program.is_piecewise else 1.0))

    def _resume(self, start: State) -> bool:
        """Go back up the path from an earlier solution, as far as the data has moved since."""
        links, y = self._program.links, start.y.copy()
        if not self._program.is_piecewise:  # only semismooth steps follow, which project it
            for pairs in self._kinds:
                pairs.s = pairs.t = np.full(pairs.count, INSIDE)
            self.here = start
            return True
        residuals = np.append(np.clip(start.excess, links.low - y, links.high - y), start.dual)
        if not (moved := NUMPY.norm(residuals) / math.sqrt(len(residuals))) < _MOVED:
            return False
        self._slopes.resume(start.excess, y, _BACK * max(moved, _BACK_AT_LEAST))
        self._arrive(start.x, y)
        return True

    def _begin(self, start: State, room: float) -> None:
        """From least squares on all the links, shifted into the interior."""
        program, links = self._program, self._program.links
        kinked = np.isfinite(links.low - links.high)
        middle = np.where(kinked, (links.low + links.high) / 2, 0.0)
        if program.tangents:
            program.tangents.start()
        start = program.at(start.x, middle)
        # A distant bound must not drag x along.
        slack = np.where(start.excess < 0, links.low == 0, links.high == 0) & ~kinked
        stiffness = np.where(slack, 1 / (1 + start.excess**2), 1.0)
        stiffness[np.isinf(links.low) & np.isinf(links.high)] = 1 / math.sqrt(damping.FIRST)
        for pairs in program.curved:
            stiffness[pairs.links] = 1.0
        stiffness = 1 / (1 / stiffness + links.compliance)
        program.factorise(start, self._damping.weights[0], stiffness, plain=True)
        dx, dy = program.step(start.dual, start.excess)
        here = program.at(start.x + dx * program.quadratic, np.where(kinked, middle, dy))
        for pairs in self._kinds:
            pairs.begin(here.excess, here.y, room)
        if program.tangents:
            here.y[program.tangents.bends] = 0.0
        self._arrive(here.x, here.y)

    def _arrive(self, x: Array, y: Array) -> None:
        program, largest, level = self._program, NUMPY.largest, self._program.links.level
        if program.tangents:
            program.tangents.follow(-self._slopes.per_link(self._slopes.s), y)
        here = program.at(x, y)
        self.here, self._primal = here, sum((p.per_link(p.s) for p in self._kinds), here.excess)
        self._gap = sum(pairs.gap(pairs.s, pairs.t) for pairs in self._kinds)
        misfit = max(pairs.misfit(y) for pairs in self._kinds)
        primal = program.tangents.distances(self._primal) if program.tangents else self._primal
        residuals = max(largest(here.dual), misfit), largest(primal)
        # These only say when to try for an end, which the certificate then judges. So rough
        # stand-ins will do for sizes that cancel or vanish.
        slope = max(largest(here.gradient), 1e-2 * largest(here.y)) + 1e-9
        parts = abs(here.x @ here.gradient) + abs(here.y @ level)
        objective = abs(here.value) + abs(here.y @ here.excess) + 1e-3 * parts + 1e-9
        self._complementarity = abs(here.y @ self._primal)
        self._standing = residuals, (sizes := (slope, largest(here.x) + 1e-6))
        gap = self._gap + self._complementarity
        self.errors = np.array([residuals[0] / sizes[0], residuals[1] / sizes[1], gap / objective])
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

    def _factorise(self, of_x: float, of_y: float) -> list[Array]:
        """With this damping. Returns the targets for μ = 0."""
        program, kinds = self._program, self._kinds
        compliance = sum((pairs.linearise() for pairs in kinds), program.links.compliance + of_y)
        program.factorise(self.here, of_x, 1 / compliance)
        return [pairs.predicted() for pairs in kinds]

    def _direction(self, targets: list[Array], refine: bool) -> tuple[Array, Array, list[_Move]]:
        aims = list(zip(self._kinds, targets, strict=True))
        excess = sum((pairs.aim(target) for pairs, target in aims), self._primal)
        dx, dy = self._program.step(self.here.dual, excess, refine)
        return dx, dy, [(pairs, *pairs.follow(target, dy)) for pairs, target in aims]

    def _step(self) -> None:
        program, here, kinds = self._program, self.here, self._kinds
        targets = self._factorise(*self._damping.weights)
        if count := sum(pairs.count for pairs in kinds):
            dx, _, steps = self._direction(targets, refine=False)
            forward, back = _longest(steps, 1.0)
            gap = sum(p.gap(p.s + forward * ds, p.t + back * dt) for p, ds, dt in steps)
            centring = min((gap / self._gap) ** 3, 1.0) if self._gap else 0.0
            # μ must not run ahead of feasibility, or the multipliers lose their room to move.
            infeasibility = min(_LEAD * (self._complementarity + abs(here.dual @ dx)), self._gap)
            mu = max(centring * self._gap, infeasibility) / count
            trust = 1.0 if min(forward, back) > _SHORT else min(forward, back)
            targets = [pairs.centred(mu, trust * ds, dt) for pairs, ds, dt in steps]
        dx, dy, steps = self._direction(targets, refine=not self._damping.is_ample)
        forward, back = _longest(steps, min(pairs.to_boundary for pairs in kinds))
        if not program.is_piecewise:  # unequal steps would leave the cones off centre
            forward = back = min(forward, back)
        if not program.quadratic:
            forward = back = self._within_model(dx, dy, min(forward, back))
        for pairs, ds, dt in steps:
            pairs.s, pairs.t = pairs.s + forward * ds, pairs.t + back * dt
        self.dy, self.pace, before = dy, (self.pace + min(forward, back)) / 2, self._gap
        self._arrive(here.x + forward * dx, here.y + back * dy)
        moves = NUMPY.largest(dx), NUMPY.largest(dy)
        self._damping.fall(self._gap / before if before else 0.0, moves, *self._standing)

    def semismooth_end(self) -> PrimalDual:
        """The best point of Newton's method for μ = 0. The path stays where it is.

        The path nears a cone's normal, or a bound that holds with no force, only as the root of μ.
        """
        program, here, lowest, best = self._program, self.here, math.inf, None
        with self._returning(), contextlib.suppress(FactorizationError):
            for _ in range(_MOST_SEMISMOOTH):
                y = here.y.copy()
                for pairs in self._kinds:
                    pairs.project(here.excess, y)
                self._arrive(here.x, y)
                error = self.errors[:2].max()
                has_settled = lowest / 3 < error < _SETTLED
                if error < lowest:
                    best, lowest = (self.here, program.by_term_at(self.here)), error
                if has_settled or not _EXACT < error < _ASTRAY * lowest:
                    break
                targets = self._factorise(_FIRM, max(_FIRM, program.least_damping))
                dx, dy, _ = self._direction(targets, refine=True)
                here = program.at(here.x + dx, y + dy)
        state, duals = best or (self.here, None)
        return program.estimate(state, cheap=False, duals=duals)

    @contextlib.contextmanager
    def _returning(self) -> Iterator[None]:
        """To the present state. Its arrays are replaced as it changes, but never overwritten."""
        holders = self, *self._kinds, self._program.links, self._program.tangents
        saved = [(each, dict(vars(each))) for each in holders if each]
        try:
            yield
        finally:
            for each, state in saved:
                vars(each).update(state)

    @property
    def size(self) -> float:
        """That of x or of the multipliers, as the residuals are measured against."""
        return max(self._standing[1])

    def holding(self) -> Array:
        """The links whose rows are heading for their levels."""
        return self._slopes.holding()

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


def _longest(steps: list[_Move], share: float) -> tuple[float, float]:
    """That share of the steps at which an s, and a t, first reach the boundary; or 1."""
    forward = max(pairs.steepness(pairs.s, ds) for pairs, ds, _ in steps)
    back = max(pairs.steepness(pairs.t, dt) for pairs, _, dt in steps)
    return share / max(forward, share), share / max(back, share)
