"""cupyx's sparse matrices: device arrays for storage, SciPy for the arithmetic."""

import numpy as np
import scipy.sparse

from .. import accounting
from ..errors import EmulatorError
from .array import SCALARS, computed, ndarray, operand, upload, wrap


def issparse(x):
    return isinstance(x, spmatrix)


def _from_scipy(matrix, transfer=wrap):
    result = object.__new__(_CLASSES[matrix.format])
    result._adopt(matrix, transfer)
    return result


def _computing(name):
    """A method that takes device operands and gives a new device array or matrix."""

    def method(self, *args, **kwargs):
        sources = self._arrays()
        values = []
        for value in args:
            if issparse(value):
                sources += value._arrays()
                value = value._scipy()
            elif value is not None and not isinstance(value, (ndarray, np.ndarray, *SCALARS)):
                return NotImplemented
            elif value is not None:
                value = operand(value, sources)
            values.append(value)
        result = getattr(self._scipy(), name)(*values, **kwargs)
        if result is NotImplemented:
            return result
        if not scipy.sparse.issparse(result):
            return computed(result, sources)
        result = _from_scipy(result)
        accounting.operated(sources + result._arrays())
        return result

    return method


class spmatrix:
    __array_priority__ = 101
    __array_ufunc__ = None
    ndim = 2
    dtype = property(lambda self: self.data.dtype)
    nnz = property(lambda self: self.data.size)

    def __init__(self, arg1, shape=None, dtype=None, copy=False):
        if scipy.sparse.issparse(arg1):
            self._adopt(arg1.asformat(self.format), upload)
        elif issparse(arg1):
            self._adopt(arg1._scipy().asformat(self.format), wrap)
        elif isinstance(arg1, ndarray):
            self._adopt(self._scipy_class(arg1._host), wrap)
        elif not isinstance(arg1, tuple):
            raise ValueError("Unsupported initializer format")
        elif all(isinstance(n, (int, np.integer)) for n in arg1):
            self._adopt(self._scipy_class(arg1), wrap)
        elif len(arg1) == 2 and self.format != "coo":
            self._adopt(coo_matrix(arg1, shape)._scipy().asformat(self.format), wrap)
        else:
            self._share((arg1[0], *arg1[1]) if self.format == "coo" else arg1, shape, copy)
        if dtype is not None:
            self.data = self.data.astype(dtype, copy=False)
        if self.dtype.char not in "?fdFD":
            raise ValueError("Only bool, float32, float64, complex64 and complex128 are supported")

    def _share(self, arrays, shape, copy):
        if not all(isinstance(a, ndarray) and a.ndim == 1 for a in arrays):
            raise ValueError(f"{', '.join(self._fields)} should be 1-D device arrays")
        data, *indices = arrays
        wide = max(*(shape or (0,)), data.size) > np.iinfo(np.int32).max
        indices = [a.astype(np.int64 if wide else np.int32, copy=copy) for a in indices]
        vars(self).update(zip(self._fields, (data.copy() if copy else data, *indices), strict=True))
        self.shape = shape
        self.shape = self._scipy().shape

    def _adopt(self, matrix, transfer):
        self.shape = matrix.shape
        for name in self._fields:
            setattr(self, name, transfer(getattr(matrix, name).copy()))

    def _arrays(self):
        return [getattr(self, name) for name in self._fields]

    def _scipy(self):
        data, *indices = (array._host.copy() for array in self._arrays())
        if self.format == "coo":
            return self._scipy_class((data, tuple(indices)), shape=self.shape)
        matrix = self._scipy_class((data, *indices), shape=self.shape)
        try:
            matrix.check_format()
        except ValueError as error:
            raise EmulatorError(f"cuSPARSE would be given a malformed matrix: {error}") from None
        return matrix

    def _in_place(self, name):
        matrix = self._scipy()
        getattr(matrix, name)()
        self._adopt(matrix, wrap)
        accounting.operated(self._arrays())

    def get(self, stream=None):
        for array in self._arrays():
            array.get()
        return self._scipy()

    def sum_duplicates(self):
        self._in_place("sum_duplicates")

    def eliminate_zeros(self):
        self._in_place("eliminate_zeros")

    def _as(self, format, copy):
        return self if self.format == format and not copy else _computing(f"to{format}")(self)

    def tocsr(self, copy=False):
        return self._as("csr", copy)

    def tocsc(self, copy=False):
        return self._as("csc", copy)

    def tocoo(self, copy=False):
        return self._as("coo", copy)

    def astype(self, dtype):
        return type(self)(self, dtype=dtype)

    toarray, diagonal, transpose = map(_computing, ("toarray", "diagonal", "transpose"))
    copy, conj, dot, sum = map(_computing, ("copy", "conj", "dot", "sum"))
    __add__, __sub__, __neg__ = map(_computing, ("__add__", "__sub__", "__neg__"))
    __mul__, __rmul__, __abs__ = map(_computing, ("__mul__", "__rmul__", "__abs__"))
    __matmul__, __rmatmul__ = map(_computing, ("__matmul__", "__rmatmul__"))
    __truediv__ = _computing("__truediv__")
    T = property(transpose)


class _Compressed(spmatrix):
    _fields = ("data", "indices", "indptr")
    has_canonical_format = property(lambda self: self._scipy().has_canonical_format)
    has_sorted_indices = property(lambda self: bool(self._scipy().has_sorted_indices))

    @has_canonical_format.setter
    def has_canonical_format(self, claim):
        if claim and not self.has_canonical_format:
            raise EmulatorError("the matrix is declared canonical, but is not")

    @has_sorted_indices.setter
    def has_sorted_indices(self, claim):
        if claim and not self.has_sorted_indices:
            raise EmulatorError("the matrix's indices are declared sorted, but are not")

    def sort_indices(self):
        self._in_place("sort_indices")


class csr_matrix(_Compressed):
    format, _scipy_class = "csr", scipy.sparse.csr_matrix


class csc_matrix(_Compressed):
    format, _scipy_class = "csc", scipy.sparse.csc_matrix


class coo_matrix(spmatrix):
    format, _scipy_class = "coo", scipy.sparse.coo_matrix
    _fields = ("data", "row", "col")


_CLASSES = {cls.format: cls for cls in (csr_matrix, csc_matrix, coo_matrix)}
