"""`verify`: the test behind ``converged``, for the answer of any solver."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

import numpy as np

from fbtn_core import inputs
from fbtn_core.backends import Array, clip
from fbtn_core.linalg.real_form import real_parts
from fbtn_core.prepare import coupling
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.prepare.placement import Placement
from fbtn_core.prepare.preparation import Preparation
from fbtn_core.problem.columns import Columns
from fbtn_core.problem.complex_data import RealForm, is_complex
from fbtn_core.problem.model import Model
from fbtn_core.problem.request import Start
from fbtn_core.prox.base import Proximable
from fbtn_core.result import Result
from fbtn_core.smooth.base import SmoothTerm, checked_smooth
from fbtn_core.smooth.quadratic import Nothing
from fbtn_core.solver import Solver
from fbtn_core.stopping.certificate import Certificate
from fbtn_core.stopping.check import Check
from fbtn_core.stopping.driver import DEFAULT_TOL
from fbtn_core.stopping.misfit import ALLOWANCE, beyond, positive

_ERROR = attrgetter("error")


@dataclass(frozen=True)
class Verification:
    """What `verify` returns. Each number is relative, and 0 at an exact solution.

    Attributes
    ----------
    primal : float
        The largest violation of a constraint, as a share of the size of its row.
    dual : float
        The largest error in the other conditions of optimality.
    gap : float or None
        The duality gap, where the terms give one.
    error : float
        What ``tol`` bounds: the gap if there is one and the other two bear it out, and else the
        larger of those.
    worst : str
        The row or column with the largest error, such as ``"row 3 of terms[0]"``.
    """

    primal: float
    dual: float
    gap: float | None
    error: float
    worst: str


def verify(
    f: SmoothTerm | None,
    g: Proximable | None,
    x: Any,
    *,
    terms: Iterable[Any] = (),
    duals: Sequence[Any] | None = None,
) -> Verification:
    """How far x is from minimising f(x) + g(x) + Σ h(Cx).

    It is the test that `solve` stops by, and depends on nothing but its arguments.

    Parameters
    ----------
    f, g, terms
        As for `solve`.
    x : array or Result
        From any solver. A `Result` brings its own duals.
    duals : list of arrays, optional
        One multiplier y per entry of `terms`, such that 0 ∈ ∇f + ∂g + Σ C'y. So y is positive at
        an upper bound and negative at a lower one. Multipliers that are needed but not given are
        found by a solve from x.
    """
    if is_complex(f, g, terms := coupling.listed_terms(terms), x):
        f, g, terms, x, _ = RealForm.of(f, g, terms, x)
        if isinstance(duals, list | tuple):
            duals = [real_parts("duals", y) for y in duals]
    result = x if isinstance(x, Result) else None
    x = inputs.real_array("x", result.x if result else x)
    f = Nothing() if f is None else checked_smooth("f", f)
    if not f._takes(tuple(x.shape)):
        raise ValueError(f"x has shape {tuple(x.shape)}, but f needs x of shape {f.shape}")
    g, pairs = coupling.checked_g(g), coupling.checked_pairs(terms)
    duals = result.duals if result and duals is None else duals
    if duals is not None and (not isinstance(duals, list | tuple) or len(duals) != len(pairs)):
        raise ValueError(f"duals must be a list with one array for each of the {len(pairs)} terms")
    model, place = Model(f, g, pairs), Placement(f, g, x, pairs)
    with place.active():
        if (by_columns := _by_columns(model, place, x, duals)) is not None:
            return by_columns
        found, is_swamped = _verified(model, place, x, duals, result)
    if is_swamped and place.precision != place.guest.widest():  # more digits may tell
        place = Placement(f, g, x, pairs)
        place.precision = place.guest.widest()
        with place.active():
            found = min(found, _verified(model, place, x, duals, result)[0], key=_ERROR)
    return found


def _verified(
    model: Model, place: Placement, x: Array, duals: Sequence[Any] | None, result: Result | None
) -> tuple[Verification, bool]:
    """And whether the rounding of the test is what fails x."""
    f, g, pairs = model
    preparation = Preparation(place, f, pairs, place.bring(x))
    problem, z = preparation.problem_at(g, place.bring(x))
    given = coupling.placed_duals("duals", duals or (), preparation.dual_shapes, place)
    of_parts = problem.shared_out(given)
    if not problem.are_whole(given):  # they are missing, or a sum has been taken apart
        if not (result and duals is result.duals and problem.fits(result._of_parts)):
            result = Solver(f, g, x, terms=pairs).run(g)
        found = list(map(place.bring, result._of_parts or result.duals))
        of_parts = problem.shared_out(given, found)
    tol = DEFAULT_TOL[place.precision]
    points = _snapped(problem, z, tol)
    checks = [(_check(problem, z, near, of_parts), distance) for near, distance in points]
    check, distance = min(checks, key=lambda each: max(each[0].error, each[1]))
    gap, error, (worst, is_swamped) = check.gap, max(check.error, distance), check.worst
    if check.problem.has_gap and not problem.whole.has_gap:  # the presolve's gap refutes nothing
        error = min(error, max(check.residual, distance))
    if check.problem is problem and problem.terms and problem.saddle.has_gap:
        slopes = result and result._of_loss
        slopes = place.bring(slopes) if problem.saddle.fits(slopes) else None
        proof = Certificate(problem, check.point, check.penalty, check.duals, slopes)
        if proof.bound < error:
            gap, error = proof.gap, proof.bound
    primal = max(check.primal, distance)
    return Verification(primal, check.dual, gap, error, worst), is_swamped and error > tol


def _by_columns(
    model: Model, place: Placement, x: Array, duals: Sequence[Any] | None
) -> Verification | None:
    """Of the worst group, if x has independent columns of unlike sizes."""
    columns = Columns.of(model, place)
    if columns is None or len(groups := columns.groups(np.arange(columns.count))) == 1:
        return None
    found = []
    for group in groups:
        (f, g, pairs), own = columns.model(group), columns.start(Start(x, duals or ()), group)
        assert own is not None
        check = verify(f, g, own.x, terms=pairs, duals=own.duals if duals else None)
        found.append(
            replace(check, worst=f"{check.worst}, among the columns like column {group[0]}")
        )
    return max(found, key=lambda check: check.error)


def _check(problem: FlatProblem, z: Array, near: Array, duals: Sequence[Array]) -> Check:
    """Of the presolved problem at a point `near` z, and of the rows that the presolve took out."""

    def judged(each: FlatProblem, z: Array, multipliers: Sequence[Array]) -> Check:
        spans = each.origin and each.origin.spans(z)

        def at(x: Array) -> Check:
            return Check(each, each.f.at(x).refined(), each.g.value(x), multipliers, spans=spans)

        check = at(z)
        if spans is None:
            return check
        # Centring rounds an intercept as a far larger number. It stands for any value that near.
        rounding = ALLOWANCE * each.eps * (spans - abs(z))
        step = check.slope / positive(check.diagonal)
        return min(check, at(z - clip(step, -rounding, rounding)), key=_ERROR)

    check = judged(problem, near, problem.reduced(duals))
    # Those rows need no test if x meets them, and their multipliers are the ones that follow.
    if problem.reduction is None or (check.penalty < math.inf and _follow_from(check, duals)):
        return check
    points = [z] if check.point.x is z else [z, check.point.x]
    whole = min((judged(problem.whole, each, duals) for each in points), key=_ERROR)
    return whole if whole.error >= check.error / 2 else check


def _follow_from(check: Check, duals: Sequence[Array]) -> bool:
    """Whether no column can tell these multipliers from those that undoing the presolve gives."""
    problem, columns, backend = check.problem, check.columns, check.problem.backend
    restored = problem.restored(check.point, check.duals)
    drift = problem.zeros
    for term, own, given in zip(problem.whole.terms, restored, duals, strict=True):
        excess = beyond(own - given, math.sqrt(problem.eps) * abs(own))
        drift = drift + term.column_sizes(abs(excess))
    if columns.index is not None:  # the other columns have not been measured
        return not backend.largest(drift)
    return backend.largest(drift / columns.size) <= problem.eps**0.75


def _snapped(problem: FlatProblem, z: Array, tol: float) -> list[tuple[Array, float]]:
    """The points that z may stand for, and how far each is from it as a share of its size.

    A solver that saw the whole rows meets the bounds and zeros that follow only as well as those.
    """
    if problem.reduction is None:
        return [(z, 0.0)]
    backend, pieces, inside = problem.backend, problem.own.pieces, problem.feasible(z)[0]
    if inside is z and not pieces:
        return [(z, 0.0)]
    size = abs(z) + sum(e.least_length * e.unit for e in (problem.scaling, problem.whole.scaling))
    held = inside = inside if backend.xp.all(abs(inside - z) <= tol * size) else z
    for bound in (0.0, *pieces[:2]) if pieces else ():
        held = backend.xp.where(abs(z - bound) <= tol * size, bound + problem.zeros, held)
    points = [inside, held] if backend.xp.any(held != inside) else [inside]
    return [(each, backend.largest((each - z) / size)) for each in points]
