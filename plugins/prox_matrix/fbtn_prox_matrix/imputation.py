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
    # The first guess is at the curvature that is left in a thinly seen row.
    momentum, earlier, filled, change = _momentum(seen.share / 2), x, seen.targets, math.inf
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
        if previous < math.inf:
            momentum = _momentum(_curvature(momentum, (change / previous) ** (1 / _BATCH)))


def _momentum(curvature: float) -> float:
    """Nesterov's, if this is the least curvature."""
    return (1 - math.sqrt(curvature)) / (1 + math.sqrt(curvature))


def _curvature(momentum: float, rate: float) -> float:
    """That of the mode which steps with this momentum shrink at this rate."""
    return 1 - rate**2 / max((1 + momentum) * rate - momentum, momentum, rate**2, 1e-9)
