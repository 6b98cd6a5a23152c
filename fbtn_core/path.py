"""Solutions for a sequence of penalties, each started from the one before."""

from __future__ import annotations

import contextlib
import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from fbtn_core import inputs
from fbtn_core.backends import Array
from fbtn_core.prepare.coupling import checked_g
from fbtn_core.prepare.placement import Placement
from fbtn_core.prepare.preparation import Preparation
from fbtn_core.problem.complex_data import RealForm, is_complex
from fbtn_core.prox.base import Proximable, checked_term
from fbtn_core.prox.box import Box
from fbtn_core.prox.norms import L1
from fbtn_core.result import Result, Status, warn_if_unfinished
from fbtn_core.smooth.base import SmoothTerm, checked_smooth
from fbtn_core.solver import Solver
from fbtn_core.support.display import Bar

_SPAN = 1e-3  # an automatic path ends at this share of λmax
_SEARCH_RANGE = 1e30  # λmax is sought within this factor of the gradient's size
_BISECTIONS = 60  # of the logarithm over that range: down to rounding


class Path(list[Result]):
    """A list of results. Its attribute ``values`` holds the value that belongs to each."""

    def __init__(self) -> None:
        super().__init__()
        self.values: list[Any] = []


def solve_path(
    f: SmoothTerm,
    make_g: Callable[[Any], Proximable],
    values: Iterable[Any] | int = 100,
    **keywords: Any,
) -> Path:
    """Solve min f + make_g(value) for each value in turn.

    Each solve takes over the solution, gradient, working set and step sizes of the one before.

    Parameters
    ----------
    make_g : callable
        From a value to a nonsmooth term, such as ``fbtn.L1``.
    values : sequence or int
        In the order given; falling weights are the fastest. An integer asks for that many, spaced
        geometrically from `lambda_max` down to a thousandth of it.
    **keywords
        Those of `solve`, with ``terms`` too. Limits hold for each solve,
        and ``progress`` shows one bar for the path.

    Returns
    -------
    list of Result
        With the attribute ``values``. It ends early if a solve is interrupted.
    """
    _check_maker(make_g)
    if isinstance(values, numbers.Integral):
        top = lambda_max(f, make_g)
        values = (top * np.geomspace(1, _SPAN, inputs.whole_number("values", values, 1))).tolist()
    if not isinstance(values, Iterable):
        raise TypeError(
            f"values must be a sequence, or how many to choose, not {type(values).__name__}"
        )
    values, path, progress = list(values), Path(), keywords.pop("progress", False)
    # Building every term first means that a bad value costs no finished solves.
    penalties = [checked_term("the result of make_g", make_g(value)) for value in values]
    solver = Solver(f, penalties[0] if penalties else None, **keywords)
    bar = Bar("path", len(values)) if progress else None
    with contextlib.suppress(KeyboardInterrupt):
        for value, result in zip(values, solver.path(penalties), strict=True):
            path.append(warn_if_unfinished(result))
            path.values.append(value)
            if bar:
                bar.show(len(path), sum(each.converged for each in path))
            if result.status is Status.INTERRUPTED:
                break
    if bar:
        bar.close()
    return path


def _check_maker(make_g: Any) -> None:
    if isinstance(make_g, Proximable) or not callable(make_g):
        raise TypeError(
            "make_g must build a term from a value, "
            "as fbtn.L1 or lambda w: fbtn.GroupL2(groups, w) do"
        )


def lambda_max(f: SmoothTerm, make_g: Callable[[float], Proximable]) -> float:
    """The smallest value for which x = 0 minimises f + make_g(value).

    Entries that no value penalises are fitted first, and it is the others that must be zero.
    Raises ValueError if no value makes them so, as for a ridge.
    """
    _check_maker(make_g)
    if is_complex(f, first := make_g(1.0), [], None):
        real = RealForm.of(f, first, [], None)
        return lambda_max(real.f, lambda value: checked_g(make_g(value)).real_form(real.shape))
    place = Placement(checked_smooth("f", f), checked_term("the result of make_g", first), None)
    with place.active():
        backend, x, preparation = place.backend, place.zeros, Preparation(place, f)

        def descent_at(x: Array) -> Array:
            # Any norm will do here: it keeps every entry where it is.
            return -preparation.problem_at(L1(), x)[0].f.at(x).gradient

        def moved(value: float, descent: Array) -> Array:
            return place.nonsmooth(make_g(value), x).proximal(descent, 1.0).point

        descent = descent_at(x)
        size = backend.largest(descent)
        low, high = size / _SEARCH_RANGE, size * _SEARCH_RANGE
        probes = [size * sign + x for sign in (1, -1)]
        up, down = (moved(high, probe) == probe for probe in probes) if size else (x != 0, x != 0)
        free = up | down
        if backend.xp.any(free) and not backend.xp.all(free):
            lower = place.export(backend.xp.where(down, x - math.inf, x))
            upper = place.export(backend.xp.where(up, x + math.inf, x))
            fit = warn_if_unfinished(Solver(f, None).run(Box(lower, upper)))
            descent = backend.xp.where(free, 0.0, descent_at(place.bring(fit.x)))
        if not backend.largest(moved(low, descent)):
            return 0.0
        if backend.largest(moved(high, descent)):
            raise ValueError(
                "this penalty has no λmax: no value makes x = 0 a solution. "
                "Pass the values yourself"
            )
        for _ in range(_BISECTIONS):
            middle = math.sqrt(low) * math.sqrt(high)
            low, high = (middle, high) if backend.largest(moved(middle, descent)) else (low, middle)
    return high
