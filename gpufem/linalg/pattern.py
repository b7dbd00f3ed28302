"""Which pairs of nodes are coupled, and where each cell's entries lie in their rows."""

from functools import cached_property
from itertools import pairwise
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from gpufem.device import Array, Device, to_numpy
from gpufem.linalg.connectivity import Connectivity, list_uses

_WORKSPACE = 2**23  # candidate columns at a time
_SLOT_TYPES: dict[Any, str] = {
    np.uint8: "unsigned char",
    np.uint16: "unsigned short",
    np.int32: "int",
}

Pair = tuple[Connectivity, Connectivity]  # the row nodes and the column nodes of the same items


class Rows:
    """Compressed rows of nodes: row i has the columns `columns[start[i]:start[i + 1]]`."""

    def __init__(self, device: Device, start: Array, columns: Array) -> None:
        self.device, self.start, self.columns = device, start, columns

    def row_of_entries(self) -> Array:
        rows, count = self.device.empty(len(self.columns), np.int32), len(self.start) - 1
        self.device.kernels("incidence.cu")["row_of_entries"](count, count, self.start, rows)
        return rows

    @cached_property
    def diagonal(self) -> Array:
        """Where each row's entry for its own node lies, or -1."""
        count = len(self.start) - 1
        position = self.device.full(count, -1, np.int64)
        find = self.device.kernels("incidence.cu")["find_diagonal"]
        find(count, count, self.start, self.columns, position)
        return position


class Pattern(Rows):
    """Covers ghost rows too: their entries in owned columns are complete, as a transpose needs."""

    def __init__(self, cells: Pair, facets: Pair | None) -> None:
        (rows, columns), device, xp = cells, cells[0].device, cells[0].device.xp
        # Rows are sorted by column. A product sums in that order, so in reproducible mode it
        # must be the order of the global keys.
        self._row_rank = self._column_rank = order = None
        if device.reproducible:
            order = xp.argsort(columns.keys).astype(np.int32)
            self._row_rank = xp.argsort(xp.argsort(rows.keys))
            self._column_rank = xp.argsort(order).astype(np.int32)
        row_nodes, column_nodes = rows.nodes, columns.nodes
        if facets is not None:  # a cell then counts as a facet between itself and itself
            row_nodes, column_nodes = (
                xp.concatenate([both.nodes, xp.concatenate([own.nodes, own.nodes], axis=1)])
                for own, both in zip(cells, facets, strict=True)
            )
        super().__init__(
            device, *_merge(device, row_nodes, rows.layout.local, self._ranked(column_nodes))
        )
        if order is not None:
            self.columns = order[self.columns]
        self._column_count = columns.layout.local

        longest = int(xp.diff(self.start).max()) if len(self.columns) else 0
        longest = rows.layout.comm.reduce(longest, "max")  # so that all ranks share one kernel
        self._slot_type = next(t for t in _SLOT_TYPES if longest <= np.iinfo(t).max)
        self.prelude = f"typedef {_SLOT_TYPES[self._slot_type]} Slot;\n"
        self._slots: WeakKeyDictionary[Connectivity, Array] = WeakKeyDictionary()
        # From the elements and not from the mesh, so that no partition changes the order of a sum.
        self.width = device.row_width(4 * column_nodes.shape[1])

    @classmethod
    def of(cls, cells: Pair, facets: Pair | None) -> "Pattern":
        rows, columns = facets or cells
        if columns not in rows.patterns:
            rows.patterns[columns] = cls(cells, facets)
        return rows.patterns[columns]

    def _ranked(self, columns: Array) -> Array:
        return columns if self._column_rank is None else self._column_rank[columns]

    def slots(self, rows: Connectivity, columns: Connectivity) -> Array:
        """Each item's entries' places in their rows, laid out as `slot` in kernels/slots.cuh."""
        if rows not in self._slots:
            device, (count, n), m = self.device, rows.nodes.shape, columns.nodes.shape[1]
            tile = device.tile(1 if n * m <= 144 else 128)
            slots = self._slots[rows] = device.empty(
                -(-count // tile) * tile * n * m, self._slot_type
            )
            sizes, nodes = (
                (count, n, m, tile, slots.itemsize),
                (rows.nodes, self._ranked(columns.nodes)),
            )
            find = device.kernels("incidence.cu")["find_slots"]
            find(
                count * n,
                *sizes,
                *nodes,
                self.start,
                self._ranked(self.columns),
                slots.view(np.uint8),
            )
        return self._slots[rows]

    @cached_property
    def transposed(self) -> tuple[Rows, Array]:
        """The transposed pattern, and where each of its entries lies in this one."""
        xp, rows = self.device.xp, self.row_of_entries()
        rank = rows if self._row_rank is None else self._row_rank[rows]
        position = xp.argsort(self.columns.astype(np.int64) * len(self.start) + rank)
        start = xp.searchsorted(self.columns[position], xp.arange(self._column_count + 1))
        return Rows(self.device, start.astype(np.int64), rows[position]), position.astype(np.int64)


def _merge(device: Device, rows: Array, count: int, columns: Array) -> tuple[Array, Array]:
    """Compressed rows, built a range at a time so that the candidates never fill the memory."""
    xp, kernels = device.xp, device.kernels("incidence.cu")
    use_start, uses = list_uses(device, rows, count)
    n, m = rows.shape[1], columns.shape[1]
    marks = xp.searchsorted(use_start, xp.arange(0, len(uses), max(1, _WORKSPACE // m)))
    bounds = np.unique([*to_numpy(marks).tolist(), count])
    used = to_numpy(use_start[device.asarray(bounds)])
    workspace = device.empty(int(np.diff(used).max(initial=0)) * m, np.int32)
    lengths, pieces = device.empty(count, np.int32), [device.empty(0, np.int32)]
    for first, last in pairwise(bounds.tolist()):
        size, own = last - first, use_start[first : last + 1]
        kernels["merge_columns"](
            size * m, size, n, m, own, uses, columns, workspace, lengths[first:last]
        )
        start = device.offsets(lengths[first:last])
        pieces.append(device.empty(int(start[-1]), np.int32))
        kernels["compact_columns"](size * m, size, m, own, workspace, start, pieces[-1])
    del uses, workspace
    return device.offsets(lengths), xp.concatenate(pieces)
