"""Edges and faces. An instance of one is `cell * per_cell + local number`; the lowest names it."""

from typing import Any

import numpy as np

from gpufem.device import INDEX_LIMIT, Array, Device, constants
from gpufem.mesh.reference import ReferenceCell


def renumber(device: Device, new_number: Array, old: Array, out: Array | None = None) -> Array:
    """`new_number[old]`, without the 64-bit copy of `old` that indexing would make."""
    out = device.empty(old.shape, np.int32) if out is None else out
    device.kernels("incidence.cu")["renumber"](old.size, old.size, new_number, old, out)
    return out


def first_uses(device: Device, nodes: Array, count: int, rank: Array | None = None) -> Array:
    """Each node's lowest place in the flattened `nodes`, or INDEX_LIMIT if it has none.

    With `rank`, as if the cells came in that order.
    """
    first = device.full(count, INDEX_LIMIT, np.int32)
    device.kernels("incidence.cu")["first_uses"](len(nodes), *nodes.shape, nodes, rank, first)
    return first


class EntityTable:
    """A hash table of the cells' entities of one dimension."""

    def __init__(
        self, device: Device, cell: ReferenceCell, dim: int, cells: Array, num_vertices: int
    ) -> None:
        self._device, local = device, cell.entities[dim]
        prelude = constants(VERTICES=cell.vertices, PER_CELL=len(local), SIZE=local.shape[1])
        self.kernels = device.kernels("entities.cu", prelude)
        self._slots = device.empty((len(cells), len(local)), np.int32)
        count = self._slots.size
        capacity = min(count + count // 4 + 64, INDEX_LIMIT)
        self._table = device.full(capacity, -1, np.int32)
        spacing = capacity / max(1, num_vertices)
        self._arguments = cells, device.asarray(local), spacing, capacity, self._table
        self.kernels["insert"](count, count, *self._arguments, self._slots)
        renumber(device, self._table, self._slots, out=self._slots)

    def first_instances(self) -> Array:
        """For each cell's entities, their lowest instances."""
        return self._slots

    def find(self, rows: Array) -> Array:
        """The lowest instance of the entity with each row's vertices, or -1."""
        found = self._device.empty(len(rows), np.int32)
        self.kernels["look_up"](len(rows), len(rows), *self._arguments, rows, found)
        return found


def turns(xp: Any, corners: Array) -> Array:
    """How edges or squares lie against the frame that their vertices' global numbers define.

    The code is 1 for a reversed edge, and indexes SQUARE_TURNS for a square.
    """
    if corners.shape[1] == 2:
        return (corners[:, 0] > corners[:, 1]).astype(np.int8)
    origin = corners.argmin(axis=1)
    along_x, along_y = (xp.take_along_axis(corners, (origin ^ k)[:, None], 1)[:, 0] for k in (1, 2))
    return (origin + 4 * (along_x > along_y)).astype(np.int8)
