"""Small problems that reach each family of kernels. Each yields results with their exact values."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from ufl import TestFunction, TrialFunction, dS, dx, grad, inner

from gpufem import settings
from gpufem.fem import Constant, DirichletBC, Function, FunctionSpace, assemble
from gpufem.mesh import Mesh, unit_cube, unit_square
from gpufem.solvers import solve

Results = Iterator[tuple[Any, Any]]
Family = Callable[[], Results]
_N = 6  # more cells than a block has threads, so that blocks race
_POINTS = np.array([[0.3, 0.4, 0.7], [0.9, 0.15, 0.5]])


def _plane(x: np.ndarray) -> np.ndarray:
    return x[0] + 2 * x[1]


def _laplace(mesh: Mesh, degree: int = 1) -> tuple[Any, Function]:
    """The form, and a linear function whose energy is 5."""
    V = FunctionSpace(mesh, "Lagrange", degree)
    form = inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx
    return form, Function(V).interpolate(_plane)


def _energy(A: Any, u: Function) -> float:
    return u.space.mesh.comm.reduce(float((u.array * (A @ u.array)).sum()))


def meshes() -> Results:
    mesh = unit_cube(_N // 2, _N // 2, _N // 2).refine()
    yield FunctionSpace(mesh, "Lagrange", 2).dim, (2 * _N + 1) ** 3
    yield assemble(1 * mesh.dx()), 1


def points() -> Results:
    yield _laplace(unit_cube(_N, _N, _N))[1].at(_POINTS), _plane(_POINTS.T)


def storage(name: str) -> Family:
    def family() -> Results:
        form, u = _laplace(unit_cube(_N, _N, _N))
        yield _energy(assemble(form, storage=name), u), 5

    return family


def facets() -> Results:
    mesh = unit_cube(_N, _N, _N)
    yield assemble(1 * mesh.ds("xmax")), 1
    # Inner planes across each axis, and the diagonal ones that cut each brick into six.
    yield assemble(1 * dS(mesh)) / _N, (3 * (_N - 1) + 3 * _N * np.sqrt(2)) / _N


def high_order() -> Results:
    form, u = _laplace(unit_cube(3, 3, 3, "hexahedron"), 3)
    yield _energy(assemble(form, storage="matrix-free"), u), 5


def solver(**options: Any) -> Family:
    def family() -> Results:
        form, exact = _laplace(unit_cube(_N, _N, _N))
        u, condition = Function(exact.space), DirichletBC(exact.space, exact, "on_boundary")
        nothing = Constant(u.space.mesh, 0) * TestFunction(u.space) * dx
        solve(form == nothing, u, condition, **options)
        yield u.at(_POINTS), _plane(_POINTS.T)

    return family


def reproducible() -> Results:
    settings.configure(reproducible=True)
    form, u = _laplace(unit_square(4 * _N, 4 * _N))
    yield _energy(assemble(form), u), 5


FAMILIES: dict[str, Family] = {
    "mesh and sums": meshes,
    "points": points,
    "facets": facets,
    **{name: storage(name) for name in ("csr", "ebe", "segment", "matrix-free")},
    "sum factorisation": high_order,
    **{name: solver(solver=name, engine="native") for name in ("cg", "bicgstab", "gmres")},
    "cupyx's solvers": solver(solver="cg", engine="cupyx"),
    "reproducible sums": reproducible,
}
