"""Uniform refinement, rank by rank: the new vertices are the nodes of degree 2."""

from __future__ import annotations

from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from gpufem.compiler import Basis
from gpufem.device import Array, to_numpy
from gpufem.mesh.arrays import Tags
from gpufem.mesh.numbering import node_coordinates, number_nodes
from gpufem.mesh.piece import Piece, check_cell_count
from gpufem.mesh.reference import ReferenceCell, reference_cell
from gpufem.mesh.regions import BOUNDARY

if TYPE_CHECKING:
    from gpufem.mesh.mesh import Mesh

# A simplex's children. Each vertex is the midpoint of two of the parent's, or one of them twice.
_CHILDREN = {
    1: ["00"],
    2: ["00 01", "01 11"],
    3: ["00 01 02", "01 11 12", "02 12 22", "01 12 02"],
    4: [
        *("00 01 02 03", "01 11 12 13", "02 12 22 23", "03 13 23 33"),
        *("02 13 01 12", "02 13 12 23", "02 13 23 03", "02 13 03 01"),  # round the diagonal 02-13
    ],
}
_DIAGONALS = ([0, 1, 2, 3], [0, 2, 1, 3], [0, 1, 3, 2])  # relabellings that pick each of the three


@cache
def _children(name: str, vertices: tuple[int, ...]) -> np.ndarray:
    """The children of the entity with these vertices, as the cell's nodes of degree 2."""
    cell = reference_cell(name)
    weights = cell.vertex_weights(Basis(name, 2))
    supports = [frozenset(np.flatnonzero(row).tolist()) for row in weights]
    size = len(vertices)
    if cell.simplex:
        spans = [[list(map(int, pair)) for pair in child.split()] for child in _CHILDREN[size]]
    else:
        # Vertex w of the child at corner c is the centre of the box that c and w span.
        spans = [
            [[k for k in range(size) if (k ^ c) & ~(w ^ c) == 0] for w in range(size)]
            for c in range(size)
        ]
    nodes = [
        [supports.index(frozenset(vertices[k] for k in span)) for span in child] for child in spans
    ]
    if cell.simplex and size == cell.vertices:
        for child in nodes:
            if np.linalg.det(weights[child]) < 0:
                child[:2] = child[1::-1]
    return np.array(nodes, np.int32)


def refined(mesh: Mesh) -> tuple[Piece, Tags]:
    """The children of this rank's cells, and of its groups' entities. Collective."""
    device, xp, reference, owned = mesh.device, mesh.device.xp, mesh.reference, mesh.owned_cells
    with mesh.comm.together():
        check_cell_count(len(mesh.cells) * 2**reference.dim, reference)
    numbering = number_nodes(mesh, Basis(reference.name, 2))
    layout, nodes = numbering.layout, numbering.nodes
    points = device.empty((layout.local, mesh.geometric_dimension), np.float64)
    points[: layout.owned] = node_coordinates(mesh, numbering, slice(layout.owned))
    layout.blocked(points.shape[1]).update(points)
    ids = numbering.global_ids(mesh)

    cells = _split(mesh, reference, nodes[:owned], points)
    if reference.simplex:
        # Children are oriented as their parent was given, before its vertices were sorted.
        mirrored = xp.flatnonzero(device.asarray(reference.odd_turns)[mesh.turn[:owned]])
        cells[mirrored, :, :2] = cells[mirrored, :, 1::-1]
    kept = device.zeros(layout.local, bool)
    kept[nodes[:owned]] = True
    order = xp.flatnonzero(kept)
    order = order[xp.argsort(ids[order])]
    number = device.zeros(layout.local, np.int32)
    number[order] = xp.arange(len(order), dtype=np.int32)
    count = cells.shape[1]
    cell_ids = (mesh.cell_ids[:owned, None] * count + xp.arange(count)).ravel()
    piece = Piece(
        points[order], ids[order], number[cells.reshape(-1, reference.vertices)], cell_ids
    )

    tags: Tags = {}
    for key, group in mesh.regions.groups.items():
        for dim, instances in group.items() if key != BOUNDARY else ():
            if dim == reference.dim:
                rows = cells[instances[instances < owned]]
            else:
                table = [
                    _children(reference.name, tuple(e)) for e in reference.entities[dim].tolist()
                ]
                local = device.asarray(np.array(table))[instances % len(table)]
                rows = nodes[(instances // len(table))[:, None, None], local]
            tags[key, dim] = to_numpy(ids[rows]).reshape(-1, rows.shape[2])
    return piece, tags


def _split(mesh: Mesh, reference: ReferenceCell, nodes: Array, points: Array) -> Array:
    """Each cell's children, of the shape (cells, children, vertices)."""
    device, xp = mesh.device, mesh.device.xp
    if reference.name != "tetrahedron":
        return nodes[:, device.asarray(_children(reference.name, tuple(range(reference.vertices))))]
    # Cutting along the shortest diagonal keeps repeated refinement from flattening the cells.
    tables = np.array([_children(reference.name, tuple(order)) for order in _DIAGONALS])
    lengths = []
    for start, end in tables[:, -1, :2].tolist():
        diagonal = points[nodes[:, start]] - points[nodes[:, end]]
        lengths.append(sum(diagonal[:, k] ** 2 for k in range(3)))
    choice = xp.stack(lengths, axis=1).argmin(axis=1)
    cells = device.empty((len(nodes), *tables.shape[1:]), np.int32)
    for number, table in enumerate(tables):
        chosen = xp.flatnonzero(choice == number)
        cells[chosen] = nodes[chosen][:, device.asarray(table)]
    return cells
