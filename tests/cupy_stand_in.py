"""A strict stand-in for CuPy on the CPU, which counts kernel launches and waits for the device.

Its arrays have a type of their own and do not mix with NumPy's. Each operation is one launch, but
for views. Reading a value is a wait, and so is an operation whose result has an unknown shape.
If the real CuPy is installed, each call must also fit the name and the signature there.
"""

import contextlib
import functools
import importlib
import inspect
import operator
import sys
from collections import Counter
from types import ModuleType, SimpleNamespace

import array_api_compat.numpy as compat
import numpy as np
import scipy.linalg
import scipy.sparse

from fbtn_core.backends import lookup
from fbtn_gpu_cupy import plugin, runtime

traffic = Counter()
_VIEWS = {"reshape", "broadcast_to", "flip", "diagonal", "permute_dims", "empty", "empty_like"}
_WAITING = {"nonzero", "unique_values", "cholesky", "eigh", "eigvalsh", "svd", "svdvals", "inv"}


class Device(contextlib.nullcontext):
    def __init__(self, number=0):
        super().__init__()
        self.id = number

    def __eq__(self, other):
        return isinstance(other, Device) and self.id == other.id

    def __repr__(self):
        return f"<stand-in {self.id}>"


def _inside(value):
    if isinstance(value, np.ndarray):
        raise TypeError(f"Unsupported type {type(value)}")
    if type(value) in (tuple, list):
        return type(value)(map(_inside, value))
    return value._entries if isinstance(value, ndarray) else value


def _outside(value):
    if isinstance(value, tuple):
        return tuple(map(_outside, value))
    return ndarray(value) if isinstance(value, np.ndarray | np.generic) else value


def _kernel(function, name="", real=None):
    @functools.wraps(function)
    def call(*arguments, **keywords):
        if real is not None:
            real.bind(*arguments, **keywords)
        keywords = {key: _inside(each) for key, each in keywords.items() if key != "device"}
        result = _outside(function(*_inside(arguments), **keywords))
        if isinstance(result, ndarray | tuple | None):
            traffic.update(launches=name not in _VIEWS, waits=name in _WAITING)
        return result

    return call


def _fetched(array):
    traffic.update(waits=1, fetched=array.size)
    return array._entries.copy(order="A")


class ndarray:
    __array_ufunc__ = None
    __hash__ = None
    device = Device()

    def __init__(self, entries):
        self._entries = entries = np.asarray(entries)
        for name in ("shape", "ndim", "size", "dtype", "flags"):
            setattr(self, name, getattr(entries, name))

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __array_namespace__(self, api_version=None):
        return XP

    def __len__(self):
        return len(self._entries)

    def __getitem__(self, key):
        parts = [e for e in (key if type(key) is tuple else (key,)) if isinstance(e, ndarray)]
        traffic.update(launches=bool(parts), waits=any(each.dtype == bool for each in parts))
        return ndarray(self._entries[_inside(key)])

    T = property(lambda self: ndarray(self._entries.T))
    get = _fetched
    copy, astype = _kernel(np.ndarray.copy), _kernel(np.ndarray.astype)
    __setitem__ = _kernel(operator.setitem)


_ARITHMETIC = [
    "add",
    "sub",
    "mul",
    "truediv",
    "floordiv",
    "mod",
    "pow",
    "matmul",
    "and",
    "or",
    "xor",
]
_OTHERS = ["lt", "le", "gt", "ge", "eq", "ne", "neg", "pos", "abs", "invert"]
for _name in [*(side + each for each in _ARITHMETIC for side in ("", "r", "i")), *_OTHERS]:
    setattr(ndarray, f"__{_name}__", _kernel(getattr(np.ndarray, f"__{_name}__")))
for _name, _kind in {"float": float, "int": int, "bool": bool, "index": operator.index}.items():
    setattr(ndarray, f"__{_name}__", lambda self, kind=_kind: kind(_fetched(self)))


def _inexact_power(exponents, base):
    """CUDA's pow may be off by one unit in the last place."""
    return np.nextafter(base**exponents, np.inf).astype(exponents.dtype)


ndarray.__rpow__ = _kernel(_inexact_power)


def _real(name):
    with contextlib.suppress(ImportError):
        return importlib.import_module(name)
    return None


class _Namespace(ModuleType):
    def __init__(self, name, source, real, **own):
        super().__init__(name)
        vars(self).update(own, _source=source, _real=real)

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        value, signature = getattr(self._source, name), None
        if self._real is not None:
            with contextlib.suppress(ValueError, TypeError):  # kernels have no signature
                signature = inspect.signature(getattr(self._real, name))
        if callable(value) and not isinstance(value, type):
            value = _kernel(value, name, signature)
        setattr(self, name, value)
        return value


