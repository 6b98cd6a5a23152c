"""What a model became, as text."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import fbtn_core as fbtn
from fbtn_cvxpy.affine import Leaf
from fbtn_cvxpy.model import Model
from fbtn_cvxpy.program import Program


def description(model: Model, program: Program) -> str:
    lines = [f"x = {_names(program.leaves)}"]
    if program.intercept is not None:
        lines.append(f"intercept = {_names([program.intercept])}")
    if program.draft.removed:
        lines.append(f"substituted = {_names(program.draft.removed)}")
    lines += [f"f = {program.f}", f"g = {program.g}"]
    lines += [f"terms[{k}] = {h} of {_image(C)}" for k, (h, C) in enumerate(program.terms)]
    if model.lifted:
        lines.append(f"in conic form: {', '.join(dict.fromkeys(model.lifted))}")
    if program.ready_made:
        lines.append(f"solved by fbtn_prox_matrix.{program.ready_made.solver.func.__name__}")
    return "\n".join(lines)


def _names(leaves: Sequence[Leaf]) -> str:
    variables = [leaf.expression for leaf in leaves]
    return ", ".join(f"{v.name()} <{' × '.join(map(str, v.shape)) or 1}>" for v in variables)


def _image(C: Any) -> str:
    if C is None:
        return "x"
    if isinstance(C, fbtn.Parameter):
        return f"{C} x"
    kind = "sparse" if hasattr(C, "nnz") else "operator" if hasattr(C, "matvec") else "dense"
    return f"<{C.shape[0]} × {C.shape[1]}, {kind}> x"
