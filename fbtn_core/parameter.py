"""Named data that changes between solves, and the recipes of the terms that are built from it.

A term's constructor never sees a `Parameter`, only its value. The term notes how it was called, and
is built again when a value changes. So any term takes parameters, with all its own checks.
"""

from __future__ import annotations

import dataclasses
import functools
import inspect
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import GeneratorType
from typing import Any, NoReturn, TypeVar

import numpy as np
import scipy

from fbtn_core import inputs
from fbtn_core.backends import NUMPY, backend_of
from fbtn_core.support.keeper import keep

F = TypeVar("F", bound=Callable[..., Any])

RECIPE = "_fbtn_recipe"  # the attribute of a term that holds it
_RESERVED = ("threads", "progress")  # keywords of solve_batch
_LEAVES = {float, int, bool, str, type(None), np.ndarray, np.float64, np.int64}
_signature = functools.cache(inspect.signature)  # reading one takes as long as a small solve


class Parameter:
    """Data of a `Problem` that may change between solves.

    It stands wherever a term takes real numbers, and for a C. Later values keep the shape and
    precision of the first, and a sparse one its pattern.

    Parameters
    ----------
    name : str
        The keyword by which ``Problem.solve`` takes a new value.
    value : float, array or sparse matrix
        The first value. It is copied.
    """

    is_parameter = True
    __array_ufunc__ = None  # so that an array times a parameter is refused, not broadcast

    def __init__(self, name: str, value: Any) -> None:
        if not isinstance(name, str):
            raise TypeError(f"the name of a Parameter must be a string, not {type(name).__name__}")
        if name in _RESERVED:
            raise ValueError(
                f"a Parameter cannot be named {name!r}, which is a keyword of solve_batch"
            )
        self._name, label = name, f"parameter {name!r}"
        first = (
            _by_columns(label, value) if inputs.is_sparse(value) else inputs.as_real(label, value)
        )
        inputs.check_dimensions(label, tuple(first.shape), None)
        self._first = first
        self._value = self._checked(first)
        self._first = first if isinstance(self._value, float) else self._value

    @property
    def name(self) -> str:
        return self._name

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self._first.shape)

    @property
    def value(self) -> Any:
        """The first value. ``Problem.parameters`` has the present ones."""
        return self._value

    @value.setter
    def value(self, value: Any) -> NoReturn:
        raise AttributeError(f"pass the new value to the solve, as problem.solve({self.name}=...)")

    def __repr__(self) -> str:
        return f"Parameter({self.name!r}, shape {self.shape})"

    def _refuse(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise TypeError(
            f"parameter {self.name!r} can only be an argument of a term, a factor of one, or a C. "
            "Do any arithmetic on its values, and give each result a Parameter of its own"
        )

    __array__ = __float__ = __neg__ = __add__ = __radd__ = __sub__ = __rsub__ = _refuse
    __matmul__ = __rmatmul__ = __truediv__ = __rtruediv__ = __pow__ = _refuse

    def __mul__(self, other: Any) -> Any:
        return other * self if hasattr(other, "replaced") else self._refuse()

    __rmul__ = _refuse

    def _checked(self, value: Any, member: int | None = None) -> Any:
        """A copy of a value that is like the first, or an error that says how it is not."""
        first = self._first
        alike = type(value) is type(first) is np.ndarray and value.dtype is first.dtype
        if alike and value.shape == first.shape != () and not math.isnan(NUMPY.largest(value)):
            return value.copy()
        label = self._label(member)
        if inputs.is_sparse(first):
            return _on_pattern(label, value, first)
        array = inputs.real_array(label, value, infinite=True)
        if tuple(array.shape) != self.shape:
            raise ValueError(f"{label} must have shape {self.shape}, not {tuple(array.shape)}")
        if not self.shape:
            return float(array)
        home = backend_of(first)
        adopted = home.adopt(array, backend_of(array), home.precision(first) or "float64")
        return home.xp.asarray(adopted, copy=True)

    def _label(self, member: int | None) -> str:
        return f"parameter {self.name!r}" + ("" if member is None else f" of member {member}")


def _by_columns(label: str, value: Any) -> Any:
    """A copy, with sorted entries."""
    if not scipy.sparse.issparse(value) or value.dtype.kind == "c":
        raise TypeError(
            f"{label} must be a real sparse matrix of SciPy, not {type(value).__name__}"
        )
    value = value.reshape((1, -1)) if value.ndim == 1 else value
    dtype = np.float32 if value.dtype == np.float32 else np.float64
    copy = scipy.sparse.csc_array(value, dtype=dtype, copy=True)
    copy.sum_duplicates()
    return copy


def _on_pattern(label: str, value: Any, first: Any) -> Any:
    copy = _by_columns(label, value)
    if copy.shape != first.shape:
        raise ValueError(f"{label} must have shape {first.shape}, not {copy.shape}")
    if not (
        np.array_equal(copy.indptr, first.indptr) and np.array_equal(copy.indices, first.indices)
    ):
        raise ValueError(
            f"{label} must keep the sparsity pattern of its first value. Store a zero in each "
            "entry that is zero only at times"
        )
    if np.isnan(copy.data).any():
        raise ValueError(f"{label} contains NaN")
    return copy.astype(first.dtype, copy=False)


@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    """A call that gave a term, with parameters somewhere in its arguments."""

    function: Callable[..., Any]
    arguments: Sequence[Any]
    keywords: Mapping[str, Any]
    parameters: Sequence[Parameter]  # once for each place where it stands

    def build(self, values: Mapping[str, Any]) -> Any:
        """The term with these values. It is the same object for as long as they are."""

        def replace(item: Any) -> Any:
            recipe = recipe_of(item)
            return (
                recipe.build(values)
                if recipe
                else values[item.name]
                if isinstance(item, Parameter)
                else item
            )

        def call() -> Any:
            arguments, keywords = _mapped((self.arguments, self.keywords), replace)
            try:
                return self.function(*arguments, **keywords)
            except (TypeError, ValueError) as error:
                vars(error)["parameters"] = self.uses
                raise

        return keep((self, *(values[each.name] for each in self.parameters)), call)

    def named_arguments(self) -> dict[str, Any]:
        """Those of a constructor's call, with the defaults."""
        call = _signature(self.function.__init__).bind(None, *self.arguments, **self.keywords)
        call.apply_defaults()
        return dict(list(call.arguments.items())[1:])

    @property
    def uses(self) -> Counter[str]:
        return Counter(each.name for each in self.parameters)


def recipe_of(term: Any) -> Recipe | None:
    recipe = getattr(term, RECIPE, None)
    if recipe is None and hasattr(term, "__dataclass_fields__") and hasattr(term, "replaced"):
        # Its constructor was written after the class was made, and so has stored the parameters.
        fields = {
            each.name: getattr(term, each.name) for each in dataclasses.fields(term) if each.init
        }
        return taking_parameters(type(term), (), fields)[0]
    return recipe


def parameters_in(items: Iterable[Any]) -> list[Parameter]:
    found = []
    for item in items:
        if type(item) in _LEAVES:
            continue
        if isinstance(item, Parameter):
            found.append(item)
        elif type(item) in (list, tuple, dict):
            inner = item.values() if isinstance(item, dict) else item
            found += () if _LEAVES.issuperset(map(type, inner)) else parameters_in(inner)
        elif recipe := recipe_of(item):
            found += recipe.parameters
    return found


def _mapped(value: Any, change: Callable[[Any], Any]) -> Any:
    """With each item changed, at any depth of lists, tuples and dicts."""
    if type(value) is dict:
        return {key: _mapped(item, change) for key, item in value.items()}
    if type(value) in (list, tuple):
        items = [_mapped(item, change) for item in value]
        return (
            value if all(a is b for a, b in zip(items, value, strict=True)) else type(value)(items)
        )
    return value if type(value) in _LEAVES else change(value)


def taking_parameters(
    function: Callable[..., Any], arguments: Sequence[Any], keywords: Mapping[str, Any]
) -> tuple[Recipe | None, Sequence[Any], Mapping[str, Any]]:
    """The recipe of a call, if it needs one, and its arguments with values for the parameters."""
    if _LEAVES.issuperset(map(type, arguments)) and not keywords:
        return None, arguments, keywords
    # An iterator, such as the parts of a separable sum, can be read only once.
    given, named = list(map(_listed, arguments)), {k: _listed(v) for k, v in keywords.items()}
    if not (found := parameters_in([*given, *named.values()])):
        return None, given, named
    values, named_values = _mapped((given, named), _first_value)
    return Recipe(function, given, named, found), values, named_values


def _listed(item: Any) -> Any:
    return list(item) if type(item) in (GeneratorType, zip, map) else item


def _first_value(item: Any) -> Any:
    return item.value if isinstance(item, Parameter) else item


def as_recipe(operation: Callable[[Any, Any], Any]) -> Callable[[F], F]:
    """For an operator of terms, whose result may keep no trace of how it came about."""

    def decorate(method: Any) -> Any:
        @functools.wraps(method)
        def wrapped(term: Any, other: Any) -> Any:
            recipe, values, _ = taking_parameters(operation, (term, other), {})
            result = method(*values)
            if recipe and result is not term and result is not NotImplemented:
                vars(result)[RECIPE] = recipe
            return result

        return wrapped

    return decorate
