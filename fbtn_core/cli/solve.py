"""``fbtn solve PROBLEM.toml``."""

from __future__ import annotations

import contextlib
import json
import math
import sys
from pathlib import Path
from typing import Any

import numpy as np

from fbtn_core.cli.output import check_target, write_solution
from fbtn_core.cli.problem_file import ProblemFile
from fbtn_core.result import Result
from fbtn_core.solver import Solver

CONVERGED, NOT_CONVERGED = 0, 1


def run(path: Path, output: Path | None, as_json: bool, progress: bool) -> int:
    problem = ProblemFile(path)
    for notice in problem.notices:
        print(f"fbtn: notice: {notice}", file=sys.stderr)
    output = output or problem.output
    if output is not None:
        check_target(output, problem.inputs)
    # Progress goes to standard error, so that standard output stays valid JSON.
    with contextlib.redirect_stdout(sys.stderr):
        try:
            solver = Solver(problem.f, problem.g, progress=progress, **problem.keywords)
            result = solver.run(problem.g)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{path}: {error}") from None
    if output is not None:
        write_solution(output, result, problem.names)
    if as_json:
        print(json.dumps(_summary(result, output), indent=2, allow_nan=False))
    else:
        print(
            result,
            f"Wrote x to {output}" if output else "Pass --output x.csv or x.npy to save x",
            sep="\n",
        )
    return CONVERGED if result.converged else NOT_CONVERGED


def _summary(result: Result, output: Path | None) -> dict[str, Any]:
    def finite(value: float | None) -> float | None:
        return value if value is not None and math.isfinite(value) else None

    has_intercept = result.intercept is not None and np.isfinite(result.intercept).all()
    return {
        "status": str(result.status),
        "converged": result.converged,
        "message": result.message,
        "objective": finite(result.objective),
        "gap": finite(result.gap),
        "residual": finite(result.residual),
        "intercept": np.asarray(result.intercept).tolist() if has_intercept else None,
        "nonzeros": int(np.count_nonzero(result.x)),
        "iterations": result.iterations,
        "counts": result.counts,
        "output": output and str(output),
    }
