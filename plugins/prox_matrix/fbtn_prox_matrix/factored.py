"""Completion in factors: Newton steps at a fixed rank, which the misfit raises and lowers."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import partial

from fbtn_core.extend import Array, Bounded, backend_of, random_like
from fbtn_prox_matrix.factor_newton import FactorNewton
from fbtn_prox_matrix.imputation import imputations
from fbtn_prox_matrix.low_rank import LowRank, chosen
from fbtn_prox_matrix.misfit import Misfit
from fbtn_prox_matrix.seen import Seen

_NEWCOMERS = 8  # components that may join in one step, or half as many as there are
# A small weight is reached in stages, or spurious components would fit the data and be slow to go.
_STAGE, _STAGE_SOLVED = 0.15, 1.15  # the next weight; and ‖Z‖₂ over the present one, when it is due
_LOOSEST_CG, _AIM = 0.3, 0.1  # the last step aims at that share of tol
_DEGREE, _MOST_DEGREE = 3, 200  # of the filter that looks for new components


def completions(seen: Seen, x: LowRank, weight: float, tol: float) -> Iterator[Bounded]:
    """From the start x."""
    backend, newton, degree = backend_of(x.s), FactorNewton(seen), _DEGREE
    start, stage = x.Vt.T[:, :0], math.inf
    eps, slope = backend.eps(seen.targets), backend.norm(seen.targets) / math.sqrt(min(seen.shape))
    for early in itertools.chain([x], imputations(seen, x, weight, tol)):
        here = Misfit(seen, early)
        yield Bounded(early, here.objective(weight), math.inf, 1.0, eps)  # 0 bounds the optimum
    for seed in itertools.count(1):
        here.explore(_filled(start, here.x, seed), degree)
        norm = here.norm_if(here.rest_norm)
        gap = here.gap(weight, here.norm_if(here.hoped_norm(weight)))
        residual = max(here.violation(weight), here.rest_norm - weight) / max(slope, weight)
        point = Bounded(
            here.x, here.objective(weight), residual, gap, eps, partial(here.proven_gap, weight)
        )
        if seed > 1 or gap <= tol:
            yield point
        # A proof that failed has met a singular value that was missed.
        degree = min(4 * degree, _MOST_DEGREE) if point.error > max(gap, tol) else _DEGREE
        if norm < _STAGE_SOLVED * stage:
            stage = max(weight, _STAGE * min(stage, norm))
        left, right, numbers = _widened(here, stage)
        start = here.rest.Vt.T[:, left.shape[1] - here.x.s.shape[0] :]
        error = max(gap, residual / 5, tol)
        tolerance = min(max(math.sqrt(error), _AIM * tol / error), _LOOSEST_CG)
        x = newton.step(left, right, numbers, stage, tolerance) if left.shape[1] else here.x
        here = _narrowed(Misfit(seen, x), stage)


def _filled(start: Array, x: LowRank, seed: int) -> Array:
    """With random columns, of which there is always one."""
    (size, known), rank = start.shape, x.s.shape[0]
    width = max(min(max(_NEWCOMERS, rank // 2), min(x.shape) - rank), 1)
    kept = start[:, : min(known, width - 1)]
    fresh = random_like(start, (size, width - kept.shape[1]), seed)
    return backend_of(start).xp.concat([kept, fresh], axis=1)


def _widened(here: Misfit, weight: float) -> tuple[Array, Array, Array]:
    """Factors with the directions that gain more than the present ones can, and their misfit."""
    backend, x, numbers = here.backend, here.x, here.numbers
    xp, new = backend.xp, chosen(here.rest, here.rest.s > weight + here.violation(weight) / 2)
    sizes = new.s - weight
    if sizes.shape[0]:
        fit = here.seen.sample(new.U * sizes, new.Vt.T)
        t = backend.dot(sizes, sizes) / backend.dot(fit, fit)
        sizes, numbers = t * sizes, numbers - t * fit
    roots = xp.sqrt(xp.concat([x.s, sizes]))
    return xp.concat([x.U, new.U], axis=1) * roots, xp.concat([x.Vt, new.Vt]).T * roots, numbers


def _narrowed(here: Misfit, weight: float) -> Misfit:
    """Without the components whose best size, with all else fixed, is zero."""
    x, xp = here.x, here.backend.xp
    curvatures = xp.sum(x.U**2 * (here.seen.pattern @ x.Vt.T**2), axis=0)
    kept = x.s * curvatures + xp.linalg.diagonal(here.within) > weight
    return here if xp.all(kept) else Misfit(here.seen, chosen(x, kept))
