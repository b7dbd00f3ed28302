"""Radiative diffusion, from Sundance's manual: a Newton solve that fails, and one that does not.

    div grad(u^4) = 0  in the unit square,    u^4 = 1 + sin pi x on top,    u = 1 elsewhere.

Since u^4 is harmonic, u^4 = 1 + sin(pi x) sinh(pi y) / sinh(pi), and u = 1.04647558 in the centre.
"""

from ufl import SpatialCoordinate, TestFunction, dx, grad, inner, pi, sin

import gpufem as gf


def main(n=32):
    mesh = gf.unit_square(n, n)
    V = gf.FunctionSpace(mesh, "Lagrange", 2)
    u, v, x = gf.Function(V, name="u"), TestFunction(V), SpatialCoordinate(mesh)
    F = 4 * u**3 * inner(grad(u), grad(v)) * dx

    heating = gf.Constant(mesh, 1)
    bcs = [
        gf.DirichletBC(V, 1, "on_boundary"),
        gf.DirichletBC(V, (1 + heating * sin(pi * x[0])) ** 0.25, "ymax"),
    ]
    solver = gf.Solver(F == 0, u, bcs)

    # At u = 0 nothing conducts, so the Jacobian is singular. The error says so, and u stays zero.
    results = {}
    try:
        solver.solve()
    except gf.ConvergenceError as error:
        results["from u = 0"] = error.report.reason

    u.interpolate(1)
    results["iterations from u = 1"] = solver.solve().iterations
    results["centre"] = u.at([[0.5, 0.5]])[0]

    # Where no good guess is known, follow the solution from a problem that is solved already.
    solver.continue_to(heating, 15)
    results["centre, with 15 times the heating"] = u.at([[0.5, 0.5]])[0]
    return results, u


if __name__ == "__main__":
    results, shown = main()
    gf.plot(shown, "radiation.png")
    if shown.space.mesh.comm.rank == 0:
        for name, value in results.items():
            print(f"{name}: {value}")
