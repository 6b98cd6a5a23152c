"""Carries the rates of a solution back through the recipes of its terms, to their parameters."""

from __future__ import annotations

import dataclasses
import math
import operator
from collections.abc import Callable, Mapping, Sequence, Set
from typing import Any

import numpy as np
import scipy

from fbtn_core import inputs
from fbtn_core.backends import NUMPY, Array, backend_of
from fbtn_core.parameter import Parameter, Recipe, parameters_in, recipe_of
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.prepare.placement import Placement
from fbtn_core.problem.by_differences import Term, by_differences
from fbtn_core.problem.model import Model, Template
from fbtn_core.prox.sums import TermSum
from fbtn_core.registry import is_ours
from fbtn_core.smooth.base import SmoothTerm
from fbtn_core.smooth.quadratic import Quadratic
from fbtn_core.solvers.linearised import Linearised
from fbtn_core.tangent import Outer, Tangent

# A subclass that writes one of these is another function than its parent's formulas describe.
_DEFINING = {"__init__", "__call__", "prox", "proximal", "at"}

Add = Callable[[str, Array], None]


def host_placement(model: Model, like: Array, chosen: Any = None) -> Placement:
    """Vectors are on the host, in float64. Large matrices and the user's code stay put."""
    place = Placement(model.f, model.g, like, model.pairs, chosen, steerable=False)
    place.backend, place.precision = NUMPY, "float64"
    return place


def linearised(
    model: Model, place: Placement, x: Array, duals: Sequence[Array], tol: float
) -> tuple[FlatProblem, Linearised]:
    """Where a term is a sum, the multipliers of its parts are found to `tol`."""
    flat = model.as_given(place)[0]
    problem = dataclasses.replace(flat, f=place.smooth(model.f, x), x0=x)
    is_known = problem.are_whole(duals)
    return problem, Linearised(problem, x, problem.shared_out(duals), None if is_known else tol)


