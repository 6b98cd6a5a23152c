"""The nearest correlation matrix, by Newton's method on the dual (Qi and Sun, 2006)."""

from __future__ import annotations

import dataclasses
import weakref
from typing import Any

import numpy as np

import fbtn_core as fbtn
from fbtn_core.extend import (
    Action,
    Array,
    Curvature,
    LinearSolver,
    LinearSystem,
    Point,
    Simplex,
    SmoothTerm,
    Solution,
    Solver,
    as_real,
    backend_of,
    conjugate_gradient,
    cost,
    host_view,
    lazy,
    nonnegative,
    warn_if_unfinished,
)
from fbtn_prox_matrix.nearby import negative_part
from fbtn_prox_matrix.spectral import EigenStep, symmetric_part
from fbtn_prox_matrix.symmetric import Entries, symmetric_matrix

_THOROUGH = 0.01  # of the usual tolerance and damping of a Newton system


def nearest_correlation(
    G: Any, *, fixed: Any = None, min_eigenvalue: float = 0.0, **keywords: Any
) -> fbtn.Result:
    """Minimise ‖X - G‖²/2 over positive semidefinite X with a unit diagonal.

    Parameters
    ----------
    G : array
        Symmetric.
    fixed : array of bool, optional
        The entries that keep their values from G, to within ``tol``; else it is ``infeasible``.
    min_eigenvalue : float
        A floor on the eigenvalues of X, below 1.
    **keywords
        Passed on to ``solve``. The history and a callback show the dual problem.

    Returns
    -------
    Result
        Whatever the status, ``x`` is a correlation matrix with an exact unit diagonal.
    """
    matrix, floor = (
        symmetric_matrix("G", seen := host_view(G)),
        nonnegative("min_eigenvalue", min_eigenvalue),
    )
    if floor >= 1:
        raise ValueError(f"min_eigenvalue must be below 1, the mean eigenvalue, but is {floor:g}")
    dual = _Dual(matrix, _held(fixed, matrix.shape[0]), floor)
    earlier = keywords.pop("warm_start", None)
    start = dual.start() if earlier is None else dual.unconstrained + host_view(earlier.duals[0])
    if keywords.get("method", "auto") == "auto" and keywords.get("linear_solver") is None:
        keywords["linear_solver"] = _ThoroughCG()
    back: Any = (lambda array: array) if seen is G else backend_of(G).from_host
    solver = Solver(dual, None, back(start), **keywords)  # it holds on to the best point
    result = solver.run(None)
    if result.status == "unbounded":
        message = "no correlation matrix has the fixed entries. Fix fewer, or lower min_eigenvalue"
        result = dataclasses.replace(result, status=fbtn.Status.INFEASIBLE, message=message)
    warn_if_unfinished(result)
    X = dual.correlation(u := result.x if seen is G else host_view(result.x))
    objective = backend_of(X).dot(X - matrix, X - matrix) / 2
    return dataclasses.replace(
        result, x=back(X), objective=objective, duals=[back(u - dual.unconstrained)]
    )


def _held(fixed: Any, order: int) -> Array:
    """The mask of all constrained entries, on the host."""
    held = np.eye(order, dtype=bool)
    if fixed is None:
        return held
    given = as_real("fixed", fixed)
    mask = backend_of(given).to_host(given)
    if mask.shape != held.shape or not np.isin(mask, (0, 1)).all():
        raise ValueError(f"fixed must be a boolean mask of the shape of G, {held.shape}")
    return held | (mask != 0) | (mask.T != 0)


class _ThoroughCG(LinearSolver):
    """A CG step costs far less than the decomposition that another Newton step would."""

    def solve(
        self,
        system: LinearSystem,
        rhs: Array,
        tolerance: float,
        start: Array | None = None,
        max_steps: int | None = None,
    ) -> Solution:
        system = LinearSystem(system.curvature, _THOROUGH * system.shift)
        steps = max_steps or system.step_limit
        return conjugate_gradient(system.apply, rhs, _THOROUGH * tolerance, steps, start)


