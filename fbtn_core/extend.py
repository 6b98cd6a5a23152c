"""Names for plugin authors: the structure of terms, losses, solvers and backends.

A plain nonsmooth term needs none of them, only ``fbtn_core.Proximable`` and ``fbtn_core.Prox``.
"""

from fbtn_core import cost
from fbtn_core.backends import NUMPY, Array, Backend, LinearMap, Pieces, backend_of, host_view
from fbtn_core.backends.sparse import SparseMap
from fbtn_core.errors import FactorizationError
from fbtn_core.inputs import (
    as_real,
    is_sparse,
    nonnegative,
    number,
    positive,
    real_array,
    weights,
    whole_number,
)
from fbtn_core.linalg.cg import conjugate_gradient, jacobi
from fbtn_core.linalg.curvature import Action, Curvature, Diagonal, random_like
from fbtn_core.linalg.differences import jacobian_entries
from fbtn_core.linalg.eigenform import Eigenform, Rotation
from fbtn_core.linalg.maps import as_linear_map
from fbtn_core.linalg.operator import checked_shape
from fbtn_core.linalg.segments import Segments
from fbtn_core.linalg.system import LinearSolver, LinearSystem, Solution
from fbtn_core.own_route import follow
from fbtn_core.prox.base import Growth, StructuredTerm, flatten, indicator, value_near
from fbtn_core.prox.capped import CappedSimplex, SumLargest
from fbtn_core.prox.conic import Conic, Role
from fbtn_core.prox.moduli import of_moduli
from fbtn_core.prox.piecewise import PiecewiseQuadratic
from fbtn_core.prox.simplex import L1Ball, LInfNorm, Max, Simplex
from fbtn_core.registry import get_smooth
from fbtn_core.result import quiet_solves, warn_if_unfinished
from fbtn_core.settings import resolve as current_settings
from fbtn_core.smooth.base import Point, SmoothTerm
from fbtn_core.smooth.blocks import RowBlocks, rows_elsewhere
from fbtn_core.smooth.own_loss import Loss
from fbtn_core.solver import Solver
from fbtn_core.solvers.base import Algorithm
from fbtn_core.solvers.pdhg import Pdhg
from fbtn_core.stopping.iterate import Bounded
from fbtn_core.support.lazy import lazy
from fbtn_core.support.memory import require_memory
from fbtn_core.support.meter import check_time, count
from fbtn_core.tangent import Outer, Tangent
from fbtn_core.term import Movable

__all__ = [
    "NUMPY",
    "Action",
    "Algorithm",
    "Array",
    "Backend",
    "Bounded",
    "CappedSimplex",
    "Conic",
    "Curvature",
    "Diagonal",
    "Eigenform",
    "FactorizationError",
    "Growth",
    "L1Ball",
    "LInfNorm",
    "LinearMap",
    "LinearSolver",
    "LinearSystem",
    "Loss",
    "Max",
    "Movable",
    "Outer",
    "Pdhg",
    "Pieces",
    "PiecewiseQuadratic",
    "Point",
    "Role",
    "Rotation",
    "RowBlocks",
    "Segments",
    "Simplex",
    "SmoothTerm",
    "Solution",
    "Solver",
    "SparseMap",
    "StructuredTerm",
    "SumLargest",
    "Tangent",
    "as_linear_map",
    "as_real",
    "backend_of",
    "check_time",
    "checked_shape",
    "conjugate_gradient",
    "cost",
    "count",
    "current_settings",
    "flatten",
    "follow",
    "get_smooth",
    "host_view",
    "indicator",
    "is_sparse",
    "jacobi",
    "jacobian_entries",
    "lazy",
    "nonnegative",
    "number",
    "of_moduli",
    "positive",
    "quiet_solves",
    "random_like",
    "real_array",
    "require_memory",
    "rows_elsewhere",
    "value_near",
    "warn_if_unfinished",
    "weights",
    "whole_number",
]
