"""Poisson's equation, and how fast its error falls.

    -div grad u = 2 pi^2 sin(pi x) sin(pi y)  in the unit square,    u = 0 on the boundary.

The solution is sin(pi x) sin(pi y). With elements of degree p, the L2 error falls as h^(p + 1).
The FEniCS book (Logg, Mardal and Wells 2012, section 1.1.11) tabulates it, for a source that is
first interpolated into the solution's space.
"""

from itertools import pairwise
from math import log

from ufl import SpatialCoordinate, TestFunction, TrialFunction, dx, grad, inner, pi, sin

import gpufem as gf


def solve(n, degree):
    mesh = gf.unit_square(n, n)
    V = gf.FunctionSpace(mesh, "Lagrange", degree)

    # An expression in x is evaluated on the device, wherever a value is asked for.
    x = SpatialCoordinate(mesh)
    exact = sin(pi * x[0]) * sin(pi * x[1])
    f = gf.Function(V).interpolate(2 * pi**2 * exact)

    # Multiply by a test function v, and integrate by parts.
    u, v = TrialFunction(V), TestFunction(V)
    a = inner(grad(u), grad(v)) * dx
    L = f * v * dx

    # With no options, small problems get Jacobi's preconditioner, and large ones multigrid.
    solution = gf.Function(V, name="u")
    gf.solve(a == L, solution, gf.DirichletBC(V, 0, "on_boundary"))
    return solution, gf.error_norm(solution, exact)


def main(sizes=(8, 16, 32, 64, 128, 264), degrees=(1, 2)):
    results = {}
    for degree in degrees:
        errors = {}
        for n in sizes:
            solution, errors[n] = solve(n, degree)
        results[f"P{degree} errors"] = list(errors.values())
        results[f"P{degree} rates"] = [
            log(errors[coarse] / errors[fine], fine / coarse) for coarse, fine in pairwise(sizes)
        ]
    return results, solution


if __name__ == "__main__":
    results, shown = main()
    gf.plot(shown, "poisson.png")
    if shown.space.mesh.comm.rank == 0:
        for name, value in results.items():
            print(f"{name}: {value}")
