"""How far each row and column is from optimal, as a share of the numbers that it adds up.

The data alone sets the limits to such a size. Where a row vanishes, the smallest datum is its
floor. Where its parts cancel, they count up to a ceiling, so that a far x excuses nothing.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from fbtn_core.backends import Array, all_zero, backend_of
from fbtn_core.prepare.lagrangian import nearest_pair
from fbtn_core.prepare.problem import Problem
from fbtn_core.prox.entrywise import clip
from fbtn_core.smooth.base import Point

_CEILING = 100.0  # times the typical datum
_ALLOWANCE = 4.0  # rounding errors that a residual is forgiven
_SWAMPING = 1.5  # where rounding takes a share of a datum, this power of it counts as an error


class Misfit(NamedTuple):
    """Of the rows of one term, or of the columns."""

    residual: Array  # without what rounding explains
    size: Array
    partner: Array  # the size of each row's multiplier, or of each column's entry of x
    errors: Array
    error: float  # the largest
    rounding: float  # the largest share of a datum that rounding takes
    effect: float  # on the objective
    z: Array | None = None  # of rows: near Cx, in the domain of h

    @property
    def swamped(self) -> bool:
        return 0 < self.error <= min(self.rounding, 1.0) ** _SWAMPING


def _errors(residual: Array, size: Array, lost: Array) -> tuple[Array, float, float]:
    backend, distance = backend_of(residual), abs(residual)
    errors = distance / (size + distance)
    error, rounding = backend.largest_of(errors, lost)
    if (least := min(rounding, 1.0) ** _SWAMPING) > error:
        return lost * (least / rounding), least, rounding
    return errors, error, rounding


def _beyond(residual: Array, rounding: Array) -> Array:
    return residual - clip(residual, -rounding, rounding)


def positive(sizes: Array) -> Array:
    """With something negligible in place of each zero."""
    backend = backend_of(sizes)
    return backend.xp.maximum(sizes, backend.eps(sizes) ** 3 * (backend.largest(sizes) or 1.0))


def of_rows(problem: Problem, k: int, image: Array, y: Array, x: Array, spans: Array) -> Misfit:
    """Of term k. Each entry of x has been rounded as a number of the size of its span."""
    term, scaling, xp = problem.terms[k], problem.scaling, problem.backend.xp
    unit, own = scaling.row_units[k], abs(image)
    # The offset of a constraint is its bound. That of a penalty may be an outlier.
    parts = term.tied(xp.maximum(term.row_sizes(x), own if term.h.finite else own + term.offsets))
    if problem.reference:
        typical = scaling.usual_length / unit
        size = xp.maximum(own, clip(parts, scaling.least_length / unit, _CEILING * typical))
        force = term.tied(xp.maximum(abs(y), scaling.least_slope * unit))
    else:
        typical = size = positive(parts)
        force = term.tied(positive(abs(y)))
    z, _ = nearest_pair(term, image, y, force / term.tied(size))
    parts = parts if spans is x else parts + term.tied(term.row_sizes(spans))
    noise = problem.eps * (parts + term.offsets)
    lost = noise / xp.maximum(own, xp.minimum(size, typical))
    if term.pieces:  # a bound of zero has no digits to lose
        lost = xp.where(term.resting_point == 0, 0.0, lost)
    residual = _beyond(image - z, _ALLOWANCE * noise)
    effect = abs(problem.backend.dot(y, residual))
    return Misfit(residual, size, force, *_errors(residual, size, lost), effect, z)


def of_columns(
    problem: Problem,
    point: Point,
    slope: Array,
    duals: Sequence[Array],
    diagonal: Array,
    spans: Array,
) -> Misfit:
    """`slope` is ∇f + Σ C'y, and `diagonal` that of the Hessian."""
    backend, g, eps = problem.backend, problem.own, problem.eps
    xp, x = backend.xp, abs(point.x)
    parts, length, typical, noise, guess = _parts_of_gradient(problem, point, diagonal, spans)
    for term, y in zip(problem.terms, duals, strict=True):
        forces = term.column_sizes(term.tied(abs(y)))
        parts, noise = parts + forces, noise + forces
    if problem.needs_floors:
        scaling, unit = problem.scaling, problem.scaling.unit
        typical = scaling.penalty * scaling.length / unit
        parts = clip(parts, scaling.slope_floor(diagonal) / unit, _CEILING * typical)
        length = xp.maximum(length, scaling.least_length * unit)
    size, length = xp.maximum(abs(point.gradient), parts), positive(g.tied(length))
    size, force = positive(size), positive(size + noise)
    if not g.by_entry:  # a huge force that holds its entry at zero must not blunt the others' step
        moving = g.tied(xp.where(x > 0, force, 0.0))
        force = xp.where(moving > 0, moving, g.tied(force))
        size = xp.where(parts > 0, size, force)

    _, push = nearest_pair(g, point.x, -slope, force / length)
    residual = slope + push
    lost = 0 * x if typical is None else eps * noise / xp.maximum(typical, size)
    if problem.terms and problem.reference:  # a cost of zero has no digits to lose
        lost = xp.where(problem.reference.gradient == 0, 0.0, lost)
    if not all_zero(g.offsets):
        lost = xp.maximum(lost, eps * g.offsets / length)
    if not g.pieces:  # the rounding of its prox
        noise = noise + xp.where(push != 0, force * (1 + g.offsets / length), 0.0)
    # Where a guess at the rounding in the gradient would excuse too much, f is asked for it.
    if backend.largest(xp.minimum(abs(residual), eps * guess) / size) > eps**0.75:
        known = point.gradient_magnitudes()
        guess = guess if known is None else xp.minimum(guess, known)
    residual = _beyond(residual, _ALLOWANCE * eps * (size + noise + guess))

    effect = 0.0
    if backend.largest(residual):  # it acts over the size of x, or until curvature has used it up
        distance = abs(residual)
        descent = backend.dot(
            distance, distance / positive(xp.maximum(diagonal, distance / length))
        )
        effect = descent + abs(backend.dot(push, residual * (length / force)))
    return Misfit(residual, size, length, *_errors(residual, size, lost), effect)


def _parts_of_gradient(
    problem: Problem, point: Point, diagonal: Array, spans: Array
) -> tuple[Array, Array, Array | None, Array, Array]:
    """For each column: the size of Hx, that of x, and the typical slope if the data has one.

    Then the sizes whose rounding is in the gradient: for certain, and at the most.
    """
    backend, f, reference = problem.backend, problem.f, problem.reference
    xp, x, own = backend.xp, abs(point.x), abs(point.gradient)
    at_zero = abs(reference.gradient) if reference else own
    # Entry j of Hx is at most root_j times the norm of root * x. That bound needs no product.
    root = xp.sqrt(diagonal)
    give = xp.where(root > 0, 1 / root, 0.0)
    scaled, noise = root * x, own + diagonal * x
    moved, data, any_data = backend.largest_of(scaled, give * xp.maximum(own, at_zero), at_zero)
    typical = root * data if reference and any_data else None
    parts = root * (moved if typical is None else min(moved or data, data))
    if reference:  # the bound may be far too large for a column that others hardly touch
        parts = xp.minimum(parts, _CEILING * problem.own.tied(at_zero + noise))
    if spans is not point.x:
        noise = noise + root * backend.largest(root * spans)
    if f.has_conjugate and not f.quadratic:  # a loss may flatten out for ever. Here that ends
        noise = noise + root * data
    guess = root * (backend.norm(scaled) + math.sqrt(abs(point.value)) * f.has_conjugate)
    return parts, xp.maximum(x, parts * give * give), typical, noise, guess
