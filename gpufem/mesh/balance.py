"""Even out the ranks' cells, after a refinement that some ranks had more of."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gpufem.device import to_numpy
from gpufem.mesh.piece import Piece, curve_keys

if TYPE_CHECKING:
    from gpufem.mesh.mesh import Mesh

_MOST_UNEVEN = 1.2  # the fullest rank's cells over the mean


def balanced(mesh: Mesh, piece: Piece) -> Piece:
    """Lays the ranks' cells end to end, each rank's along its own curve, and cuts that row into
    equal parts. Collective."""
    comm, device = mesh.comm, mesh.device
    counts = np.array(comm.allgather(len(piece.cells)))
    if counts.max() <= _MOST_UNEVEN * counts.mean():
        return piece
    along = np.argsort(np.argsort(to_numpy(curve_keys(device, piece.points, piece.cells))))
    ranks = (counts[: comm.rank].sum() + along) * comm.size // counts.sum()
    rows = [piece.cell_ids, piece.vertex_ids[piece.cells], piece.points[piece.cells]]
    rows += [] if piece.nodes is None else [piece.nodes]
    _, cell_ids, vertices, corners, *nodes = comm.route(ranks, *map(to_numpy, rows))
    ids, first, cells = np.unique(vertices.ravel(), return_index=True, return_inverse=True)
    points = corners.reshape(-1, corners.shape[2])[first]
    cells = cells.reshape(vertices.shape).astype(np.int32)
    arrays = map(device.asarray, (points, ids, cells, cell_ids))
    return Piece(*arrays, piece.geometry, device.asarray(nodes[0]) if nodes else None)  # type: ignore[call-arg]
