"""Function spaces: an element on a mesh, with its unknowns numbered."""

from __future__ import annotations

import math
from numbers import Integral
from typing import Any

import basix.ufl
import ufl

from gpufem.compiler import basis_of
from gpufem.device import memory_guard
from gpufem.errors import FormError, check_choice
from gpufem.linalg import Unknowns
from gpufem.mesh import Mesh, check_index_limit

_CONTINUOUS = ("Lagrange", "P", "Q", "CG")
_DISCONTINUOUS = ("DG", "DP", "DQ", "Discontinuous Lagrange")
_MOST_NODES = 5000  # in a cell; Basix inverts a dense matrix of this size


class FunctionSpace(ufl.FunctionSpace):
    """`FunctionSpace(mesh, family, degree, shape=())`, or with a `basix.ufl` element. Collective.

    Unknowns go node by node, with a node's components side by side. `dim` counts all ranks'.
    """

    def __init__(self, mesh: Mesh, family: Any, degree: int | None = None, shape: Any = ()) -> None:
        if not isinstance(mesh, Mesh):
            raise FormError(f"A FunctionSpace needs a gpufem Mesh, not a {type(mesh).__name__}.")
        element = _element(mesh, family, degree, shape)
        self.mesh, self.basis = mesh, basis_of(element)
        super().__init__(mesh, element)
        with memory_guard("numbering the unknowns", "Use a coarser mesh or a lower degree."):
            self.numbering = mesh.numbering(self.basis)
        self.unknowns = Unknowns(self.numbering, self.basis.block)
        self.layout = self.unknowns.layout
        with mesh.comm.together():
            check_index_limit(self.layout.local * self.basis.block, "unknowns")
        self.dim: int = self.layout.total * self.basis.block
        # A part of a larger space knows that space's unknowns, and its own components there.
        self.whole, self.place = self.unknowns, range(self.basis.block)

    def sub(self, i: int) -> FunctionSpace:
        """Component i, or row i of a tensor: a space of its own, and a place for a condition."""
        shape = self.value_shape
        if not shape or not isinstance(i, Integral) or not 0 <= i < shape[0]:
            raise FormError(f"A space of the shape {shape} has no component {i!r}.")
        scalar, size = self.ufl_element().sub_elements[0], math.prod(shape[1:])
        part = FunctionSpace(
            self.mesh, basix.ufl.blocked_element(scalar, shape[1:]) if shape[1:] else scalar
        )
        part.whole, part.place = self.whole, self.place[i * size : (i + 1) * size]
        return part


def _element(mesh: Mesh, family: Any, degree: Any, shape: Any) -> Any:
    cell = mesh.reference.name
    if isinstance(family, ufl.AbstractFiniteElement):
        if degree is not None or shape != ():
            raise FormError("An element has its own degree and shape; give neither beside it.")
        if family.cell.cellname != cell:
            raise FormError(
                f"The element is for a {family.cell.cellname}, but the mesh's cell is the {cell}."
            )
        return family
    check_choice("element family", family, _CONTINUOUS + _DISCONTINUOUS, FormError)
    discontinuous = family in _DISCONTINUOUS
    if not isinstance(degree, Integral) or not 1 - discontinuous <= int(degree):
        raise FormError(
            f"The degree of {family!r} must be a whole number from {1 - discontinuous} on, not "
            f"{degree!r}. Cellwise constants are FunctionSpace(mesh, 'DG', 0)."
        )
    shape = (shape,) if isinstance(shape, Integral) else shape
    if not isinstance(shape, tuple | list) or not all(
        isinstance(n, Integral) and int(n) > 0 for n in shape
    ):
        raise FormError(
            f"A shape is a tuple of positive whole numbers, such as (3,), not {shape!r}."
        )
    degree, dim = int(degree), mesh.reference.dim
    nodes = math.comb(degree + dim, dim) if mesh.reference.simplex else (degree + 1) ** dim
    if nodes > _MOST_NODES:
        raise FormError(
            f"Degree {degree} gives {nodes:,} nodes in a cell; the limit is {_MOST_NODES:,}."
        )
    return basix.ufl.element(
        "Lagrange", cell, degree, discontinuous=discontinuous, shape=tuple(map(int, shape)) or None
    )
