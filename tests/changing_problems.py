"""Models whose data changes, with seeded values for it."""

import inspect

import numpy as np
import scipy.sparse as sp

import fbtn_core as fbtn
from fbtn_core import Box
from fbtn_prox_polyhedral import Simplex

SIZE, ROWS, SAMPLES = 6, 4, 25
_fixed = np.random.default_rng(1)
DATA, LABELS = _fixed.standard_normal((SAMPLES, SIZE)), _fixed.random(SAMPLES) < 0.5
PATTERN = sp.csr_array(_fixed.random((ROWS, SIZE)) < 0.6, dtype=float)

MODELS = {
    "controller": lambda H, q, low, up, C: (fbtn.Quadratic(H, q), Box(-1, 1), [(Box(low, up), C)]),
    "equalities": lambda H, level, S: (fbtn.Quadratic(H), None, [(Box(level, level), S)]),
    "linear program": lambda q, up, C, cap: (fbtn.Linear(q), Box(-1, cap), [(Box(None, up), C)]),
    "backtest": lambda H, q, held, weight: (
        fbtn.Quadratic(H, q),
        fbtn.Shifted(fbtn.L1(weight), held) + Box(0, 0.6),
        [(Box(1, 1), np.ones(SIZE))],
    ),
    "soft rows": lambda q, low, up, weight, C: (
        fbtn.Quadratic(np.eye(SIZE)) + fbtn.Linear(q),
        None,
        [(fbtn.SoftBox(low, up, weight), C)],
    ),
    "unmixing": lambda A, b: (fbtn.LeastSquares(A, b), Simplex(), []),
    "elastic net": lambda A, b, w, weight, ridge: (
        0.5 * fbtn.LeastSquares(A, b, sample_weight=w, intercept=True),
        fbtn.ElasticNet(weight, ridge),
        [],
    ),
    "offset": lambda b, offset, cap: (fbtn.Huber(DATA, b, offset=offset), Box(None, cap), []),
    "logistic": lambda A, w, weight: (
        fbtn.Logistic(A, LABELS, sample_weight=w, intercept=True),
        fbtn.L1(weight),
        [],
    ),
    "counts": lambda w, ridge, C: (
        fbtn.Poisson(DATA / 3, w),
        None,
        [(fbtn.ElasticNet(0.1, ridge), C)],
    ),
    "quantile": lambda A, b, weight: (
        None,
        fbtn.L1(weight),
        [(fbtn.Shifted(fbtn.Pinball(0.3), b), A)],
    ),
    "groups": lambda b, weight, up, S: (
        fbtn.LeastSquares(DATA, b),
        weight * fbtn.GroupL2(np.arange(SIZE) // 2),
        [(Box(None, up), S)],
    ),
    "twice": lambda held, weight: (
        fbtn.LeastSquares(None, held) + weight * fbtn.Linear(held),
        fbtn.Shifted(fbtn.L1(), held) * weight,
        [],
    ),
}


def drawn(name, rng):
    """Now and then a matrix is singular, diagonal or has a row of zeros, and a bound is absent."""
    root = rng.standard_normal((rng.choice([3, 10, 10]), SIZE))
    scattered = PATTERN.copy()
    scattered.data = rng.standard_normal(PATTERN.nnz)
    values = {
        "H": root.T @ root * (np.eye(SIZE) if rng.random() < 0.2 else 1),
        "q": 3 * rng.standard_normal(SIZE),
        "low": -rng.choice([0, 0.3, np.inf], ROWS),
        "up": rng.choice([0, 0.5, 2, np.inf], ROWS),
        "level": rng.standard_normal(ROWS),
        "C": rng.standard_normal((ROWS, SIZE)) * (rng.random((ROWS, 1)) < 0.9),
        "S": scattered,
        "A": rng.standard_normal((SAMPLES, SIZE)),
        "b": 2 * rng.standard_normal(SAMPLES),
        "offset": rng.standard_normal(SAMPLES),
        "w": rng.integers(1, 4, SAMPLES) * (np.arange(SAMPLES) != rng.integers(SAMPLES)),
        "held": rng.dirichlet(np.ones(SIZE)),
        "weight": rng.uniform(0.2, 2),
        "ridge": rng.choice([0, 0.5, 2]),
        "cap": rng.uniform(0, 1),
    }
    return {key: values[key] for key in inspect.signature(MODELS[name]).parameters}


def prepared(name, values, **keywords):
    f, g, terms = MODELS[name](**{key: fbtn.Parameter(key, each) for key, each in values.items()})
    return fbtn.Problem(f, g, terms=terms, **keywords)
