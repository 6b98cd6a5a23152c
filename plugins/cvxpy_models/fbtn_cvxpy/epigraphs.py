"""Removes an epigraph variable over cones, where it is a norm, a square or a log-sum-exp."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.special

import fbtn_core as fbtn
from fbtn_core.extend import Array
from fbtn_cvxpy.affine import Affine, Leaf
from fbtn_cvxpy.constraints import Values
from fbtn_cvxpy.draft import Draft, diagonal_of, without
from fbtn_cvxpy.functions import Bounds, Cones, Norms
from fbtn_cvxpy.losses import Residuals, Softmax
from fbtn_cvxpy.parts import Part
from fbtn_cvxpy.slacks import is_ridge_of
from fbtn_cvxpy.tracing import fixed, is_zero, now, uniform

_ROUNDING = 1e-12  # of the fitted values: a smaller residual has no direction


def remove_epigraphs(draft: Draft) -> None:
    for part in draft.parts:
        cones = part.function
        if isinstance(cones, Cones) and cones.build is fbtn.SecondOrderCone:
            _as_norms(draft, part, cones.groups)
        elif isinstance(cones, Cones) and cones.groups is None and cones.alpha is None:
            _as_log_sum_exp(draft, part)


def _sources_in(expression: Affine, rows: Array) -> list[Any]:
    return [source for source, each in expression.terms.items() if np.diff(each.indptr)[rows].any()]


def _only_variable(draft: Draft, expression: Affine, rows: Array) -> tuple[Leaf, Array] | None:
    """The variable that these rows are a positive multiple of, if no other row has it."""
    sources = _sources_in(expression, rows)
    if len(sources) != 1 or not (isinstance(leaf := sources[0], Leaf) and leaf.size == len(rows)):
        return None
    own = expression.terms[leaf]
    factors = diagonal_of(own[rows]) if own.nnz == len(rows) else None
    if factors is None or factors.min() < 0 or expression.offset[rows].any():
        return None
    return (leaf, factors) if draft.is_plain(leaf) else None


def _as_norms(draft: Draft, cones: Part, groups: Array) -> None:
    """t with ‖z‖ ≤ t, which is otherwise only in a cost, a square and bounds of its own."""
    is_head = np.append(True, np.diff(groups) > 0)
    heads, tails = np.flatnonzero(is_head), np.flatnonzero(~is_head)
    if not (len(tails) and (found := _only_variable(draft, cones.argument, heads))):
        return
    (leaf, factors), groups = found, groups[tails]
    others = [part for part in draft.uses(leaf) if part is not cones]
    ridges = [part for part in others if is_ridge_of(leaf, part)]
    caps = {part: _cap(leaf, part) for part in others if part not in ridges}
    cost, limiting = draft.cost(leaf), [part for part, cap in caps.items() if cap is not True]
    if any(cap is None for cap in caps.values()) or len(limiting) > 1 or not np.all(cost >= 0):
        return
    z = without(cones.argument, leaf).take(tails)
    weight: Any = sum((part.function.weight for part in ridges), np.zeros(leaf.size))  # type: ignore[attr-defined]
    sizes = [
        None if is_zero(cost) else cost / factors,
        *(caps[part] * factors for part in limiting),
    ]
    norms = [
        Part.of(Norms(groups, size[groups], ball=k > 0), z, coupled=True)
        for k, size in enumerate(sizes)
        if size is not None
    ]
    squares = Residuals((weight / factors**2)[groups], np.zeros(len(tails)))

    def undo(values: Values) -> dict[Leaf, Array]:
        tail, dual = z.value(values), np.empty(len(is_head))
        t = np.sqrt(np.bincount(groups, tail * tail)) / factors
        held = factors * np.sqrt(np.bincount(groups, norms[-1].dual ** 2)) if limiting else 0 * t
        for part in caps:
            part.receive(held * (part in limiting))
        dual[heads] = -(cost + 2 * weight * t + held) / factors
        dual[tails] = sum((part.dual for part in norms), 2 * squares.weight * tail)
        cones.receive(dual)
        return {leaf: t}

    draft.replace([leaf], [cones, *others], norms + [Part.of(squares, z) for _ in ridges[:1]], undo)


def _cap(leaf: Leaf, part: Part) -> Any:
    """The positive upper bound that it puts on a norm: True for none, None if it does more."""
    function = part.function
    if part.argument.bare_source() is not leaf or not is_zero(part.argument.offset):
        return None
    if isinstance(function, Norms) and function.ball and leaf.size == 1:
        return function.size
    if not (isinstance(function, Bounds) and np.all((function.lower <= 0) & (function.upper > 0))):
        return None
    if np.all(function.upper == np.inf):
        return True
    return function.upper if np.all(function.upper < np.inf) else None


def _as_log_sum_exp(draft: Draft, cones: Part) -> None:
    """t with k exp((a - t)/k) ≤ z for constants k, and a bound on the sum of z."""
    argument, (first, second, third) = (
        cones.argument,
        np.arange(cones.argument.size).reshape(-1, 3).T,
    )
    if _sources_in(argument, second) or not (found := _only_variable(draft, argument, third)):
        return
    (z, of_z), k = found, argument.offset[second]
    sums = [part for part in draft.uses(z) if part is not cones]
    alone = [s for s in _sources_in(argument, first) if isinstance(s, Leaf) and s.size == 1]
    t = next((each for each in alone if draft.uses(each) == [cones] and draft.is_plain(each)), None)
    if t is None or len(sums) != 1 or not is_zero(draft.cost(z)) or not np.all(k > 0):
        return
    total, bounds, k = sums[0].argument, sums[0].function, fixed(k)
    if not (isinstance(bounds, Bounds) and total.size == len(total.terms) == 1):
        return
    row, rate = total.terms[z].toarray()[0], uniform(-argument.terms[t].toarray()[first, 0] / k)
    below, above = (bounds.lower, bounds.upper)[:: 1 if row[0] > 0 else -1]
    if not (np.ndim(rate) == 0 and rate > 0 and draft.cost(t) > 0 and np.all(row * row[0] > 0)):
        return
    if not (np.isinf(below) and np.isfinite(above) and above * row[0] > 0):
        return
    weight, shares = draft.cost(t) / rate, row / above
    scores = without(without(argument, t), z).take(first).scaled(k, np.divide)
    scores = Affine(scores.terms, scores.offset + np.log(shares * k / of_z))
    softmax = Softmax(weight + np.zeros(z.size), np.zeros(z.size), np.zeros(z.size), z.size)

    def undo(values: Values) -> dict[Leaf, Array]:
        level = scipy.special.logsumexp(exponents := scores.value(values))
        chances = np.exp(exponents - level)
        on_first, on_third = weight * chances / k, -weight * now(shares) / of_z
        on_second = on_first * (1 - exponents + level + np.log(shares * k / of_z))
        cones.receive(np.column_stack([on_first, on_second, on_third]).ravel())
        sums[0].receive(weight / above)
        return {t: np.array([level / rate]), z: chances / shares}

    draft.replace([t, z], [cones, *sums], [Part.of(softmax, scores)], undo)


def square_lone_norm(draft: Draft) -> None:
    """An objective that is one norm has the minimisers of its square, which is smooth."""
    constraints = [part for part in draft.parts if part.function.is_constraint]
    others = [part for part in draft.parts if not part.function.is_constraint]
    if len(others) != 1 or not all(map(is_zero, draft.slopes.values())):
        return
    norm, z = others[0].function, others[0].argument
    if not (isinstance(norm, Norms) and not norm.groups.any() and norm.size[0] > 0):
        return
    square = Part.of(Residuals(np.full(z.size, 0.5), np.zeros(z.size)), z)

    def undo(values: Values) -> dict[Leaf, Array]:
        length = np.linalg.norm(image := z.value(values))
        fitted = z.linear().value(values)
        gap = image @ fitted + sum(_work(each, values) for each in constraints)
        # In an exact fit the residual is noise, and multipliers of zero leave the smaller gap.
        is_exact = length <= _ROUNDING * np.linalg.norm(fitted) or abs(gap) >= length**2 / 2
        factor = 0.0 if is_exact else norm.size[0] / length
        for part in constraints:
            part.dual = factor * part.dual
        others[0].receive(factor * image)
        return {}

    draft.replace([], others, [square], undo)


def _work(constraint: Part, values: Values) -> float:
    """Its share of the duality gap: the multiplier times the point where that acts."""
    dual, foot = constraint.dual * now(constraint.scales), constraint.argument.value(values)
    if isinstance(bounds := constraint.function, Bounds):
        ends = np.where(dual > 0, now(bounds.upper), now(bounds.lower))
        foot = np.where(np.isfinite(ends), ends, foot)
    return float(dual @ (foot - now(constraint.argument.offset)))
