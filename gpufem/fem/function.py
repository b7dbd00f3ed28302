"""Functions: fill them from values, and read them at points."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import numpy as np
import ufl

from gpufem.device import Array, memory_guard, to_numpy
from gpufem.errors import MeshError, check_choice
from gpufem.fem import values
from gpufem.fem.constant import Constant
from gpufem.fem.evaluation import evaluate
from gpufem.fem.field import Field
from gpufem.fem.inputs import mesh_of
from gpufem.fem.interpolation import Interpolant
from gpufem.fem.space import FunctionSpace
from gpufem.mesh import Location, checked_points


class Function(Field):
    """A member of a space, zero at first."""

    def __repr__(self) -> str:
        return f"<function {self.name!r} in the {repr(self.space)[1:]}"

    def _ufl_compute_hash_(self) -> int:
        return hash(self.count())  # UFL would hash the repr, and the name may change

    def interpolate(self, value: Any, region: Any = None, outside: str | None = None) -> Function:
        """Take a value's unknowns, in a region or everywhere, and return this function. Collective.

        A value is a number, a tuple, a Constant, a Function, a UFL expression, or a callable that
        gets points as a NumPy array of the shape (dim, n). It may live on another mesh. Nodes
        outside that are an "error", or "keep" their values, as they do by default for a submesh.
        """
        if outside is not None:
            check_choice("choice for outside", outside, ("error", "keep"))
        space, xp = self.space, self.space.mesh.device.xp
        if isinstance(value, Field) and value.space == space and region is None:
            self.array = value.array
            return self
        with memory_guard("interpolating"):
            new = self.array.copy()
            for part, own in values.split(space, value):
                nodes = None if region is None else part.nodes_in(region, space.mesh.reference.dim)
                interpolant = Interpolant(
                    part, own, nodes, None if outside is None else outside == "keep"
                )
                rows = interpolant.evaluate()
                places = part.in_space(
                    space, part.unknowns_at(xp.arange(len(rows)) if nodes is None else nodes)
                )
                if interpolant.missing is not None:
                    rows = xp.where(interpolant.missing[:, None], new[places], rows)
                new[places] = rows
            self.array = new
        return self

    def at(self, points: Any, outside: str = "error", tolerance: float | None = None) -> np.ndarray:
        """The values at points of the shape (n, dim), the same on every rank. Collective.

        A point outside the mesh is an "error", or gets "nan". It may miss its cell by `tolerance`
        times the cell's size: by default 0.01 for curved cells, and only rounding for others.
        """
        check_choice("choice for outside", outside, ("error", "nan"))
        if tolerance is not None and not (isinstance(tolerance, Real) and 0 <= tolerance <= 1):
            raise MeshError(
                f"The tolerance is a share of a cell's size, from 0 to 1, not {tolerance!r}."
            )
        mesh, comm = self.space.mesh, self.space.mesh.comm
        points, shape = checked_points(comm, points, mesh.geometric_dimension)
        with memory_guard("evaluating at points", "Pass fewer points at a time."):
            own = mesh.device.asarray(np.array_split(points, comm.size)[comm.rank])
            location = Location(mesh, own, tolerance=tolerance)
            answers = to_numpy(location.found), to_numpy(evaluate(self, mesh, location))
        found, result = map(np.concatenate, zip(*comm.allgather(answers), strict=True))
        if outside == "error" and len(lost := np.flatnonzero(~found)):
            raise MeshError(
                f"Point {lost[0]}, {points[lost[0]].tolist()}, lies outside the mesh ({len(lost)} "
                "of "
                f"the {len(points)} points do). With outside='nan', such points get NaN."
            )
        result[~found] = math.nan
        return result.reshape(shape + self.ufl_shape)

    def sub(self, i: int) -> Function:
        """Field or component i. It follows this function; interpolating into it changes this."""
        return _Part(self, i)

    def split(self) -> tuple[Function, ...]:
        """All of `sub`."""
        return tuple(self.sub(i) for i in range(self.space.num_subs))


class _Part(Function):
    """Its unknowns are scattered among the whole's, so its array is a copy, made at each use."""

    def __init__(self, whole: Function, i: int) -> None:
        super().__init__(whole.space.sub(i), f"{whole.name}_{i}")
        self._whole = whole

    def _owned(self) -> Array:
        own = super()._owned()
        own[...] = self._whole.array[self.space.in_parent]
        return own

    def _assign(self, values: Array) -> None:
        whole = self._whole.array
        whole[self.space.in_parent] = values
        self._whole.array = whole


def as_integrand(value: Any, space: FunctionSpace) -> Any:
    """Any value with a space's shape, as an expression on its mesh. Collective.

    A callable, or a value on another mesh, is interpolated cell by cell, three degrees higher.
    """
    mesh, shape = space.mesh, space.value_shape
    if space.ufl_element().is_mixed and isinstance(value, tuple | list):
        fields = [as_integrand(own, part) for part, own in values.split(space, value)]
        return ufl.as_vector([f[index] for f in fields for index in np.ndindex(f.ufl_shape)])
    if values.is_numbers(value):
        number = Constant(mesh, value).value
        value = Constant(mesh, number if number.ndim else np.full(shape, number))
    if values.is_callable(value) or mesh_of(value := values.as_expression(value), mesh) is not mesh:
        degree = max(leaf.degree for leaf in space.basis.leaves) + 3
        return Function(FunctionSpace(mesh, "DG", degree, shape)).interpolate(
            value, outside="error"
        )
    values.check_shape(value.ufl_shape, space)
    return value
