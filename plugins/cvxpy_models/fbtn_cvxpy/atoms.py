"""The table from CVXPY's atoms to terms."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.transforms.indicator import indicator

import fbtn_core as fbtn
from fbtn_core import extend
from fbtn_core.extend import Array
from fbtn_cvxpy.affine import selection
from fbtn_cvxpy.functions import (
    Kinks,
    Logarithms,
    Norms,
    Powers,
    Rank,
    Whole,
    largest_eigenvalues,
    operator,
)
from fbtn_cvxpy.linear_atoms import constant, groups_along
from fbtn_cvxpy.losses import Exponentials, Margins, QuadraticForm, Residuals, Softmax
from fbtn_cvxpy.tracing import fixed, is_zero, pin, value_of

Rule = Callable[[Any, Array], Any]
_RULES: dict[type, Rule] = {}


def add_atom(atom_class: type, rule: Rule) -> None:
    """Say what an atom in the objective becomes. This replaces any earlier rule for its class.

    Parameters
    ----------
    atom_class : type
        A subclass of CVXPY's ``Atom``. The rule serves its subclasses too.
    rule : callable
        ``rule(atom, weight)``, where the objective holds the sum of ``weight * atom``. The weight
        is an array of the atom's shape, at most zero for a concave atom. Return a pair of a
        nonsmooth term and an expression, such that the term at the expression is that sum; or an
        expression equal to the atom, to be read in its place; or None for CVXPY's conic form.
    """
    if not (isinstance(atom_class, type) and issubclass(atom_class, cp.Expression)):
        raise TypeError(f"atom_class must be a class of CVXPY's atoms, not {atom_class!r}")
    if not callable(rule):
        raise TypeError(f"rule must be callable, not {type(rule).__name__}")

    def with_plain_values(atom: Any, weight: Array) -> Any:
        pin(atom)  # it may look at any of them
        return rule(atom, fixed(weight))

    _RULES[atom_class] = with_plain_values


def rule_for(atom: Any) -> Rule | None:
    return next((_RULES[kind] for kind in type(atom).__mro__ if kind in _RULES), None)


def _rule(atom_class: type) -> Callable[[Rule], Rule]:
    assert isinstance(atom_class, type), "else the rule would silently never apply"
    return lambda rule: _RULES.setdefault(atom_class, rule)


def _per_entry(atom: Any, weight: Array) -> Array:
    """The weight for each entry of the argument of an atom that reduces it."""
    return weight.ravel()[groups_along(atom.args[0].shape, atom.axis)]


def _zeros(expression: Any) -> Array:
    return np.zeros(expression.size)


def symmetric_part(matrix: Any) -> Any:
    """What CVXPY's semidefinite cone sees of a matrix."""
    return matrix if matrix.is_symmetric() else (matrix + matrix.T) / 2


def plainer(atom: Any) -> Any | None:
    """The same in plainer words. CVXPY spells a norm of a column as one of a matrix."""
    z = atom.args[0]
    if isinstance(atom, cp.sigma_max | cp.normNuc) and 1 in z.shape:
        return cp.norm2(cp.vec(z, order="C"))
    if (inner := _positive_part_of(atom)) is not None and inner.is_nonneg():
        return inner
    if not isinstance(atom, cp.max):
        return None
    if z.size == atom.size:
        return cp.reshape(z, atom.shape, order="C")
    if isinstance(z, cp.abs | cp.norm1) and z.size == z.args[0].size and atom.size == 1:
        return cp.norm_inf(cp.vec(z.args[0], order="C"))
    return None


# Losses


def _is_euclidean(atom: Any) -> bool:
    return isinstance(atom, Pnorm) and atom.p == 2


def _positive_part_of(atom: Any) -> Any | None:
    if isinstance(atom, cp.maximum) and len(atom.args) == 2:
        for own, other in (atom.args, atom.args[::-1]):
            if other.is_constant() and is_zero(constant(other)) and own.shape == atom.shape:
                return own
    return None


def _squares(argument: Any, weight: Array) -> Any:
    if _is_euclidean(argument) or isinstance(argument, cp.abs):
        spread = _per_entry(argument, weight) if _is_euclidean(argument) else weight
        return _squares(argument.args[0], spread)
    if (inner := _positive_part_of(argument)) is not None:
        ones = np.ones(inner.size)
        return Margins(weight, -ones, -ones, fbtn.SquaredHinge), inner
    return Residuals(weight, _zeros(argument)), argument


