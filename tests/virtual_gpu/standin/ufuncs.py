"""Elementwise functions, which take only device arrays and scalars."""

from contextlib import suppress

import numpy as np

from .. import accounting
from .array import computed, convert_index, gather, ndarray, operand, upload
from .signatures import parameter_names

_INTEGERS = ("int32", "int64", "uint32", "uint64")
_AT_DTYPES = {
    "add": (*_INTEGERS, "float16", "float32", "float64"),
    "subtract": ("int32", "uint32"),
    "maximum": (*_INTEGERS, "float32", "float64"),
    "minimum": (*_INTEGERS, "float32", "float64"),
}


@np.errstate(all="ignore")  # a GPU gives no floating-point warnings
def apply(function, operands, out=None, **options):
    """Run a NumPy function of arrays and scalars as one device operation."""
    sources = []
    values = [operand(value, sources) for value in operands]
    if out is None:
        result = function(*values, **options)
        if isinstance(result, tuple):
            return tuple(computed(part, sources) for part in result)
        return computed(result, sources)
    if not isinstance(out, ndarray):
        raise TypeError(f"Output arguments type must be cupy.ndarray, not {type(out)}")
    function(*values, out=operand(out, sources), **options)
    accounting.operated(sources)
    return out


class ufunc:
    """Stands in for `cupy.ufunc`."""

    def __init__(self, original, function):
        self._original, self._function = original, function
        self.__name__ = function.__name__
        self.nin = getattr(function, "nin", 1)

    def __call__(self, *args, **kwargs):
        if unknown := kwargs.keys() - {"out", "dtype", "casting"}:
            raise TypeError(f"Wrong arguments {sorted(unknown)} for CuPy's {self.__name__}")
        return apply(self._function, args[: self.nin], *args[self.nin :], **kwargs)

    def _method(self, name, args, kwargs):
        """NumPy's method, if CuPy has it for this ufunc: it says so before it reads arguments."""
        original = getattr(type(self._original), name)
        parameter_names(original, 1 + len(args), tuple(kwargs))
        with suppress(AttributeError):
            original(self._original, *[None] * (2 if name in ("at", "reduceat") else 1))
        if not isinstance(args[0], ndarray):
            raise TypeError(f"Unsupported type {type(args[0])}")
        return getattr(self._function, name)

    def _along_axis(self, name, array, args, kwargs):
        method = self._method(name, (array, *args), kwargs)
        return apply(lambda a, **options: method(a, *args, **options), (array,), **kwargs)

    def reduce(self, array, *args, **kwargs):
        return self._along_axis("reduce", array, args, kwargs)

    def accumulate(self, array, *args, **kwargs):
        return self._along_axis("accumulate", array, args, kwargs)

    def reduceat(self, array, indices, *args, **kwargs):
        indices = indices if isinstance(indices, ndarray) else upload(np.array(indices))
        return gather(self._along_axis, "reduceat", array, (indices._host, *args), kwargs)

    def outer(self, A, B, **kwargs):
        return self(A.reshape(A.shape + (1,) * B.ndim), B, **kwargs)

    @np.errstate(all="ignore")
    def at(self, a, indices, b=None):
        method = self._method("at", (a, indices), {})
        allowed = _AT_DTYPES.get(self.__name__, _INTEGERS)
        if a.dtype.name not in allowed:
            raise TypeError(f"cupy.{self.__name__}.at only supports {', '.join(allowed)}")
        sources = [a]
        index, _ = convert_index(indices, sources)
        gather(method, a._host, index, np.asarray(operand(b, sources)).astype(a.dtype))
        accounting.operated(sources)
