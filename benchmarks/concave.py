"""MCP on wide, correlated data, beside skglm. Two stationary points need not be the same one."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from sklearn.preprocessing import scale

import fbtn_sklearn
from benchmarks import data
from benchmarks.estimators import seconds_of
from fbtn_sklearn.samples import Samples

_GAMMA, _VALUES = 3.0, 50
_THEIR_TOL = 1e-6  # of alpha: they stop at this slope, and we at a tenth of it

# The data, and the share of the largest useful alpha at which a fit is made and a path ends.
CASES = {
    "100 × 3,000": (partial(data.gaussian, 100, 3000, 0.6, 10), 0.1),
    "200 × 2,000": (partial(data.gaussian, 200, 2000, 0.9, 20), 0.05),
    "500 × 10,000": (partial(data.gaussian, 500, 10_000, 0.7, 40), 0.05),
    "1,000 × 5,000": (partial(data.gaussian, 1000, 5000, 0.8, 100), 0.03),
    "riboflavin": (partial(data.wide, "riboflavin"), 0.1),
    "leukemia": (partial(data.wide, "leukemia_golub"), 0.1),
}


def _objective(X: Any, y: Any, coef: Any, alpha: float) -> float:
    sizes = np.minimum(abs(coef), _GAMMA * alpha)
    return np.mean((X @ coef - y) ** 2) / 2 + np.sum(alpha * sizes - sizes**2 / (2 * _GAMMA))


def _ours(X: Any, y: Any, alphas: Any) -> Any:
    model = fbtn_sklearn.CompositeRegressor(penalty="mcp", alpha=alphas[0], fit_intercept=False)
    if len(alphas) == 1:
        return [model.fit(X, y).coef_]
    return model._path(Samples(X, y), alphas.tolist(), None, None).coef[:, 0]


def _theirs(X: Any, y: Any, alphas: Any) -> Any:
    from skglm import MCPRegression

    model = MCPRegression(alphas[0], _GAMMA, tol=_THEIR_TOL * alphas[-1], fit_intercept=False)
    return [model.fit(X, y).coef_] if len(alphas) == 1 else model.path(X, y, alphas)[1].T


def report() -> None:
    print("\n### concave\n\n| data | | FBTN | skglm | ratio | objective |\n|" + "---|" * 6)
    ratios = []
    for name, (load, share) in CASES.items():
        X, y = load()
        X, y = np.asfortranarray(scale(X)), y - y.mean()
        path = abs(X.T @ y).max() / len(y) * np.geomspace(1, share, _VALUES)
        for kind, alphas in (("fit", path[-1:]), ("path", path)):
            fits = [partial(each, X, y, alphas) for each in (_ours, _theirs)]
            with warnings.catch_warnings(action="ignore"):
                mine, others = (list(map(partial(_objective, X, y), f(), alphas)) for f in fits)
                own, other = seconds_of(fits)
            ratios.append(other / own)
            excess = np.mean(np.divide(mine, others)) - 1
            row = f"{own:.3g} | {other:.3g} | {other / own:.2g} | {excess:+.1%}"
            print(f"| {name} | {kind} | {row} |", flush=True)
    mean = np.exp(np.log(ratios).mean())
    print(f"\nGeometric mean {mean:.2f}, worst {min(ratios):.2f}. The targets are 2 and 1.")
