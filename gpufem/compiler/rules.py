"""Points on the reference cell or on its facets, with weights, as products of simpler rules."""

from dataclasses import dataclass
from functools import cache, reduce

import basix
import numpy as np

from gpufem.errors import FormError, check_choice

_SCHEMES = {
    "default": basix.QuadratureType.default,
    "gauss_jacobi": basix.QuadratureType.gauss_jacobi,
    "GLL": basix.QuadratureType.gll,
    "vertex": None,
}
_TENSOR_AXES = {"quadrilateral": 2, "hexahedron": 3}


def factor_cells(cell: str) -> list[str]:
    """The cells whose product is this one."""
    return ["interval"] * _TENSOR_AXES[cell] if cell in _TENSOR_AXES else [cell]


@dataclass(frozen=True, eq=False)
class Rule:
    """All combinations of the factors' points; the first factor varies fastest.

    Each factor has the shape (facets, points, dimension); a rule for cells has one "facet".
    """

    factors: tuple[np.ndarray, ...]
    weights: np.ndarray

    @property
    def size(self) -> int:
        return len(self.weights)

    @property
    def points(self) -> np.ndarray:
        grid = np.indices([factor.shape[1] for factor in self.factors][::-1])[::-1]
        picked = [f[:, index.ravel()] for f, index in zip(self.factors, grid, strict=True)]
        return np.concatenate(picked, axis=2)

    def flattened(self) -> "Rule":
        return Rule((self.points,), self.weights)


def point_rule(*factors: np.ndarray) -> Rule:
    """Points to evaluate at; each factor has the shape (points, dimension)."""
    return Rule(tuple(f[None] for f in factors), np.ones(np.prod([len(f) for f in factors])))


@cache
def cell_rule(cell: str, degree: int, scheme: str) -> Rule:
    check_choice("quadrature scheme", scheme, _SCHEMES, FormError)
    points, weights = zip(*(_rule(f, degree, scheme) for f in factor_cells(cell)), strict=True)
    return Rule(tuple(factor[None] for factor in points), reduce(np.kron, weights[::-1]))


@cache
def facet_rule(cell: str, degree: int, scheme: str) -> Rule:
    kind = basix.CellType[cell]
    corners = basix.geometry(kind)[basix.topology(kind)[-2]]
    if cell == "interval":
        return Rule((corners,), np.ones(1))
    rule = cell_rule(basix.cell.subentity_types(kind)[-2][0].name, degree, scheme)
    along = rule.points[0] @ basix.cell.facet_jacobians(kind).transpose(0, 2, 1)
    return Rule((corners[:, :1] + along,), rule.weights)


def _rule(cell: str, degree: int, scheme: str) -> tuple[np.ndarray, np.ndarray]:
    kind = basix.CellType[cell]
    if scheme == "vertex":
        corners = basix.geometry(kind)
        return corners, np.full(len(corners), basix.cell.volume(kind) / len(corners))
    try:
        return basix.make_quadrature(kind, degree, _SCHEMES[scheme])
    except RuntimeError:
        raise FormError(f"There is no {scheme} rule of degree {degree} on a {cell}.") from None
