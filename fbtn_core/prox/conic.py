"""How a curved term describes itself to the interior-point method."""

from __future__ import annotations

import enum
from typing import NamedTuple

from fbtn_core.backends import Array, Pieces


class Role(enum.IntEnum):
    """What an entry is part of. Below, s is its distance from the apex."""

    PIECES = 0  # nothing but those
    CURVE = 1  # a function of s ≥ 0
    EVEN_CURVE = 2  # the same function of |s|
    TAIL = 3  # of a norm, a ball or a second-order cone
    HEAD = TAIL + 1  # of such a cone: it bounds the norm of the tail
    # A block of three entries z, u, v has z ≤ v log(u/v), or else |z| ≤ u^a v^(1 - a).
    BOUNDED, NUMERATOR, DENOMINATOR = 5, 6, 7
    SEMIDEFINITE = 8  # the block is a symmetric matrix with no negative eigenvalue


class Conic(NamedTuple):
    """A term as `pieces`, with curves on some of its entries, and cones on some of its blocks.

    Each field is one number, or one per entry. The pieces fix each such entry at its apex.

    Attributes
    ----------
    role : Role
    weight, radius, exponent
        A curve has the slope weight (s/radius)^exponent. With a negative exponent it has the
        opposite slope, and with zero weight log(s/radius).

        A norm has its weight, and a ball its radius. Balls and cones have an infinite weight. A
        power cone has its a for an exponent, and an exponential cone zero. In a matrix, the
        exponent of an entry is its place, counted row by row.
    """

    pieces: Pieces
    role: Array | int = Role.PIECES
    weight: Array | float = 0.0
    radius: Array | float = 0.0
    exponent: Array | float = 0.0
