"""Sort a form into integrals, and reduce each to a rule and a pointwise graph."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.algorithms.analysis import has_type
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.classes import FacetJacobianDeterminant, GeometricFacetQuantity

from gpufem.compiler.basis import Basis, basis_of
from gpufem.compiler.factorise import factorise, is_symmetric, matrix_factors
from gpufem.compiler.graph import Graph, Node
from gpufem.compiler.rules import Rule, cell_rule, facet_rule
from gpufem.compiler.scalarise import scalarise
from gpufem.compiler.symbols import COORDINATES, TEST, TRIAL, WEIGHT, Term
from gpufem.errors import FormError, check_choice

_MOST_POINTS = 200_000


@dataclass(frozen=True, eq=False)
class Integrand:
    """Pointwise values, free of any one mesh or function, so that like forms share kernels."""

    values: tuple[Node, ...]  # one for an integral; an expression's components otherwise
    rule: Rule
    fields: dict[str, Basis]

    @cached_property
    def matrix(self) -> dict[tuple[Term, Term], Node]:
        return matrix_factors(self.values[0])

    @cached_property
    def symmetric(self) -> bool:
        return self.fields[TEST] == self.fields[TRIAL] and is_symmetric(self.matrix)


@dataclass(frozen=True, eq=False)
class Integral:
    kind: str  # "cell" or "exterior_facet"
    subdomain: int | str
    integrand: Integrand
    coefficients: dict[str, Any]  # by field name
    constants: tuple[Any, ...]


_integrands: dict[Any, Integrand] = {}


def analyse_form(form: Any) -> list[Integral]:
    """One integral for each measure; terms with the same measure share a rule and a kernel."""
    groups = defaultdict(list)
    for integral in form.integrals():
        if integral.integral_type() not in ("cell", "exterior_facet"):
            raise FormError(
                f"Integrals of the type {integral.integral_type()!r} are not supported; "
                "only those over cells (dx) and boundary facets (ds) are."
            )
        if integral.subdomain_data() is not None:
            raise FormError(
                "Measures take no subdomain_data; use mesh.dx(region) or mesh.ds(region)."
            )
        key = integral.integral_type(), integral.subdomain_id(), *_quadrature(integral.metadata())
        groups[key].append(integral.integrand())
    return [
        _analyse(sum(terms[1:], terms[0]), form.ufl_domain(), form.arguments(), *key)
        for key, terms in groups.items()
    ]


def analyse_expression(expression: Any, mesh: Any, target: Basis) -> Integral:
    """The values of an expression at the nodes of a basis."""
    return _analyse(expression, mesh, (), "cell", "everywhere", None, target)


def _quadrature(metadata: dict[str, Any]) -> tuple[int | None, str]:
    for name in metadata:
        check_choice("measure option", name, ("quadrature_degree", "quadrature_rule"), FormError)
    degree = metadata.get("quadrature_degree")
    if degree is not None and (not isinstance(degree, int | np.integer) or degree < 0):
        raise FormError(f"A quadrature degree must be a whole number, 0 or more, not {degree!r}.")
    return None if degree is None else int(degree), metadata.get("quadrature_rule", "default")


@contextmanager
def _ufl_refusals() -> Iterator[None]:
    try:
        yield
    except (ValueError, NotImplementedError) as error:
        raise FormError(f"UFL cannot process the form: {error}") from error


def _analyse(
    expression: Any,
    mesh: Any,
    arguments: tuple[Any, ...],
    kind: str,
    subdomain: int | str,
    degree: int | None,
    scheme: str | Basis,
) -> Integral:
    # A form of its own gives the expression a signature, and numbers its terminals to match.
    alone = ufl.Form([ufl.Integral(expression, kind, mesh, "everywhere", {}, None)])
    coefficients = {f"w{k}": w for k, w in enumerate(alone.coefficients())}
    constants = tuple(alone.constants())
    functions = dict(zip((TEST, TRIAL), arguments, strict=False)) | coefficients
    fields = {name: basis_of(function.ufl_element()) for name, function in functions.items()}
    fields[COORDINATES] = basis_of(mesh.ufl_coordinate_element())
    key = alone.signature(), tuple(fields.items()), degree, scheme
    if key not in _integrands:
        if kind == "cell" and has_type(expression, GeometricFacetQuantity):
            raise FormError("Normals and other facet quantities exist only in ds integrals.")
        names: dict[Any, Any] = {function: name for name, function in functions.items()}
        names |= {constant: k for k, constant in enumerate(constants)}
        with _ufl_refusals():
            expression = apply_derivatives(remove_complex_nodes(apply_algebra_lowering(expression)))
            if isinstance(scheme, Basis):
                values = scalarise(expression, Graph(), names, mesh.topological_dimension)
                _integrands[key] = Integrand(tuple(values.flat), scheme.nodes, fields)
            else:
                value, rule = _integrate(expression, mesh, names, kind, degree, scheme)
                _check_linear(value, len(arguments))
                _integrands[key] = Integrand((value,), rule, fields)
    return Integral(kind, subdomain, _integrands[key], coefficients, constants)


def _integrate(
    expression: Any, mesh: Any, names: dict[Any, Any], kind: str, degree: int | None, scheme: str
) -> tuple[Node, Rule]:
    tdim = mesh.topological_dimension
    if kind == "cell":
        scale, make_rule, dim = abs(ufl.JacobianDeterminant(mesh)), cell_rule, tdim
    else:
        scale = FacetJacobianDeterminant(mesh) if tdim > 1 else ufl.as_ufl(1)
        make_rule, dim = facet_rule, tdim - 1
    if degree is None:
        degree = sum(
            map(estimate_total_polynomial_degree, (expression, apply_geometry_lowering(scale)))
        )
    if (degree // 2 + 1) ** dim > _MOST_POINTS:
        raise FormError(
            f"A quadrature degree of {degree} needs too many points. Choose a lower one, "
            "as in dx(degree=6)."
        )
    graph = Graph()
    # The two are lowered apart so that the scale multiplies once, last, and not each term.
    value, factor = (scalarise(e, graph, names, tdim).item() for e in (expression, scale))
    rule = make_rule(mesh.ufl_cell().cellname, int(degree), scheme)
    return value * (factor * graph.symbol(WEIGHT)), rule


def _check_linear(value: Node, rank: int) -> None:
    for field in (TEST, TRIAL)[:rank]:
        factorise(value, field)
