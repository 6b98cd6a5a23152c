"""Evaluates a model as it was written, with its atoms in place of their conic forms."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.geo_mean import GeoMean
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.transforms.indicator import indicator

from fbtn_core.extend import Array
from fbtn_cvxpy.affine import Affine, Leaf
from fbtn_cvxpy.constraints import Values
from fbtn_cvxpy.tracing import now

_FINITE_AT_ZERO = (cp.entr, cp.rel_entr, cp.kl_div, cp.xexp, Power, GeoMean, Pnorm)
_SLACK = 1e-7  # of the numbers that an expression adds up
_ZERO = 1e-12  # where nothing in the model gives a size

Known = dict[int, Array]  # the flat values of some variables and atoms, by their ids


@np.errstate(all="ignore")
def value_in_domain(expression: Any, known: Known) -> Any:
    """Constraints hold only up to tol, so an argument that must not be negative may just be."""
    if isinstance(expression, indicator):
        return 0.0
    if isinstance(expression, Atom | cp.Variable) and expression.id in known:
        return known[expression.id].reshape(expression.shape)
    if not isinstance(expression, Atom):
        return expression.value
    arguments = [value_in_domain(each, known) for each in expression.args]
    value = expression.numeric(arguments)
    if isinstance(expression, _FINITE_AT_ZERO) and not np.all(np.isfinite(value)):
        return expression.numeric([np.maximum(each, 0.0) for each in arguments])
    if isinstance(expression, cp.log):  # only a weight of zero lets it reach its edge
        return np.nan_to_num(value, nan=0.0, neginf=0.0)
    return value


def _size(expression: Any, known: Known) -> Any:
    if isinstance(expression, AffAtom):
        return abs(expression.numeric([_size(each, known) for each in expression.args]))
    return abs(value_in_domain(expression, known))


def _has_vanished(atom: Any, point: Known) -> bool:
    """It has no size then, to measure an error by."""
    argument = atom.args[0]
    zero = np.maximum(_SLACK * _size(argument, point), _ZERO)
    is_at_zero = np.all(abs(value_in_domain(argument, point)) <= zero)
    return bool(is_at_zero and np.all(abs(value_in_domain(atom, point)) <= np.max(zero)))


class Written:
    """The parts of a model in which rotated cones stand for atoms.

    Attributes
    ----------
    objective : expression
        To be minimised.
    constraints : list of expressions
        Each is to be at most zero.
    atoms : list of pairs
        Each of those atoms, and the bound that its conic form puts in its place.
    """

    def __init__(self) -> None:
        self.objective: Any = None
        self.constraints: list[Any] = []
        self.atoms: list[tuple[Any, Affine]] = []

    @np.errstate(all="ignore")
    def holds_at(self, variables: dict[int, Leaf], values: Values) -> bool:
        """Whether the atoms themselves do what their bounds have promised."""
        point = {key: values(leaf) for key, leaf in variables.items()}
        lifted = point | {atom.id: now(bound.value(values)) for atom, bound in self.atoms}
        point |= {atom.id: lifted[atom.id] for atom, _ in self.atoms if _has_vanished(atom, point)}

        def is_within(expression: Any, lowest: Any, highest: Any) -> bool:
            value, slack = value_in_domain(expression, point), _SLACK * _size(expression, lifted)
            return bool(np.all((lowest - slack <= value) & (value <= highest + slack)))

        least = value_in_domain(self.objective, lifted)
        return is_within(self.objective, least, least) and all(
            is_within(each, -np.inf, np.maximum(value_in_domain(each, lifted), 0.0))
            for each in self.constraints
        )
