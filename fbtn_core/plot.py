"""Plots of results. They need matplotlib, which the extra ``plot`` installs."""

from __future__ import annotations

import importlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fbtn_core.backends import backend_of
from fbtn_core.result import Result

__all__ = ["coefficient_path", "convergence"]

_NAMED = 8  # coefficients in the legend
_MARKED = 60  # longer histories are drawn without markers


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        pyplot = importlib.import_module("matplotlib.pyplot")
    except ImportError:
        raise ImportError("plots need matplotlib: pip install matplotlib") from None
    return pyplot.subplots(layout="constrained")[1]


def convergence(
    results: Result | Sequence[Result] | Mapping[str, Result], *, x: str = "seconds", ax: Any = None
) -> Any:
    """Plot the gap (or the residual) of one or several results, and return the axes.

    Parameters
    ----------
    results : Result, sequence or dict
        The keys of a dict label the curves.
    x : {"seconds", "iteration"}
    """
    if x not in ("seconds", "iteration"):
        raise ValueError(f'x must be "seconds" or "iteration", not {x!r}')
    if not isinstance(results, Mapping):
        listed = [results] if isinstance(results, Result) else results
        results = {f"result {number + 1}": result for number, result in enumerate(listed)}
    ax = _axes(ax)
    for label, result in results.items():
        # An error of exactly zero is drawn at the level of rounding.
        errors = np.maximum(
            [record.error for record in result.history], backend_of(result.x).eps(result.x)
        )
        marker = "o" if len(errors) <= _MARKED else None
        shown = label if result.converged else f"{label} ({result.status})"
        ax.semilogy(
            [getattr(record, x) for record in result.history],
            errors,
            marker=marker,
            markersize=4,
            label=shown,
        )
    kinds = {"residual" if result.gap is None else "duality gap" for result in results.values()}
    ax.set(xlabel=x, ylabel="relative " + " or ".join(sorted(kinds)))
    ax.grid(alpha=0.3)
    if len(results) > 1 or not all(result.converged for result in results.values()):
        ax.legend()
    return ax


def coefficient_path(
    path: Sequence[Result],
    values: Sequence[float] | None = None,
    *,
    names: Sequence[str] | None = None,
    ax: Any = None,
) -> Any:
    """Plot each coefficient that ever leaves zero against the penalty, and return the axes.

    Parameters
    ----------
    path : sequence of Result
        From ``solve_path``; for any other sequence, give its `values`.
    names : sequence of str, optional
        One per coefficient. The legend names the largest.
    """
    weights = np.asarray(getattr(path, "values", ()) if values is None else values, dtype=float)
    if not len(path) or len(weights) != len(path):
        raise ValueError(
            f"values must hold one number per result: {len(weights)} for {len(path)} results"
        )
    table = np.array([backend_of(result.x).to_host(result.x).ravel() for result in path])
    if names is not None and len(names) != table.shape[1]:
        raise ValueError(f"names has {len(names)} entries, but x has {table.shape[1]}")
    sizes, ax = np.abs(table).max(axis=0), _axes(ax)
    used = np.argsort(-sizes)[: np.count_nonzero(sizes)]
    ax.plot(weights, table[:, used[_NAMED:]], color="0.75", linewidth=0.8)
    for j in used[:_NAMED]:
        ax.plot(weights, table[:, j], label=f"x[{j}]" if names is None else list(names)[j])
    ax.set(
        xlabel="penalty weight",
        ylabel="coefficient",
        xscale="log" if weights.min() > 0 else "linear",
    )
    ax.xaxis.set_inverted(True)
    if len(used):
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax
