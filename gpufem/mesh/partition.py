"""Share cells among the ranks, and give each rank the layer of ghost cells around its own."""

import logging

import numpy as np

from gpufem.device import Device, to_numpy
from gpufem.mesh.piece import Piece, morton_keys
from gpufem.mesh.reference import ReferenceCell
from gpufem.mesh.topology import EntityTable, renumber
from gpufem.parallel import Comm, Directory

_log = logging.getLogger("gpufem")
_MOST_FOR_METIS = 10_000_000  # cells; it runs on one core, with about 250 bytes for each
_FEWEST_FOR_METIS = 8  # cells for each part; with fewer it leaves parts empty


def partition(
    device: Device, cell: ReferenceCell, points: np.ndarray, cells: np.ndarray, parts: int
) -> np.ndarray:
    """Each cell's part: by METIS on the graph of shared facets, or else along Morton's curve."""
    count, on_device = len(cells), device.asarray(cells)
    keys = morton_keys(device, cell, device.asarray(points), on_device)
    order, part = to_numpy(device.xp.argsort(keys, kind="stable")), np.empty(count, np.int64)
    try:
        import pymetis
    except ImportError:
        pymetis = None
    if pymetis is None or not _FEWEST_FOR_METIS * parts <= count <= _MOST_FOR_METIS:
        _log.info("gpufem partitions the mesh along a space-filling curve")
        part[order] = np.arange(count) * parts // count
        return part
    from scipy.sparse import coo_array

    # METIS is several times faster on cells that are ordered for locality.
    table = EntityTable(device, cell, cell.dim - 1, device.asarray(cells[order]), len(points))
    first = to_numpy(table.first_instances())
    later = np.flatnonzero(first.ravel() != np.arange(first.size))
    a, b = later // first.shape[1], first.ravel()[later] // first.shape[1]
    a, b = a[a != b], b[a != b]
    graph = coo_array(
        (np.ones(2 * len(a), bool), (np.r_[a, b], np.r_[b, a])), (count, count)
    ).tocsr()
    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
    part[order] = pymetis.part_graph(parts, adjacency, recursive=False).vertex_part
    return part


def distribute(
    comm: Comm, device: Device, cell: ReferenceCell, points: np.ndarray, cells: np.ndarray
) -> Piece:
    """Each rank's share of rank 0's arrays; the others pass empty ones."""
    xp = device.xp
    if comm.size == 1:
        ids = xp.arange(len(points), dtype=np.int64), xp.arange(len(cells), dtype=np.int64)
        return Piece(device.asarray(points), ids[0], device.asarray(cells), ids[1])
    with comm.together():
        part = (
            partition(device, cell, points, cells, comm.size)
            if len(cells)
            else np.zeros(0, np.int64)
        )
    to, vertices = np.divmod(np.unique(part[:, None] * len(points) + cells), max(1, len(points)))
    _, vertex_ids, own_points = comm.route(to, vertices, points[vertices])
    _, cell_ids, own_cells = comm.route(part, np.arange(len(cells)), cells)
    own_cells = np.searchsorted(vertex_ids, own_cells).astype(np.int32)
    return Piece(*map(device.asarray, (own_points, vertex_ids, own_cells, cell_ids)))


def add_ghosts(comm: Comm, device: Device, piece: Piece) -> tuple[Piece, np.ndarray, np.ndarray]:
    """Append the other ranks' cells that share a vertex with this one's, sorted by owner.

    With them a rank computes its unknowns' equations alone. Also gives the ghosts' owners, and
    the owned cells that other ranks now have ghosts of.
    """
    if comm.size == 1:
        return piece, np.zeros(0, np.int64), np.zeros(0, np.int64)
    xp, vertex_ids = device.xp, to_numpy(piece.vertex_ids)
    directory = Directory(comm, vertex_ids)
    shared = np.isin(vertex_ids, directory.shared())
    rim = xp.flatnonzero(device.asarray(shared)[piece.cells].any(axis=1))
    corners, rim_ids = to_numpy(piece.cells[rim]), to_numpy(piece.cell_ids[rim])
    rim_points = to_numpy(piece.points[piece.cells[rim]])

    # Learn who else holds each shared vertex, and send each cell once to each of them.
    keys = vertex_ids[shared]
    keys, holders = directory.deliver(keys, keys, np.full(len(keys), comm.rank))
    others = holders != comm.rank
    held = np.searchsorted(vertex_ids, keys[others]), holders[others]
    from scipy.sparse import coo_array

    holds = coo_array((np.ones(len(held[0]), bool), held), (len(vertex_ids), comm.size))
    rows = np.repeat(np.arange(len(corners)), corners.shape[1])
    touches = coo_array(
        (np.ones(len(rows), bool), (rows, corners.ravel())), (len(corners), len(vertex_ids))
    )
    sent, to = (touches.tocsr() @ holds.tocsr()).nonzero()
    owners, ghost_ids, ghost_corners, ghost_points = comm.route(
        to.astype(np.int64), rim_ids[sent], vertex_ids[corners[sent]], rim_points[sent]
    )

    all_ids = np.union1d(vertex_ids, ghost_corners)
    old = device.asarray(np.searchsorted(all_ids, vertex_ids), np.int32)
    ghosts = device.asarray(np.searchsorted(all_ids, ghost_corners), np.int32)
    points = device.empty((len(all_ids), piece.points.shape[1]), np.float64)
    points[ghosts] = device.asarray(ghost_points)
    points[old] = piece.points
    cells = xp.concatenate([renumber(device, old, piece.cells), ghosts])
    cell_ids = xp.concatenate([piece.cell_ids, device.asarray(ghost_ids)])
    return Piece(points, device.asarray(all_ids), cells, cell_ids), owners, to_numpy(rim)
