"""The functions that are not just NumPy's: transfers, poisoned allocation and stable sorts."""

import numpy as np

from .. import accounting, real
from .array import ndarray, poison, upload, wrap
from .functions import generic
from .signatures import like


def _to_host(value, sources):
    if isinstance(value, ndarray):
        sources.append(value)
        return value._host
    if isinstance(value, (list, tuple)):
        return [_to_host(item, sources) for item in value]
    if isinstance(value, np.ndarray) or not hasattr(value, "__cuda_array_interface__"):
        return value
    raise NotImplementedError("the stand-in cannot adopt other libraries' device arrays")


def _leaves(value):
    return sum(map(_leaves, value)) if isinstance(value, (list, tuple)) else 1


@like(real.cupy.array)
def array(obj, dtype=None, copy=True, order="K", subok=False, ndmin=0, *, blocking=False):
    sources = []
    values = _to_host(obj, sources)
    on_device = isinstance(obj, ndarray)
    if sources and len(sources) != _leaves(obj):
        raise TypeError(
            "Implicit conversion to a NumPy array is not allowed: mixed host and device"
        )
    host = np.array(values, dtype, copy=(copy or None) if on_device else True, order=order or "K")
    if ndmin > host.ndim:
        host = host.reshape((1,) * (ndmin - host.ndim) + host.shape)
    if host is values:
        return obj
    if not sources:
        result = upload(host if host.flags.forc else np.ascontiguousarray(host))
        if blocking:
            accounting.synchronise()
        return result
    result = wrap(host, sources)
    if result._memory is not sources[0]._memory:
        accounting.operated([*sources, result])
    return result


@like(real.cupy.asarray)
def asarray(a, dtype=None, order=None, *, copy=None, blocking=False):
    result = array(a, dtype, bool(copy), order, blocking=blocking)
    if copy is False and result is not a:
        raise ValueError("Unable to avoid copy while creating an array as requested.")
    return result


@like(real.cupy.asnumpy)
def asnumpy(a, stream=None, order="C", out=None, *, blocking=True):
    if isinstance(a, ndarray):
        return a.get(stream, order, out, blocking)
    if out is None:
        return np.asarray(a, order=order)
    out[...] = a
    return out


@like(real.cupy.empty)
def empty(shape, dtype=float, order="C"):
    return ndarray(shape, dtype, order=order)


@like(real.cupy.empty_like)
def empty_like(prototype, dtype=None, order="K", subok=None, shape=None):
    if not isinstance(prototype, ndarray):
        raise TypeError(f"Unsupported type {type(prototype)}")
    return wrap(poison(np.empty_like(prototype._host, dtype, order, shape=shape)))


@like(real.cupyx.empty_pinned)
def empty_pinned(shape, dtype=float, order="C"):
    return poison(np.empty(shape, dtype, order))


def _sort(a, axis=-1, kind=None):
    return np.sort(a, axis, kind="stable")


def _argsort(a, axis=-1, kind=None):
    return np.argsort(a, axis, kind="stable")


def _bincount(x, weights=None, minlength=None):
    counts = np.bincount(x, weights, int(minlength or 0))
    return counts if x.size else counts.astype(np.intp)  # even with weights


def _copyto(dst, src, casting="same_kind", where=None):
    np.copyto(dst, src, casting, True if where is None else where)


FUNCTIONS = {
    "array": array,
    "asarray": asarray,
    "asanyarray": asarray,
    "asnumpy": asnumpy,
    "empty": empty,
    "empty_like": empty_like,
    "sort": generic("sort", real.cupy.sort, _sort),
    "argsort": generic("argsort", real.cupy.argsort, _argsort),
    "bincount": generic("bincount", real.cupy.bincount, _bincount),
    "copyto": generic("copyto", real.cupy.copyto, _copyto),
}
