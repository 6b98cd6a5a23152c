"""Stand-ins for scikit-learn's `enet_path` and `lasso_path`."""

from __future__ import annotations

from typing import Any

import numpy as np

from fbtn_core.extend import Array
from fbtn_sklearn.samples import validated
from fbtn_sklearn.selection import alpha_grid, progress_bar
from fbtn_sklearn.squares import MultiTask, Squares

_KEYWORDS = {
    "sample_weight",
    "weights",
    "standardize",
    "max_iter",
    "tol",
    "random_state",
    "selection",
}


def enet_path(
    X: Any,
    y: Any,
    *,
    l1_ratio: float = 0.5,
    eps: float = 1e-3,
    n_alphas: Any = "deprecated",
    alphas: Any = "warn",
    precompute: Any = "auto",
    Xy: Any = None,
    copy_X: bool = True,
    coef_init: Any = None,
    verbose: int = False,
    return_n_iter: bool = False,
    positive: bool = False,
    check_input: bool = True,
    **params: Any,
) -> tuple[Any, ...]:
    """The fits of `ElasticNet` with no intercept; for a matrix y, of `MultiTaskElasticNet`.

    `alphas` is the values, or how many to space from the largest of use down to `eps` times that:
    100 by default. `params` may hold ``sample_weight``, ``weights``, ``standardize``,
    ``max_iter`` and ``tol``.

    Returns
    -------
    alphas, coefs, dual_gaps
        The last axis of each runs over the falling alphas. `return_n_iter` adds the iterations.
    """
    if unknown := sorted(params.keys() - _KEYWORDS):
        raise ValueError(f"Unexpected parameters in params: {unknown}. Known: {sorted(_KEYWORDS)}")
    data = validated(
        reader := Squares(), X, y, params.get("sample_weight"), multi_output=True, y_numeric=True
    )
    X, y = data.X, data.y
    if y.ndim == 2 and (positive or params.get("weights") is not None):
        raise ValueError("positive=True and weights need a y of one dimension")
    model = Squares() if y.ndim == 1 else MultiTask()
    settings = {"l1_ratio": l1_ratio, "positive": positive, "fit_intercept": False}
    model.__dict__.update(vars(reader) | {"max_iter": 1000, "tol": 1e-4} | params | settings)
    asked = [each for each in (alphas, n_alphas) if not isinstance(each, str | None)]
    grid = alpha_grid(model, data, asked[0] if asked else None, eps)
    start: Array | None = None if coef_init is None else np.asarray(coef_init, X.dtype)
    fits = model._path(data, grid.tolist(), start, progress_bar("path", len(grid), verbose))
    coefs = np.moveaxis(fits.coef, 0, -1).reshape(*y.shape[1:], X.shape[1], len(grid))
    path = grid, coefs, fits.gap[:, 0]
    return (*path, fits.iterations[:, 0].tolist()) if return_n_iter else path


def lasso_path(
    X: Any,
    y: Any,
    *,
    eps: float = 1e-3,
    n_alphas: Any = "deprecated",
    alphas: Any = "warn",
    precompute: Any = "auto",
    Xy: Any = None,
    copy_X: bool = True,
    coef_init: Any = None,
    verbose: int = False,
    return_n_iter: bool = False,
    positive: bool = False,
    **params: Any,
) -> tuple[Any, ...]:
    """`enet_path` with ``l1_ratio=1``."""
    return enet_path(
        X,
        y,
        eps=eps,
        n_alphas=n_alphas,
        alphas=alphas,
        coef_init=coef_init,
        verbose=verbose,
        return_n_iter=return_n_iter,
        positive=positive,
        l1_ratio=1.0,
        **params,
    )
