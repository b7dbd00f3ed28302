"""Which pairs of nodes share a cell, and where each cell's entries lie in their rows."""

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from gpufem.device import Array, Device, constants, to_numpy
from gpufem.linalg.connectivity import Connectivity

_WORKSPACE = 2**23  # candidate columns at a time
_SLOT_TYPES: dict[Any, str] = {
    np.uint8: "unsigned char",
    np.uint16: "unsigned short",
    np.int32: "int",
}


class Rows:
    """Compressed rows of nodes: row i has the columns `columns[start[i]:start[i + 1]]`."""

    def __init__(self, device: Device, start: Array, columns: Array) -> None:
        self.device, self.start, self.columns = device, start, columns

    def row_of_entries(self) -> Array:
        xp = self.device.xp
        marks = self.device.zeros(len(self.columns), np.int32)
        marks[self.start[1:-1]] = 1  # no row is empty
        return xp.cumsum(marks, dtype=np.int32)


class Pattern(Rows):
    """Covers ghost rows too: their entries in owned columns are complete, as a transpose needs."""

    def __init__(self, rows: Connectivity, columns: Connectivity) -> None:
        device, xp = rows.device, rows.device.xp
        # Rows are sorted by column. A product sums in that order, so in reproducible mode it
        # must be the order of the global keys.
        self._row_order = xp.argsort(rows.keys).astype(np.int32) if device.reproducible else None
        cell_columns, order = columns.nodes, None
        if device.reproducible:
            order = xp.argsort(columns.keys).astype(np.int32)
            cell_columns = xp.argsort(order).astype(np.int32)[cell_columns]
        super().__init__(device, *_merge(rows, cell_columns))
        self._column_count = columns.layout.local

        (cells, n), m = rows.nodes.shape, cell_columns.shape[1]
        longest = int(xp.diff(self.start).max()) if cells else 0
        longest = rows.layout.comm.reduce(longest, "max")  # so that all ranks share one kernel
        dtype = next(t for t in _SLOT_TYPES if longest <= np.iinfo(t).max)
        team = 1 if n * m <= 144 else 128  # what the form's kernel will have, as a rule
        tile = device.tile(team)
        self.slots = device.empty(-(-cells // tile) * tile * n * m, dtype)
        self.prelude = f"typedef {_SLOT_TYPES[dtype]} Slot;\n" + constants(SLOT_TEAM=team)
        device.kernels("incidence.cu")["find_slots"](
            cells * n,
            cells,
            n,
            m,
            tile,
            self.slots.itemsize,
            rows.nodes,
            cell_columns,
            self.start,
            self.columns,
            self.slots.view(np.uint8),
        )
        if order is not None:
            self.columns = order[self.columns]
        # From the elements and not from the mesh, so that no partition changes the order of a sum.
        self.width = 4 if m <= 4 else 8 if m <= 10 else 32

    @classmethod
    def of(cls, rows: Connectivity, columns: Connectivity) -> "Pattern":
        if columns not in rows.patterns:
            rows.patterns[columns] = cls(rows, columns)
        return rows.patterns[columns]

    @cached_property
    def diagonal(self) -> Array:
        """Where each row's entry for its own node lies."""
        count = len(self.start) - 1
        position = self.device.empty(count, np.int64)
        find = self.device.kernels("incidence.cu")["find_diagonal"]
        find(count, count, self.start, self.columns, position)
        return position

    @cached_property
    def transposed(self) -> tuple[Rows, Array]:
        """The transposed pattern, and where each of its entries lies in this one."""
        xp, rows = self.device.xp, self.row_of_entries()
        rank = rows if self._row_order is None else xp.argsort(self._row_order)[rows]
        position = xp.argsort(self.columns.astype(np.int64) * len(self.start) + rank)
        start = xp.searchsorted(self.columns[position], xp.arange(self._column_count + 1))
        return Rows(self.device, start.astype(np.int64), rows[position]), position.astype(np.int64)


def _merge(rows: Connectivity, cell_columns: Array) -> tuple[Array, Array]:
    """Compressed rows, built a range at a time so that the candidates never fill the memory."""
    device, xp, kernels = rows.device, rows.device.xp, rows.device.kernels("incidence.cu")
    use_start, uses = rows.list_uses()
    n, m, count = rows.nodes.shape[1], cell_columns.shape[1], rows.layout.local
    marks = xp.searchsorted(use_start, xp.arange(0, len(uses), max(1, _WORKSPACE // m)))
    bounds = np.unique([*to_numpy(marks).tolist(), count])
    used = to_numpy(use_start[device.asarray(bounds)])
    workspace = device.empty(int(np.diff(used).max(initial=0)) * m, np.int32)
    lengths, pieces = device.empty(count, np.int32), [device.empty(0, np.int32)]
    for first, last in pairwise(bounds.tolist()):
        size, own = last - first, use_start[first : last + 1]
        kernels["merge_columns"](
            size * m, size, n, m, own, uses, cell_columns, workspace, lengths[first:last]
        )
        start = device.offsets(lengths[first:last])
        pieces.append(device.empty(int(start[-1]), np.int32))
        kernels["compact_columns"](size * m, size, m, own, workspace, start, pieces[-1])
    del uses, workspace
    return device.offsets(lengths), xp.concatenate(pieces)
