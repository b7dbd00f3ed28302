"""What both ways to compute on a cell share: the pointwise function D and its inputs."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import basix
import numpy as np

from gpufem.compiler.basis import Basis, Table
from gpufem.compiler.code import Code
from gpufem.compiler.graph import Node
from gpufem.compiler.rules import Rule
from gpufem.compiler.symbols import COORDINATES, ConstantValue, Reference, Term

# For each component of a cell's vector, the values to integrate against tables.
Products = dict[int, list[tuple[Table, Node]]]
Factors = dict[tuple[Term, Term], Node]


class CellProgram(ABC):
    """Writes the code that takes a cell's values to its tensor, and passes that to `sink`."""

    def __init__(self, rule: Rule, fields: dict[str, Basis]) -> None:
        self.rule, self.fields = rule, fields
        self.code = Code(facets=len(rule.factors[0]))
        self.graph = self.code.graph
        # The mean goes into D, so a rule of equal weights costs no multiplication at its points.
        self.weights = rule.weights / rule.weights.mean()
        # Where a fused program leaves each entry of the tensor in `s`.
        self.outputs: dict[tuple[int, ...], int] = {}
        self.used_fields: set[str] = set()
        self.used_constants: set[ConstantValue] = set()
        self._tables: dict[tuple[Basis, tuple[int, ...]], Table] = {}

    @property
    @abstractmethod
    def team(self) -> int:
        """How many GPU threads share a cell."""

    @abstractmethod
    def vector(self, products: Products) -> None: ...

    @abstractmethod
    def matrix(self, factors: Factors, test: Basis, trial: Basis, symmetric: bool) -> None: ...

    @abstractmethod
    def node_values(self, field: str, component: int) -> list[Node]:
        """A field at the cell's nodes. Coordinates count from the first vertex."""

    def interpolate(self, term: Term) -> Node:
        """B: a term's value at the point."""
        (table,) = self.table(term)
        return self.code.combine(self.code.columns(table), self.node_values(*term[:2]))

    def values(self, components: list[Node]) -> None:
        self.code.hoist(components)
        with self.code.shared_loop("q", self.rule.size):
            for a, component in enumerate(components):
                self.code.write(f"sink({self.code.value(component)}, q, {a});")

    def pointwise(self, roots: Iterable[Node]) -> dict[Node, Node]:
        """D: nodes of the integrand, as nodes of this program."""
        return self.graph.copy(roots, self._symbol)

    def table(self, term: Term) -> Table:
        key = self.fields[term.field], term.derivative
        if key not in self._tables:
            self._tables[key] = key[0].tabulate(self.rule, term.derivative)
        return self._tables[key]

    def reference_tensor(self, test: Term, trial: Term) -> np.ndarray:
        """The integrals of all pairs of basis functions, as one row for each facet."""
        flat = self.rule.flattened()
        (rows,), (columns,) = (
            self.fields[t.field].tabulate(flat, t.derivative) for t in (test, trial)
        )
        tensor = (rows * self.weights[:, None]).transpose(0, 2, 1) @ columns
        return tensor.reshape(len(tensor), -1)

    @cached_property
    def weight(self) -> Node:
        return self.code.columns(self.weights[None, :, None])[0]

    def gather(self, field: str, component: int | str, node: int | str, whole: bool = False) -> str:
        self.used_fields.add(field)
        basis = self.fields[field]
        function = "gather_offset" if field == COORDINATES and not whole else "gather"
        arguments = f"batch, {field}, {field}_nodes, {node}, {component}"
        return f"{function}<{basis.size}, {basis.block}>({arguments})"

    def _symbol(self, meaning: Any) -> Node:
        if isinstance(meaning, ConstantValue):
            self.used_constants.add(meaning)
            return self.graph.symbol(f"splat(c{meaning.constant}_{meaning.component})")
        if isinstance(meaning, Reference):
            return self._reference(*meaning)
        value = self.interpolate(meaning)
        if meaning.field == COORDINATES and not any(meaning.derivative):
            return value + self._origin(meaning.component)
        return value

    def _origin(self, component: int) -> Node:
        return self.graph.symbol(self.gather(COORDINATES, component, 0, whole=True))

    def _reference(self, quantity: str, index: tuple[int, ...]) -> Node:
        cell = basix.CellType[self.fields[COORDINATES].cell]
        if quantity == "CellVertices":
            return self.node_values(COORDINATES, index[1])[index[0]] + self._origin(index[1])
        if quantity in ("CellEdgeVectors", "FacetEdgeVectors"):
            edges = np.array(basix.topology(cell)[1])[None]
            if quantity == "FacetEdgeVectors":
                edges = edges[0][[f[1] for f in basix.cell.sub_entity_connectivity(cell)[2]]]
            start, end = np.eye(self.fields[COORDINATES].size)[edges[:, index[0]].T]
            weights = self.code.columns((end - start)[:, None])
            return self.code.combine(weights, self.node_values(COORDINATES, index[1]))
        if quantity == "CellCoordinate":
            values = self.rule.points[:, :, index[0]]
        elif quantity == "CellFacetJacobian":
            values = basix.cell.facet_jacobians(cell)[:, None, *index]
        elif quantity == "ReferenceNormal":
            values = _outward_normals(cell)[:, None, *index]
        elif quantity == "ReferenceFacetVolume":
            values = basix.cell.facet_reference_volumes(cell)[:, None]
        else:
            constants = {
                "QuadratureWeight": self.rule.weights.mean(),
                "ReferenceCellVolume": basix.cell.volume(cell),
                "CellOrientation": 1.0,
            }
            return self.graph.literal(float(constants[quantity]))
        return self.code.columns(values[:, :, None])[0]


def _outward_normals(cell: Any) -> np.ndarray:
    if cell == basix.CellType.interval:
        return np.array([[-1.0], [1.0]])
    return basix.cell.facet_outward_normals(cell)
