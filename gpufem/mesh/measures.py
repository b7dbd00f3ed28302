"""From a measure's region to the cells that kernels run over."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, Any

from gpufem.errors import FormError
from gpufem.linalg import CellSet
from gpufem.mesh.regions import Selection

if TYPE_CHECKING:
    from gpufem.mesh.mesh import Mesh

_numbers = itertools.count(2**62)  # far from any file's own


class RegionId(int):
    """UFL knows subdomains only by number, so this number carries its cells along."""

    mesh: Mesh
    kind: str
    sets: dict[int, CellSet]

    @classmethod
    def of(cls, mesh: Mesh, kind: str, region: Any) -> RegionId:
        """A name always gets the same number, so that terms over it share one kernel."""
        named = isinstance(region, str | int)
        if named and (kind, region) in mesh.region_ids:
            return mesh.region_ids[kind, region]
        number = cls(next(_numbers))
        number.mesh, number.kind, number.sets = mesh, kind, _cell_sets(mesh, kind, region)
        if named:
            mesh.region_ids[kind, region] = number
        return number


def cell_sets(mesh: Mesh, kind: str, subdomain: Any) -> dict[int, CellSet]:
    """The cells of an integral, by the local number of their facet (0 for dx). Collective."""
    if subdomain == "everywhere":
        if kind == "cell":
            return {0: mesh.all_cells}
        if not mesh.comm.any(len(mesh.boundary)):  # a closed surface
            return {}
        subdomain = "on_boundary"
    if not isinstance(subdomain, RegionId):
        subdomain = RegionId.of(mesh, kind, subdomain)
    if subdomain.mesh is not mesh or subdomain.kind != kind:
        raise FormError("A measure's region was chosen for another mesh or kind of integral.")
    return subdomain.sets


def _cell_sets(mesh: Mesh, kind: str, region: Any) -> dict[int, CellSet]:
    dim = mesh.reference.dim - (kind != "cell")
    instances, per_cell = Selection(mesh, region, dim).measured(), len(mesh.reference.entities[dim])
    return {
        local: CellSet(
            mesh.device, mesh.interior_cells, instances[instances % per_cell == local] // per_cell
        )
        for local in range(per_cell)
    }
