"""Seeded small problems in awkward units, each with a CVXPY model in plain units to judge it by."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import fbtn_core as fbtn
import fbtn_prox_matrix as matrix
import fbtn_prox_polyhedral as poly
from tests.oracle import split
from tests.test_catalogue import Stranger

LOSSES = (
    "squares",
    "squares",
    "quadratic",
    "huber",
    "logistic",
    "hinge",
    "poisson",
    "multinomial",
    "outputs",
    "custom",
)
QUADRATIC = ("squares", "quadratic", "outputs")


def design(rng, rows, columns):
    """A matrix that may have ties, zero and repeated columns, a low rank or unlike units."""
    A = rng.standard_normal((rows, columns))
    flaw = rng.choice(["none", "ties", "repeats", "low rank", "units", "correlated", "sparse"])
    if flaw == "ties":
        A = np.round(A)
    elif flaw == "repeats":
        A[:, 1], A[:, -1] = A[:, 0], 0
    elif flaw == "low rank":
        A = A[:, :2] @ rng.standard_normal((2, columns)) / 2
    elif flaw == "units":
        A *= 10 ** rng.uniform(-2, 2, columns)
    elif flaw == "correlated":
        A = A[:, :1] + 0.03 * A
    elif flaw == "sparse":
        A *= rng.random(A.shape) < 0.3
    return A


def smooth_term(rng, kind, A, stored, unit, worth, x):
    """worth * f(x / unit), where `stored` holds A / unit, and the model of f."""
    rows, dtype = len(A), stored.dtype
    weights = rng.choice([0, 0.5, 1, 3], rows) if rng.random() < 0.3 else np.ones(rows)
    weights[:3] = 1
    intercept = bool(rng.random() < 0.3) and kind not in ("quadratic", "custom")
    c = cp.Variable((1, *x.shape[1:]))
    z = A @ x + (np.ones((rows, 1)) @ c if intercept else 0)
    truth = rng.standard_normal(x.shape) * (rng.random(x.shape) < 0.5)
    b = (A @ truth + rng.choice([0, 0.01, 1]) * rng.standard_normal(z.shape)).astype(dtype)
    classes = np.r_[0, 1, 2, rng.integers(0, 3, rows - 3)]
    counts = np.r_[1, 1, 1, rng.poisson(2, rows - 3)]
    signs = np.where(classes == 1, 1, -1)
    extras = {"sample_weight": worth * weights, "intercept": intercept}
    squares = cp.square(z - b) / 2
    if kind == "quadratic":
        root = np.sqrt(worth * weights)[:, None] * A / unit
        H = (root.T @ root).astype(dtype)
        q = (-root.T @ (np.sqrt(worth * weights) * b)).astype(dtype)
        f = fbtn.Quadratic(scipy.sparse.csr_array(H) if scipy.sparse.issparse(stored) else H, q)
        per_sample = squares - b**2 / 2
    elif kind in ("squares", "outputs"):
        f = fbtn.LeastSquares(stored, b, **extras)
        per_sample = squares if kind == "squares" else cp.sum(squares, axis=1)
    elif kind == "huber":
        f, per_sample = fbtn.Huber(stored, b, 0.5, **extras), cp.huber(z - b, 0.5) / 2
    elif kind == "hinge":
        f = fbtn.SquaredHinge(stored, signs, **extras)
        per_sample = cp.pos(1 - cp.multiply(signs, z)) ** 2
    elif kind == "poisson":
        f, per_sample = fbtn.Poisson(stored, counts, **extras), cp.exp(z) - cp.multiply(counts, z)
    elif kind == "multinomial":
        f = fbtn.Multinomial(stored, classes, **extras)
        per_sample = cp.log_sum_exp(z, axis=1) - cp.sum(cp.multiply(np.eye(3)[classes], z), axis=1)
    else:
        f, per_sample = fbtn.Logistic(stored, signs, **extras), cp.logistic(-cp.multiply(signs, z))
    used = np.flatnonzero(weights)
    return (
        fbtn.Smooth(f, f.gradient) if kind == "custom" else f,
        weights[used] @ per_sample[used],
        c if intercept else None,
        np.c_[A, np.ones((rows, int(intercept)))][used if kind in QUADRATIC else []],
    )


def penalties(rng, u, x):
    """Each is g(x / u) with the model of g, built only when called."""
    v, n, w = cp.vec(x, order="C"), x.size, 10 ** rng.uniform(-2, 1)
    labels, each = rng.permutation(n) % 3, rng.choice([0, 1, 1, 2], n) * w
    a, C = np.r_[1, rng.integers(-2, 3, n - 1)], np.round(rng.standard_normal((4, n)))
    falling = np.linspace(2, 1, n) * w

    def groups():
        return sum(cp.norm(v[labels == k]) for k in range(3))

    anywhere = {
        "zero": lambda: (fbtn.Zero(), 0),
        "l1": lambda: (fbtn.L1(w / u), w * cp.norm1(v)),
        "weighted l1": lambda: (fbtn.L1(each.reshape(x.shape) / u), each @ cp.abs(v)),
        "elastic net": lambda: (
            fbtn.ElasticNet(w / u, 0.1 / u**2),
            w * cp.norm1(v) + 0.05 * cp.sum_squares(v),
        ),
        "l2 norm": lambda: (fbtn.L2Norm(w / u), w * cp.norm(v)),
        "groups": lambda: (fbtn.GroupL2(labels.reshape(x.shape), w / u), w * groups()),
        "sparse group": lambda: (
            fbtn.SparseGroup(labels.reshape(x.shape), w / u, 0.5 / u),
            w * cp.norm1(v) + 0.5 * groups(),
        ),
        "pinball": lambda: (
            fbtn.Scaled(fbtn.Pinball(0.2), w / u),
            w * cp.sum(cp.maximum(0.2 * v, -0.8 * v)),
        ),
        "box": lambda: (fbtn.Box(-u, 0.5 * u), [v >= -1, v <= 0.5]),
        "non-negative": lambda: (fbtn.NonNegative(), [v >= 0]),
        "ball": lambda: (fbtn.L2Ball(u), [cp.norm(v) <= 1]),
        "cone": lambda: (fbtn.SecondOrderCone(), [cp.norm(v[1:]) <= v[0]]),
        "shifted": lambda: (fbtn.Shifted(fbtn.L1(w / u), 0.3 * u), w * cp.norm1(v - 0.3)),
        "conjugate": lambda: (fbtn.Conjugate(fbtn.L2Norm(u)), [cp.norm(v) <= 1]),
        "stranger": lambda: (fbtn.Scaled(Stranger(), w / u), w * cp.norm1(v)),
        "simplex": lambda: (poly.Simplex(u), [v >= 0, cp.sum(v) == 1]),
        "l1 ball": lambda: (poly.L1Ball(2 * u), [cp.norm1(v) <= 2]),
        "l-infinity": lambda: (poly.LInfNorm(w / u), w * cp.norm_inf(v)),
    }
    if x.ndim == 2:
        return anywhere | {
            "nuclear": lambda: (matrix.NuclearNorm(w / u), w * cp.normNuc(x)),
            "nuclear ball": lambda: (matrix.NuclearBall(u), [cp.normNuc(x) <= 1]),
            "spectral": lambda: (matrix.SpectralNorm(w / u), w * cp.sigma_max(x)),
            "spectral ball": lambda: (matrix.SpectralBall(u), [cp.sigma_max(x) <= 1]),
        }
    return anywhere | {
        "affine": lambda: (poly.AffineSet(C[:2], C[:2] @ a * u), [C[:2] @ v == C[:2] @ a]),
        "halfspace": lambda: (poly.Halfspace(a, -u), [a @ v <= -1]),
        "polyhedron": lambda: (poly.Polyhedron(C, np.array([0, 0, u, u])), [C @ v <= [0, 0, 1, 1]]),
        "box and plane": lambda: (
            poly.BoxHyperplane(a, 0.5 * u, 0, u),
            [a @ v == 0.5, v >= 0, v <= 1],
        ),
        "sorted l1": lambda: (poly.SortedL1(falling / u), cp.dotsort(cp.abs(v), falling)),
        "fused": lambda: (poly.FusedLasso(0.1 / u, w / u), 0.1 * cp.norm1(v) + w * cp.tv(v)),
        "total variation": lambda: (poly.TotalVariation1D(w / u), w * cp.tv(v)),
        "isotonic": lambda: (poly.Isotonic(), [cp.diff(v) >= 0]),
    }


@dataclass
class RandomProblem:
    label: str
    arguments: tuple
    keywords: dict
    precision: str
    model: cp.Problem
    x: cp.Variable
    intercept: Any
    may_separate: bool
    read: Callable  # a result -> x and the intercept of the model, and the latter's rounding
    curved: Callable  # after the model is solved: the rows of the design where the loss is curved
    whitening: Any = None  # a design so ill-conditioned that CVXPY needs better unknowns


def random_problem(seed):
    rng = np.random.default_rng(seed)
    precision = rng.choice(["float64", "float32"], p=[0.85, 0.15])
    # Squares of the data must stay within the range of the precision.
    unit, worth = 10 ** (rng.uniform(-8, 8, 2) if precision == "float64" else rng.uniform(-3, 3, 2))
    loss, form = rng.choice(LOSSES), rng.choice(["dense", "sparse", "operator"])
    rows, columns = rng.integers(4, 30), rng.integers(3, 13)
    x = cp.Variable((columns, 3) if loss in ("multinomial", "outputs") else columns)
    entries = (design(rng, rows, columns) / unit).astype(precision)
    stored = {"dense": np.asarray, "sparse": scipy.sparse.csr_array, "operator": aslinearoperator}[
        form
    ](entries)
    f, objective, intercept, curved = smooth_term(
        rng, loss, entries.astype(float) * unit, stored, unit, worth, x
    )
    choices = penalties(rng, unit, x)
    name = rng.choice(list(choices))
    g, model = choices[name]()
    value, constraints = split(model)
    method = rng.choice(["auto", "fbtn", "fista", "fbs"], p=[0.7, 0.2, 0.07, 0.03])
    solvers = ["auto", "auto", "auto", "cg", "cholesky", "minres", "nystrom_cg"]
    if loss in ("squares", "logistic") and form == "sparse":
        solvers.append("sparse_direct")
    keywords = {"method": str(method), "linear_solver": str(rng.choice(solvers)), "max_iter": 500}
    if method == "auto" and name != "affine" and rng.random() < 0.2:
        # A random penalty on Cx, or bounds on it that some feasible point meets.
        C = np.round(rng.standard_normal((3, x.size)))
        image = C @ cp.vec(x, order="C")
        feasible = C @ g.prox(np.zeros(x.shape), 1e-30).point.ravel() / unit
        if rng.random() < 0.5:
            keywords["terms"], value = [(fbtn.L1(worth / unit), C)], value + cp.norm1(image)
        else:
            keywords["terms"] = [(fbtn.Box((feasible - 0.2) * unit, (feasible + 0.1) * unit), C)]
            constraints = [*constraints, image >= feasible - 0.2, image <= feasible + 0.1]
        name += " + terms"
    x0 = (unit * rng.standard_normal(x.shape) * (rng.random() < 0.3)).astype(precision)
    label = (
        f"seed {seed}: {loss}, {name}, {method}, {keywords['linear_solver']}, {form}, {precision}"
    )
    problem = cp.Problem(cp.Minimize(objective + value), constraints)
    return RandomProblem(
        label,
        (f, fbtn.Scaled(g, worth), x0),
        keywords,
        str(precision),
        problem,
        x,
        intercept,
        loss in ("logistic", "multinomial", "custom"),
        lambda result: (result.x.astype(float) / unit, result.intercept, 0.0),
        lambda: curved,
    )
