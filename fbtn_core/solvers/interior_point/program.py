"""A problem whose terms are all `Links`, in the units where x and its multipliers are about 1."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fbtn_core.backends import Array
from fbtn_core.linalg.curvature import Curvature
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.prox.base import prox_of
from fbtn_core.prox.conic import Role
from fbtn_core.solvers.interior_point.cones import ConePairs
from fbtn_core.solvers.interior_point.curves import CurvePairs
from fbtn_core.solvers.interior_point.links import Links
from fbtn_core.solvers.interior_point.long_cones import LongConePairs, Woodbury
from fbtn_core.solvers.interior_point.pairs import Pairs
from fbtn_core.solvers.interior_point.rows import Rows
from fbtn_core.solvers.interior_point.semidefinite import MatrixPairs
from fbtn_core.solvers.interior_point.system import NewtonSystem
from fbtn_core.solvers.interior_point.table import Table, pieces_of
from fbtn_core.solvers.interior_point.tangents import ROLES, Tangents
from fbtn_core.solvers.interior_point.turning import Turning
from fbtn_core.solvers.primal_dual import PrimalDual

_LONG, _MOST_LONG = 32, 8  # a cone with more rows is not turned, if there are so few of them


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
    """Evaluates points, solves Newton systems by link, and turns points into estimates.

    Attributes
    ----------
    curved : list of Pairs
        Those of the curves, the second-order cones and the semidefinite matrices.
    tangents : Tangents or None
    is_piecewise : bool
        It has neither.
    """

    system: NewtonSystem
    least_damping = 0.0
    tangents: Tangents | None = None
    _cones: ConePairs | None = None
    _long_cones: LongConePairs | None = None
    _turning: Turning | None = None
    _woodbury: Woodbury | None = None

    def __init__(self, problem: FlatProblem) -> None:
        scaling, self._problem, self._dtype = problem.scaling, problem, problem.zeros.dtype
        self._terms = terms = problem.parts if problem.has_g else problem.terms
        self._unit = scaling.unit.astype(float) * scaling.length
        self._row_unit = np.concatenate(scaling.row_units[: len(terms)], dtype=float)
        self._row_unit /= scaling.length
        self._worth = scaling.penalty * scaling.length**2
        self.scale, self._gradient_unit = (
            self._unit / np.sqrt(self._worth),
            self._unit / self._worth,
        )
        self.quadratic, self._hessian = problem.f.quadratic, problem.sample.hessian
        self.curved: list[Pairs] = []
        self._turned: list[ConePairs | MatrixPairs] = []
        self.is_piecewise, pieces = all(term.pieces for term in terms), pieces_of(terms)
        if self.is_piecewise:
            self._link(pieces, np.zeros(len(self._row_unit), bool))
        else:
            self._link_curved(pieces, Table.of(terms, pieces, self._row_unit, self._worth))

    def _link(self, pieces: Array, turned: Array) -> None:
        unit = np.append(self._row_unit, np.ones(len(turned) - len(self._row_unit)))
        self.rows = Rows([term.matrix for term in self._terms], unit, self._unit, turned)
        self.links = Links(pieces, self.rows.order, unit, self._worth)
        self._position = np.argsort(self.rows.order)

    def _link_curved(self, pieces: Array, table: Table) -> None:
        in_cones, in_triples = table.rows_with(Role.HEAD, Role.TAIL), table.rows_with(*ROLES)
        lengths = np.bincount(table.labels[in_cones])
        is_long = (lengths[table.labels[in_cones]] > _LONG) & (
            np.sum(lengths > _LONG) <= _MOST_LONG
        )
        if len(in_triples):
            self.tangents = Tangents(table)
            pieces = self.tangents.with_own(pieces)
        turned = np.arange(pieces.shape[1]) >= len(table.role)
        turned[in_cones[~is_long]] = turned[table.rows_with(*ROLES, Role.SEMIDEFINITE)] = True
        self._link(pieces, turned)
        in_matrices = [self._position[rows] for rows in table.matrices()]
        matrices = [MatrixPairs(self.links.of_rows(e), len(self.links.low)) for e in in_matrices]

        def pairs(kind: Any, rows: Array) -> Any:
            links = self.links.of_rows(self._position[rows])
            return kind(links, len(self.links.low), table.take(rows)) if len(rows) else None

        self._cones = pairs(ConePairs, in_cones[~is_long])
        self._long_cones = pairs(LongConePairs, in_cones[is_long])
        curves = pairs(CurvePairs, table.rows_with(Role.CURVE, Role.EVEN_CURVE))
        self.curved = [*filter(None, [self._cones, self._long_cones, curves]), *matrices]
        self._turned = [*filter(None, [self._cones]), *matrices]
        if self.tangents:
            self.tangents.place(self._position, self.links)
            self.tangents.start()
        if turned.any():
            short = self._position[in_cones[~is_long]]
            semidefinite = list(zip(matrices, in_matrices, strict=True))
            self._turning = Turning(self.rows, self._cones, short, self.tangents, semidefinite)

    @property
    def turned_rows(self) -> Rows:
        return self._turning.turned() if self._turning else self.rows

    def _forces(self, y: Array) -> Array:
        """The multipliers of the terms' rows."""
        per_row = self.links.per_row(y)
        return self.tangents.adjoint(per_row) if self.tangents else per_row

    def at(self, x: Array, y: Array) -> State:
        point = self._problem.f.at((self._unit * x).astype(self._dtype, copy=False))
        links, gradient, image = (
            self.links,
            point.gradient * self._gradient_unit,
            self.rows.image(x),
        )
        dual = gradient + self.rows.adjoint(self._forces(y) + links.straight)
        image = self.tangents.image(image) if self.tangents else image
        excess = image[links.row] - links.level - links.compliance * y
        hessian = self._hessian if self.quadratic else point.hessian
        return State(x, y, point.value / self._worth, gradient, hessian, dual, excess)

    def factorise(self, here: State, damping: float, stiffness: Array, plain: bool = False) -> None:
        """For steps in which each link's dy = stiffness * (its excess + the change of its row).

        Unless it is `plain`, the rows of cones are tied to each other as they have been linearised.
        """
        links, self._stiffness, self._woodbury = self.links, stiffness, None
        weights = links.per_row(stiffness)
        self._shares = stiffness / np.maximum(weights, 1e-300)[links.row] if links.shared else None
        self.system.factorise(self.turned_rows, here.hessian, damping, weights)
        if self._long_cones and not plain:
            step = partial(self._turned_step, 0 * here.x, refine=True)
            self._woodbury = Woodbury(*self._long_cones.corrections(), step)

    def step(self, dual: Array, excess: Array, refine: bool = False) -> tuple[Array, Array]:
        """The dx and dy that remove these residuals."""
        step = partial(self._turned_step, dual, refine=refine)
        for pairs in self._turned:
            excess = pairs.turned(excess)
        dx, dy = self._woodbury.corrected(step, excess) if self._woodbury else step(excess)
        for pairs in self._turned:
            dy = pairs.turned(dy, back=True)
        return dx, dy

    def _turned_step(self, dual: Array, excess: Array, refine: bool) -> tuple[Array, Array]:
        forces, row = self._stiffness * excess, self.links.row
        total = self.links.per_row(forces)
        dx, dy = self.system.solve(-dual, total, refine)
        # Taken from each row's own dy, since stiffness times a change in the row is all rounding.
        if self._shares is None:
            return dx, dy[row]
        return dx, self._shares * dy[row] + (forces - self._shares * total[row])

    def inward(self, start: PrimalDual, with_duals: bool = True) -> State:
        links, x = self.links, start.x / self._unit
        if self.tangents or not with_duals:
            return self.at(x, np.zeros(len(links.low)))
        duals = [split.multiplier for split in (*start.splits, start.own_split)]
        by_row = np.concatenate(duals[: len(self._terms)]) / (self._row_unit * self._worth)
        wanted = (by_row[self.rows.order] - links.straight)[links.row]
        return self.at(x, np.clip(wanted, links.low, links.high))

    def by_term(self, y: Array, straight: Array | float = 0.0) -> list[Array]:
        """Multipliers of links as those of the terms."""
        by_row = (self._forces(y) + straight)[self._position[: len(self._row_unit)]]
        by_row *= self._row_unit * self._worth
        ends = np.cumsum([len(term.zeros) for term in self._terms])[:-1]
        return np.split(by_row.astype(self._dtype, copy=False), ends)

    def by_term_at(self, here: State) -> list[Array]:
        return self.by_term(np.clip(here.y, self.links.low, self.links.high), self.links.straight)

    def estimate(self, here: State, cheap: bool, duals: list[Array] | None = None) -> PrimalDual:
        """A prox of g puts x exactly on the kinks and bounds that its multipliers hold it to."""
        problem, duals = self._problem, duals or self.by_term_at(here)
        x = (self._unit * here.x).astype(self._dtype)
        if problem.has_g:
            metric, gamma = problem.metric, 1 / problem.metric.curvature
            argument = metric.inward(x) + gamma * metric.outward(duals.pop())
            x = metric.outward(prox_of(metric.g, argument, gamma).point)
        return PrimalDual.at(problem, x, duals, cheap)
