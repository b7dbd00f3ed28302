"""Which nodes each cell has, and how cells add their vectors into those nodes."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from gpufem.device import Array, Device
from gpufem.parallel import Layout


class Cells(NamedTuple):
    """The cells of one launch: those listed, or else the first `size`."""

    size: int
    listed: Array | None


class CellSet:
    """Some cells in two parts: those that need no ghost values, and those that may."""

    def __init__(self, device: Device, interior: int, cells: int | Array) -> None:
        """`cells` is a sorted list, or the number of all; those below `interior` come first."""
        if isinstance(cells, int):
            rest = device.xp.arange(interior, cells, dtype=np.int32)
            self.parts = Cells(interior, None), Cells(len(rest), rest)
        else:
            split = int((cells < interior).sum())
            self.parts = Cells(split, cells[:split]), Cells(len(cells) - split, cells[split:])


# Launches the kernels for one part of the cells, given the nodes and the vector to add into, and
# a function that gives the schedule for a set's part.
Scatter = Callable[[int, Array, Array, Callable[[CellSet, int], Any]], None]


class Connectivity:
    """`nodes[cell]` lists a cell's nodes, numbered as in `layout`.

    `cell_rank` and `keys` order the cells and the nodes in a way that no partition changes.
    """

    def __init__(
        self, nodes: Array, layout: Layout, cells: CellSet, cell_rank: Array, keys: Array
    ) -> None:
        self.nodes, self.layout, self.cells = nodes, layout, cells
        self.cell_rank, self.keys = cell_rank, keys
        self.device = layout.device
        self.patterns: WeakKeyDictionary[Connectivity, Any] = WeakKeyDictionary()
        self._schedules: WeakKeyDictionary[CellSet, list[Any]] = WeakKeyDictionary()
        self._buffers: dict[int, Array] = {}

    def schedule(self, cells: CellSet, part: int) -> Array | None:
        if cells not in self._schedules:
            self._schedules[cells] = [
                self.device.schedule(
                    self.nodes[:size] if listed is None else self.nodes, self.layout.local, listed
                )
                for size, listed in cells.parts
            ]
        return self._schedules[cells][part]

    def list_uses(self) -> tuple[Array, Array]:
        """For each node, where its uses start, and the uses: places in the flattened `nodes`."""
        device, size = self.device, self.nodes.size
        kernel, counts = (
            device.kernels("incidence.cu")["list_uses"],
            device.zeros(self.layout.local, np.int32),
        )
        kernel(size, size, self.nodes, counts, None, None)
        start, uses = device.offsets(counts), device.empty(size, np.int32)
        counts.fill(0)
        kernel(size, size, self.nodes, counts, start, uses)
        return start, uses

    @cached_property
    def ordered_uses(self) -> tuple[Array, Array]:
        """The same, with each node's uses in global cell order."""
        start, uses = self.list_uses()
        count, width = self.layout.local, self.nodes.shape[1]
        self.device.kernels("incidence.cu")["sort_uses"](
            count, count, width, self.cell_rank, start, uses
        )
        return start, uses

    @cached_property
    def _unshared(self) -> Array:
        return self.device.xp.arange(self.nodes.size, dtype=np.int32)

    def add_into(self, vector: Array, block: int, parts: Iterable[int], scatter: Scatter) -> None:
        """Add the cells' vectors. Only the owned entries come out complete.

        In reproducible mode each cell adds into a place of its own, and the nodes then gather.
        """
        if not self.device.reproducible:
            for part in parts:
                scatter(part, self.nodes, vector, self.schedule)
            return
        if block not in self._buffers:
            self._buffers[block] = self.device.empty(self.nodes.size * block)
        buffer, owned = self._buffers[block], self.layout.owned
        buffer.fill(0)
        for part in parts:
            scatter(part, self._unshared, buffer, unscheduled)
        add_uses = self.device.kernels("vectors.cu")["add_uses"]
        add_uses(owned, owned, block, *self.ordered_uses, buffer, vector)


def unscheduled(cells: CellSet, part: int) -> None:
    """The schedule of cells that share nothing."""
