"""CVXPY's reduction of complex models, with norms that the reader can take as they are."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
from cvxpy.atoms import Pnorm
from cvxpy.reductions import Complex2Real


class RealParts(Complex2Real):  # type: ignore[misc]
    """CVXPY's own takes a norm of moduli, which needs a cone for each entry.

    And it builds the argument of a sum of squares entry by entry.
    """

    def canonicalize_expr(self, expr: Any, real: Any, imaginary: Any, *context: Any) -> Any:
        is_norm = isinstance(expr, cp.quad_over_lin) or (isinstance(expr, Pnorm) and expr.p == 2)
        if not is_norm or expr.shape or real[0] is None or imaginary[0] is None:
            return super().canonicalize_expr(expr, real, imaginary, *context)
        both = cp.hstack([cp.vec(part[0], order="C") for part in (real, imaginary)])
        return (
            cp.norm2(both) if isinstance(expr, Pnorm) else cp.quad_over_lin(both, real[1])
        ), None
