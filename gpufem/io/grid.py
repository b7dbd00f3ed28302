"""Functions as values at the points and cells of one grid, in the user's numbering."""

from dataclasses import dataclass
from itertools import permutations

import basix
import basix.ufl
import numpy as np

from gpufem.device import Array, to_numpy
from gpufem.fem import Function, FunctionSpace, Interpolant
from gpufem.io.vtk_cells import lattice
from gpufem.mesh import Mesh, node_coordinates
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
    nodal = [f for f in functions if f.space.basis.degree > 0]
    degree = max((f.space.basis.degree for f in nodal), default=1)
    discontinuous = any(f.space.basis.discontinuous for f in nodal)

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
        if f.space.basis.degree == 0:
            values = f.array.reshape(-1, *f.ufl_shape)[f.space.numbering.nodes[:owned, 0]]
            cell_data[f.name] = to_numpy(values)
        else:
            values = Interpolant(space(f.ufl_shape), f).unchecked()
            point_data[f.name] = to_numpy(values).reshape(-1, *f.ufl_shape)
    points = to_numpy(node_coordinates(mesh, numbering, slice(layout.owned)))
    cell_places = global_places(mesh.comm, to_numpy(mesh.cell_ids[:owned]))
    return Grid(degree, points, point_places, cells, cell_places, point_data, cell_data)


def _in_vtk_order(mesh: Mesh, space: FunctionSpace) -> Array:
    """The owned cells' nodes, with the cells' vertices in the order that the user gave."""
    device, reference, basis = mesh.device, mesh.reference, space.basis
    nodes, wanted = space.numbering.nodes[: mesh.owned_cells], lattice(reference.name, basis.degree)

    def order(points: np.ndarray) -> list[int]:
        place = {tuple(point): k for k, point in enumerate(np.rint(points * basis.degree).tolist())}
        return [place[tuple(point)] for point in wanted.tolist()]

    if not reference.simplex:
        return nodes[:, device.asarray(order(basis.nodes.points[0]))]
    weights, tables = reference.vertex_weights(basis), np.zeros((256, basis.size), np.int16)
    for came_from in permutations(range(reference.vertices)):
        turn = sum(v << 2 * place for place, v in enumerate(came_from))
        tables[turn] = order(weights[:, np.argsort(came_from)][:, 1:])
    return device.xp.take_along_axis(nodes, device.asarray(tables)[mesh.turn[: len(nodes)]], axis=1)
