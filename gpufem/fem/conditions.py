"""Dirichlet conditions."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from gpufem.device import Array, memory_guard
from gpufem.errors import FormError, MeshError
from gpufem.fem.interpolation import Interpolant
from gpufem.fem.space import FunctionSpace
from gpufem.linalg import Unknowns
from gpufem.mesh import Selection


class DirichletBC:
    """Prescribes a value on a region, for a space or for a part `V.sub(i)` of one. Collective.

    The value is read anew at each use. Where conditions overlap, the last one counts.
    """

    def __init__(self, space: FunctionSpace, value: Any, region: Any) -> None:
        if not isinstance(space, FunctionSpace):
            raise FormError(f"A DirichletBC needs a FunctionSpace, not a {type(space).__name__}.")
        if space.basis.discontinuous:
            raise FormError(
                "A discontinuous space has no unknowns on the boundary. Impose the condition "
                "weakly, by a term over ds."
            )
        self.space, device = space, space.mesh.device
        with memory_guard("finding a condition's unknowns"):
            nodes = _nodes(space, region)
            self.interpolant = Interpolant(space, value, nodes)
            place = device.xp.arange(space.place.start, space.place.stop)
            self.unknowns = nodes[:, None] * space.whole.block + place


def _nodes(space: FunctionSpace, region: Any) -> Array:
    """The owned nodes in a region."""
    mesh, device, reference = space.mesh, space.mesh.device, space.mesh.reference
    supports = np.abs(reference.vertex_weights(space.basis)) > 1e-10
    selection = Selection(mesh, region, preferred=reference.dim - 1)
    marked = device.zeros(space.layout.local, bool)
    for dim, instances in selection.closure():
        local = device.asarray(reference.members(dim, supports))
        marked[
            space.numbering.nodes[(instances // len(local))[:, None], local[instances % len(local)]]
        ] = True
    nodes = device.xp.flatnonzero(marked[: space.layout.owned])
    if not mesh.comm.any(len(nodes)):
        raise MeshError(
            f"The condition's region {selection.region} matches nothing. A predicate should "
            f"compare with a tolerance, as numpy.isclose does. The mesh's regions are: "
            f"{', '.join(map(repr, mesh.regions))}."
        )
    return nodes


def condition_list(bcs: Any) -> tuple[DirichletBC, ...]:
    """One condition, several, or None."""
    listed = tuple(bcs) if isinstance(bcs, Iterable) and not hasattr(bcs, "ufl_shape") else (bcs,)
    if bcs is not None and not all(isinstance(bc, DirichletBC) for bc in listed):
        raise FormError(f"Conditions must be a DirichletBC or a list of them, not {bcs!r}.")
    return () if bcs is None else listed


class Constraints:
    """Those of some conditions that act on one space's unknowns."""

    def __init__(self, unknowns: Unknowns, bcs: tuple[DirichletBC, ...]) -> None:
        self._layout = unknowns.layout
        self.bcs = [bc for bc in bcs if bc.space.whole == unknowns]
        self.homogeneous = all(bc.interpolant.always_zero for bc in self.bcs)

    def mask(self) -> Array:
        """Which local unknowns are prescribed, ghosts included. Collective."""
        layout = self._layout
        mask = layout.device.zeros(layout.local * layout.block, bool)
        for bc in self.bcs:
            mask[bc.unknowns] = layout.device.xp.ones(1, bool)
        layout.update(mask)
        return mask

    def insert(self, vector: Array) -> None:
        """Write the present values. Collective."""
        for bc in self.bcs:
            vector[bc.unknowns] = bc.interpolant.evaluate()
