"""Newton's method for convex problems min f(x) + g(x). Use as ``import fbtn_core as fbtn``."""

from fbtn_core.derivatives import sensitivity
from fbtn_core.errors import BackendError, ConvergenceWarning, PluginWarning
from fbtn_core.hooks import hookimpl
from fbtn_core.linalg.operator import Operator
from fbtn_core.methods.envelope import Envelope
from fbtn_core.operators import finite_differences, selection
from fbtn_core.parameter import Parameter
from fbtn_core.path import lambda_max, solve_path
from fbtn_core.problem.problem import Problem
from fbtn_core.prox import foreign as _foreign  # noqa: F401  # it enters itself in ALGEBRA
from fbtn_core.prox import moduli as _moduli  # noqa: F401
from fbtn_core.prox.base import Prox, Proximable
from fbtn_core.prox.box import Box, NonNegative
from fbtn_core.prox.calculus import Regularized, Scaled, Shifted, Tilted
from fbtn_core.prox.cones import L2Ball, SecondOrderCone
from fbtn_core.prox.conjugate import Conjugate, Support
from fbtn_core.prox.distance import Distance
from fbtn_core.prox.groups import GroupL2, L2Norm, SparseGroup
from fbtn_core.prox.kinks import Hinge, Pinball
from fbtn_core.prox.norms import L1, ElasticNet, SquaredL2, Zero
from fbtn_core.prox.orthogonal import Orthogonal
from fbtn_core.prox.separable_sum import SeparableSum
from fbtn_core.prox.soft_box import SoftBox
from fbtn_core.registry import get_prox, get_smooth
from fbtn_core.result import BatchResult, Result, Status
from fbtn_core.settings import config
from fbtn_core.smooth.custom import Smooth
from fbtn_core.smooth.linear_models import (
    Gamma,
    Huber,
    LeastSquares,
    Logistic,
    Multinomial,
    Poisson,
    SquaredHinge,
    Tweedie,
)
from fbtn_core.smooth.moreau import MoreauEnvelope
from fbtn_core.smooth.quadratic import Linear, Quadratic
from fbtn_core.smooth.survival import Cox
from fbtn_core.solver import solve
from fbtn_core.verification import verify

__version__ = "0.2.0"

__all__ = [
    "L1",
    "BackendError",
    "BatchResult",
    "Box",
    "Conjugate",
    "ConvergenceWarning",
    "Cox",
    "Distance",
    "ElasticNet",
    "Envelope",
    "Gamma",
    "GroupL2",
    "Hinge",
    "Huber",
    "L2Ball",
    "L2Norm",
    "LeastSquares",
    "Linear",
    "Logistic",
    "MoreauEnvelope",
    "Multinomial",
    "NonNegative",
    "Operator",
    "Orthogonal",
    "Parameter",
    "Pinball",
    "PluginWarning",
    "Poisson",
    "Problem",
    "Prox",
    "Proximable",
    "Quadratic",
    "Regularized",
    "Result",
    "Scaled",
    "SecondOrderCone",
    "SeparableSum",
    "Shifted",
    "Smooth",
    "SoftBox",
    "SparseGroup",
    "SquaredHinge",
    "SquaredL2",
    "Status",
    "Support",
    "Tilted",
    "Tweedie",
    "Zero",
    "config",
    "finite_differences",
    "get_prox",
    "get_smooth",
    "hookimpl",
    "lambda_max",
    "selection",
    "sensitivity",
    "solve",
    "solve_path",
    "verify",
]
