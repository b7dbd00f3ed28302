"""Refuse cells on which no answer could be right, and find the boundary along the way."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gpufem.device import INDEX_LIMIT, Array, to_numpy
from gpufem.errors import MeshError
from gpufem.mesh.piece import geometry_kernels
from gpufem.mesh.topology import EntityTable, turns

if TYPE_CHECKING:
    from gpufem.mesh.mesh import Mesh

_FAULTS = {
    0: "is degenerate: it is flat, or flat at a corner. Merge repeated points, or remesh",
    2: "is tangled: it folds over itself. Check that its vertices are in meshio's order, which "
    "goes round each face",
}


def describe(mesh: Mesh, cell: int) -> str:
    """A local cell in the user's terms."""
    centre = to_numpy(mesh.points[mesh.cells[cell]]).mean(axis=0)
    return f"cell {int(mesh.cell_ids[cell])} near ({', '.join(f'{x:.9g}' for x in centre)})"


def orientations(mesh: Mesh) -> Array:
    """The sign of each cell's Jacobian."""
    device, count = mesh.device, len(mesh.cells)
    signs = device.empty(count, np.int8)
    orient = geometry_kernels(device, mesh.reference, mesh.geometric_dimension)["orient"]
    orient(count, count, mesh.points, mesh.cells, signs)
    bad = device.xp.flatnonzero(abs(signs) != 1)
    if len(bad):
        cell = int(bad[mesh.cell_ids[bad].argmin()])
        others = f" ({len(bad) - 1} more cells are degenerate or tangled)" if len(bad) > 1 else ""
        raise MeshError(f"The {describe(mesh, cell)} {_FAULTS[int(signs[cell])]}{others}.")
    return signs


def exterior_facets(mesh: Mesh) -> Array:
    """For each cell's facets, whether no other local cell shares it."""
    device, xp, reference = mesh.device, mesh.device.xp, mesh.reference
    side = orientations(mesh)[:, None] * device.asarray(reference.facet_sides)
    if not reference.simplex:  # a simplex's sorted vertices put its facets in their own frames
        for k, local in enumerate(reference.entities[-2]):
            code = turns(xp, mesh.vertex_ids[mesh.cells[:, device.asarray(local)]])
            side[:, k] *= 1 - 2 * ((code ^ code >> 1 ^ code >> 2) & 1)
    table = EntityTable(device, reference, reference.dim - 1, mesh.cells, len(mesh.points))
    first, pair_facets = table.first_instances(), table.kernels["pair_facets"]
    del table
    shared, bad = device.zeros(first.shape, np.int32), device.full(2, INDEX_LIMIT, np.int32)
    pair_facets(first.size, first.size, first, side, shared, bad)
    faults = (
        "share a facet with a third cell: a cell is repeated, or cells overlap",
        "overlap, so the mesh is tangled: one is inverted or repeated",
    )
    # Surfaces and lines in a larger space have no sides, and may branch.
    if mesh.geometric_dimension == reference.dim:
        for instance, fault in zip(to_numpy(bad).tolist(), faults, strict=True):
            if instance != INDEX_LIMIT:
                cell, local = divmod(instance, first.shape[1])
                other = int(first[cell, local]) // first.shape[1]
                raise MeshError(
                    f"The {describe(mesh, cell)} and the {describe(mesh, other)} {fault}."
                )
    return shared == 0
