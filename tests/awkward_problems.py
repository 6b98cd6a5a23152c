"""Seeded fits to data as people really have it, each with a CVXPY model of a tame equivalent.

Offsets are taken out of the model exactly, and an outlier enters it as the straight line that it
is, so the judge needs none of the care that it tests.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import fbtn_core as fbtn
from tests.oracle import split
from tests.random_problems import RandomProblem, penalties

LOSSES = ("squares", "squares", "huber", "huber", "quantile", "logistic", "hinge", "poisson")
FLAWS = ("offsets", "outliers", "heavy tails", "rare class", "zero weights", "near dependence")
CONTAINERS = {"dense": np.asarray, "sparse": scipy.sparse.csr_array, "operator": aslinearoperator}


def features(rng, rows, columns, flaws, single):
    A = rng.standard_normal((rows, columns))
    if "heavy tails" in flaws:
        A = rng.standard_t(2, A.shape)
    if "near dependence" in flaws:
        distance = 10 ** -rng.uniform(*((1, 4) if single else (3, 10)))
        if rng.random() < 0.5:
            for copy in rng.choice(columns - 1, 1 + columns // 20, replace=False):
                A[:, copy + 1] = A[:, copy] + distance * A[:, copy + 1]
        else:
            left, values, right = np.linalg.svd(A, full_matrices=False)
            A = left * (values * np.geomspace(1, distance, len(values))) @ right
    return A


def targets(rng, loss, z, flaws):
    noise = rng.standard_t(1.5 if "heavy tails" in flaws else 30, len(z))
    if loss == "poisson":
        rate = 0.05 if "rare class" in flaws else 2
        return np.r_[1, rng.poisson(rate * np.exp(np.tanh(z)))[1:]].astype(float)
    if loss in ("logistic", "hinge"):
        score = z / (z.std() or 1) + 2 * noise
        cut = np.quantile(score, 0.97 if "rare class" in flaws else 0.5)
        return np.r_[1, -1, np.where(score > cut, 1.0, -1.0)[2:]]
    return z + rng.choice([0.01, 1]) * noise


def loss_model(loss, z, y, far):
    """Per sample. `far` is ±1 where the target is an outlier on that side."""
    if loss in ("huber", "quantile"):
        near = (
            cp.huber(z - y, 0.5) / 2
            if loss == "huber"
            else cp.maximum(0.3 * (y - z), 0.7 * (z - y))
        )
        slopes = -0.5 * far if loss == "huber" else np.select([far > 0, far < 0], [-0.3, 0.7])
        return cp.multiply(far == 0, near) + cp.multiply(slopes, z)
    return {
        "squares": lambda: cp.square(z - y) / 2,
        "logistic": lambda: cp.logistic(-cp.multiply(y, z)),
        "hinge": lambda: cp.pos(1 - cp.multiply(y, z)) ** 2,
        "poisson": lambda: cp.exp(z) - cp.multiply(y, z),
    }[loss]()


def curved_rows(loss, z, y, far):
    """Where the loss has a clear second derivative."""
    return {
        "squares": lambda: far == 0,
        "huber": lambda: (far == 0) & (np.abs(z - y) < 0.45),
        "quantile": lambda: np.zeros(len(z), bool),
        "logistic": lambda: np.abs(z) < 3,
        "hinge": lambda: y * z < 0.95,
        "poisson": lambda: z > -3,
    }[loss]()


def awkward_problem(seed):
    rng = np.random.default_rng([seed, 1])
    precision = str(rng.choice(["float64", "float32"], p=[0.85, 0.15]))
    single, loss = precision == "float32", rng.choice(LOSSES)
    flaws = {*rng.choice(FLAWS, rng.integers(1, 4))}
    columns = rng.integers(3, 13) if rng.random() < 0.93 else int(10 ** rng.uniform(1.5, 2.5))
    rows = int(columns * rng.choice([0.6, 2, 5] if columns > 30 else [2, 5, 20])) + 12
    origin = rng.choice(["intercept", "column", "none"][: 3 - ("offsets" in flaws)])
    origin = "column" if loss == "quantile" and origin == "intercept" else origin

    offsets, level = np.zeros(columns), 0.0
    if "offsets" in flaws:
        size = 10 ** rng.uniform(1, 3 if single else 9, columns + 1) * rng.choice(
            [-1, 1], columns + 1
        )
        offsets = (size[1:] * (rng.random(columns) < 0.5)).astype(precision)
        level = size[0].astype(precision) * (loss in ("squares", "huber", "quantile"))
    stored = (features(rng, rows, columns, flaws, single) + offsets).astype(precision)
    A = stored.astype(float) - offsets
    y = targets(rng, loss, A @ (rng.standard_normal(columns) * (rng.random(columns) < 0.5)), flaws)
    given = (y + level).astype(precision)
    y, far, weights = given.astype(float) - float(level), np.zeros(rows), np.ones(rows)
    if "outliers" in flaws and loss in ("huber", "quantile") and rows > 4 * columns:
        chosen = rng.choice(rows, 1 + rows // 25, replace=False)
        far[chosen] = rng.choice([-1, 1], len(chosen))
        given[chosen] = far[chosen] * rng.choice([1e20, 9.97e36, np.finfo(precision).max])
    if "zero weights" in flaws and loss != "quantile":
        weights[2:] = rng.choice([0, 0.5, 1, 3], rows - 2)
        stored[weights == 0] = rng.choice([0, 1e12])  # such rows may hold anything

    x, c = cp.Variable(columns), None if origin == "none" else cp.Variable(1)
    choices = penalties(rng, 1.0, x)
    name = rng.choice([each for each in choices if columns < 30 or each != "sorted l1"])
    name = rng.choice(["zero", "box", "non-negative"]) if rng.random() < 0.3 else name
    g, model = choices[name]()
    value, constraints = split(model)
    used = weights > 0
    z = A[used] @ x + (0 if c is None else c)
    objective = weights[used] @ loss_model(loss, z, y[used], far[used])

    if origin == "column":
        stored = np.c_[stored, np.ones(rows, precision)]
        g = fbtn.SeparableSum([(g, slice(0, columns))])
    form, terms = rng.choice(list(CONTAINERS), p=[0.5, 0.35, 0.15]), []
    if loss == "quantile":
        f, terms = None, [(fbtn.Shifted(fbtn.Pinball(0.3), -given), CONTAINERS[form](-stored))]
    else:
        build = {
            "squares": fbtn.LeastSquares,
            "huber": lambda *data, **extras: fbtn.Huber(*data, 0.5, **extras),
            "logistic": fbtn.Logistic,
            "hinge": fbtn.SquaredHinge,
            "poisson": fbtn.Poisson,
        }[loss]
        extras = {"sample_weight": weights} if "zero weights" in flaws else {}
        f = build(CONTAINERS[form](stored), given, intercept=bool(origin == "intercept"), **extras)
    method = "auto" if terms else str(rng.choice(["auto", "fbtn", "fista"], p=[0.85, 0.1, 0.05]))
    if method == "auto" and name != "affine" and rng.random() < 0.2:
        C = np.round(rng.standard_normal((2, columns)))
        inside = g.prox(np.zeros(stored.shape[1]), 1e-30).point[:columns]
        padded = np.c_[C, np.zeros((2, stored.shape[1] - columns))].astype(precision)
        terms.append((fbtn.Box(C @ inside - 0.2, C @ inside + 0.1), padded))
        constraints = [*constraints, C @ x >= C @ inside - 0.2, C @ x <= C @ inside + 0.1]
        name += " + terms"

    def read(result):
        slopes = result.x[:columns].astype(float)
        if c is None:
            return slopes, None, 0.0
        intercept = float(result.intercept if origin == "intercept" else result.x[-1])
        rounding = np.finfo(precision).eps * (abs(float(level)) + np.abs(offsets) @ np.abs(slopes))
        return slopes, intercept - float(level) + offsets.astype(float) @ slopes, 4 * rounding

    def curved():
        design = np.c_[A, np.ones((rows, int(c is not None)))][used]
        return design[curved_rows(loss, z.value, y[used], far[used])]

    parts = [loss, name, method, form, precision, origin, f"{rows} x {columns}", *sorted(flaws)]
    return RandomProblem(
        f"awkward seed {seed}: {', '.join(parts)}",
        (f, g),
        {
            "terms": terms,
            "method": method,
            "max_iter": 500 if method == "auto" or columns < 30 else 50,
        },
        precision,
        cp.Problem(cp.Minimize(objective + value), constraints),
        x,
        c,
        loss in ("logistic", "poisson"),
        read,
        curved,
        A[used] if "near dependence" in flaws else None,
    )
