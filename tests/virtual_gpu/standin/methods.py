"""Give the device array its operators and CuPy's computing methods."""

import operator

import numpy as np

from .. import real
from .array import SCALARS, ndarray
from .functions import generic
from .ufuncs import apply

_ARITHMETIC = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "truediv": np.divide,
    "floordiv": np.floor_divide,
    "mod": np.remainder,
    "pow": np.power,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "lshift": np.left_shift,
    "rshift": np.right_shift,
    "matmul": np.matmul,
    "divmod": np.divmod,
}
_METHODS = """all any argmax argmin argpartition argsort astype choose clip compress conj conjugate
    copy cumprod cumsum diagonal dot flatten max mean min nonzero partition prod put ravel repeat
    reshape round searchsorted sort squeeze std sum swapaxes take trace transpose var view"""


def _binary(function):
    def method(self, other):
        if isinstance(other, (ndarray, *SCALARS, np.ndarray, list, tuple)):
            return apply(function, (self, other))
        return NotImplemented

    return method


def _array_ufunc(self, function, method, *inputs, **kwargs):
    """NumPy's ufuncs hand device arrays to CuPy's. NumPy scalars may arrive as 0-d arrays."""
    from .modules import cupy

    if not hasattr(cupy, function.__name__):
        return NotImplemented
    inputs = [x[()] if isinstance(x, np.ndarray) and x.ndim == 0 else x for x in inputs]
    if "out" in kwargs:
        (kwargs["out"],) = kwargs["out"]
    return getattr(getattr(cupy, function.__name__), method)(*inputs, **kwargs)


def _array_function(self, function, types, args, kwargs):
    from .modules import MODULES

    module = MODULES.get(function.__module__.replace("numpy", "cupy"))
    if not hasattr(module, function.__name__) or any(t is not ndarray for t in types):
        return NotImplemented
    return getattr(module, function.__name__)(*args, **kwargs)


def _stable(sort):
    return lambda a, axis=-1, kind=None: sort(a, axis, kind="stable")


def complete_ndarray():
    members = {"__array_ufunc__": _array_ufunc, "__array_function__": _array_function}
    for name, function in _ARITHMETIC.items():
        members[f"__{name}__"] = _binary(function)
        members[f"__r{name}__"] = _binary(lambda a, b, f=function: f(b, a))
        members[f"__i{name}__"] = lambda a, b, f=function: apply(f, (a, b), a)
    for name in ("lt", "le", "eq", "ne", "gt", "ge"):
        members[f"__{name}__"] = _binary(getattr(operator, name))
    for name in ("neg", "pos", "abs", "invert"):
        function = getattr(operator, name)
        members[f"__{name}__"] = lambda a, f=function: apply(f, (a,))
    for name in _METHODS.split():
        function = getattr(np.ndarray, name)
        function = _stable(function) if name in ("sort", "argsort") else function
        members[name] = generic(name, getattr(real.cupy.ndarray, name), function)
    members["__copy__"] = members["copy"]
    members["__deepcopy__"] = lambda a, memo: a.copy()
    for name, member in members.items():
        if hasattr(real.cupy.ndarray, name):
            setattr(ndarray, name, member)
