"""The mesh: cells of one kind on the device, ordered for locality and shared among the ranks."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import basix.ufl
import numpy as np
import ufl

from gpufem.compiler import Basis
from gpufem.device import Array, memory_guard, to_numpy
from gpufem.errors import MeshError
from gpufem.linalg import CellSet
from gpufem.mesh.arrays import Tags, checked_arrays, checked_tags
from gpufem.mesh.checks import exterior_facets
from gpufem.mesh.locate import CellTree
from gpufem.mesh.measures import RegionId
from gpufem.mesh.numbering import Numbering, number_nodes
from gpufem.mesh.partition import add_ghosts, distribute
from gpufem.mesh.piece import Piece, geometry_kernels, morton_keys
from gpufem.mesh.reference import ReferenceCell, reference_cell
from gpufem.mesh.refine import refined
from gpufem.mesh.regions import BOUNDARY, Regions
from gpufem.mesh.tags import find_tagged
from gpufem.mesh.topology import EntityTable, first_uses, renumber
from gpufem.parallel import Comm, Layout, common_device, communicator

_WHOLE_TILES = 32  # cells; so that no batch of a kernel straddles the interior's end


class Mesh(ufl.Mesh):
    """A mesh from arrays in meshio's node order. Collective; rank 0's arrays count.

    `regions` maps names or numbers to cell numbers, or to rows of point numbers that list
    facets, edges or single vertices. Points that no cell uses are dropped.
    """

    # This rank's part. Cells are its interior ones, its other owned ones, and then ghosts.
    points: Array
    cells: Array
    vertex_ids: Array  # global numbers: the user's own, which no partition changes
    cell_ids: Array
    cell_rank: Array  # each cell's place among the local ones, in global order
    turn: Array  # how a simplex's vertices were given; see kernels/geometry.cu
    interior_cells: int
    owned_cells: int
    all_cells: CellSet
    rim: Layout  # exchanges data of the cells after the interior ones

    def __init__(
        self, points: Any, cells: Any, cell: str, regions: Any = None, comm: Any = None
    ) -> None:
        comm = communicator(comm)
        device = common_device(comm)
        with memory_guard("building the mesh"):
            tags: Tags = {}
            with comm.together():
                if comm.rank == 0:
                    reference = reference_cell(cell)
                    points, cells = checked_arrays(points, cells, reference)
                    tags = checked_tags(regions, cells, len(points), reference)
            cell, dim = comm.broadcast((cell, points.shape[1]) if comm.rank == 0 else None)
            reference = reference_cell(cell)
            if comm.rank > 0:
                points, cells = np.zeros((0, dim)), np.zeros((0, reference.vertices), np.int32)
            piece = distribute(comm, device, reference, points, cells)
            del points, cells
            self._build(comm, device, reference, piece, tags)

    @classmethod
    def from_piece(
        cls, comm: Comm, device: Any, reference: ReferenceCell, piece: Piece, tags: Tags
    ) -> Mesh:
        """From each rank's own cells, which the mesh takes over. Any rank may hold any tags."""
        mesh = cls.__new__(cls)
        mesh._build(comm, device, reference, piece, tags)
        return mesh

    def _build(
        self, comm: Comm, device: Any, reference: ReferenceCell, piece: Piece, tags: Tags
    ) -> None:
        shape = (piece.points.shape[1],)
        super().__init__(basix.ufl.element("Lagrange", reference.name, 1, shape=shape))
        self.comm, self.device, self.reference = comm, device, reference
        self.parent: Mesh | None = None
        self.regions = Regions()
        self.region_ids: dict[Any, RegionId] = {}
        self._order_cells(piece)
        self.vertices = Numbering(self, Basis(reference.name, 1), self.cells, len(self.points))
        self._numberings = {self.vertices.basis: self.vertices}
        self.cells, kept = self.vertices.nodes, self.vertices.labels
        self.points, self.vertex_ids = self.points[kept], self.vertex_ids[kept]
        self.num_cells: int = comm.reduce(self.owned_cells)
        self.num_vertices: int = self.vertices.layout.total

        with comm.together():
            exterior = exterior_facets(self)
        self.rim.blocked(exterior.shape[1]).update(exterior[self.interior_cells :])
        self.boundary = device.xp.flatnonzero(exterior).astype(np.int32)
        self.regions.groups = find_tagged(self, tags) | {
            BOUNDARY: {reference.dim - 1: self.boundary}
        }

    def _order_cells(self, piece: Piece) -> None:
        """Cells that no other rank sees come first, then the other owned ones, then the ghosts."""
        comm, device, xp, reference = self.comm, self.device, self.device.xp, self.reference
        self.owned_cells = owned = len(piece.cells)
        whole, self._ghost_owners, seen = add_ghosts(comm, device, piece)
        self.points, self.vertex_ids, cells, ids = whole.take()
        piece.take()
        keys = morton_keys(device, reference, self.points, cells[:owned])
        keys[device.asarray(seen)] |= 1 << 60
        order = xp.concatenate([xp.argsort(keys, kind="stable"), xp.arange(owned, len(cells))])
        del keys
        self.cells, self.cell_ids = xp.take(cells, order, axis=0), ids[order]
        rank = xp.argsort(xp.argsort(ids, kind="stable")) if comm.size > 1 else None
        self.cell_rank = (self.cell_ids if rank is None else rank[order]).astype(np.int32)
        del cells, ids, order, rank

        count = len(self.cells)
        self.turn = None
        if reference.simplex:
            self.turn = device.empty(count, np.uint8)
            sort = geometry_kernels(device, reference, self.geometric_dimension)["sort_vertices"]
            sort(count, count, self.cells, self.turn)
        interior = owned - len(seen)
        self.interior_cells = interior if comm.size == 1 else interior - interior % _WHOLE_TILES
        self.all_cells = CellSet(device, self.interior_cells, count)
        ids, shared = to_numpy(self.cell_ids[self.interior_cells :]), owned - self.interior_cells
        self.rim = Layout(comm, device, shared, 0, self._ghost_owners, ids[shared:], ids[:shared])

    def dx(self, region: Any = None, **options: Any) -> Any:
        """The measure of a region's cells, or of all. Takes UFL's options, such as `degree`."""
        return self._measure("cell", region, options)

    def ds(self, region: Any = None, **options: Any) -> Any:
        """The measure of a region's boundary facets, or of the whole boundary."""
        return self._measure("exterior_facet", region, options)

    def dS(self, region: Any = None, **options: Any) -> Any:
        """The measure of interior facets. It can be written, but not yet assembled."""
        return ufl.Measure("interior_facet", domain=self)(**options)

    def _measure(self, kind: str, region: Any, options: dict[str, Any]) -> Any:
        measure = ufl.Measure(kind, domain=self)
        if region is not None:
            measure = measure(RegionId.of(self, kind, region))
        return measure(**options) if options else measure

    def refine(self, marked: Any = None) -> Mesh:
        """A mesh with every edge halved, the same regions, and this one as its `parent`."""
        if marked is not None:
            raise MeshError("Only uniform refinement is supported: call refine() without `marked`.")
        with memory_guard("refining the mesh"):
            mesh = Mesh.from_piece(self.comm, self.device, self.reference, *refined(self))
        mesh.parent = self
        return mesh

    def __str__(self) -> str:
        sizes = f"{self.num_cells:,} cells and {self.num_vertices:,} vertices"
        return f"<{self.reference.name} mesh of {sizes}>"

    def numbering(self, basis: Basis) -> Numbering:
        """Collective. Bases that differ only in their components share one."""
        basis = replace(basis, block=1)
        if basis.degree == 1 and not basis.discontinuous:
            return self.vertices
        if basis not in self._numberings:
            self._numberings[basis] = number_nodes(self, basis)
        return self._numberings[basis]

    def first_instances(self, dim: int) -> Array:
        """For each cell's entities of a dimension, their lowest instances."""
        device, count = self.device, len(self.points)
        if dim == 0:
            return renumber(device, first_uses(device, self.cells, count), self.cells)
        if dim == self.reference.dim:
            return device.xp.arange(len(self.cells), dtype=np.int32)[:, None]
        return EntityTable(device, self.reference, dim, self.cells, count).first_instances()

    def entity_vertices(self, dim: int, instances: Array) -> Array:
        local = self.device.asarray(self.reference.entities[dim])
        return self.cells[(instances // len(local))[:, None], local[instances % len(local)]]

    def cell_owners(self, cells: Array) -> Array:
        owners = self.device.asarray(np.concatenate([[self.comm.rank], self._ghost_owners]))
        return owners[self.device.xp.maximum(cells - self.owned_cells + 1, 0)]

    @cached_property
    def tree(self) -> CellTree:
        return CellTree(self)
