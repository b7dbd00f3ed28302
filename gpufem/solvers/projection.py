"""Projections and norms."""

import math
from typing import Any

import ufl

from gpufem.errors import FormError, check_choice
from gpufem.fem import Function, FunctionSpace, as_integrand, assemble, mesh_of
from gpufem.solvers.solve import solve

_NORMS: dict[str, Any] = {
    "L2": lambda u: [u],
    "H1": lambda u: [u, ufl.grad(u)],
    "H10": lambda u: [ufl.grad(u)],
    "Hdiv": lambda u: [u, ufl.div(u)],
    "Hcurl": lambda u: [u, ufl.curl(u)],
}


def project(value: Any, space: FunctionSpace, bcs: Any = None, **options: Any) -> Function:
    """The member of a space that is nearest to a value in L2. Takes the options of `solve`."""
    result, u, v = Function(space), ufl.TrialFunction(space), ufl.TestFunction(space)
    dx, f = space.mesh.dx(), as_integrand(value, space)
    solve(ufl.inner(u, v) * dx == ufl.inner(f, v) * dx, result, bcs, **options)
    return result


def norm(value: Any, kind: str = "L2", region: Any = None, degree: int | None = None) -> float:
    """The "L2", "H1", "H10" (the gradient's), "Hdiv" or "Hcurl" norm of an expression."""
    check_choice("norm", kind, _NORMS, FormError)
    if not isinstance(value, ufl.classes.Expr):
        raise FormError(f"norm takes a Function or a UFL expression, not a {type(value).__name__}.")
    if kind in ("Hdiv", "Hcurl") and not value.ufl_shape:
        raise FormError(f"A scalar has no {kind} norm.")
    mesh = mesh_of(value)
    try:
        integrand = sum(ufl.inner(part, part) for part in _NORMS[kind](value))
    except ValueError as error:
        raise FormError(
            f"A value of the shape {value.ufl_shape} has no {kind} norm: {error}"
        ) from None
    return math.sqrt(max(0, assemble(integrand * mesh.dx(region, degree=degree))))


def error_norm(u: Function, exact: Any, kind: str = "L2", region: Any = None) -> float:
    """The norm of u minus any value, by a rule that is exact to three degrees above u's."""
    if not isinstance(u, Function):
        raise FormError(f"error_norm takes the Function first, not a {type(u).__name__}.")
    degree = max(leaf.degree for leaf in u.space.basis.leaves)
    return norm(u - as_integrand(exact, u.space), kind, region, 2 * (degree + 3))
