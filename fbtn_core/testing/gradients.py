"""A term's gradients in its parameters, against differences of solutions."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np

from fbtn_core import inputs
from fbtn_core.parameter import parameters_in
from fbtn_core.problem.problem import Problem
from fbtn_core.prox.base import Shape
from fbtn_core.result import quiet_solves
from fbtn_core.smooth.base import SmoothTerm
from fbtn_core.smooth.linear_models import LeastSquares
from fbtn_core.testing.harness import require

_STEPS = (1e-4, 1e-5)  # a second, shorter one in case the first crosses a kink
_AGREEMENT = 1e-3


def check_gradients(term: Any, shape: Shape, rng: np.random.Generator) -> None:
    """At the minimiser of the term plus a square. A term without parameters passes."""
    for scale in (1.0, 3.0) if parameters_in([term]) else ():
        square = LeastSquares(None, scale * rng.standard_normal(shape))
        f, g = (term + square, None) if isinstance(term, SmoothTerm) else (square, term)
        problem, v = Problem(f, g, tol=1e-13), rng.standard_normal(shape)
        with quiet_solves():
            result, values = problem.solve(), problem.parameters
        for name, gradient in problem.vjp(result, v).items() if result.converged else ():
            change = _direction(values[name], rng)
            claimed, errors = float(np.sum(gradient * change)), []
            for step in (*_STEPS, *(-each for each in _STEPS)):
                with quiet_solves(), contextlib.suppress(ValueError):  # it may be at a limit
                    moved = problem.solve(**{**values, name: values[name] + step * change})
                    rate = float(np.sum(v * (moved.x - result.x))) / step
                    errors.append(abs(rate - claimed) / (abs(rate) + scale))
            least = min(errors, default=0.0)
            require(least <= _AGREEMENT, f"the gradient in {name!r}", f"off by {least:.1e}")


def _direction(value: Any, rng: np.random.Generator) -> Any:
    """It keeps a matrix symmetric, and a sparse one on its pattern."""
    if inputs.is_sparse(value):
        change = value.copy()
        change.data = value.data * rng.standard_normal(value.nnz)
    else:
        change = np.nan_to_num(value, posinf=0, neginf=0) * rng.standard_normal(np.shape(value))
    is_square = np.ndim(value) == 2 and value.shape[0] == value.shape[1]
    return change + change.T if is_square and not abs(value - value.T).max() else change
