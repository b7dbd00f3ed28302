"""What every storage offers: products, the transpose, the diagonal and a library's CSR."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpufem.device import Array, Device, memory_guard
from gpufem.errors import DeviceError, Error
from gpufem.linalg.connectivity import Connectivity
from gpufem.parallel import Layout

Triplets = tuple[Array, Array, Array]  # local rows, local columns and values; repeats add up


class Unknowns(NamedTuple):
    """`block` unknowns at each node of a connectivity, after some global `numbers`."""

    connectivity: Connectivity
    block: int
    numbers: int = 0

    @property
    def layout(self) -> Layout:
        return self.connectivity.layout.blocked(self.block).led_by(self.numbers)


class Operator(ABC):
    """A linear map between vectors of owned values. All its methods are collective.

    SciPy's and cupyx's solvers take it as it is. `shape` is global.
    """

    storage: str

    def __init__(self, test: Unknowns, trial: Unknowns, symmetric: bool, across: bool) -> None:
        """`across` says that it couples the two cells of a facet."""
        self.test, self.trial, self.across = test, trial, across
        self.rows, self.columns = rows, columns = test.layout, trial.layout
        self.device, self.square = rows.device, test == trial
        self.far = across or not self.square  # whether products need the far ghosts
        self.symmetric = symmetric
        self.shape = (rows.total * rows.block, columns.total * columns.block)
        self.dtype = self.device.real
        self.fixed: Array | None = None  # the rows that are the identity's
        self.version = 0  # counts the refills

    @abstractmethod
    def apply(self, x: Array, y: Array, transpose: bool = False) -> None:
        """y = A x, on distinct vectors that have room for ghosts."""

    @abstractmethod
    def _blocks(self) -> Array: ...

    def _triplets(self) -> Triplets:
        """Of all local rows; an operator that has none converts itself in `_tocsr`."""
        raise NotImplementedError

    def __matmul__(self, x: Array) -> Array:
        return self._multiply(x, transpose=False)

    matvec = __matmul__

    def rmatvec(self, x: Array) -> Array:
        return self._multiply(x, transpose=True)

    def _multiply(self, x: Array, transpose: bool) -> Array:
        source, target = (self.rows, self.columns) if transpose else (self.columns, self.rows)
        if self.device.holds(x) and x.ndim == 2 and x.shape[1] > 0:
            columns = [self._multiply(x[:, k], transpose) for k in range(x.shape[1])]
            return self.device.xp.stack(columns, axis=1)
        with memory_guard("applying an operator"):
            x = as_vector(self.device, x, source.size, "The operator's argument")
            if source.comm.size > 1:
                x, owned = self._ghosted[transpose], x
                x[: source.size] = owned
            y = self.device.empty(target.local * target.block)
            self.apply(x, y, transpose)
        return y[: target.size]

    @cached_property
    def _ghosted(self) -> tuple[Array, Array]:
        return self.columns.vector(), self.rows.vector()

    @property
    def T(self) -> "Operator":
        """The transpose. It shares this operator's values, and follows its refills."""
        return _Transpose(self)

    def row_keys(self) -> Array:
        """For each owned row, a number that no partition changes."""
        xp, (connectivity, block, _) = self.device.xp, self.test
        keys = connectivity.keys[: connectivity.layout.owned, None] * block + xp.arange(block)
        return xp.concatenate([xp.arange(-self.rows.lead, 0), keys.ravel()])

    def diagonal_blocks(self) -> Array:
        """The coupling among each owned node's components, of the shape (nodes, block, block)."""
        if not self.square:
            raise Error("Only an operator from a space to itself has a diagonal.")
        return self._blocks()

    def diagonal(self) -> Array:
        """The owned part of the diagonal."""
        block = self.rows.block
        return self.diagonal_blocks().reshape(-1, block * block)[:, :: block + 1].flatten()

    def tocsr(self) -> Any:
        """A copy of this rank's rows, as cupyx's CSR on the GPU and SciPy's on the CPU.

        Columns follow the ranks' owned values, laid end to end.
        """
        with memory_guard("converting an operator to CSR", "Use the operator as it is."):
            return self._tocsr(self.device.sparse(), self.columns.global_numbers())

    def _tocsr(self, sparse: Any, column_numbers: Array, transpose: bool = False) -> Any:
        (rows, columns, values), target, source = self._triplets(), self.rows, self.columns
        if transpose:
            rows, columns, target, source = columns, rows, source, target
        if target.comm.size > 1:
            own, block = rows < target.size, source.block
            rows, columns, values = rows[own], columns[own], values[own]
            columns = column_numbers[columns // block] * block + columns % block
        shape = (target.size, source.total * source.block)
        return sparse.coo_matrix((values, (rows, columns)), shape=shape).tocsr()

    def __repr__(self) -> str:
        kind = "symmetric " * self.symmetric + self.storage
        return f"<{self.shape[0]} x {self.shape[1]} {kind} operator on {self.device.name}>"


class _Transpose(Operator):
    def __init__(self, original: Operator) -> None:
        self._original, self.test, self.trial = original, original.trial, original.test
        self.rows, self.columns, self.shape = original.columns, original.rows, original.shape[::-1]

    def __getattr__(self, name: str) -> Any:
        """Whatever transposing leaves alone comes from the original, and so stays current."""
        if name in ("device", "dtype", "fixed", "square", "storage", "symmetric", "version"):
            return getattr(self._original, name)
        raise AttributeError(name)

    @property
    def T(self) -> Operator:
        return self._original

    def apply(self, x: Array, y: Array, transpose: bool = False) -> None:
        self._original.apply(x, y, not transpose)

    def _blocks(self) -> Array:
        return self._original._blocks().transpose(0, 2, 1).copy()

    def _tocsr(self, sparse: Any, column_numbers: Array, transpose: bool = False) -> Any:
        return self._original._tocsr(sparse, column_numbers, not transpose)


def as_vector(device: Device, x: Any, size: int, what: str) -> Array:
    """A user's vector as a contiguous one of `real`, or an error that says what is wrong."""
    if not device.holds(x):
        how = "cupy.asarray" if device.own_memory else "numpy.asarray"
        raise DeviceError(
            f"{what} must be an array on the device {device.name!r}, not a "
            f"{type(x).__module__}.{type(x).__name__}. Use a Function's .array, or {how}."
        )
    if x.shape != (size,) or x.dtype.kind not in "fiub":
        raise Error(
            f"{what} must hold this rank's {size} real values, but has the shape {x.shape} and "
            f"the type {x.dtype}."
        )
    return device.asarray(x, device.real)


def block_triplets(xp: Any, rows: Array, columns: Array, blocks: Array) -> Triplets:
    """The entries of `blocks[k]`, which couples the nodes `rows[k]` and `columns[k]`."""
    _, height, width = blocks.shape
    i = rows[:, None, None] * height + xp.arange(height, dtype=np.int32)[:, None]
    j = columns[:, None, None] * width + xp.arange(width, dtype=np.int32)
    return (
        xp.broadcast_to(i, blocks.shape).flatten(),
        xp.broadcast_to(j, blocks.shape).flatten(),
        blocks.flatten(),
    )


def join_triplets(xp: Any, *parts: Triplets) -> Triplets:
    rows, columns, values = (xp.concatenate(arrays) for arrays in zip(*parts, strict=True))
    return rows, columns, values
