"""Any of CuPy's array functions and methods, as NumPy's behind CuPy's signature and limits."""

import numpy as np

from .. import accounting, real
from .array import SCALARS, gather, ndarray, operand, owner_of, upload, wrap
from .signatures import parameter_names


def _names(text):
    return frozenset(text.split())


# Functions whose first argument is not an array.
_CREATING = _names("zeros ones full eye identity arange linspace logspace indices tri")
_CREATING |= _names("triu_indices tril_indices einsum")
# Functions whose first argument is a list of arrays.
_JOINING = _names("concatenate concat stack hstack vstack dstack column_stack ravel_multi_index")
# Functions of metadata, with a plain Python result.
_INSPECTING = _names("shape ndim size result_type can_cast isscalar iscomplexobj isrealobj")
_INSPECTING |= _names("shares_memory may_share_memory min_scalar_type")
# Functions that upload host data themselves.
_UPLOADING = _names("append diff tile einsum")
# Functions for which the host waits, mostly to learn the result's size.
_SYNCHRONISING = _names("nonzero flatnonzero argwhere unique bincount compress extract histogram")
_SYNCHRONISING |= _names("setdiff1d setxor1d intersect1d union1d trim_zeros delete")
# Functions whose new result need not be in C order.
_KEEPING_ORDER = _names("copy astype asfortranarray require einsum nonzero zeros ones full eye")
_KEEPING_ORDER |= _names("zeros_like ones_like full_like")
_INDEXING = _names("take take_along_axis put_along_axis")

# Parameters, by CuPy's names for them.
_ARRAYS = _names("b a2 ar2 arr2 test_elements weights sorter out xi arrays arys")
_ARRAYS_OR_SCALARS = _names("x y v src a_min a_max min max fill_value")
_HOST_VALUES = _names("shape newshape reps axis num N M n step k kth")
_NUMPY_KEYWORDS = {"newshape": "shape", "dims": "shape"}


def generic(name, original, function):
    """The stand-in for CuPy's `original`, which computes with NumPy's `function`."""

    @np.errstate(all="ignore")
    def call(*args, **kwargs):
        names = parameter_names(original, len(args), tuple(kwargs))
        if name in _INSPECTING:
            return function(*(a._host if isinstance(a, ndarray) else a for a in args), **kwargs)
        given = [*zip(names, args, strict=True), *kwargs.items()]
        _check(name, given)
        sources = []
        values = [_unwrap(name, value, sources) for value in args]
        options = {
            _NUMPY_KEYWORDS.get(key, key): _unwrap(name, value, sources)
            for key, value in kwargs.items()
        }
        if name in _INDEXING:
            result = gather(function, *values, **options)
        else:
            result = function(*values, **options)
        if waits := _synchronisations(name, dict(given)):
            accounting.synchronise(waits)

        made = []
        result = _wrap(result, sources, made, name in _KEEPING_ORDER)
        if made or result is None or dict(given).get("out") is not None:
            accounting.operated(sources + made)
        return result

    call.__name__ = call.__qualname__ = name
    return call


def _check(name, given):
    def refuse(key, value):
        raise TypeError(f"CuPy's {name}() does not take {type(value)} for '{key}'")

    for position, (key, value) in enumerate(given):
        on_device = isinstance(value, ndarray)
        if key == "kind":
            real.cupy.ndarray._check_kind_sort(value)
        elif name == "astype" and key in ("casting", "subok") and value is not None:
            raise TypeError(f"{key} is not supported yet")
        elif key in _HOST_VALUES or name == "arange":
            parts = value if isinstance(value, (tuple, list)) else (value,)
            if any(isinstance(part, ndarray) for part in parts):
                refuse(key, value)
        elif on_device or name in _UPLOADING:
            continue
        elif position == 0 and name in _JOINING:
            for item in value if isinstance(value, (tuple, list)) else (value,):
                if not isinstance(item, ndarray):
                    refuse(key, item)
        elif position == 0 and name not in _CREATING:
            refuse(key, value)
        elif value is None:
            continue
        elif key in _ARRAYS or (key in _ARRAYS_OR_SCALARS and not isinstance(value, SCALARS)):
            refuse(key, value)

    if name.endswith("_along_axis") and not isinstance(dict(given)["indices"], ndarray):
        refuse("indices", dict(given)["indices"])
    if name == "searchsorted":
        value = dict(given)["v"]
        if not isinstance(value, (ndarray, int, float, complex)):
            raise NotImplementedError("Only python scalars or ndarrays are supported for v")
    if name == "einsum" and (unknown := dict(given).keys() - {"operands", "dtype", "optimize"}):
        raise TypeError(f"Did not understand the following kwargs: {sorted(unknown)}")


def _synchronisations(name, given):
    if name == "unique" and given.get("axis") is not None:
        # CuPy sorts the rows in Python, and waits for every comparison.
        return max(1, given["ar"].shape[given["axis"]])
    if name == "where":
        return given.get("x") is None
    if name == "repeat":
        return isinstance(given["repeats"], ndarray)
    return name in _SYNCHRONISING


def _unwrap(name, value, sources):
    if isinstance(value, np.ndarray):
        if name not in _UPLOADING:
            raise TypeError(f"Unsupported type {type(value)} in CuPy's {name}()")
        value = upload(value.copy())
    if isinstance(value, ndarray):
        return operand(value, sources)
    if type(value) in (tuple, list):
        return type(value)(_unwrap(name, item, sources) for item in value)
    return value


def _wrap(value, sources, made, keep_order):
    if isinstance(value, (tuple, list)):
        parts = [_wrap(item, sources, made, True) for item in value]
        return value._make(parts) if hasattr(value, "_make") else type(value)(parts)
    if not isinstance(value, (np.ndarray, *SCALARS)):
        return value
    for source in sources:
        if value is source._host:
            return source
    host = np.asarray(value)
    owner = owner_of(host)
    if any(owner is source._memory.owner for source in sources):
        return wrap(host, sources)
    # A result that is part of a NumPy temporary must not be charged for all of it.
    order = "K" if keep_order else "C"
    made.append(wrap(np.array(host, order=order, copy=owner.nbytes != host.nbytes or None)))
    return made[-1]
