"""Registers what the core provides, through the same hooks as any plugin."""

import fbtn_core as fbtn
from fbtn_core.backends import NUMPY
from fbtn_core.hooks import Factories, hookimpl
from fbtn_core.linalg.auto import AutoSolver
from fbtn_core.linalg.cg import ConjugateGradient
from fbtn_core.linalg.cholesky import Cholesky
from fbtn_core.solvers.active_set import ActiveSet
from fbtn_core.solvers.admm import Admm
from fbtn_core.solvers.augmented_lagrangian import AugmentedLagrangian
from fbtn_core.solvers.classic import Fbtn, Fista, ForwardBackwardSplitting, Panoc
from fbtn_core.solvers.dual_newton import DualNewton
from fbtn_core.solvers.interior_point import InteriorPoint, InteriorPointQR
from fbtn_core.solvers.pdhg import Pdhg
from fbtn_core.solvers.proximal_newton import ProximalNewton


@hookimpl
def fbtn_prox_operators() -> Factories:
    return {
        "zero": fbtn.Zero,
        "l1": fbtn.L1,
        "squared_l2": fbtn.SquaredL2,
        "elastic_net": fbtn.ElasticNet,
        "l2_norm": fbtn.L2Norm,
        "group_l2": fbtn.GroupL2,
        "sparse_group": fbtn.SparseGroup,
        "hinge": fbtn.Hinge,
        "pinball": fbtn.Pinball,
        "box": fbtn.Box,
        "soft_box": fbtn.SoftBox,
        "non_negative": fbtn.NonNegative,
        "l2_ball": fbtn.L2Ball,
        "second_order_cone": fbtn.SecondOrderCone,
        "separable_sum": fbtn.SeparableSum,
        "conjugate": fbtn.Conjugate,
        "support": fbtn.Support,
        "distance": fbtn.Distance,
        "scaled": fbtn.Scaled,
        "shifted": fbtn.Shifted,
        "tilted": fbtn.Tilted,
        "regularized": fbtn.Regularized,
        "orthogonal": fbtn.Orthogonal,
    }


@hookimpl
def fbtn_smooth_terms() -> Factories:
    return {
        "least_squares": fbtn.LeastSquares,
        "logistic": fbtn.Logistic,
        "multinomial": fbtn.Multinomial,
        "huber": fbtn.Huber,
        "squared_hinge": fbtn.SquaredHinge,
        "poisson": fbtn.Poisson,
        "gamma": fbtn.Gamma,
        "tweedie": fbtn.Tweedie,
        "cox": fbtn.Cox,
        "quadratic": fbtn.Quadratic,
        "linear": fbtn.Linear,
        "moreau_envelope": fbtn.MoreauEnvelope,
        "smooth": fbtn.Smooth,
    }


@hookimpl
def fbtn_solvers() -> Factories:
    return {
        "active_set": ActiveSet,
        "dual_newton": DualNewton,
        "pdhg": Pdhg,
        "admm": Admm,
        "interior_point": InteriorPoint,
        "interior_point_qr": InteriorPointQR,
        "augmented_lagrangian": AugmentedLagrangian,
        "panoc": Panoc,
        "fista": Fista,
        "proximal_newton": ProximalNewton,
        "fbtn": Fbtn,
        "fbs": ForwardBackwardSplitting,
    }


@hookimpl
def fbtn_linear_solvers() -> Factories:
    return {"auto": AutoSolver, "cg": ConjugateGradient, "cholesky": Cholesky}


@hookimpl
def fbtn_backends() -> Factories:
    return {"numpy": lambda: NUMPY}
