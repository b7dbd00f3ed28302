"""Functions as values at the points and cells of one grid, in the user's numbering."""

from dataclasses import dataclass
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl

from gpufem.compiler import AtPoints, Lagrange
from gpufem.device import Array, to_numpy
from gpufem.fem import Function, FunctionSpace, Interpolant
from gpufem.mesh import Mesh, lattice, node_coordinates
from gpufem.parallel import global_places


@dataclass
class Grid:
    """This rank's share, on the host. The places say where each point and cell goes in a file."""

    degree: int
    points: np.ndarray
    point_places: np.ndarray
    cells: np.ndarray  # the places of their points, in VTK's order
    cell_places: np.ndarray
    point_data: dict[str, np.ndarray]
    cell_data: dict[str, np.ndarray]


def common_grid(mesh: Mesh, functions: list[Function]) -> Grid:
    """The coarsest even lattice that holds all the functions exactly. Collective."""
    leaves = {f: f.space.basis.leaves[0] for f in functions}
    nodal = [leaf for leaf in leaves.values() if leaf.degree > 0 or isinstance(leaf, AtPoints)]
    geometry: Any = mesh.geometry.basis
    degree = max(leaf.degree for leaf in (geometry, *nodal))
    smooth = all(f.ufl_element() in ufl.H1 for f in functions if leaves[f] in nodal)
    discontinuous = mesh.is_periodic or not smooth

    def space(shape: tuple[int, ...]) -> FunctionSpace:
        variant = basix.LagrangeVariant.equispaced
        cell = mesh.reference.name
        element = basix.ufl.element(
            "P", cell, degree, variant, discontinuous=discontinuous, shape=shape or None
        )
        return FunctionSpace(mesh, element)

    lattice_space = space(())
    numbering, layout, owned = lattice_space.numbering, lattice_space.layout, mesh.owned_cells
    point_places = global_places(mesh.comm, to_numpy(numbering.global_ids(mesh)[: layout.owned]))
    places = mesh.device.empty(layout.local, np.int64)
    places[: layout.owned] = mesh.device.asarray(point_places)
    layout.update(places)
    cells = to_numpy(places[_in_vtk_order(mesh, lattice_space)])

    point_data, cell_data = {}, {}
    for f in functions:
        if leaves[f] not in nodal:
            cellwise = FunctionSpace(mesh, "DG", 0, f.ufl_shape)
            values = Interpolant(cellwise, f).unchecked()[cellwise.numbering.nodes[:owned, 0]]
            cell_data[f.name] = to_numpy(values).reshape(-1, *f.ufl_shape)
        else:
            values = Interpolant(space(f.ufl_shape), f).unchecked()
            point_data[f.name] = to_numpy(values).reshape(-1, *f.ufl_shape)
    points = to_numpy(node_coordinates(mesh, numbering, slice(layout.owned)))
    cell_places = global_places(mesh.comm, to_numpy(mesh.cell_ids[:owned]))
    return Grid(degree, points, point_places, cells, cell_places, point_data, cell_data)


def _in_vtk_order(mesh: Mesh, space: FunctionSpace) -> Array:
    """The owned cells' nodes, with the cells' vertices in the order that the user gave."""
    reference, owned, basis = mesh.reference, mesh.owned_cells, space.basis.leaves[0]
    assert isinstance(basis, Lagrange)
    points = lattice(reference.name, basis.degree) / basis.degree
    if reference.name == "prism" and basis.degree == 1:  # VTK's linear one is the mirror image
        points = points[:, [1, 0, 2]]
    tables = mesh.device.asarray(
        reference.given_nodes(basis)[:, reference.nodes_at(basis, points)], np.int16
    )
    return mesh.device.xp.take_along_axis(
        space.numbering.nodes[:owned], tables[mesh.turn[:owned]], axis=1
    )
