"""A thick tube, widened until all of its wall yields, and then let back a little.

    div sigma = 0,    sigma = C (eps(u) - eps_p),    sqrt(3/2) |dev sigma| <= yield stress.

The plastic strain eps_p is the history. It lives at the quadrature points, and flows along
dev sigma (von Mises, without hardening). In plane strain, the pressure in a tube of radii a and b
follows Lamé's solution while it is elastic, and tends to 2 / sqrt(3) yield ln(b / a).
"""

import numpy as np
import ufl
from ufl import Identity, as_matrix, dev, dot, dx, grad, inner, sqrt, sym, tr

import gpufem as gf

YOUNG, POISSON, YIELD = 20000, 0.3, 200
MU, BULK = YOUNG / (2 + 2 * POISSON), YOUNG / (3 - 6 * POISSON)
A, B = 1, 2


def strain(u):
    e = sym(grad(u))
    return as_matrix([[e[0, 0], e[0, 1], 0], [e[1, 0], e[1, 1], 0], [0, 0, 0]])


def main(n=16, steps=20):
    # A quarter of the tube, bent from a rectangle of radii and angles. It keeps its sides' names.
    mesh = gf.rectangle((A, 0), (B, np.pi / 2), n, 3 * n)
    gf.move(mesh, lambda x: x[0] * [np.cos(x[1]), np.sin(x[1])] - x)
    V = gf.FunctionSpace(mesh, "Lagrange", 2, shape=(2,))
    u, v, x = gf.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
    plastic = gf.Function(gf.FunctionSpace(mesh, "Quadrature", 2, shape=(3, 3)))

    # The radial return: an elastic trial stress is scaled back to the yield surface. UFL
    # differentiates this, which gives Newton's method the consistent tangent.
    trial = 2 * MU * dev(strain(u) - plastic)
    scale = YIELD / sqrt(ufl.max_value(1.5 * inner(trial, trial), YIELD**2))
    stress = scale * trial + BULK * tr(strain(u)) * Identity(3)
    F = inner(stress, strain(v)) * dx

    widening = gf.Constant(mesh, 0)
    bcs = [
        gf.DirichletBC(V, widening * x / A, "xmin"),
        gf.DirichletBC(V.sub(1), 0, "ymin"),
        gf.DirichletBC(V.sub(0), 0, "ymax"),
    ]
    solver = gf.Solver(F == 0, u, bcs, solver="direct")

    # The pressure is the work of the stress in a virtual widening, per area.
    virtual = gf.Function(V).interpolate(A * x / dot(x, x))
    pressure = ufl.action(F, virtual)
    pressures, iterations = [], []
    path = 0.08 * np.linspace(0, 1, steps + 1)[1:] ** 2
    for widening.value in [*path, path[-1] - 0.005]:
        iterations.append(solver.solve().iterations)
        pressures.append(gf.assemble(pressure) / (np.pi / 2 * A))
        plastic.interpolate(plastic + (1 - scale) * trial / (2 * MU))  # only once it has converged

    lame = 2 * MU * (B**2 - A**2) / (A * (B**2 + (1 - 2 * POISSON) * A**2))
    results = {
        "stiffness, over Lamé's": pressures[0] / path[0] / lame,
        "highest pressure, over the limit": max(pressures) / (2 / 3**0.5 * YIELD * np.log(B / A)),
        "stiffness on the way back, over Lamé's": (pressures[-2] - pressures[-1]) / 0.005 / lame,
        "most Newton iterations": max(iterations),
    }
    shown = gf.project(sqrt(2 / 3 * inner(plastic, plastic)), gf.FunctionSpace(mesh, "DG", 1))
    shown.name = "plastic strain"
    return results, shown


if __name__ == "__main__":
    results, shown = main()
    gf.plot(shown, "plasticity.png")
    if shown.space.mesh.comm.rank == 0:
        for name, value in results.items():
            print(f"{name}: {value}")
