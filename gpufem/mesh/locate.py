"""Find the cells that hold given points."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gpufem.device import Array
from gpufem.mesh.piece import geometry_kernels

if TYPE_CHECKING:
    from gpufem.mesh.mesh import Mesh

_LEAF_SIZE = 4
_MARGIN = 1e-8  # of a box's size; more than kernels/geometry.cu allows a point to miss its cell


class CellTree:
    """Boxes around runs of owned cells: the cells' order already keeps neighbours together."""

    def __init__(self, mesh: Mesh) -> None:
        device, xp, count = mesh.device, mesh.device.xp, mesh.owned_cells
        dim = mesh.geometric_dimension
        self._device, self._mesh_arrays = device, (count, mesh.points, mesh.cells, mesh.cell_rank)
        self._kernel = geometry_kernels(device, mesh.reference, dim)["locate"]
        self._leaves = leaves = 1 << max(0, -(-count // _LEAF_SIZE) - 1).bit_length()
        self._boxes = device.full((2 * leaves, 2, dim), np.inf, np.float64)
        lower, upper = self._boxes[:, 0], self._boxes[:, 1]
        upper *= -1
        for k in range(_LEAF_SIZE):
            for corner in range(mesh.reference.vertices):
                points = mesh.points[mesh.cells[k:count:_LEAF_SIZE, corner]]
                own = slice(leaves, leaves + len(points))
                lower[own], upper[own] = (
                    xp.minimum(lower[own], points),
                    xp.maximum(upper[own], points),
                )
        own = slice(leaves, leaves - (-count // _LEAF_SIZE))
        margin = _MARGIN * (upper[own] - lower[own]).max(axis=1, keepdims=True) + 4e-15 * abs(
            upper[own]
        )
        lower[own] -= margin
        upper[own] += margin
        while leaves > 1:
            left, right = slice(leaves, 2 * leaves, 2), slice(leaves + 1, 2 * leaves, 2)
            lower[leaves // 2 : leaves] = xp.minimum(lower[left], lower[right])
            upper[leaves // 2 : leaves] = xp.maximum(upper[left], upper[right])
            leaves //= 2

    def locate(self, points: Array) -> tuple[Array, Array]:
        """Each point's cell, or -1, and its three coordinates on the reference cell.

        Of several cells, the one with the lowest global number is taken.
        """
        count, device = len(points), self._device
        cells, reference = device.empty(count, np.int32), device.empty((count, 3), np.float64)
        tree = self._leaves, _LEAF_SIZE, self._boxes
        self._kernel(count * 16, count, points, *tree, *self._mesh_arrays, cells, reference)
        return cells, reference
