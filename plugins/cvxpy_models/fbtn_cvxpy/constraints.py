"""Reads CVXPY's constraints, and lays out their multipliers as it expects them."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any, Protocol

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm, decomp_quad
from cvxpy.constraints import Equality, Inequality
from cvxpy.reductions.cone2cone.approx import ApproxCone2Cone

import fbtn_core as fbtn
from fbtn_core import extend
from fbtn_core.extend import Array
from fbtn_cvxpy.affine import Affine, Leaf
from fbtn_cvxpy.atoms import symmetric_part
from fbtn_cvxpy.functions import (
    Bounds,
    Cones,
    Function,
    Norms,
    NotInstalled,
    Rank,
    Whole,
    operator,
)
from fbtn_cvxpy.linear_atoms import constant, groups_along, numbering
from fbtn_cvxpy.parts import Part
from fbtn_cvxpy.tracing import fixed, uniform, value_of

Values = Callable[[Leaf], Array]
Dual = Callable[[Values], Any]  # to be called when the parts have their multipliers

# The bounds on the expression, and the sign that CVXPY gives the multiplier.
_LINEAR: dict[type, tuple[float, float, int]] = {
    Inequality: (-np.inf, 0.0, 1),
    cp.NonPos: (-np.inf, 0.0, 1),
    cp.NonNeg: (0.0, np.inf, -1),
    Equality: (0.0, 0.0, 1),
    cp.Zero: (0.0, 0.0, 1),
}
_NORMS = (cp.abs, cp.norm1, cp.norm_inf, Pnorm, Power, cp.quad_over_lin, cp.normNuc, cp.sigma_max)


class Model(Protocol):
    """What has been read so far, and takes the parts of a constraint."""

    def affine(self, expression: Any, lift: bool = True) -> Affine: ...

    def add_part(self, function: Function, argument: Affine) -> Part: ...

    def require(self, constraint: Any) -> None: ...


def read_constraint(constraint: Any, model: Model) -> Dual:
    if isinstance(constraint, Inequality) and (dual := _ball(constraint, model)):
        return dual
    if type(constraint) in _LINEAR:
        lower, upper, sign = _LINEAR[type(constraint)]
        bounds = Bounds(np.full(constraint.size, lower), np.full(constraint.size, upper))
        part = model.add_part(bounds, model.affine(constraint.expr))
        return lambda _: sign * part.dual.reshape(constraint.shape)[()]
    for kind, read in _CONES.items():
        if isinstance(constraint, kind):
            return read(constraint, model)
    if type(constraint).__name__ in _CONES_BY_NAME:
        return _CONES_BY_NAME[type(constraint).__name__](constraint, model)
    if type(constraint) in ApproxCone2Cone.CANON_METHODS:
        main, others = ApproxCone2Cone.CANON_METHODS[type(constraint)](constraint, constraint.args)
        for each in (main, *others):
            model.require(each)
        return lambda _: None
    raise cp.SolverError(f"FBTN cannot solve a model with a {type(constraint).__name__} constraint")


def _ball(constraint: Any, model: Model) -> Dual | None:
    """A bound on a norm, or on its square."""
    if constraint.expr.is_affine():
        return None
    sides = model.affine(constraint.expr, lift=False)
    if len(sides.terms) != 1 or not np.all((sides.offset < 0) & (sides.offset > -np.inf)):
        return None
    [(source, weights)] = sides.terms.items()
    entries = weights.tocsc()
    if not (isinstance(source, Leaf) and np.all(np.diff(entries.indptr) == 1)):
        return None
    if not isinstance(atom := _as_squares(source.expression), _NORMS):
        return None
    limits = -sides.offset[entries.indices] / entries.data
    with contextlib.suppress(NotInstalled):
        if found := _level_set(atom, entries.indices, limits):
            function, groups, degree = found
            argument = model.affine(atom.args[0])
            part = model.add_part(function, argument)

            def dual(values: Values) -> Array:
                """By Euler's theorem for homogeneous functions."""
                work = np.bincount(groups, part.dual * argument.value(values), sides.size)
                return (work / (-degree * sides.offset)).reshape(constraint.shape)[()]

            return dual
    return None


