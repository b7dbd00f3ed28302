"""Reference cells, in Basix's numbering."""

from dataclasses import dataclass
from functools import cache, cached_property

import basix
import numpy as np

from gpufem.compiler import Basis
from gpufem.errors import MeshError, check_choice

# Basix numbers a quadrilateral along x and then y; meshio goes round it. Each is its own inverse.
_MESHIO_ORDER = {
    "interval": [0, 1],
    "triangle": [0, 1, 2],
    "quadrilateral": [0, 1, 3, 2],
    "tetrahedron": [0, 1, 2, 3],
    "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6],
}
# The symmetries of a square. In the code, bits 0 and 1 mirror the axes, and bit 2 swaps them.
SQUARE_TURNS = np.array(
    [[v ^ (code & 3) for v in ([0, 1, 2, 3], [0, 2, 1, 3])[code >> 2]] for code in range(8)]
)


@dataclass(frozen=True)
class ReferenceCell:
    name: str

    @cached_property
    def entities(self) -> list[np.ndarray]:
        """For each dimension, the vertices of each entity."""
        return [np.array(rows, np.int32) for rows in basix.topology(basix.CellType[self.name])]

    @property
    def dim(self) -> int:
        return len(self.entities) - 1

    @property
    def vertices(self) -> int:
        return len(self.entities[0])

    @property
    def simplex(self) -> bool:
        return self.vertices == self.dim + 1

    @property
    def meshio_order(self) -> list[int]:
        return _MESHIO_ORDER[self.name]

    @cached_property
    def facet_sides(self) -> np.ndarray:
        """Whether each facet's own orientation, followed by its outward normal, is the cell's."""
        if self.dim == 1:
            return np.array([-1, 1], np.int8)
        kind = basix.CellType[self.name]
        frames = (
            basix.cell.facet_jacobians(kind),
            basix.cell.facet_outward_normals(kind)[:, :, None],
        )
        return np.sign(np.linalg.det(np.concatenate(frames, axis=2))).astype(np.int8)

    @cached_property
    def odd_turns(self) -> np.ndarray:
        """For each code of `sort_vertices` in kernels/geometry.cu, whether it mirrors the cell."""
        came_from = np.arange(256)[:, None] >> 2 * np.arange(self.vertices) & 3
        return np.triu(came_from[:, :, None] > came_from[:, None, :]).sum(axis=(1, 2)) % 2 == 1

    def vertex_weights(self, basis: Basis) -> np.ndarray:
        """Each node of a basis as a weighted mean of the vertices."""
        weights = Basis(self.name, 1).tabulate(basis.nodes.flattened())[0][0]
        return np.where(np.abs(weights - weights.round(3)) < 1e-14, weights.round(3), weights)

    def members(self, dim: int, supports: np.ndarray) -> np.ndarray:
        """For each entity, which rows of `supports`, flags on the vertices, lie within it."""
        inside = np.array([np.isin(np.arange(self.vertices), row) for row in self.entities[dim]])
        within = ~(supports[None] & ~inside[:, None]).any(axis=2)
        return np.nonzero(within)[1].reshape(len(inside), -1).astype(np.int32)

    def sub_entities(self, dim: int, lower: int) -> np.ndarray:
        """For each entity of one dimension, those of a lower one that bound it."""
        supports = [np.isin(np.arange(self.vertices), row) for row in self.entities[lower]]
        return self.members(dim, np.array(supports))


def reference_cell(name: str) -> ReferenceCell:
    check_choice("cell", name, _MESHIO_ORDER, MeshError)
    return _reference_cell(name)


_reference_cell = cache(ReferenceCell)