@_rule(cp.quad_over_lin)
def _sum_squares(atom: Any, weight: Array) -> Any:
    divisor = atom.args[1]
    if not (divisor.is_constant() and constant(divisor) > 0):
        return None
    return _squares(atom.args[0], _per_entry(atom, weight) / constant(divisor))


@_rule(Power)
def _power(atom: Any, weight: Array) -> Any:
    if atom.p_used == 2:
        return _squares(atom.args[0], weight.ravel())
    z, p = atom.args[0], float(atom.p_used)
    weight = -weight if 0 < p < 1 else weight
    if p in (0, 1):
        return z if p == 1 else None
    if not weight.all():
        return _where_weighted(atom, weight)
    is_even = p > 1 and (isinstance(z, cp.abs) or not atom._domain())
    powers = Powers(operator("power"), weight.ravel(), p, nonneg=not is_even)
    return powers, z.args[0] if is_even and isinstance(z, cp.abs) else z


@_rule(QuadForm)
def _quad_form(atom: Any, weight: Array) -> Any:
    x, P = atom.args
    if x.is_constant():
        return cp.sum(cp.multiply(fixed(np.outer(constant(x), constant(x))), P))
    # A concave form comes with a negative weight.
    matrix = value_of(P) if weight.item() >= 0 else -value_of(P)
    return QuadraticForm(abs(weight.item()) + _zeros(x), _zeros(x), matrix), x


@_rule(type(cp.huber(0.0)))  # cp.huber is that class up to CVXPY 1.9, and then a function
def _huber(atom: Any, weight: Array) -> Any:
    if not (atom.M.is_constant() and (threshold := float(fixed(value_of(atom.M)))) > 0):
        return None
    return Residuals(weight.ravel(), _zeros(atom), threshold), atom.args[0]


@_rule(cp.logistic)
def _logistic(atom: Any, weight: Array) -> Any:
    return Margins(weight.ravel(), _zeros(atom), _zeros(atom) - 1, fbtn.Logistic), atom.args[0]


@_rule(cp.exp)
def _exp(atom: Any, weight: Array) -> Any:
    return Exponentials(weight.ravel(), _zeros(atom), _zeros(atom)), atom.args[0]


def _constant_and_other(z: Any, axis: Any) -> list[Any] | None:
    """If z stacks these two along the axis."""
    if not (isinstance(z, Hstack | Vstack) and len(z.args) == 2):
        return None
    pair = sorted(z.args, key=lambda each: not each.is_constant())
    is_along = axis in (None, int(isinstance(z, Hstack) and z.ndim > 1))
    return pair if is_along and pair[0].is_constant() and 2 * pair[0].size == z.size else None


@_rule(cp.log_sum_exp)
def _log_sum_exp(atom: Any, weight: Array) -> Any:
    z = atom.args[0]
    width, groups = z.size // atom.size, groups_along(z.shape, atom.axis)
    if width == 2 and (pair := _constant_and_other(z, atom.axis)):
        level, other = (cp.reshape(each, atom.shape, order="C") for each in pair)
        return level + cp.logistic(other - level)
    if np.any(np.diff(groups) < 0):
        z = cp.vec(z, order="C")[np.argsort(groups, kind="stable")]
    return Softmax(np.repeat(weight.ravel(), width), _zeros(z), _zeros(z), width), z


# Kinks and norms


@_rule(cp.abs)
def _abs(atom: Any, weight: Array) -> Any:
    return Kinks(-weight.ravel(), weight.ravel(), _zeros(atom)), atom.args[0]


@_rule(cp.norm1)
def _norm1(atom: Any, weight: Array) -> Any:
    z = atom.args[0]
    return cp.sum(z if z.is_nonneg() else cp.abs(z), axis=atom.axis, keepdims=atom.keepdims)


@_rule(cp.maximum)
def _maximum(atom: Any, weight: Array) -> Any:
    if (inner := _positive_part_of(atom)) is not None:
        return Kinks(_zeros(atom), weight.ravel(), _zeros(atom)), inner
    if len(atom.args) != 2:
        return None
    one, other = sorted(atom.args, key=lambda each: (each.is_constant(), each.is_affine()))
    return other + cp.pos(one - other) if other.is_affine() else None


