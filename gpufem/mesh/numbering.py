"""Number the nodes of a basis on a mesh, and decide which rank owns each."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gpufem.compiler import Basis
from gpufem.device import INDEX_LIMIT, Array, to_numpy
from gpufem.linalg import Connectivity
from gpufem.mesh.piece import check_index_limit
from gpufem.mesh.reference import SQUARE_TURNS
from gpufem.mesh.topology import first_uses, renumber, turns
from gpufem.parallel import Layout

if TYPE_CHECKING:
    from gpufem.mesh.mesh import Mesh


class Numbering(Connectivity):
    """Nodes come in the order in which the cells first use them, which keeps neighbours close.

    A node belongs to its first cell, the one with the lowest global number, and to that cell's
    rank. Its key is its place in the list of all cells' nodes in that order.
    """

    def __init__(self, mesh: Mesh, basis: Basis, labels: Array, count: int) -> None:
        """`labels` tell the cells' nodes apart by numbers below `count`. Collective."""
        device, xp, width = mesh.device, mesh.device.xp, basis.size
        touch = first_uses(device, labels, count)
        used = xp.flatnonzero(touch != INDEX_LIMIT)
        used = used[xp.argsort(touch[used])]
        new_number = device.empty(count, np.int32)
        new_number[used] = xp.arange(len(used), dtype=np.int32)
        nodes = renumber(device, new_number, labels)

        first = first_uses(device, nodes, len(used), mesh.cell_rank)
        by_rank = device.empty(len(nodes), np.int32)
        by_rank[mesh.cell_rank] = xp.arange(len(nodes), dtype=np.int32)
        first_cell = by_rank[first // width]
        keys = mesh.cell_ids[first_cell] * width + first % width
        owners, interior, owned = device.zeros(0, np.int64), len(used), len(used)
        if mesh.comm.size > 1:
            order, owners, interior, owned = _share(mesh, nodes, first_cell, keys)
            renumber(device, xp.argsort(order).astype(np.int32), nodes, out=nodes)
            used, first_cell, keys = used[order], first_cell[order], keys[order]
        shared = to_numpy(keys[interior:])
        layout = Layout(
            mesh.comm,
            device,
            owned,
            interior,
            to_numpy(owners),
            shared[owned - interior :],
            shared[: owned - interior],
        )
        super().__init__(nodes, layout, mesh.all_cells, mesh.cell_rank, keys)
        self.first_cell, self.basis = first_cell, basis
        self.labels = used  # of each node

    def global_ids(self, mesh: Mesh) -> Array:
        """Numbers that no partition changes: the vertices keep theirs, and other nodes follow."""
        if self.basis.discontinuous:
            return self.keys
        highest = int(mesh.vertex_ids.max()) if len(mesh.cells) else 0
        ids = self.keys + (mesh.comm.reduce(highest, "max") + 1)
        corners = mesh.reference.vertex_weights(self.basis).argmax(axis=0)
        for vertex, node in enumerate(corners.tolist()):
            ids[self.nodes[:, node]] = mesh.vertex_ids[mesh.cells[:, vertex]]
        return ids


def _share(
    mesh: Mesh, nodes: Array, first_cell: Array, keys: Array
) -> tuple[Array, Array, int, int]:
    """The order interior, shared, ghost; the ghosts' owners; the interior and the owned counts.

    Corrects the keys of the nodes whose first cell is not here.
    """
    device, xp, rim = mesh.device, mesh.device.xp, mesh.rim
    outer, ghost = nodes[mesh.interior_cells :], nodes[mesh.owned_cells :]
    owners = mesh.cell_owners(first_cell)
    # All cells around a node of an owned cell are here, so a ghost cell's owner knows better.
    for values in (owners, keys):
        by_cell = values[outer]
        rim.blocked(nodes.shape[1]).update(by_cell)
        values[ghost] = by_cell[rim.owned :]
    group = device.zeros(len(keys), np.int64)
    group[outer] = 1
    group = xp.where(owners == mesh.comm.rank, group, 2 + owners)
    order = xp.argsort(group, kind="stable")
    interior, owned = int((group == 0).sum()), int((group < 2).sum())
    return order, owners[order[owned:]], interior, owned


def number_nodes(mesh: Mesh, basis: Basis) -> Numbering:
    device, xp, reference = mesh.device, mesh.device.xp, mesh.reference
    count = len(mesh.cells)
    with mesh.comm.together():
        check_index_limit(
            count * basis.size, f"cell nodes ({basis.size:,} in each of {count:,} cells)"
        )
    labels = device.empty((count, basis.size), np.int32)
    weights = reference.vertex_weights(basis)
    # A node lies inside the entity of the vertices that it depends on.
    supports = np.ones(weights.shape, bool) if basis.discontinuous else np.abs(weights) > 1e-10
    total = 0
    for dim, entities in enumerate(reference.entities):
        members = reference.members(dim, supports)
        inside = [row[supports[row].sum(axis=1) == entities.shape[1]] for row in members]
        if (size := len(inside[0])) == 0:
            continue
        first = mesh.cells if dim == 0 else mesh.first_instances(dim)
        for k, (vertices, nodes) in enumerate(zip(entities, inside, strict=True)):
            # Both cells of an edge or a face must list its nodes alike. Sorted vertices see to
            # that on simplices; elsewhere each cell says how it has turned the entity.
            turned = size > 1 and not reference.simplex and dim < reference.dim
            frames = ([[0, 1], [1, 0]] if dim == 1 else SQUARE_TURNS) if turned else [slice(None)]
            places = [
                np.argsort(np.lexsort(weights[nodes][:, vertices[f]].round(10).T)) for f in frames
            ]
            place = device.asarray(np.array(places), np.int32)
            if turned:
                place = place[turns(xp, mesh.vertex_ids[mesh.cells[:, device.asarray(vertices)]])]
            labels[:, device.asarray(nodes)] = total + first[:, k, None] * size + place
        total += size * (len(mesh.points) if dim == 0 else first.size)
    return Numbering(mesh, basis, labels, total)


def node_coordinates(mesh: Mesh, numbering: Numbering, nodes: Array | slice) -> Array:
    """Of some owned nodes, in double precision."""
    if numbering is mesh.vertices:
        return mesh.points[nodes].copy()
    weights = mesh.device.asarray(mesh.reference.vertex_weights(numbering.basis))
    local, corners = numbering.keys[nodes] % len(weights), mesh.cells[numbering.first_cell[nodes]]
    return sum(
        weights[local, v, None] * mesh.points[corners[:, v]] for v in range(corners.shape[1])
    )
