"""How a vector is spread over the ranks, and the exchange of its interface values."""

import copy
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np

from gpufem.device import Array, Device, to_numpy
from gpufem.errors import check_choice
from gpufem.parallel.comm import Comm
from gpufem.parallel.world import library_takes_device_buffers

_OPERATIONS = ("sum", "min", "max")  # in the order of kernels/halo.cu
_C_TYPES = {"f8": "double", "f4": "float", "i8": "long long", "i4": "int", "b1": "bool"}


class Layout:
    """A rank's items: those it owns, then ghosts of others', by owner. Each has `block` values.

    The first `interior` items need nothing from another rank. All methods are collective.
    """

    def __init__(
        self,
        comm: Comm,
        device: Device,
        owned: int,
        interior: int,
        ghost_owners: np.ndarray,
        ghost_keys: np.ndarray,
        shared_keys: np.ndarray,
    ) -> None:
        """`shared_keys` are the global keys of the owned items after the interior ones."""
        self.comm, self.device = comm, device
        self.owned, self.interior, self.local = owned, interior, owned + len(ghost_keys)
        self.block = 1
        counts = comm.allgather(owned)
        self.total, self.first = sum(counts), sum(counts[: comm.rank])
        askers, wanted = comm.route(ghost_owners, ghost_keys)
        order = np.argsort(shared_keys)
        shared = interior + order[np.searchsorted(shared_keys, wanted, sorter=order)]
        self._shared = device.asarray(shared, np.int32)
        self.sends, self.receives = _runs(askers), _runs(ghost_owners)
        self._staged = comm.size > 1 and device.own_memory and not _cuda_aware(comm, device)
        self._buffers: dict[Any, Any] = {}

    def blocked(self, block: int) -> "Layout":
        layout = copy.copy(self)
        layout.block = block
        return layout

    @property
    def size(self) -> int:
        """How many values this rank owns."""
        return self.owned * self.block

    def vector(self) -> Array:
        """Zeros, with room for the ghosts."""
        return self.device.zeros(self.local * self.block)

    def global_numbers(self) -> Array:
        """Each local item's place when the ranks' owned items are laid end to end."""
        numbers = self.device.xp.arange(self.first, self.first + self.local, dtype=np.int64)
        self.blocked(1).update(numbers)
        return numbers

    def update(self, array: Array) -> None:
        """Give the ghosts their owners' values."""
        for _ in self.overlap(array):
            pass

    def overlap(self, array: Array) -> Iterator[int]:
        """Update the ghosts: yields 0 while the messages travel, and 1 once they are there."""
        if self.comm.size == 1:
            yield 0
            return
        values, count = array.reshape(-1), len(self._shared)
        packed = self._buffer("packed", count * self.block, array.dtype, self.device.empty)
        self._kernels(array)["pack"](len(packed), count, self.block, self._shared, values, packed)
        finish = self._start(packed, self.sends, values[self.size :], self.receives)
        yield 0
        finish()
        yield 1

    def combine(self, array: Array, operation: str) -> None:
        """Give every copy of an item the "sum", "min" or "max" of all its copies."""
        check_choice("operation", operation, _OPERATIONS)
        if self.comm.size == 1:
            return
        values, block = array.reshape(-1), self.block
        packed = self._buffer("packed", len(self._shared) * block, array.dtype, self.device.empty)
        self._start(values[self.size :], self.receives, packed, self.sends)()
        unpack, code = self._kernels(array)["unpack"], _OPERATIONS.index(operation)
        for _, start, end in self.sends:  # in rank order, so that a sum repeats itself
            message, index = packed[start * block : end * block], self._shared[start:end]
            unpack(len(message), len(index), block, code, index, message, values)
        self.update(array)

    def _kernels(self, array: Array) -> Any:
        return self.device.kernels("halo.cu", f"typedef {_C_TYPES[array.dtype.str[1:]]} Item;")

    def _buffer(self, role: str, size: int, dtype: Any, make: Callable[..., Array]) -> Array:
        if (role, size, dtype) not in self._buffers:
            self._buffers[role, size, dtype] = make(size, dtype)
        return self._buffers[role, size, dtype]

    def _start(
        self, outgoing: Array, sends: list[Any], incoming: Array, receives: list[Any]
    ) -> Callable[[], None]:
        """Post the messages, and give the function that waits for them."""
        source, target, block = outgoing, incoming, self.block
        if self._staged:
            source = self._buffer("out", len(outgoing), outgoing.dtype, self.device.host_buffer)
            target = self._buffer("in", len(incoming), incoming.dtype, self.device.host_buffer)
            if len(outgoing):
                outgoing.get(out=source)
        # MPI knows nothing of the stream, on which these buffers may still be in use.
        self.device.synchronize()
        mpi = self.comm.mpi
        requests = [mpi.Irecv(target[a * block : b * block], rank, 0) for rank, a, b in receives]
        requests += [mpi.Isend(source[a * block : b * block], rank, 0) for rank, a, b in sends]

        def finish() -> None:
            self.comm.wait(*requests, bulk=True)
            if self._staged and len(incoming):
                incoming.set(target)

        return finish


def _runs(ranks: np.ndarray) -> list[tuple[int, int, int]]:
    """(rank, start, end) for each run of a sorted array."""
    found, starts, counts = np.unique(to_numpy(ranks), return_index=True, return_counts=True)
    return list(zip(found.tolist(), starts.tolist(), (starts + counts).tolist(), strict=True))


@cache
def _cuda_aware(comm: Comm, device: Device) -> bool:
    """Device buffers go straight to MPI only if every rank says that they may."""
    chosen = device.settings.cuda_aware_mpi
    return not comm.any(not (library_takes_device_buffers() if chosen is None else chosen))
