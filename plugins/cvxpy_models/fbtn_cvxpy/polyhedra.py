"""Writes maxima and ℓ1 balls as linear constraints, where the model has such constraints anyway.

Alone, such a term is fastest by its prox. Beside rows, pivoting and interior points are faster.
"""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse

from fbtn_core import extend
from fbtn_core.extend import Array
from fbtn_cvxpy.affine import Affine, Leaf, selected_columns
from fbtn_cvxpy.constraints import Values
from fbtn_cvxpy.draft import Draft
from fbtn_cvxpy.functions import Bounds, Function, Kinks, Whole
from fbtn_cvxpy.losses import Loss
from fbtn_cvxpy.parts import Part

_POLYHEDRAL = (extend.L1Ball, extend.LInfNorm, extend.Max, extend.SumLargest)
_MOST_UNKNOWNS = 1500  # beyond, the working sets of a prox beat a factorisation


def lift_polyhedra(draft: Draft) -> None:
    wholes = {p: p.function for p in draft.parts if isinstance(p.function, Whole)}
    if not wholes or any(each.build not in _POLYHEDRAL for each in wholes.values()):
        return
    nonsmooth = [part for part in draft.parts if not isinstance(part.function, Loss)]
    for part, whole in wholes.items():
        leaves = part.argument.leaves()
        has_rows = any(
            not _picks_entries(other) or (other is not part and leaves & other.argument.leaves())
            for other in nonsmooth
        )
        size = part.argument.size if whole.is_constraint else 0
        if has_rows and max(size, sum(leaf.size for leaf in leaves)) <= _MOST_UNKNOWNS:
            (_lift_ball if whole.is_constraint else _lift_maximum)(draft, part, whole)


def _picks_entries(part: Part) -> bool:
    if len(part.argument.terms) != 1:
        return False
    ((source, coefficients),) = part.argument.terms.items()
    return isinstance(source, Leaf) and selected_columns(coefficients) is not None


def _lift_ball(draft: Draft, part: Part, ball: Whole) -> None:
    """|z| is z + 2t, for t ≥ -z and t ≥ 0."""
    z, zeros = part.argument, np.zeros(part.argument.size)
    t = draft.add_unknowns(Leaf(cp.Variable(z.size, name="negative_part")))
    positive = Bounds(zeros, zeros + np.inf)
    total = Affine.total([z, t.scaled(zeros + 2)]).mapped(scipy.sparse.csr_array([zeros + 1]))
    rows = Part.of(positive, Affine.total([z, t]), coupled=True)
    limit = Part.of(Bounds(np.full(1, -np.inf), np.zeros(1) + ball.weight), total, coupled=True)

    def undo(_: Values) -> dict[Leaf, Array]:
        part.receive(rows.dual + limit.dual)
        return {}

    draft.replace([], [part], [Part.of(positive, t), rows, limit], undo)


def _lift_maximum(draft: Draft, part: Part, whole: Whole) -> None:
    """With one t ≥ ±z; or for the k largest, k t plus what exceeds t."""
    z, zeros = part.argument, np.zeros(part.argument.size)
    t = draft.add_unknowns(Leaf(cp.Variable(1, name="threshold")))
    less = t.take(np.zeros(z.size, int)).scaled(zeros - 1)
    excess: Function = Bounds(zeros - np.inf, zeros)
    count, signs = 1, (1.0, -1.0) if whole.even else (1.0,)
    if whole.build is extend.SumLargest:
        count, excess = whole.arguments[0], Kinks(zeros, zeros + whole.weight, zeros)
    draft.add_cost(t, np.zeros(1) + count * whole.weight)
    arguments = [Affine.total([z.scaled(zeros + sign), less]) for sign in signs]
    sides = [Part.of(excess, each, coupled=True) for each in arguments]

    def undo(_: Values) -> dict[Leaf, Array]:
        part.receive(sum(sign * side.dual for sign, side in zip(signs, sides, strict=True)))
        return {}

    draft.replace([], [part], sides, undo)