class Pullback:
    """For one solution. It gives `add` the gradients: a sparse one as its stored entries."""

    def __init__(self, place: Placement, values: Mapping[str, Any], add: Add) -> None:
        self._place, self._values, self._add = place, values, add

    def of_problem(
        self,
        template: Template,
        names: Set[str],
        tilt: Array,
        point: tuple[Array, Sequence[Array]],
        rates: tuple[Array, Sequence[Array]],
    ) -> None:
        """`point` has x and the multipliers, all flat, and `rates` theirs under the tilt."""
        (f, g, terms), (x, duals), (dx, dual_rates) = template.given, point, rates
        place, model = self._place, template.built(self._values)
        x_shaped, dx_shaped = x.reshape(place.shape), dx.reshape(place.shape)
        self.of_term(f, names, Tangent(x_shaped, 0 * x_shaped, dx_shaped, 0 * x_shaped))
        if not _among([g, terms], names):
            return
        problem, shapes = model.as_given(place)
        coupled = [problem.terms[problem.owners.index(k)] for k in range(len(terms))]
        coupled = [term.written or term for term in coupled]
        here = place.smooth(model.f, x).at(x)
        forces = [term.adjoint(y) for term, y in zip(coupled, duals, strict=True)]
        slope, length = sum(map(NUMPY.norm, [here.gradient, *forces])), NUMPY.norm(x)
        stiffness = max(float(np.mean(here.curvature_scales())), slope / length if length else 0.0)
        gamma = 1 / (stiffness or slope or 1.0)
        dual = -tilt - here.hessian.apply(dx)
        for given, term, shape, y, dy in zip(
            terms, coupled, shapes, duals, dual_rates, strict=True
        ):
            dual -= term.adjoint(dy)
            if not _among([given], names):
                continue
            h, matrix = given
            gain = np.sum(term.unweighted_squares) / len(y) or 1.0
            arrays = (each.reshape(shape) for each in (term.image(x), y, term.image(dx), dy))
            self.of_term(h, names, Tangent(*arrays)._replace(gamma=gamma * gain))
            if isinstance(matrix, Parameter) and matrix.name in names:
                width = matrix.shape[-1]  # C acts on the flat x, or on each of its columns
                left, right = _beside(len(y) * width // len(x), y, dy), _beside(width, dx, x)
                self._receive(matrix, Outer(left, right))
        y, dy = (each.reshape(place.shape) for each in (-sum(forces, here.gradient), dual))
        self.of_term(g, names, Tangent(x_shaped, y, dx_shaped, dy, gamma))

    def of_term(self, given: Any, names: Set[str], tangent: Tangent) -> None:
        if (recipe := recipe_of(given)) is None or not (names := _among([given], names)):
            return
        term = self._place.moved(recipe.build(self._values))
        answers = self._answers(recipe, term, names, tangent)
        # A parameter that stands in several arguments may have to move in all of them at once.
        left = _among([argument for argument, answer in answers if answer is None], names)
        for name in sorted(left):
            self._add(
                name, by_differences(self._varied(recipe, name), term, tangent, self._values[name])
            )
        for argument, answer in answers:
            if isinstance(argument, Parameter):
                if argument.name not in left:
                    self._receive(argument, answer)
            elif isinstance(answer, Tangent):
                self.of_term(argument, names - left, answer)
            elif answer is not None:
                for pair, inner in zip(argument, answer, strict=True):
                    self.of_term(pair[0], names - left, inner)

    def _varied(self, recipe: Recipe, name: str) -> Callable[[Any], Term]:
        first = self._values[name]
        home = backend_of(first) if hasattr(first, "device") else NUMPY

        def term_with(value: Any) -> Term:
            if not (home is NUMPY or home.defaults_to_float32()):
                value = home.from_host(value)
            return self._place.moved(recipe.build({**self._values, name: value}))

        return term_with

    def _answers(
        self, recipe: Recipe, term: Any, names: Set[str], tangent: Tangent
    ) -> list[tuple[Any, Any]]:
        """Each argument that has one of these parameters, with its gradient or tangent, or None."""
        if recipe.function is operator.add:
            return list(
                zip(recipe.arguments, self._of_summands(recipe, term, tangent), strict=True)
            )
        if recipe.function in (operator.mul, operator.truediv):
            found = zip(recipe.arguments, self._of_factors(recipe, tangent), strict=True)
            return [(argument, answer) for argument, answer in found if _among([argument], names)]
        given = recipe.named_arguments()
        values = {name: self._value_of(each) for name, each in given.items()}
        answers = []
        for name, argument in given.items():
            if _among([argument], names):
                answer = term.argument_vjp(name, values, tangent) if _offers(type(term)) else None
                fits = isinstance(argument, Parameter) or type(answer) in (Tangent, list)
                answers.append((argument, answer if fits else None))
        return answers

    def _value_of(self, argument: Any) -> Any:
        value = self._values[argument.name] if isinstance(argument, Parameter) else argument
        return backend_of(value).to_host(value) if hasattr(value, "device") else value

    def _built(self, given: Any) -> Any:
        return recipe.build(self._values) if (recipe := recipe_of(given)) else given

    def _of_factors(self, recipe: Recipe, tangent: Tangent) -> tuple[Tangent | None, Any]:
        inner, number = self._built(recipe.arguments[0]), float(self._value_of(recipe.arguments[1]))
        factor, slope = (
            (number, 1.0) if recipe.function is operator.mul else (1 / number, -(number**-2))
        )
        if isinstance(inner, SmoothTerm):
            gradient = self._place.moved(inner).gradient(tangent.z)
            return tangent._replace(dz=factor * tangent.dz), slope * np.sum(gradient * tangent.dz)
        if not factor:
            return None, None
        return tangent.divided(factor), slope * np.sum(tangent.y * tangent.dz) / factor

    def _of_summands(self, recipe: Recipe, term: Any, tangent: Tangent) -> list[Tangent | None]:
        """They share y as they do in the prox of their sum, which is a problem of its own."""
        if not isinstance(term, TermSum):
            return [tangent, tangent]
        z, y, dz, dy = (each.ravel() for each in tangent[:4])
        first, *others = term.fused(tangent.z.shape, z)
        if first.separable and first.blocks() is None and not others:
            return [None, None]  # differences are exact there, and faster
        shape, gamma = tangent.z.shape, tangent.gamma
        f = Quadratic(scipy.sparse.eye_array(len(z)) / gamma, (-y - z / gamma).reshape(shape))
        model = Model.checked(f, None, [(self._built(each), None) for each in recipe.arguments])
        place = host_placement(model, tangent.z, self._place.guest)
        problem, system = linearised(model, place, z, [], 0.0)
        shares = problem.summed(system.duals), problem.summed(system.rates(-dy - dz / gamma)[1])
        pairs = zip(*shares, strict=True)
        return [tangent._replace(y=a.reshape(shape), dy=b.reshape(shape)) for a, b in pairs]

    def _receive(self, parameter: Parameter, gradient: Any) -> None:
        value, shape = self._values[parameter.name], parameter.shape
        if inputs.is_sparse(value):
            rows, columns = value.tocoo().coords
            if isinstance(gradient, Outer):
                gradient = np.einsum("ek,ek->e", gradient.left[rows], gradient.right[columns])
            else:
                gradient = np.broadcast_to(gradient, shape)[rows, columns]
        else:
            whole = gradient.left @ gradient.right.T if isinstance(gradient, Outer) else gradient
            gradient = _summed_to(np.asarray(whole, float), shape)
        self._add(parameter.name, gradient)


def _among(items: Sequence[Any], names: Set[str]) -> set[str]:
    return {each.name for each in parameters_in(items) if each.name in names}


def _offers(kind: type) -> bool:
    for each in kind.__mro__:
        if "argument_vjp" in vars(each):
            return True
        if not (is_ours(each) or _DEFINING.isdisjoint(vars(each))):
            break
    return False


def _beside(rows: int, *vectors: Array) -> Array:
    return np.hstack([each.reshape(rows, -1) for each in vectors])


def _summed_to(gradient: Array, shape: tuple[int, ...]) -> Array:
    """The reverse of broadcasting."""
    if gradient.size == math.prod(shape):
        return gradient.reshape(shape)
    gradient = gradient.sum(tuple(range(gradient.ndim - len(shape))))
    return gradient.sum(tuple(k for k, size in enumerate(shape) if size == 1), keepdims=True)