def _asarray(array, dtype=None, device=None, copy=None):
    if isinstance(array, ndarray):
        if dtype not in (None, array.dtype):
            return array.astype(dtype)
        return array.copy() if copy else array
    traffic.update(launches=1, sent=np.size(array))
    return ndarray(np.array(array, dtype))


class _Sparse:
    """A matrix of cupyx, in the `format` of its class."""

    def __init__(self, source, shape=None, dtype=None, copy=False):
        if isinstance(source, _Sparse):
            source = source._entries
        elif scipy.sparse.issparse(source):
            traffic.update(launches=3, sent=source.nnz)
        build = getattr(scipy.sparse, f"{self.format}_matrix")
        self._entries = build(_inside(source), shape=shape, dtype=dtype, copy=copy)
        for name in ("shape", "nnz", "dtype", "has_canonical_format"):
            setattr(self, name, getattr(self._entries, name))

    nnz = 0
    indices = property(lambda self: ndarray(self._entries.indices))
    indptr = property(lambda self: ndarray(self._entries.indptr))
    data = property(
        lambda self: ndarray(self._entries.data),
        lambda self, values: setattr(self._entries, "data", _inside(values)),
    )
    T = property(lambda self: _sparse(self._entries.T, launches=0))

    def get(self):
        traffic.update(waits=3, fetched=self.nnz)
        return self._entries.copy()

    def __matmul__(self, other):
        if isinstance(other, _Sparse):
            return _sparse(self._entries @ other._entries, waits=1)
        traffic.update(launches=1, transposed_products=self.format == "csc")
        return ndarray(self._entries @ _inside(other))

    def __getitem__(self, key):
        return _sparse(self._entries[_inside(key)], waits=1)

    def toarray(self):
        traffic.update(launches=1)
        return ndarray(self._entries.toarray())

    def sum_duplicates(self):
        self._entries.sum_duplicates()
        self.__init__(self)


def _sparse(entries, launches=3, waits=0):
    traffic.update(launches=launches, waits=waits)
    shell = object.__new__(_Sparse)
    shell._entries = entries
    return getattr(SPARSE, f"{entries.format}_matrix")(shell)


for _name in ("tocsr", "tocsc", "astype", "power", "copy"):
    setattr(_Sparse, _name, lambda s, *a, name=_name: _sparse(getattr(s._entries, name)(*a)))


def _solve_triangular(a, b, trans=0, lower=False):
    traffic.update(copied_factors=not a.flags.f_contiguous)
    return scipy.linalg.solve_triangular(a, b, trans=trans, lower=lower, check_finite=False)


SPARSE = SimpleNamespace(
    **{f"{f}_matrix": type(f"{f}_matrix", (_Sparse,), {"format": f}) for f in ("csr", "csc", "coo")}
)
_REAL_XP, _REAL_CUPY = _real("array_api_compat.cupy"), _real("cupy")
XP = _Namespace(
    "xp",
    compat,
    _REAL_XP,
    asarray=_asarray,
    linalg=_Namespace("linalg", compat.linalg, _REAL_XP and _REAL_XP.linalg),
    fft=_Namespace("fft", compat.fft, _REAL_XP and _REAL_XP.fft),
)
CUPY = _Namespace(
    "cupy",
    np,
    _REAL_CUPY,
    ndarray=ndarray,
    asarray=_asarray,
    asnumpy=lambda array, order="C": _fetched(array),
    add=SimpleNamespace(at=_kernel(np.add.at)),
    linalg=_Namespace("linalg", np.linalg, _REAL_CUPY and _REAL_CUPY.linalg),
    cuda=SimpleNamespace(
        Device=Device,
        runtime=SimpleNamespace(getDeviceCount=lambda: 1),
        memory=SimpleNamespace(OutOfMemoryError=MemoryError),
    ),
)


def install(monkeypatch):
    """Makes ``backend="cupy"`` the plugin's own code on the stand-in, and returns that backend."""
    cupyx = SimpleNamespace(errstate=lambda linalg: contextlib.nullcontext())
    linalg = SimpleNamespace(solve_triangular=_kernel(_solve_triangular))
    monkeypatch.setattr(runtime, "load", lambda: runtime.Libraries(CUPY, cupyx, XP, SPARSE, linalg))
    monkeypatch.setattr(plugin, "sys", SimpleNamespace(modules=sys.modules | {"cupy": CUPY}))
    monkeypatch.setattr(plugin, "_on_device", functools.cache(plugin.CupyBackend))
    monkeypatch.setattr(lookup, "_BY_HOME", {})
    traffic.clear()
    return plugin._on_device(0)
