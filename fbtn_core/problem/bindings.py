"""Finds the parameters whose values go straight into the kernel, with no term built for them."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fbtn_core.backends import Array, small
from fbtn_core.backends.small import Source
from fbtn_core.parameter import Parameter, recipe_of
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.problem.model import Template
from fbtn_core.solvers.small_form import SmallForm


class Binding(NamedTuple):
    """Some entries of a field are factor * (the values + base)."""

    field: int
    first: int
    size: int
    factor: float
    base: Array | float | None = None

    def source(self, values: Array | float) -> Source:
        values = values if self.base is None else values + self.base
        return self.field, values, self.first, self.size, self.factor

    def sink(self, gradients: Array) -> Source:
        return self.field, gradients, self.first, self.size, self.factor


def bindings_of(
    template: Template, problem: FlatProblem, form: SmallForm
) -> dict[str, list[Binding]]:
    """Only of those that are bound in every place where they stand."""
    found: dict[str, list[Binding]] = defaultdict(list)
    places: Counter[str] = Counter()
    for parameter, bindings in (*_of_f(template, form), *_of_terms(template, problem, form)):
        if all(_fits(parameter, each, form) for each in bindings):
            found[parameter.name] += bindings
            places[parameter.name] += 1
    uses = template.recipe.uses if template.recipe else Counter()
    return {name: bindings for name, bindings in found.items() if places[name] == uses[name]}


def _fits(parameter: Parameter, binding: Binding, form: SmallForm) -> bool:
    """Whether its values are on the host, and need no broadcasting but that of one number."""
    value = parameter.value
    if isinstance(value, float):
        return binding.field > small.ROWS and not getattr(binding.base, "shape", ())
    if type(value) is not np.ndarray or value.ndim > 2:
        return False
    if binding.field <= small.ROWS:
        return value.size == binding.size * (form.sizes.unknowns - form.sizes.intercept)
    return value.size == binding.size and getattr(binding.base, "shape", ()) in ((), value.shape)


def _arguments(term: Any) -> Iterator[tuple[Parameter, list[tuple[Any, ...]]]]:
    """The parameters that are whole arguments of a term, with the fields that it makes of each."""
    recipe = recipe_of(term)
    if recipe is None or recipe.function is not type(term) or not (fields := term._verbatim()):
        return
    for name, given in recipe.named_arguments().items():
        if isinstance(given, Parameter) and name in fields:
            yield given, [(small.FIELDS.index(field), *rest) for field, *rest in fields[name]]


def _of_f(template: Template, form: SmallForm) -> Iterator[tuple[Parameter, list[Binding]]]:
    f, size = template.first.f, form.sizes.unknowns - form.sizes.intercept
    parts = f._weighted_parts()
    inside = sum(len(recipe.parameters) for _, part in parts if (recipe := recipe_of(part)))
    if (whole := recipe_of(f)) is None or len(whole.parameters) != inside:  # a weight may change
        return
    summands = {
        small.HESSIAN: sum(part.H is not None for _, part in form.parts),
        small.LINEAR: sum(part.q is not None for _, part in form.parts),
    }
    for weight, part in parts:
        for parameter, ((field, _),) in _arguments(part):
            if summands.get(field, 1) == 1:
                count = size if field in summands else form.sizes.samples
                scaled = field in (*summands, small.WEIGHTS)
                yield parameter, [Binding(field, 0, count, weight if scaled else 1.0)]


def _of_terms(
    template: Template, problem: FlatProblem, form: SmallForm
) -> Iterator[tuple[Parameter, list[Binding]]]:
    """Of those that have reached the kernel in one piece."""
    _, g, terms = template.given
    lifting, size = form.lifting, len(problem.zeros)
    firsts = dict(zip([*lifting.terms, lifting.own], form.firsts, strict=True))
    owned = list(zip(problem.owners, problem.terms, strict=False))
    for k, given in [*enumerate(terms), (None, (g, None))]:
        parts = [problem.own] if k is None else [term for owner, term in owned if owner == k]
        if not isinstance(given, tuple | list) or len(parts) > 1 or parts[0] not in firsts:
            continue
        (h, matrix), first, count = given, firsts[parts[0]], len(parts[0].zeros)
        for parameter, fields in _arguments(h):
            yield parameter, [Binding(field, first, count, *rest) for field, *rest in fields]
        if isinstance(matrix, Parameter) and matrix.shape in ((count, size), (size,)):
            yield matrix, [Binding(small.ROWS, first - form.sizes.unknowns, count, 1.0)]
