"""The derivative of a solution, from the Newton system there."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from fbtn_core import inputs
from fbtn_core.backends import Array
from fbtn_core.errors import FactorizationError
from fbtn_core.linalg.real_form import complex_array, real_parts
from fbtn_core.prepare import coupling
from fbtn_core.prepare.placement import Placement
from fbtn_core.prepare.preparation import Preparation
from fbtn_core.problem.complex_data import RealForm, is_complex
from fbtn_core.prox.base import Proximable
from fbtn_core.result import Result
from fbtn_core.smooth.base import SmoothTerm, checked_smooth
from fbtn_core.smooth.quadratic import Nothing
from fbtn_core.solvers.linearised import Linearised


def sensitivity(
    f: SmoothTerm | None, g: Proximable | None, result: Result, *, terms: Iterable[Any] = ()
) -> Callable[[Any], Array]:
    """The derivative of the solution when f is tilted by t v'x, as a function ``v -> dx/dt``.

    The map is linear and symmetric, so it also carries a gradient in x back to a parameter. Where
    an entry is about to join or leave the support, the solution has a kink, and this is its
    derivative on one side. `terms` are those of the solve.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the Newton system is singular: the solution is not unique, and has no derivative.
    """
    if is_complex(f, g, terms := coupling.listed_terms(terms), result) and isinstance(
        result, Result
    ):
        f, g, terms, result, _ = RealForm.of(f, g, terms, result)
        real = sensitivity(f, g, result, terms=terms)
        return lambda v: complex_array(real(real_parts("v", v)))
    f = Nothing() if f is None else checked_smooth("f", f)
    g, pairs = coupling.checked_g(g), coupling.checked_pairs(terms)
    if not isinstance(result, Result):
        raise TypeError(f"result must be a Result, not {type(result).__name__}")
    if not result.converged:
        raise ValueError(f"result has the status {result.status}; only a solution has a derivative")
    if len(result.duals) != len(pairs):
        raise ValueError(
            f"result comes from a solve with {len(result.duals)} terms, but {len(pairs)} are "
            "given; pass the same ones as terms="
        )
    place = Placement(f, g, result.x, pairs)
    with place.active():
        preparation = Preparation(place, f, pairs, place.bring(result.x))
        problem, x = preparation.problem_at(g, place.bring(result.x))
        duals = coupling.placed_duals("result.duals", result.duals, preparation.dual_shapes, place)
        known = list(map(place.bring, result._of_parts)) if problem.fits(result._of_parts) else []
        # Older results lack the multipliers of a sum's parts.
        tol = None if known or problem.are_whole(duals) else result.residual
        try:
            system = Linearised(problem, x, problem.reduced(problem.shared_out(duals, known)), tol)
        except FactorizationError:
            system = None
    if not (system and system.is_regular):
        raise np.linalg.LinAlgError(
            "the Newton system at the solution is singular: the solution is not unique, so it has "
            "no derivative. A small ridge, such as Regularized(g, 1e-6), makes it unique"
        )
    origin = problem.origin

    def derivative(v: Any) -> Array:
        tilt = inputs.real_array("v", v)
        if tuple(tilt.shape) != place.shape:
            raise ValueError(f"v has shape {tuple(tilt.shape)}, but x has shape {place.shape}")
        with place.active():
            if origin is None:
                return place.export(system.rates(place.bring(tilt))[0])
            change = system.rates(origin.inward_gradient(place.bring(tilt)))[0]
            return place.export(origin.outward_direction(change))

    return derivative