@_rule(cp.minimum)
def _minimum(atom: Any, weight: Array) -> Any:
    return -cp.maximum(*(-each for each in atom.args))


@_rule(Pnorm)
def _pnorm(atom: Any, weight: Array) -> Any:
    z = atom.args[0]
    return (
        (Norms(groups_along(z.shape, atom.axis), _per_entry(atom, weight)), z)
        if atom.p == 2
        else None
    )


@_rule(cp.norm_inf)
def _norm_inf(atom: Any, weight: Array) -> Any:
    z = atom.args[0]
    return (
        (Whole(extend.LInfNorm, (weight.item(),), (z.size,), even=True), z)
        if atom.size == 1
        else None
    )


@_rule(cp.max)
def _max(atom: Any, weight: Array) -> Any:
    z = atom.args[0]
    return (Whole(extend.Max, (weight.item(),), (z.size,)), z) if atom.size == 1 else None


@_rule(cp.min)
def _min(atom: Any, weight: Array) -> Any:
    return -cp.max(-atom.args[0], axis=atom.axis, keepdims=atom.keepdims)


@_rule(cp.sum_largest)
def _sum_largest(atom: Any, weight: Array) -> Any:
    z = atom.args[0]
    if atom.size > 1 or atom.k > z.size:
        return None
    return Whole(extend.SumLargest, (atom.k, weight.item()), (z.size,)), z


# Logarithms


def _where_weighted(atom: Any, weight: Array) -> Any:
    """An entrywise atom with some weights of zero. Of those entries only its domain is left."""
    z, is_used = cp.vec(atom.args[0], order="C"), fixed(weight.ravel() != 0)
    whole = indicator(atom.copy([z[~is_used]])._domain()) + np.zeros(atom.size)
    if is_used.any():
        whole += selection(np.flatnonzero(is_used), atom.size).T @ atom.copy([z[is_used]])
    return cp.reshape(whole, atom.shape, order="C")


@_rule(cp.log)
def _log(atom: Any, weight: Array) -> Any:
    if not weight.all():
        return _where_weighted(atom, weight)
    z = atom.args[0] + 1 if isinstance(atom, cp.log1p) else atom.args[0]
    return Logarithms(operator("neg_log"), -weight.ravel()), z


@_rule(cp.entr)
def _entr(atom: Any, weight: Array) -> Any:
    if not weight.all():
        return _where_weighted(atom, weight)
    return Logarithms(operator("neg_entropy"), -weight.ravel()), atom.args[0]


@_rule(cp.rel_entr)
def _rel_entr(atom: Any, weight: Array) -> Any:
    x, y = atom.args
    if not any(each.is_constant() and np.all(constant(each) > 0) for each in atom.args):
        return None
    return -cp.entr(x) - cp.multiply(x, cp.log(y))


@_rule(cp.kl_div)
def _kl_div(atom: Any, weight: Array) -> Any:
    x, y = atom.args
    return cp.rel_entr(x, y) - x + y


# Matrices


@_rule(cp.normNuc)
def _nuclear(atom: Any, weight: Array) -> Any:
    z, w = atom.args[0], weight.item()
    return Whole(operator("nuclear_norm"), (w,), z.shape, Rank.SPECTRAL, even=True), z


@_rule(cp.sigma_max)
def _spectral(atom: Any, weight: Array) -> Any:
    z, w = atom.args[0], weight.item()
    return Whole(operator("spectral_norm"), (w,), z.shape, Rank.SPECTRAL, even=True), z


@_rule(cp.log_det)
def _log_det(atom: Any, weight: Array) -> Any:
    z, w = atom.args[0], -weight.item()
    if z.ndim != 2 or not w:
        return None
    return Whole(operator("neg_log_det"), (w,), z.shape, Rank.BARRIER), symmetric_part(z)


@_rule(cp.lambda_max)
def _largest_eigenvalues(atom: Any, weight: Array) -> Any:
    z, k = atom.args[0], getattr(atom, "k", 1)  # lambda_sum_largest is a subclass
    if z.ndim != 2 or k > z.shape[0] or not (z.is_symmetric() and operator("spectral")):
        return None
    return Whole(largest_eigenvalues, (k, weight.item()), z.shape, Rank.SPECTRAL), z
