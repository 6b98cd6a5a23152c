"""Forward-backward steps for completion: fill the gaps from X, and shrink the singular values.

They beat Newton's method if few entries are missing, and one side is so short that a
decomposition costs no more than a few products.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import fbtn_core as fbtn
from fbtn_core.extend import backend_of, count
from fbtn_prox_matrix.low_rank import LowRank, chosen
from fbtn_prox_matrix.seen import Seen
from fbtn_prox_matrix.singular import SingularStep

_LEAST_SHARE, _LONGEST_SIDE = 0.5, 250
_BATCH, _GAIN = 4, 3.0  # so many steps must shrink the change by this factor, or they end


def imputations(seen: Seen, x: LowRank, weight: float, tol: float) -> Iterator[LowRank]:
    """The point after each batch of steps; none if they do not suit."""
    backend, wide = backend_of(seen.targets), seen.shape[0] < seen.shape[1]
    if seen.share < _LEAST_SHARE or min(seen.shape) > _LONGEST_SIDE:
        return
    xp, gaps, shrink = backend.xp, 1 - seen.pattern, fbtn.L1(weight)
    root = math.sqrt(seen.share / 2)  # of the curvature that is left in a thinly seen row
    momentum, earlier, filled, change = (1 - root) / (1 + root), x, seen.targets, math.inf
    while change > tol * weight:
        for _ in range(_BATCH):
            left = xp.concat(
                [x.U * ((1 + momentum) * x.s), earlier.U * (-momentum * earlier.s)], axis=1
            )
            before, filled = filled, left @ xp.concat([x.Vt, earlier.Vt])
            filled *= gaps
            filled += seen.targets
            count("prox")
            step = SingularStep(filled.T if wide else filled, shrink, 1.0)
            U, s, V = step.factors()
            earlier, x = x, chosen(LowRank(V, s, U.T) if wide else LowRank(U, s, V.T), s > 0)
        yield x
        previous, change = change, backend.norm(filled - before)
        if not _GAIN * change < previous:
            return
