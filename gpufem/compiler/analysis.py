"""Sort a form into integrals, and reduce each to a rule and a pointwise graph."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import basix.ufl
import numpy as np
import ufl
from ufl.algorithms.analysis import has_type
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.classes import FacetJacobianDeterminant, GeometricFacetQuantity, Restricted

from gpufem.compiler import quadrature
from gpufem.compiler.basis import Global
from gpufem.compiler.elements import basis_of
from gpufem.compiler.factorise import factorise
from gpufem.compiler.graph import Graph, Node
from gpufem.compiler.integrand import Integrand, substituted
from gpufem.compiler.lattice import Lattice
from gpufem.compiler.rules import Rule, one_of
from gpufem.compiler.scalarise import scalarise
from gpufem.compiler.shapes import corners, entities
from gpufem.compiler.symbols import COORDINATES, TEST, TRIAL, WEIGHT, Number, Reference, Term
from gpufem.errors import FormError

POINTS = "custom"  # UFL's type for integrals over points anywhere
ORIENTATION = "orientation"  # the cellwise field that says which way a surface's cells face
_KINDS = ("cell", "exterior_facet", "interior_facet", "vertex", POINTS)
_SAME_ON_BOTH_SIDES = (
    "FacetArea",
    "MinFacetEdgeLength",
    "MaxFacetEdgeLength",
    "ReferenceCellVolume",
    "ReferenceFacetVolume",
)


@dataclass(frozen=True, eq=False)
class Integral:
    kind: str
    subdomain: int | str
    facet_size: int  # its facets' vertices: a prism's triangles and squares need a kernel each
    integrand: Integrand
    inputs: dict[str, Any]  # the coefficients and constants, by name


_integrands: dict[Any, Integrand] = {}


def analyse_form(form: Any) -> list[Integral]:
    """One integral for each measure; terms with the same measure share a rule and a kernel."""
    groups, mesh = defaultdict(list), form.ufl_domain()
    for integral in form.integrals():
        if (kind := integral.integral_type()) not in _KINDS:
            raise FormError(
                f"Integrals of the type {kind!r} are not supported; only dx, ds, dS, dP and "
                "mesh.dirac(points) are."
            )
        if isinstance(integral.integrand(), ufl.classes.CoordinateDerivative):
            raise FormError(
                "Derivatives with respect to the coordinates are not supported. Write the form "
                "with a displacement field, and take the derivative with respect to that."
            )
        if integral.subdomain_data() is not None:
            raise FormError(
                "Measures take no subdomain_data; use mesh.dx(region) or mesh.ds(region)."
            )
        facets = entities(mesh.ufl_cell().cellname)[-2] if "facet" in kind else [[]]
        for size in sorted({len(facet) for facet in facets}):
            key = kind, integral.subdomain_id(), size, *quadrature.requested(integral.metadata())
            groups[key].append(integral.integrand())
    return [
        _Source(sum(terms[1:], terms[0]), mesh, form.arguments(), key[0]).integral(*key[1:])
        for key, terms in groups.items()
    ]


def analyse_expression(expression: Any, mesh: Any, rule: Rule | None) -> Integral:
    """An expression's values at a rule's points or, without one, at points anywhere."""
    return _Source(expression, mesh, (), "cell" if rule else POINTS).values(rule)


@contextmanager
def _ufl_refusals() -> Iterator[None]:
    try:
        yield
    except (ValueError, NotImplementedError) as error:
        raise FormError(f"UFL cannot process the form: {error}") from error


class _Source:
    """An expression with names for what it holds."""

    def __init__(self, expression: Any, mesh: Any, arguments: tuple[Any, ...], kind: str) -> None:
        self._expression, self._mesh, self._kind, self._rank = (
            expression,
            mesh,
            kind,
            len(arguments),
        )
        self._cell = mesh.ufl_cell().cellname
        # A form of its own gives the expression a signature, and numbers its terminals to match.
        alone = ufl.Form([ufl.Integral(expression, kind, mesh, "everywhere", {}, None)])
        coefficients = {f"w{k}": w for k, w in enumerate(alone.coefficients())}
        self._inputs = coefficients | {f"c{k}": c for k, c in enumerate(alone.constants())}
        self._functions = dict(zip((TEST, TRIAL), arguments, strict=False)) | coefficients
        self._fields = {name: basis_of(f.ufl_element()) for name, f in self._functions.items()}
        self._fields[COORDINATES] = basis_of(mesh.ufl_coordinate_element())
        self._key = alone.signature(), tuple(self._fields.items())

    def values(self, rule: Rule | None) -> Integral:
        if (key := (self._key, "values", rule)) not in _integrands:
            with _ufl_refusals():
                values = self._scalars(self._prepared(), Graph())
            _integrands[key] = self._integrand(tuple(values.flat), (rule,) if rule else ())
        return Integral(self._kind, "everywhere", 0, _integrands[key], self._inputs)

    def integral(
        self, subdomain: int | str, facet_size: int, degree: int | None, scheme: str
    ) -> Integral:
        if (key := (self._key, facet_size, degree, scheme)) not in _integrands:
            with _ufl_refusals():
                _integrands[key] = self._integrated(facet_size, degree, scheme)
        return Integral(self._kind, subdomain, facet_size, _integrands[key], self._inputs)

    def _prepared(self) -> Any:
        if "facet" not in self._kind and has_type(self._expression, GeometricFacetQuantity):
            raise FormError("Normals and other facet quantities exist only in ds and dS integrals.")
        if self._kind != "interior_facet" and has_type(self._expression, Restricted):
            raise FormError("Restricted values, jumps and averages exist only in dS integrals.")
        return apply_derivatives(remove_complex_nodes(apply_algebra_lowering(self._expression)))

    def _scalars(self, expression: Any, graph: Graph) -> np.ndarray:
        names = {value: name for name, value in (self._inputs | self._functions).items()}
        return scalarise(expression, graph, names, self._mesh.topological_dimension)

    def _integrated(self, facet_size: int, degree: int | None, scheme: str) -> Integrand:
        mesh, bases, graph = self._mesh, self._fields.values(), Graph()
        expression, scale, sides = (
            self._prepared(),
            ufl.as_ufl(1),
            1 + (self._kind == "interior_facet"),
        )
        if self._kind == "cell":
            scale = abs(ufl.JacobianDeterminant(mesh))
        elif facet_size > 1:
            scale = FacetJacobianDeterminant(mesh)
        if self._kind in ("vertex", POINTS):
            rules: tuple[Rule, ...] = (
                (one_of(corners(self._cell)),) if self._kind == "vertex" else ()
            )
        elif self._kind == "cell" and degree is None and (own := quadrature.own_rule(bases)):
            rules = (own,)
        else:
            if degree is None:
                degree = quadrature.estimated_degree(self._cell, expression, scale, bases)
            rules = quadrature.rules_for(self._cell, facet_size, sides, degree, scheme, bases)
        # The two are lowered apart so that the scale multiplies once, last, and not each term.
        value, factor = (self._scalars(e, graph).item() for e in (expression, scale("+")))
        integrand = self._integrand((value * (factor * graph.symbol(WEIGHT)),), rules)
        for field in (TEST, TRIAL)[: self._rank]:
            factorise(integrand.values[0], field)  # refuses what is not linear
        return integrand

    def _integrand(self, values: tuple[Node, ...], rules: tuple[Rule, ...]) -> Integrand:
        graph, fields = Graph(), dict(self._fields)

        def symbol(meaning: Any) -> Node:
            if isinstance(meaning, Number):
                return graph.symbol(meaning)
            if isinstance(meaning, Term):
                leaf, _, strand = fields[meaning.field].place(meaning.component)
                if isinstance(leaf, Global) and any(meaning.derivative):
                    return graph.zero
                if isinstance(leaf, Global) and meaning.field not in (TEST, TRIAL):
                    return graph.symbol(Number(meaning.field, strand.component))
                if isinstance(leaf, Global):
                    return graph.symbol(meaning._replace(side=0))
            side = meaning.side or 0
            if meaning.side is None and len(rules) == 2:
                self._check_single_valued(meaning)
            if isinstance(meaning, Reference) and meaning.quantity == "CellOrientation":
                fields[ORIENTATION] = basis_of(basix.ufl.element("DG", self._cell, 0))
                return graph.symbol(
                    Term(ORIENTATION, 0, (0,) * self._mesh.topological_dimension, side)
                )
            return graph.symbol(meaning._replace(side=side))

        values, lattice = substituted(values, graph, symbol), None
        if not rules:
            lattice = Lattice.holding(self._cell, fields.values())
            rules = (one_of(lattice.points),)
        return Integrand(values, rules, fields, lattice)

    def _check_single_valued(self, meaning: Term | Reference) -> None:
        """Only what is the same in both cells may go without a side."""
        if isinstance(meaning, Reference):
            single = meaning.quantity in _SAME_ON_BOTH_SIDES
        elif any(meaning.derivative) or meaning.field == COORDINATES:
            single = not any(meaning.derivative)
        else:
            single = _is_continuous(self._functions[meaning.field].ufl_element(), meaning.component)
        if not single:
            raise FormError(
                "In a dS integral, gradients, normals, cell sizes and discontinuous functions need "
                "a side: write f('+') or f('-'), or use jump and avg."
            )


def _is_continuous(element: Any, component: int) -> bool:
    for part in element.sub_elements if element.is_mixed else ():
        if component < part.reference_value_size:
            return _is_continuous(part, component)
        component -= part.reference_value_size
    return element in ufl.H1
