"""Calls the C kernel that solves and certifies small problems, one or many at a time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fbtn_core.backends.compiled import ABSENT, kernels
from fbtn_core.backends.linear_map import Array
from fbtn_core.support.meter import check_time

# These follow the lists in kernels/small_problem.h and kernels/losses.h.
FIELDS = (
    *("hessian", "design", "rows", "linear", "targets", "weights", "offset"),
    *("lower", "upper", "kink", "left", "right", "ridge", "constant", "x", "y", "tilt"),
)
HESSIAN, DESIGN, ROWS, LINEAR, TARGETS, WEIGHTS, OFFSET, LOWER, *_, CONSTANT, X, Y, TILT = range(
    len(FIELDS)
)
LOSSES = (None, "squares", "huber", "squared_hinge", "logistic", "poisson", "gamma", "tweedie")
NO_POINT, UNCERTIFIED, CERTIFIED = range(3)
NO_GAP, GAP_FROM_G, GAP_FROM_F = range(3)
MOST_ITERATIONS = 30
HISTORY = 2 * (MOST_ITERATIONS + 1)  # an objective and an error for the start, and for each

# (field, values, first, count, factor): the values fill so many entries, or rows of a matrix.
Source = tuple[int, Any, int, int, float]


class Sizes(NamedTuple):
    unknowns: int  # with the intercept
    rows: int
    samples: int
    loss: int
    loss_constant: float
    intercept: bool


class Demands(NamedTuple):
    """As kernels/small_check.h describes them."""

    goal: float
    tol: float
    far: float
    noise: float
    eps: float
    most_work: float
    max_iter: int
    gap: int


class Report(NamedTuple):
    """Of one problem, or with an array in each field, of many."""

    outcome: Any
    objective: Any
    residual: Any
    gap: Any  # NaN if there is none
    intercept: Any
    iterations: Any
    products: Any
    pivots: Any
    factorizations: Any


REPORT = len(Report._fields)
INTERCEPT = Report._fields.index("intercept") - REPORT  # its place in a row of output


class SmallKernel:
    """Holds a problem's data, its factors and its last solution. It serves one thread at a time."""

    def __init__(self, sizes: Sizes) -> None:
        self.sizes, self._state = sizes, kernels.small_problem(*sizes)
        self._width = sizes.unknowns - sizes.intercept + sizes.rows + REPORT

    def solve(
        self,
        sources: Sequence[Source],
        demands: Demands,
        stacked: Sequence[Source] = [],
        members: int = 1,
        history: Array = ABSENT,
        sinks: list[Source] | None = None,
    ) -> Array:
        """Load the sources. Then for each member, load its part of those `stacked`, and solve.

        Each row of the result has x, the multipliers of the rows, and a `Report`. With `sinks` it
        has their rates under the tilt instead, and each sink gains the gradient in its field.
        """
        table = np.empty((members, self._width))
        kernels.small_solve(
            self._state, sources, stacked, sinks, table, history, demands, check_time
        )
        return table
