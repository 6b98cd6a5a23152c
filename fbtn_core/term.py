"""What smooth and nonsmooth terms share: they show their arguments, and change backend."""

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from fbtn_core.backends import NUMPY, Backend, LinearMap, backend_of, is_array
from fbtn_core.parameter import RECIPE, taking_parameters
from fbtn_core.registry import is_ours
from fbtn_core.support.display import shown_arguments
from fbtn_core.tangent import Tangent

# For each argument: its fields, each as (name, factor) or (name, factor, base).
Verbatim = Mapping[str, Sequence[tuple[Any, ...]]]

_PLAIN = {float, int, bool, str, type(None), type(NUMPY)}
_DTYPES = {name: np.dtype(name) for name in ("float32", "float64")}


def _is_internal(kind: type) -> bool:
    return kind.__name__.startswith("_") and is_ours(kind)


class Movable:
    """An object whose arrays can follow a solve to its backend and precision."""

    _shows_arguments = False

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        writer = next(each for each in cls.__mro__ if "__init__" in vars(each))
        is_bare = writer is cls or (_is_internal(writer) and is_ours(cls))
        if is_bare and cls._shows_arguments and not _is_internal(cls):
            cls.__init__ = _remembering(cls.__init__)  # type: ignore[method-assign]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({getattr(self, '_fbtn_arguments', '')})"

    def to(self, backend: Backend, precision: str) -> Self:
        """An equal object with its arrays on `backend`; this one is left as it is.

        Arrays are found in the attributes, also inside lists, tuples, dicts and other terms.
        Return ``self`` instead if the arrays must stay on the host.
        """
        changes, in_place = {}, _DTYPES[precision] if backend is NUMPY else None
        for name, old in vars(self).items():
            if type(old) in _PLAIN or (type(old) is np.ndarray and old.dtype is in_place):
                continue
            if (new := moved(old, backend, precision)) is not old:
                changes[name] = new
        return self.replaced(**changes) if changes else self

    def replaced(self, **attributes: Any) -> Self:
        """A shallow copy with some attributes changed, unchecked."""
        kind: Any = type(self)
        if _copies_plainly(kind):
            twin = object.__new__(kind)
            twin.__dict__ = vars(self) | attributes
        else:
            vars(twin := copy.copy(self)).update(attributes)
        vars(twin).pop(RECIPE, None)  # which would undo the change
        return twin

    def _verbatim(self) -> Verbatim | None:
        """The arguments that are, up to a factor and a base, fields of the term in a kernel.

        Their parameters change with no call of ``__init__``. A subclass has to say so itself.
        """
        return vars(type(self)).get("_fields_of")


class Term(Movable):
    """A smooth or a nonsmooth term."""

    _shows_arguments = True
    _is_complex = False  # it holds complex data, so x is complex

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if not is_ours(cls) and is_ours(next(c for c in cls.__mro__ if "real_form" in vars(c))):
            cls.real_form = Term.real_form  # type: ignore[method-assign]  # it may be another function

    def real_form(self, shape: tuple[int, ...]) -> Any:
        """For a complex x of this shape: the same term of its real parts on top of the others.

        That array has twice the length along its first axis. By default the term refuses.
        """
        raise TypeError(
            f"{type(self).__name__} takes real numbers only, but the problem is complex. Complex "
            "numbers have no order, so bound their moduli with a norm or a ball"
        )

    def argument_vjp(self, name: str, arguments: Mapping[str, Any], tangent: Tangent) -> Any:
        """For ``Problem.vjp``: the gradient in one of the `arguments` of ``__init__``.

        Return a NumPy array, which is summed to the argument's shape; or an `Outer` for a matrix;
        or for an argument that is a term, its own `Tangent`. None leaves it to finite differences.
        """
        return None


def _remembering(init: Callable[..., None]) -> Callable[..., None]:
    """Wraps an ``__init__``, so that it takes parameters and the object shows its arguments."""

    @functools.wraps(init)
    def wrapped(self: Any, *arguments: Any, **keywords: Any) -> None:
        if type(self).__init__ is not wrapped:  # it serves a subclass
            init(self, *arguments, **keywords)
            return
        recipe, values, named = taking_parameters(type(self), arguments, keywords)
        init(self, *values, **named)
        # Only the text is kept, so no data outlives its use.
        vars(self)["_fbtn_arguments"] = shown_arguments(arguments, keywords)
        if recipe:
            vars(self)[RECIPE] = recipe

    return wrapped


@functools.cache
def _copies_plainly(kind: Any) -> bool:
    """Whether `copy.copy`, which is slow, would only copy the attributes."""
    hooks = (
        "__copy__",
        "__new__",
        "__reduce__",
        "__reduce_ex__",
        "__getstate__",
        "__setstate__",
        "__setattr__",
    )
    custom = any(getattr(kind, hook, None) is not getattr(object, hook, None) for hook in hooks)
    return not custom and not any(vars(base).get("__slots__") for base in kind.__mro__)


def moved(value: Any, backend: Backend, precision: str) -> Any:
    """`value` on the backend; the very same object if nothing in it had to move."""
    if type(value) is np.ndarray and backend is NUMPY and value.dtype.kind == "f":
        return backend.adopt(value, backend, precision)
    if type(value) in _PLAIN or (type(value) is tuple and _PLAIN.issuperset(map(type, value))):
        return value
    if isinstance(value, (Movable, LinearMap)):
        return value.to(backend, precision)
    if is_array(value):
        if getattr(value.dtype, "kind", "f") not in "biuf":
            return value
        return backend.adopt(value, backend_of(value), precision)
    if type(value) in (list, tuple, dict):
        return each_changed(value, lambda item: moved(item, backend, precision))
    return value


def each_changed(items: Any, change: Callable[[Any], Any]) -> Any:
    """A list, tuple or dict of the changed items; the very same one if none did change."""
    old = list(items.values() if isinstance(items, dict) else items)
    new = list(map(change, old))
    if all(a is b for a, b in zip(old, new, strict=True)):
        return items
    return dict(zip(items, new, strict=True)) if isinstance(items, dict) else type(items)(new)
