"""The terms of a problem, as they are for some values of its parameters."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from fbtn_core.backends import NUMPY, backend_of
from fbtn_core.parameter import Parameter, Recipe, parameters_in
from fbtn_core.prepare import coupling
from fbtn_core.prepare.coupled import Coupled
from fbtn_core.prepare.flat import FlatProblem
from fbtn_core.prepare.placement import Placement
from fbtn_core.prox.base import Proximable, Shape
from fbtn_core.registry import near_matches
from fbtn_core.smooth.base import SmoothTerm, checked_smooth
from fbtn_core.smooth.quadratic import Nothing

_NOTHING = Nothing()


class Model(NamedTuple):
    f: SmoothTerm
    g: Proximable
    pairs: Sequence[coupling.Pair]

    @classmethod
    def checked(cls, f: Any, g: Any, terms: Any) -> Model:
        smooth = _NOTHING if f is None else checked_smooth("f", f)
        return cls(smooth, coupling.checked_g(g), coupling.checked_pairs(terms))

    def as_given(self, place: Placement) -> tuple[FlatProblem, list[Shape]]:
        """With no centring and no presolve, and f in its own shape. Then each dual's shape."""
        own, *others = coupling.placed_g(self.g, place)
        terms: list[Coupled] = []
        owners: list[int] = []
        shapes = []
        for k, (h, matrix) in enumerate(self.pairs):
            parts = coupling.placed_terms(h, matrix, k, place)
            terms, owners = terms + parts, owners + [k] * len(parts)
            shapes.append(parts[0].shape)
        inners = [term.inner for term in terms]
        f = self.f if place.guest is NUMPY else place.moved(self.f)
        return FlatProblem(f, own, terms + others, owners, inners=inners), shapes


class Template:
    """The user's terms, which may hold parameters.

    Attributes
    ----------
    first : Model
        With the first value of each.
    parameters : dict
        By name.
    token : object
        Marks its results, without keeping its data alive.
    """

    def __init__(self, f: Any, g: Any, terms: Any) -> None:
        self.given = f, g, coupling.listed_terms(terms)
        self.first, self.token = Model.checked(*self.given), object()
        found = parameters_in(self.given)
        self.recipe = Recipe(Model.checked, self.given, {}, found) if found else None
        self.parameters: dict[str, Parameter] = {}
        for each in found:
            if not _are_alike(self.parameters.setdefault(each.name, each), each):
                raise ValueError(f"two parameters with different values are named {each.name!r}")

    def parameter(self, name: str) -> Parameter:
        if name not in self.parameters:
            advice = near_matches(name, self.parameters) if self.parameters else "; it has none"
            raise ValueError(f"the problem has no parameter {name!r}{advice}")
        return self.parameters[name]

    def checked(self, given: Mapping[str, Any], member: int | None = None) -> dict[str, Any]:
        """A copy of each value, or the error of its parameter."""
        return {name: self.parameter(name)._checked(given[name], member) for name in given}

    def built(self, values: Mapping[str, Any]) -> Model:
        return self.recipe.build(values) if self.recipe else self.first


@contextlib.contextmanager
def blaming(names: Collection[str], member: int | None) -> Iterator[None]:
    """The refusal of a term names those of these parameters that it has."""
    try:
        yield
    except (TypeError, ValueError) as error:
        suspects = [repr(name) for name in names if name in getattr(error, "parameters", names)]
        if not suspects:
            raise
        which = f"parameter{'s' * (len(suspects) > 1)} {', '.join(suspects)}"
        where = "" if member is None else f" of member {member}"
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{which}{where}: {error}") from error


def _are_alike(one: Parameter, other: Parameter) -> bool:
    if one is other:
        return True
    if one.shape != other.shape or type(one.value) is not type(other.value):
        return False
    differs = one.value != other.value
    if isinstance(differs, bool) or hasattr(differs, "nnz"):
        return not getattr(differs, "nnz", differs)
    return not backend_of(differs).xp.any(differs)
