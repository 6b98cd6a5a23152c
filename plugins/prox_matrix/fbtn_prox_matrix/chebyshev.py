"""Chebyshev polynomials of a symmetric map: they bring out top eigenvalues, or rule them out."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator

from fbtn_core.extend import Array, backend_of, check_time, random_like

Map = Callable[[Array], Array]  # of a block of columns

PROBES = 8
# So many Gaussian probes have less than this norm along a given vector with a chance of 1e-12.
_FAINTEST = 0.066
_PROBE_SEED = 7_919_113  # the probes must not repeat the draws behind a start or the data


def growth(value: float, low: float, high: float) -> float:
    """The logarithm of what each degree gains at `value`, over the interval from low to high."""
    return math.acosh(1 + 2 * (value - high) / (high - low)) if low < high < value else 0.0


def _polynomials(apply: Map, block: Array, low: float, high: float) -> Iterator[Array]:
    """Those of degree 1, 2, ... times the block. They stay within ±1 on the interval."""
    centre, radius = (high + low) / 2, (high - low) / 2
    before, now = block, (apply(block) - centre * block) / radius
    while True:
        yield now
        check_time()
        before, now = now, (apply(now) - centre * now) * (2 / radius) - before


def filtered(apply: Map, block: Array, low: float, high: float, degree: int) -> Array:
    return next(itertools.islice(_polynomials(apply, block, low, high), degree - 1, None))


def steps_to_rule_out(size: int, low: float, high: float, limit: float) -> float:
    rate = growth(limit, low, high)
    return math.log(2 * math.sqrt(PROBES * size) / _FAINTEST) / rate + 1 if rate else math.inf


def rules_out(apply: Map, like: Array, low: float, high: float, limit: float) -> bool:
    """Whether no eigenvalue reaches `limit`. `like` has a row for each.

    One that did would grow out of random probes at a known rate. The interval is a guess
    at the spectrum: a wrong one can only make the answer False.
    """
    backend, size = backend_of(like), like.shape[0]
    steps = math.ceil(1.5 * steps_to_rule_out(size, low, high, limit))
    blocks = _polynomials(apply, random_like(like, (size, PROBES), _PROBE_SEED), low, high)
    for degree, block in enumerate(itertools.islice(blocks, steps), start=1):
        at_limit = degree * growth(limit, low, high) - math.log(2)
        if math.log(backend.norm(block) / _FAINTEST + 1e-300) < at_limit:
            return True
    return False


def without(basis: Array, block: Array) -> Array:
    """The part of a block at right angles to some orthonormal columns."""
    return block - basis @ (basis.T @ block)


def orthonormal(block: Array) -> Array:
    backend = backend_of(block)
    return backend.decompose(lambda: backend.xp.linalg.qr(block))[0]