class _Dual(SmoothTerm):
    """‖Z‖²/2 - <targets, u>, where Z projects G, with u in its held entries, onto the cone.

    The unknown u is G plus the multipliers, so that it has the scale of a correlation.
    """

    def __init__(self, matrix: Array, held: Array, floor: float) -> None:
        backend = self.home = backend_of(matrix)
        self.entries, self.floor = Entries(held, matrix), floor
        shifted = matrix - floor * backend.identity(len(held), matrix)
        self.unconstrained = self.entries.pick(shifted)
        self.targets = backend.xp.where(self.entries.copies == 1, 1 - floor, self.unconstrained)
        self.rest = shifted - self.entries.fill(self.unconstrained)
        self.shape, self.precision = tuple(self.targets.shape), backend.precision(matrix)
        self.diagonal_only = self.shape == (len(held),)
        # Only fixed entries can make u diverge, which is what the probe guards against.
        self.probe_origin = not self.diagonal_only
        self._latest: list[_DualPoint] = []
        self._in_use: weakref.WeakSet[_DualPoint] = weakref.WeakSet()

    def at(self, x: Array) -> _DualPoint:
        near = next((each for each in self._latest if backend_of(x).owns(each.x)), None)
        return self._known(x) or self._noted(_DualPoint(self, x, near))

    def _known(self, u: Array) -> _DualPoint | None:
        backend = backend_of(u)
        same = (p for p in self._in_use if backend.owns(p.x) and backend.xp.all(p.x == u))
        return next(same, None)

    def _noted(self, point: _DualPoint) -> _DualPoint:
        self._latest[:] = [point]
        self._in_use.add(point)
        return point

    def start(self) -> Array:
        """The best u with an even diagonal. Adding to that only shifts the eigenvalues."""
        backend = backend_of(self.targets)
        values, vectors = backend.eigh(self.rest + self.entries.fill(self.targets))
        kept = Simplex(self.entries.order * (1 - self.floor)).prox(values, 1.0).point
        shift = float(kept[-1] - values[-1])
        u = backend.xp.where(self.entries.copies == 1, self.targets + shift, self.targets)
        self._noted(_DualPoint(self, u, known=(values + shift, vectors)))
        return u

    def correlation(self, u: Array) -> Array:
        """The primal point, scaled to a unit diagonal."""
        backend = backend_of(u)
        xp, Z = backend.xp, (self._known(u) or _DualPoint(self, u)).projection
        diagonal, identity = xp.linalg.diagonal(Z), backend.identity(Z.shape[0], Z)
        scale = xp.sqrt((1 - self.floor) / xp.where(diagonal > 0, diagonal, 1.0))
        X = Z * (scale[:, None] * scale)
        return xp.where(identity > 0, 1.0, xp.minimum(xp.maximum(X, -1.0), 1.0))


class _DualPoint(Point):
    """`step` is the last full decomposition, made at the point `base`. It gives the Hessian."""

    term: _Dual
    step: EigenStep
    base: Array

    def __init__(
        self,
        term: _Dual,
        x: Array,
        earlier: _DualPoint | None = None,
        known: tuple[Array, Array] | None = None,
    ) -> None:
        super().__init__(term, x)
        backend, entries = backend_of(x), term.entries
        near = earlier if term.diagonal_only else None
        self._negative = near and negative_part(near.step, x - near.base)
        if near and self._negative:
            self.step, self.base, (values, vectors) = near.step, near.base, self._negative
            dropped = backend.xp.minimum(values, 0.0)
            held = x - (vectors * vectors) @ dropped
            squares = (
                backend.norm(term.rest) ** 2 + backend.dot(x, x) - backend.dot(dropped, dropped)
            )
        else:
            step = self.step = EigenStep(
                term.rest + entries.fill(x), fbtn.NonNegative(), 1.0, known
            )
            self.base, kept = x, step.prox.point
            held = step.vectors**2 @ kept if term.diagonal_only else entries.pick(step.matrix)
            squares = backend.dot(kept, kept)
        self.value = squares / 2 - backend.dot(entries.copies * term.targets, x)
        self.gradient = entries.copies * (held - term.targets)

    @property
    def projection(self) -> Array:
        if not self._negative:
            return self.step.matrix
        (values, vectors), term = self._negative, self.term
        dropped = vectors * backend_of(values).xp.minimum(values, 0.0)
        return term.rest + term.entries.fill(self.x) - symmetric_part(dropped @ vectors.T)

    @lazy
    def hessian(self) -> Curvature:
        entries, step = self.term.entries, self.step
        work = 10 * cost.CALL + 2 * cost.BLOCK_FLOP * entries.order**3
        if self.term.diagonal_only:
            return Action(step.diagonal_jacobian, self.x, work)
        return Action(
            lambda d: entries.copies * entries.pick(step.jacobian(entries.fill(d))),
            self.x,
            2 * work,
        )

    def curvature_scales(self) -> Array:
        return backend_of(self.x).xp.ones_like(self.x)