def _as_squares(atom: Any) -> Any:
    """A convex quadratic form as a sum of squares. Any other atom stays as it is."""
    if isinstance(atom, QuadForm) and atom.args[1].is_constant():
        scale, positive, negative = decomp_quad(fixed(value_of(atom.args[1])))
        if positive.size and not negative.size:
            return cp.sum_squares(np.sqrt(scale) * positive.T @ atom.args[0])
    return atom


def _level_set(atom: Any, rows: Array, limits: Array) -> tuple[Function, Array, int] | None:
    """The set in which the atom's entries, summed into `rows`, stay within their limits.

    Returns its indicator, the row of each entry of the argument, and the atom's degree.
    """
    z, alone = atom.args[0], len(np.unique(rows)) == len(rows)
    own = (
        groups_along(z.shape, getattr(atom, "axis", None))
        if atom.shape != z.shape
        else np.arange(z.size)
    )
    groups, radii, radius = rows[own], limits[own], uniform(limits)
    one_ball = np.ndim(radius) == 0 and not rows.any()
    if isinstance(atom, cp.norm_inf | cp.abs) and alone:
        return Bounds(-radii, radii), groups, 1
    if isinstance(atom, cp.norm1 | cp.abs) and one_ball:
        return Whole(extend.L1Ball, (radius,), (z.size,), is_constraint=True, even=True), groups, 1
    if isinstance(atom, Pnorm) and atom.p == 2 and alone:
        return Norms(groups, radii, ball=True), groups, 1
    if isinstance(atom, Power) and atom.p_used == 2 and (alone or one_ball):
        return Norms(groups, np.sqrt(radii), ball=True), groups, 2
    if isinstance(atom, cp.quad_over_lin) and atom.args[1].is_constant() and alone:
        squares = radii * constant(atom.args[1])
        return (Norms(groups, np.sqrt(squares), ball=True), groups, 2) if squares[0] > 0 else None
    if isinstance(atom, cp.normNuc | cp.sigma_max):
        ball = operator("nuclear_ball" if isinstance(atom, cp.normNuc) else "spectral_ball")
        whole = Whole(ball, (radius,), z.shape, Rank.SPECTRAL, is_constraint=True, even=True)
        return whole, groups, 1
    return None


def cone_rows(constraint: Any) -> Any:
    """A row for each cone of a second-order cone constraint: its head, and then its tail."""
    heads = cp.reshape(constraint.args[0], (-1, 1), order="C")
    return cp.hstack([heads, _tails(constraint)])


def _tails(constraint: Any) -> Any:
    """A row for each cone."""
    heads, *_, tails = constraint.args
    tails = tails.T if tails.ndim == 2 and constraint.axis == 0 else tails
    return cp.reshape(tails, (heads.size, -1), order="C")


def add_cones(rows: Any, model: Model) -> Part:
    cones = Cones(fbtn.SecondOrderCone, groups=groups_along(rows.shape, 1))
    return model.add_part(cones, model.affine(rows))


def _second_order(constraint: Any, model: Model) -> Dual:
    part = add_cones(cone_rows(constraint), model)
    return lambda _: -part.dual


def _rotated_second_order(constraint: Any, model: Model) -> Dual:
    """2tu ≥ ‖x‖² is t + u ≥ ‖(t - u, √2 x)‖."""
    t, u = (cp.reshape(each, (-1, 1), order="F") for each in constraint.args[:2])
    part = add_cones(cp.hstack([t + u, t - u, 2**0.5 * _tails(constraint)]), model)

    def dual(_: Values) -> list[Array]:
        y = -part.dual.reshape(t.size, -1)
        return [y[:, 0] + y[:, 1], y[:, 0] - y[:, 1], 2**0.5 * y[:, 2:]]

    return dual


