"""A model as a linear function plus a sum of functions of affine expressions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.reductions.dcp2cone.canonicalizers import (
    CANON_METHODS,
    perspective_canon,
    suppfunc_canon,
)
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem
from cvxpy.utilities.solver_context import SolverInfo

import fbtn_core as fbtn
from fbtn_core.extend import Array
from fbtn_cvxpy.affine import Affine, Leaf, Product, Slopes, is_identity
from fbtn_cvxpy.atoms import plainer, rule_for
from fbtn_cvxpy.balance import RotatedCones, balanced_rows
from fbtn_cvxpy.constraints import Dual, add_cones, read_constraint
from fbtn_cvxpy.functions import Function, NotInstalled, Whole
from fbtn_cvxpy.linear_atoms import Products, constant, read_affine
from fbtn_cvxpy.parts import Part
from fbtn_cvxpy.tracing import is_zero, pin, unrecorded
from fbtn_cvxpy.written import Written

# They are convex in all their arguments at once, so their conic forms take constants as variables.
_JOINTLY_CONVEX = (cp.maximum, cp.minimum, cp.quad_over_lin, cp.rel_entr, cp.kl_div)
# These forms lift a problem of their own, for a solver whose cones and layout have to be known.
_LIFT_A_PROBLEM = (perspective_canon, suppfunc_canon)
_CONES = (cp.Zero, cp.NonNeg, cp.SOC, cp.ExpCone, cp.PSD, cp.PowCone3D, cp.PowConeND)
_LAYOUT = SolverInfo(cp.CLARABEL, frozenset(_CONES))


@dataclass(eq=False)
class Model:
    """What has been read of a problem.

    Attributes
    ----------
    variables : dict
        The user's variables and those of the conic forms, by their ids.
    duals : dict
        For each constraint's id, what gives its multiplier in CVXPY's layout.
    lifted : list of str
        The atoms that took their conic form.
    bounds : dict
        By their ids, what stands for those that are summands of the objective, and so is tight.
    rotated, factors : list
        The rotated cones of the conic forms, and any factors that are to balance them.
    written : Written
        What those cones stand for.
    hides_parameters : bool
        Some atom may have parameters that the problem does not list, so no reading serves twice.
    """

    slopes: Slopes = field(default_factory=Slopes)
    parts: list[Part] = field(default_factory=list)
    variables: dict[int, Leaf] = field(default_factory=dict)
    duals: dict[int, Dual] = field(default_factory=dict)
    lifted: list[str] = field(default_factory=list)
    bounds: dict[int, Affine] = field(default_factory=dict)
    rotated: list[RotatedCones] = field(default_factory=list)
    factors: Sequence[Array] = ()
    written: Written = field(default_factory=Written)
    hides_parameters: bool = False

    def __post_init__(self) -> None:
        self._products = Products()
        self._read: dict[tuple[int, bool], tuple[Any, Affine]] = {}

    def minimise(self, expression: Any) -> None:
        self.written.objective = expression
        self._add(expression, np.ones(1))
        predictions = {source for part in self.parts for source in part.argument.terms}
        self.slopes.expand(lambda product: product not in predictions)
        for part in self.parts:
            self._absorb_slope(part)

    def require(self, constraint: Any) -> None:
        if constraint.id not in self.duals and constraint.size:
            self.duals[constraint.id] = read_constraint(constraint, self)
            if self.rotated and not all(each.is_affine() for each in constraint.args):
                is_lower = isinstance(constraint, cp.NonNeg)
                self.written.constraints.append(-constraint.expr if is_lower else constraint.expr)

    def forget_expressions(self) -> None:
        """Then only what the parts need stays on the tape."""
        self.__post_init__()

    def add_part(self, function: Function, argument: Affine) -> Part:
        self.parts.append(part := Part.of(function, argument))
        return part

    def affine(self, expression: Any, lift: bool = True) -> Affine:
        """An atom that is not affine takes its conic form; or without `lift`, becomes a leaf."""
        key = id(expression), lift
        if key not in self._read:  # the expression is kept, so that no other gets its id
            self._read[key] = expression, self._affine(expression, lift)
        return self._read[key][1]

    def _affine(self, expression: Any, lift: bool) -> Affine:
        if isinstance(expression, cp.Variable):
            return Affine.of(self.leaf(expression))
        if isinstance(expression, indicator | PartialProblem):
            return self._constrained(expression, lift)
        if expression.is_constant():
            return Affine({}, constant(expression))
        if isinstance(expression, AffAtom) and not isinstance(expression, cp.cumsum):
            return read_affine(expression, lambda each: self.affine(each, lift), self._products)
        if (same := plainer(expression)) is not None:
            return self.affine(same, lift)
        return self._conic_form(expression) if lift else Affine.of(Leaf(expression))

    def leaf(self, variable: Any) -> Leaf:
        if variable.id not in self.variables:
            self.variables[variable.id] = Leaf(variable)
            for constraint in variable.domain:
                self.require(constraint)
        return self.variables[variable.id]

    def _constrained(self, expression: Any, lift: bool) -> Affine:
        inner = expression.args[0] if isinstance(expression, PartialProblem) else None
        for constraint in expression.args if inner is None else inner.constraints:
            self.require(constraint)
        return Affine({}, np.zeros(1)) if inner is None else self.affine(inner.objective.expr, lift)

    def _conic_form(self, atom: Any) -> Affine:
        """The form's constraints hold the atom's own arguments, which are read in turn."""
        name = type(atom).__name__
        kind = next((each for each in type(atom).__mro__ if each in CANON_METHODS), None)
        if kind is None:
            raise cp.SolverError(
                f"FBTN cannot solve this model: {name} has no conic form. A rule given to "
                "fbtn_cvxpy.add_atom serves it, but only as a summand of the objective"
            )
        self.lifted.append(name)
        form, arguments = CANON_METHODS[kind], [self._stand_in(atom, each) for each in atom.args]
        for each in atom.get_data() or ():
            if isinstance(each, cp.Expression):
                pin(each)
        if form in _LIFT_A_PROBLEM:
            pin()
            self.hides_parameters = True
            with unrecorded():
                return self._required(form(atom, arguments, solver_context=_LAYOUT), False)
        is_norm, cones = isinstance(atom, Pnorm) and atom.p == 2, len(self.rotated)
        bound = self._required(form(atom, arguments), is_rotated=not is_norm)
        if len(self.rotated) > cones:
            self.written.atoms.append((atom, bound))
        return bound

    def _required(self, form: tuple[Any, Sequence[Any]], is_rotated: bool) -> Affine:
        bound, constraints = form
        for constraint in constraints:
            if is_rotated and isinstance(constraint, cp.SOC) and constraint.size:
                self._add_rotated(constraint)
            else:
                self.require(constraint)
        return self.affine(bound)

    def _add_rotated(self, constraint: Any) -> None:
        factors = self.factors[len(self.rotated)] if self.factors else None
        add_cones(rows := balanced_rows(constraint, factors), self)
        self.rotated.append(RotatedCones(self.affine(rows), rows.shape[0], factors))

    def _stand_in(self, atom: Any, argument: Any) -> Any:
        """An expression that CVXPY takes as affine, and that is read as the argument is."""
        if argument.is_constant() and not (
            isinstance(atom, _JOINTLY_CONVEX) and argument.parameters()
        ):
            pin(argument)
            return cp.Constant(argument.value)
        if argument.is_affine() and not argument.is_constant():
            return argument
        variable = cp.Variable(argument.shape)
        self._read[id(variable), True] = self._read[id(variable), False] = (
            variable,
            self.affine(argument),
        )
        return variable

    def _add(self, expression: Any, weight: Array) -> None:
        """Add the weighted sum of the entries to the objective."""
        slopes = Slopes().add(self.affine(expression, lift=False), weight)
        slopes.expand(lambda product: any(map(_is_atom, product.inner.leaves())))
        for source, own in slopes.items():
            if isinstance(source, Leaf) and _is_atom(source):
                self._add_atom(source.expression, own)
            else:
                self.slopes.gain(source, own)

    def _add_atom(self, atom: Any, weight: Array) -> None:
        try:
            rule = rule_for(atom)
            reading = rule and rule(atom, weight.reshape(atom.shape))
        except NotInstalled:
            reading = None
        if reading is None:
            self.slopes.add(bound := self.affine(atom), weight)
            self.bounds |= {atom.id: bound} if weight.all() else {}
        elif isinstance(reading, cp.Expression):
            self._add(reading, weight)
        elif isinstance(reading, tuple) and isinstance(reading[0], Function | fbtn.Proximable):
            h, argument = reading
            function = h if isinstance(h, Function) else Whole(lambda: h, (), argument.shape)
            self.add_part(function, self.affine(argument))
        else:
            raise TypeError(
                f"the rule for {type(atom).__name__} must return a pair of a nonsmooth term and an "
                f"expression, an expression, or None, not {reading!r}"
            )

    def _absorb_slope(self, part: Part) -> None:
        """A linear term in a loss's own predictions belongs to it, as labels or counts do."""
        for source, coefficients in part.argument.terms.items():
            if isinstance(source, Product) and source in self.slopes and is_identity(coefficients):
                slope = self.slopes[source]
                if not is_zero(slope) and (tilted := part.function.tilted(slope)):
                    part.function = tilted
                    before = {each: abs(own) for each, own in self.slopes.items()}
                    self.slopes.add(part.argument, -slope)
                    for each in part.argument.terms.keys() & before.keys():
                        sizes = before[each] + abs(slope) @ abs(part.argument.terms[each])
                        is_left = abs(self.slopes[each]) > _ROUNDING * sizes
                        self.slopes[each] = self.slopes[each] * is_left
                        if not is_left.any():
                            del self.slopes[each]


_ROUNDING = 64 * np.finfo(float).eps  # of the sums that cancel when a slope is absorbed


def _is_atom(leaf: Leaf) -> bool:
    return not isinstance(leaf.expression, cp.Variable)
