"""A rubber cube, twisted by 60 degrees in one step.

The displacement u makes St Venant and Kirchhoff's energy least:

    W = lambda/2 tr(E)^2 + mu E : E,    E = (F^T F - I) / 2,    F = I + grad u.

The face x = 0 is fixed, and the face x = 1 is turned about its centre. The FEniCS book (table 27.2)
lists Newton's residuals for 8^3 bricks.
"""

from math import cos, radians, sin

from ufl import Identity, SpatialCoordinate, as_vector, derivative, dx, grad, inner, tr

import gpufem as gf


def main(n=8, degrees=60):
    mesh = gf.unit_cube(n, n, n)
    V = gf.FunctionSpace(mesh, "Lagrange", 1, shape=(3,))
    u, x = gf.Function(V, name="displacement"), SpatialCoordinate(mesh)

    mu, lam = 3.8461, 5.7 + 0.1 * x[0]
    F = Identity(3) + grad(u)
    E = (F.T * F - Identity(3)) / 2
    energy = (lam / 2 * tr(E) ** 2 + mu * inner(E, E)) * dx

    c, s = cos(radians(degrees)), sin(radians(degrees))
    y, z = x[1] - 0.5, x[2] - 0.5
    twist = as_vector([0, c * y - s * z - y, s * y + c * z - z])
    bcs = [gf.DirichletBC(V, 0, "xmin"), gf.DirichletBC(V, twist, "xmax")]

    # The energy's first derivative is the residual, and solve takes the second itself. Newton's
    # first step carries the twist into the body, so no cell is torn by it. The linear solves are
    # usually only as exact as is useful; the book's digits need exact ones.
    report = gf.solve(derivative(energy, u) == 0, u, bcs, linear={"rtol": 1e-10})

    first, *others = report.residuals
    results = {
        "first residual": first,
        "relative residuals": [residual / first for residual in others],
        "energy": gf.assemble(energy),
    }
    gf.move(mesh, u)  # for the picture
    return results, u


if __name__ == "__main__":
    results, shown = main()
    gf.plot(shown, "hyperelasticity.png")
    if shown.space.mesh.comm.rank == 0:
        for name, value in results.items():
            print(f"{name}: {value}")
