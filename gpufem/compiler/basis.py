"""An element's basis in the order that kernels use, tabulated factor by factor."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import basix
import numpy as np

from gpufem.compiler.rules import Rule, factor_cells, point_rule
from gpufem.errors import FormError

# One matrix of the shape (facets, points, nodes) for each factor of a rule.
Table = tuple[np.ndarray, ...]


@dataclass(frozen=True)
class Basis:
    """Scalar Lagrange functions, each with `block` components.

    Simplices keep Basix's order of nodes. Quadrilaterals and hexahedra list them along x first,
    then y, then z, which lets their tables factorise. At degree 1 both are the vertices' order.
    """

    cell: str
    degree: int
    discontinuous: bool = False
    variant: str = "gll_warped"
    block: int = 1

    @cached_property
    def _factor(self) -> tuple[Any, np.ndarray]:
        """The element that this one is a power of, and our order of its nodes."""
        cell = factor_cells(self.cell)[0]
        element = basix.create_element(
            basix.ElementFamily.P,
            basix.CellType[cell],
            self.degree,
            basix.LagrangeVariant[self.variant],
            discontinuous=self.discontinuous,
        )
        return element, np.arange(element.dim) if cell == self.cell else element.points[
            :, 0
        ].argsort()

    @cached_property
    def nodes(self) -> Rule:
        element, order = self._factor
        return point_rule(*[element.points[order]] * len(factor_cells(self.cell)))

    @property
    def size(self) -> int:
        return self.nodes.size

    def tabulate(self, rule: Rule, derivative: tuple[int, ...] | None = None) -> Table:
        element, order = self._factor
        count = len(factor_cells(self.cell))
        factorised = len(rule.factors) == count
        points = rule.factors if factorised else np.split(rule.factors[0], count, axis=2)
        orders = np.reshape(derivative or [0] * (count * points[0].shape[2]), (count, -1))
        table = []
        for x, counts in zip(points, orders.tolist(), strict=True):
            values = element.tabulate(sum(counts), np.ascontiguousarray(x).reshape(-1, x.shape[2]))
            table.append(values[basix.index(*counts), :, :, 0][:, order].reshape(*x.shape[:2], -1))
        if factorised:
            return tuple(table)
        dense = table[0]
        for factor in table[1:]:
            dense = (factor[:, :, :, None] * dense[:, :, None, :]).reshape(*dense.shape[:2], -1)
        return (dense,)


@cache
def basis_of(element: Any) -> Basis:
    """The basis of a `basix.ufl` element."""
    blocked = not element.is_mixed and not element.is_symmetric and element.sub_elements
    scalar = element.sub_elements[0] if blocked else element
    if (
        element.is_mixed
        or element.is_symmetric
        or scalar.element_family != basix.ElementFamily.P
        or scalar.is_custom_element
        or not scalar.basix_element.interpolation_is_identity
    ):
        raise FormError(
            f"The element {element} is not supported. Use Lagrange elements, continuous or not, "
            "with a shape for vectors."
        )
    # The variants place their nodes alike up to degree 2, where one name lets them share kernels.
    even = scalar.degree <= 2 and scalar.lagrange_variant.name in ("equispaced", "gll_isaac")
    variant = Basis.variant if even else scalar.lagrange_variant.name
    block = element.reference_value_size
    return Basis(scalar.cell_type.name, scalar.degree, scalar.discontinuous, variant, block)
