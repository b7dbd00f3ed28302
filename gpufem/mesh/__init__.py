"""Topology, geometry, regions, partitioning, refinement and point location."""

from gpufem.mesh.checks import describe
from gpufem.mesh.generators import box, rectangle, unit_cube, unit_interval, unit_square
from gpufem.mesh.measures import cell_sets
from gpufem.mesh.mesh import Mesh
from gpufem.mesh.numbering import Numbering, node_coordinates
from gpufem.mesh.piece import check_index_limit
from gpufem.mesh.regions import Region, Selection

__all__ = [
    "Mesh",
    "Numbering",
    "Region",
    "Selection",
    "box",
    "cell_sets",
    "check_index_limit",
    "describe",
    "node_coordinates",
    "rectangle",
    "unit_cube",
    "unit_interval",
    "unit_square",
]
