"""Functions: fill them from values, and read them at points."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np

from gpufem.compiler import point_rule
from gpufem.device import memory_guard, to_numpy
from gpufem.errors import MeshError
from gpufem.fem.field import Field
from gpufem.fem.interpolation import Interpolant


class Function(Field):
    """A member of a space, zero at first."""

    def interpolate(self, value: Any) -> Function:
        """Take a value at the nodes, and return this function. Collective.

        A value is a number, a tuple, a Constant, a Function, a UFL expression, or a callable that
        gets the nodes as a NumPy array of the shape (dim, n).
        """
        with memory_guard("interpolating"):
            self.array[...] = Interpolant(self.space, value).evaluate().ravel()
        return self

    def at(self, points: Any) -> np.ndarray:
        """The values at points of the shape (n, dim), the same on every rank. Collective."""
        space, mesh = self.space, self.space.mesh
        device, comm, dim = mesh.device, mesh.comm, mesh.geometric_dimension
        with comm.together():
            points, shape = _checked_points(points, dim)
        if len(set(comm.allgather(hashlib.sha256(points.tobytes()).digest()))) > 1:
            raise MeshError("Every rank must pass the same points to Function.at.")
        with memory_guard("evaluating at points", "Pass fewer points at a time."):
            cells, reference = mesh.tree.locate(device.asarray(points))
            here = device.xp.flatnonzero(cells >= 0)
            nodal = self.with_ghosts().reshape(-1, space.basis.block)[
                space.numbering.nodes[cells[here]]
            ]
            found, cell_ids = to_numpy(here), to_numpy(mesh.cell_ids[cells[here]])
            nodal, reference = to_numpy(nodal), to_numpy(reference[here])[:, : mesh.reference.dim]

        # Of several cells at a point, the one with the lowest global number counts.
        lowest = np.full(len(points), missing := np.iinfo(np.int64).max)
        lowest[found] = cell_ids
        lowest = comm.reduce(lowest, "min")
        if len(outside := np.flatnonzero(lowest == missing)):
            raise MeshError(
                f"Point {outside[0]}, {points[outside[0]].tolist()}, lies outside the mesh "
                f"({len(outside)} of the {len(points)} points do)."
            )
        own = lowest[found] == cell_ids
        # Every rank tabulates all points, since Basix's rounding depends on how many it gets.
        at = np.zeros((len(points), mesh.reference.dim))
        at[found[own]] = reference[own]
        values = np.zeros((len(points), space.basis.block))
        if len(points):
            weights = space.basis.tabulate(point_rule(comm.reduce(at)))[0][0][found[own]]
            values[found[own]] = sum(w[:, None] * nodal[own, i] for i, w in enumerate(weights.T))
        return comm.reduce(values).astype(device.real).reshape(shape + space.value_shape)


def _checked_points(given: Any, dim: int) -> tuple[np.ndarray, tuple[int, ...]]:
    """The points as rows, and the shape of their list: () for a single point."""
    try:
        points = to_numpy(given).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise MeshError(f"Points must be real numbers of the shape (n, {dim}): {error}") from None
    if points.ndim < 2 and (dim == 1 or points.size == 0):
        points = points.reshape(*points.shape, dim)
    if points.ndim == 0 or points.shape[-1] != dim:
        raise MeshError(f"Points must have the shape (n, {dim}), not {points.shape}.")
    if not np.isfinite(points).all():
        raise MeshError("The points hold NaN or infinite coordinates.")
    return points.reshape(-1, dim), points.shape[:-1]
