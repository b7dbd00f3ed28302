"""Move a mesh's points, and extrude a mesh between two surfaces."""

from numbers import Integral
from typing import Any
from weakref import WeakKeyDictionary

import basix.ufl
import numpy as np

from gpufem.device import Array, memory_guard, to_numpy
from gpufem.errors import MeshError
from gpufem.fem import values
from gpufem.fem.function import Function
from gpufem.fem.space import FunctionSpace
from gpufem.mesh import Mesh, extruded

_fractions: WeakKeyDictionary[Mesh, np.ndarray] = (
    WeakKeyDictionary()
)  # of each extruded mesh's planes


def move(mesh: Mesh, displacement: Any) -> None:
    """Add a value to the mesh's coordinates. Collective.

    Functions keep their unknowns and regions their cells. A move that tangles a cell is refused.
    """
    if not isinstance(mesh, Mesh):
        raise MeshError(f"move takes a Mesh first, not a {type(mesh).__name__}.")
    basis: Any = mesh.geometry.basis
    shape = (mesh.geometric_dimension,)
    element = basix.ufl.element(
        "P", basis.cell, basis.degree, discontinuous=basis.broken, shape=shape
    )
    with memory_guard("moving the mesh"):
        shift = (
            Function(FunctionSpace(mesh, element))
            .interpolate(displacement)
            .array.reshape(-1, *shape)
        )
        mesh.move_to(mesh.points[: len(shift)] + shift)


def extrude(mesh: Mesh, layers: Any, bottom: Any = 0.0, top: Any = 1.0) -> Mesh:
    """Layers of prisms over triangles, hexahedra over quadrilaterals, or quadrilaterals over
    intervals, between two values on that mesh. Collective.

    `layers` is their number, or the planes' rising fractions of the depth, from 0 to 1. The base's
    regions are extruded too, and "bottom", "top" and "sides" are added.
    """
    if not isinstance(mesh, Mesh):
        raise MeshError(f"extrude takes a Mesh first, not a {type(mesh).__name__}.")
    fractions = np.zeros(0)
    if isinstance(layers, Integral):
        fractions = np.linspace(0, 1, max(0, int(layers) + 1))
    elif values.is_numbers(layers):
        fractions = np.array(layers, float).ravel()
    if (
        len(fractions) < 2
        or (fractions[0], fractions[-1]) != (0, 1)
        or not (np.diff(fractions) > 0).all()
    ):
        raise MeshError(
            "layers must be a whole number, at least 1, or fractions that rise from 0 to 1, not "
            f"{layers!r}."
        )
    result = mesh.derive(extruded, fractions)
    _fractions[result] = fractions
    set_heights(result, bottom, top)
    return result


def verticals(mesh: Mesh) -> Array | None:
    """An extruded mesh's owned vertices, of the shape (planes, verticals). Collective."""
    if mesh not in _fractions or mesh.parent is None:
        return None
    stride, planes = mesh.parent.id_bound(mesh.parent.vertex_ids), len(_fractions[mesh])
    ids = mesh.vertex_ids[: mesh.vertices.layout.owned]
    return mesh.device.xp.argsort(ids % stride * planes + ids // stride).reshape(-1, planes).T


def set_heights(mesh: Mesh, bottom: Any, top: Any) -> None:
    """Spread an extruded mesh's planes between two values on its base, its `parent`. Collective."""
    if not isinstance(mesh, Mesh) or mesh not in _fractions or mesh.parent is None:
        raise MeshError("set_heights takes a mesh that extrude returned.")
    base, device, xp = mesh.parent, mesh.device, mesh.device.xp
    space = FunctionSpace(base, "Lagrange", 1)
    low, high = (
        Function(space).interpolate(value).with_ghosts().astype(np.float64)
        for value in (bottom, top)
    )
    with mesh.comm.together():
        if len(dry := xp.flatnonzero(high <= low)):
            raise MeshError(
                f"The top is not above the bottom at {to_numpy(base.points[dry[0]]).tolist()}."
            )
    owned, stride = mesh.vertices.layout.owned, base.id_bound(base.vertex_ids)
    plane, order = mesh.vertex_ids[:owned] // stride, xp.argsort(base.vertex_ids)
    below = order[xp.searchsorted(base.vertex_ids[order], mesh.vertex_ids[:owned] % stride)]
    fraction = device.constant_array(_fractions[mesh], np.float64)[plane]
    points = mesh.points[:owned].copy()
    points[:, -1] = (1 - fraction) * low[below] + fraction * high[below]
    mesh.move_to(points)
