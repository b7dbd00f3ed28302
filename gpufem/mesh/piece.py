"""The cells that a rank owns, before they become part of a mesh."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpufem.device import INDEX_LIMIT, Array, Device, Kernel, constants
from gpufem.errors import MeshError
from gpufem.mesh.reference import ReferenceCell


@dataclass
class Piece:
    """Device arrays. The ids are global numbers, which no partition changes."""

    points: Array
    vertex_ids: Array  # ascending, so that local and global numbers sort alike
    cells: Array  # rows of `points`, in Basix's order
    cell_ids: Array  # on a single rank, 0, 1, 2, ... in some order

    def take(self) -> tuple[Array, Array, Array, Array]:
        """Hand the arrays over, so that whoever still holds the piece does not keep them alive."""
        arrays = self.points, self.vertex_ids, self.cells, self.cell_ids
        self.points = self.vertex_ids = self.cells = self.cell_ids = None
        return arrays


def geometry_kernels(device: Device, cell: ReferenceCell, dim: int) -> dict[str, Kernel]:
    prelude = constants(DIM=dim, CELL_DIM=cell.dim, VERTICES=cell.vertices, SIMPLEX=cell.simplex)
    return device.kernels("geometry.cu", prelude)


def morton_keys(device: Device, cell: ReferenceCell, points: Array, cells: Array) -> Array:
    keys = device.empty(len(cells), np.int64)
    if len(cells):
        xp, dim = device.xp, points.shape[1]
        lower = xp.stack([points[:, k].min() for k in range(dim)])
        extent = max(float(points[:, k].max() - lower[k]) for k in range(dim))
        kernel = geometry_kernels(device, cell, dim)["morton_keys"]
        kernel(len(cells), len(cells), points, cells, lower, 1 / (extent or 1), keys)
    return keys


def check_index_limit(count: Any, what: str) -> None:
    if count > INDEX_LIMIT:
        raise MeshError(
            f"One rank would hold {count:,} {what}, past the index limit of {INDEX_LIMIT:,}. "
            "Use a coarser mesh, a lower degree or more ranks."
        )


def check_cell_count(count: int, cell: ReferenceCell) -> None:
    most = max(len(entities) for entities in cell.entities)
    check_index_limit(count * most, f"cell entities ({most} in each of {count:,} cells)")
