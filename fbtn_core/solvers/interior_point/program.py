"""A problem whose terms are all `Links`, in the units where x and its multipliers are about 1."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fbtn_core.backends import Array
from fbtn_core.linalg.curvature import Curvature
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.prox.base import prox_of
from fbtn_core.prox.piecewise import Piecewise
from fbtn_core.solvers.interior_point.cones import ConePairs
from fbtn_core.solvers.interior_point.links import Links
from fbtn_core.solvers.interior_point.rows import Rows
from fbtn_core.solvers.interior_point.system import NewtonSystem
from fbtn_core.solvers.interior_point.turning import Turning
from fbtn_core.solvers.primal_dual import PrimalDual


class State(NamedTuple):
    """x with a multiplier per link, and what follows from them."""

    x: Array
    y: Array
    value: float  # of f
    gradient: Array
    hessian: Curvature
    dual: Array  # the gradient of the Lagrangian
    excess: Array  # each link's row above its level, less what a ridge allows


class Program:
    """Evaluates points, solves Newton systems by link, and turns points into estimates."""

    system: NewtonSystem

    def __init__(self, problem: FlatProblem) -> None:
        scaling, self._problem, self._dtype = problem.scaling, problem, problem.zeros.dtype
        self._terms = terms = problem.parts if problem.has_g else problem.terms
        self._unit = scaling.unit.astype(float) * scaling.length
        self._row_unit = np.concatenate(scaling.row_units[: len(terms)], dtype=float)
        self._row_unit /= scaling.length
        self._worth = scaling.penalty * scaling.length**2
        self.scale = self._unit / np.sqrt(self._worth)
        forms = [(term.conic, term.zeros) for term in terms if term.conic]
        in_cones = np.concatenate([zeros + form.weight > 0 for form, zeros in forms])
        self.rows = Rows(terms, self._row_unit, self._unit, in_cones)
        tables = [Piecewise(form.pieces, zeros) for form, zeros in forms]
        self.links = Links(tables, self.rows.order, self._row_unit, self._worth)
        self.cones = self._cones(np.flatnonzero(in_cones)) if in_cones.any() else None
        if self.cones:
            self._turning = Turning(self.rows, self.cones.blocks)
        self._position, self._gradient_unit = np.argsort(self.rows.order), self._unit / self._worth
        self.quadratic, self._hessian = problem.f.quadratic, problem.sample.hessian

    def _cones(self, rows: Array) -> ConePairs:
        """Their rows come first, so their links are the first equalities."""
        tables, first = [], 0
        for term in self._terms:
            assert term.conic is not None
            blocks, zeros = term.h.blocks(), np.zeros(len(term.zeros))
            labels = first + (0 if blocks is None else blocks.labels)
            tables.append([zeros + field for field in (labels, *term.conic[1:])])
            first += len(zeros)
        labels, weight, radius, head = np.hstack(tables)[:, rows]
        unit, start = self._row_unit[rows], self.links.lows.stop
        return ConePairs(
            slice(start, start + len(rows)),
            len(self.links.low),
            labels,
            head > 0,
            weight / (unit * self._worth),
            radius * unit,
        )

    @property
    def turned_rows(self) -> Rows:
        return self._turning.turned(self.cones.compliance) if self.cones else self.rows

    def at(self, x: Array, y: Array) -> State:
        point = self._problem.f.at((self._unit * x).astype(self._dtype, copy=False))
        links, gradient = self.links, point.gradient * self._gradient_unit
        dual = gradient + self.rows.adjoint(links.per_row(y) + links.straight)
        excess = self.rows.image(x)[links.row] - links.level - links.compliance * y
        hessian = self._hessian if self.quadratic else point.hessian
        return State(x, y, point.value / self._worth, gradient, hessian, dual, excess)

    def factorise(self, here: State, damping: float, stiffness: Array) -> None:
        """For steps in which each link's dy = stiffness * (its excess + the change of its row)."""
        links, self._stiffness = self.links, stiffness
        weights = links.per_row(stiffness)
        self._shares = stiffness / np.maximum(weights, 1e-300)[links.row] if links.shared else None
        self.system.factorise(self.turned_rows, here.hessian, damping, weights)

    def step(self, dual: Array, excess: Array, refine: bool = False) -> tuple[Array, Array]:
        """The dx and dy that remove these residuals."""
        if self.cones is None:
            return self._turned_step(dual, excess, refine)
        dx, dy = self._turned_step(dual, self.cones.turned(excess), refine)
        return dx, self.cones.turned(dy, back=True)

    def _turned_step(self, dual: Array, excess: Array, refine: bool) -> tuple[Array, Array]:
        forces, row = self._stiffness * excess, self.links.row
        total = self.links.per_row(forces)
        dx, dy = self.system.solve(-dual, total, refine)
        # Taken from each row's own dy, since stiffness times a change in the row is all rounding.
        if self._shares is None:
            return dx, dy[row]
        return dx, self._shares * dy[row] + (forces - self._shares * total[row])

    def inward(self, start: PrimalDual) -> State:
        duals = [split.multiplier for split in (*start.splits, start.own_split)]
        by_row = np.concatenate(duals[: len(self._terms)]) / (self._row_unit * self._worth)
        links, x = self.links, start.x / self._unit
        wanted = (by_row[self.rows.order] - links.straight)[links.row]
        return self.at(x, np.clip(wanted, links.low, links.high))

    def by_term(self, y: Array, straight: Array | float = 0.0) -> list[Array]:
        """Multipliers of links as those of the terms."""
        by_row = (self.links.per_row(y) + straight)[self._position] * (self._row_unit * self._worth)
        ends = np.cumsum([len(term.zeros) for term in self._terms])[:-1]
        return np.split(by_row.astype(self._dtype, copy=False), ends)

    def estimate(self, here: State, cheap: bool) -> PrimalDual:
        """A prox of g puts x exactly on the kinks and bounds that its multipliers hold it to."""
        links = self.links
        y = np.clip(here.y, links.low, links.high)
        problem, duals = self._problem, self.by_term(y, links.straight)
        x = (self._unit * here.x).astype(self._dtype)
        if problem.has_g:
            metric, gamma = problem.metric, 1 / problem.metric.curvature
            argument = metric.inward(x) + gamma * metric.outward(duals.pop())
            x = metric.outward(prox_of(metric.g, argument, gamma).point)
        return PrimalDual.at(problem, x, duals, cheap)
