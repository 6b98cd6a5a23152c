"""The misfit of the rows of a term: how far y is from a subgradient of h at Cx."""

from __future__ import annotations

from fbtn_core.backends import Array, clip
from fbtn_core.prepare.coupled import Coupled
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.stopping.misfit import ALLOWANCE, CEILING, Misfit, beyond, natural_residual, positive

_BROKEN = 10.0  # times the share of a bound by which rounding has really broken it


def of_rows(
    problem: FlatProblem, k: int, image: Array, y: Array, x: Array, spans: Array | None
) -> Misfit:
    """Of term k. Each entry of x has been rounded as a number of the size of its span."""
    term, scaling, xp = problem.terms[k], problem.scaling, problem.backend.xp
    unit, own, is_penalty = scaling.row_units[k], abs(image), term.h.finite
    # The offset of a constraint is its bound. That of a penalty may be an outlier.
    summands = xp.maximum(term.row_sizes(x), own if is_penalty else own + term.offsets)
    parts = term.tied(summands)
    if problem.reference:
        typical, small = scaling.usual_length / unit, scaling.small_length / unit
        # A penalty cannot be broken, and what it is off by shows in the objective.
        floor = (scaling.length if is_penalty else scaling.least_length) / unit
        size = xp.maximum(own, clip(parts, floor, CEILING * typical))
        force = term.tied(xp.maximum(abs(y), scaling.least_slope * unit))
    else:
        typical = small = size = positive(parts)
        force = term.tied(positive(abs(y)))
    residual, z, penalty = natural_residual(term, image, -y, force / term.tied(size))
    residual, rounding = residual / penalty, problem.eps * (parts + term.offsets)

    lost = rounding / xp.maximum(own, xp.minimum(size, typical))
    if not is_penalty:
        broken = xp.minimum(abs(residual), ALLOWANCE * rounding)
        lost = xp.maximum(lost, _BROKEN * broken / xp.maximum(own, xp.minimum(size, small)))
    if term.pieces and problem.backend.largest(lost) > problem.eps**0.75:
        lost = xp.where(_meets_a_datum(term, image, ALLOWANCE * rounding), lost, 0.0)
    if spans is not None:
        moved = term.row_sizes(spans)
        rounding, summands = rounding + problem.eps * term.tied(moved), summands + moved
    misfit = Misfit(beyond(residual, ALLOWANCE * rounding), size, force, lost, z)
    misfit.effect = _effect(term, image, y, misfit.residual, problem.eps * summands)
    return misfit


def _meets_a_datum(term: Coupled, image: Array, rounding: Array) -> Array:
    """A mask of the rows. A bound of zero has no digits to lose, and nor has a distant one."""
    assert term.pieces is not None
    lower, upper = ((each != 0) & (abs(image - each) <= rounding) for each in term.pieces[:2])
    return (term.resting_point != 0) | lower | upper


def _effect(term: Coupled, image: Array, y: Array, residual: Array, rounding: Array) -> float:
    """Errors in straight rows may offset each other. In curved ones, each does its own harm."""
    backend, shares = term.backend, y * residual
    effect = abs(backend.total(abs(shares) if term.by_entry and not term.pieces else shares))
    if term.is_cone and term.conic:  # its small entries hide beside the large, but not in y'v
        work = backend.dot(y, image - term.conic.pieces.lower)
        effect = max(effect, abs(work) - ALLOWANCE * backend.dot(abs(y), rounding))
    return effect