def _triples(model: Model, arguments: Any, build: Any, alpha: Array | None = None) -> Part:
    rows = cp.vstack([cp.vec(each, order="F") for each in arguments]).T
    per_entry = None if alpha is None else np.repeat(np.ravel(alpha, order="F"), 3)
    return model.add_part(Cones(build, alpha=per_entry), model.affine(rows))


def _exponential(constraint: Any, model: Model) -> Dual:
    part = _triples(model, constraint.args, operator("exponential_cone"))
    return lambda _: -part.dual


def _power(constraint: Any, model: Model) -> Dual:
    alpha = fixed(value_of(constraint.alpha))
    part = _triples(model, constraint.args, operator("power_cone"), alpha)
    return lambda _: -part.dual.reshape(-1, 3).T


def _long_power(constraint: Any, model: Model) -> Dual:
    """A chain of cones of three entries, each of which takes one more factor into the mean."""
    (W, z), alpha = constraint.args, fixed(value_of(constraint.alpha))
    W, alpha = (W.T, alpha.T) if constraint.axis == 1 else (W, alpha)
    W, totals = cp.reshape(W, (-1, z.size), order="C"), np.cumsum(alpha.reshape(-1, z.size), axis=0)
    means = [cp.Variable((W.shape[0] - 2, z.size))] if W.shape[0] > 2 else []
    chain = (
        cp.vstack([W[:1], *means]),
        W[1:],
        cp.vstack([*means, cp.reshape(z, (1, -1), order="C")]),
    )
    part = _triples(model, chain, operator("power_cone"), totals[:-1] / totals[1:])

    def dual(_: Values) -> Array:
        first, second, third = -part.dual.reshape(z.size, -1, 3).T
        return np.vstack([first[:1], second, third[-1:]])

    return dual


def _psd_cone(order: int) -> Whole:
    return Whole(operator("psd_cone"), (), (order, order), Rank.SPECTRAL, is_constraint=True)


def _semidefinite(constraint: Any, model: Model) -> Dual:
    z, order = constraint.expr, constraint.expr.shape[-1]
    if z.ndim == 2:
        matrices = [model.affine(symmetric_part(z))]
    else:
        stack = model.affine((z + cp.swapaxes(z, -1, -2)) / 2)
        matrices = [stack.take(each) for each in numbering(z.shape).reshape(-1, order**2)]
    parts = [model.add_part(_psd_cone(order), each) for each in matrices]

    def dual(_: Values) -> Array:
        normals = np.reshape([part.dual for part in parts], z.shape)
        return -(normals + np.swapaxes(normals, -1, -2)) / 2

    return dual


def _packed_semidefinite(constraint: Any, model: Model) -> Dual:
    """Clarabel's layout: upper triangles by columns, with √2 off the diagonal."""
    order = constraint.cone_sizes()[0]
    places = np.zeros((order, order), int)
    places[np.tril_indices(order)] = np.arange(order * (order + 1) // 2)
    places, scales = np.maximum(places, places.T), np.where(np.eye(order), 1, 0.5**0.5).ravel()
    packed = model.affine(constraint.args[0])
    for first in range(0, packed.size, places.max() + 1):
        matrix = packed.take(first + places.ravel()).scaled(scales)
        model.add_part(_psd_cone(order), matrix)
    return lambda _: None


_CONES: dict[type, Callable[[Any, Model], Dual]] = {
    cp.SOC: _second_order,
    cp.ExpCone: _exponential,
    cp.PowCone3D: _power,
    cp.PowConeND: _long_power,
    cp.PSD: _semidefinite,
}
# A perspective brings the first, and the second is new in CVXPY 1.10.
_CONES_BY_NAME = {"SvecPSD": _packed_semidefinite, "RSOC": _rotated_second_order}
