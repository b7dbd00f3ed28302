"""Stokes flow with Taylor and Hood's elements, and a preconditioner that scales.

    -div grad u + grad p = f,    div u = 0  in the unit square,    u given on the boundary.

The force is made to fit u = (sin 4 pi x cos 4 pi y, -cos 4 pi x sin 4 pi y) and
p = pi cos 4 pi x cos 4 pi y. The FEniCS book (table 20.3) finds the rate 3.02 for the velocity.
"""

import numpy as np
import ufl
from ufl import as_vector, cos, div, dx, grad, inner, pi, sin

import gpufem as gf


def solve(n):
    mesh = gf.unit_square(n, n, diagonal="crossed")
    V = gf.FunctionSpace(mesh, "Lagrange", 2, shape=(2,))
    Q = gf.FunctionSpace(mesh, "Lagrange", 1)
    W = gf.mixed_space(V, Q)

    x, y = 4 * pi * ufl.SpatialCoordinate(mesh)
    velocity = as_vector([sin(x) * cos(y), -cos(x) * sin(y)])
    pressure = pi * cos(x) * cos(y)
    f = -div(grad(velocity)) + grad(pressure)

    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    L = inner(f, v) * dx(degree=8)
    bc = gf.DirichletBC(W.sub(0), velocity, "on_boundary")

    # "schur" takes multigrid for the velocity, and the mass matrix for the pressure's Schur
    # complement. solve sees that nothing fixes the pressure's level, and gives it the mean zero.
    w = gf.Function(W, name="flow")
    report = gf.solve(a == L, w, bc, preconditioner="schur")

    u, p = w.split()
    return u, (gf.error_norm(u, velocity), gf.error_norm(p, pressure), report.iterations)


def main(sizes=(8, 16, 32, 64)):
    solutions, rows = zip(*map(solve, sizes), strict=True)
    velocity, pressure, iterations = np.array(rows).T
    results = {
        "velocity errors": velocity,
        "velocity rate": -np.polyfit(np.log(sizes), np.log(velocity), 1)[0] if sizes[1:] else None,
        "pressure errors": pressure,
        "iterations": iterations,
    }
    return results, solutions[-1]


if __name__ == "__main__":
    results, shown = main()
    gf.plot(shown, "stokes.png")
    if shown.space.mesh.comm.rank == 0:
        for name, value in results.items():
            print(f"{name}: {value}")
