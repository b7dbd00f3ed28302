"""The cutoff wavenumbers of a hollow waveguide of 1 by 0.5, with conducting walls.

    TE modes:  curl curl E = k^2 E,    with no tangential E on the walls.
    TM modes:  -div grad E_z = k^2 E_z,    with E_z = 0 on the walls.

Exactly, k^2 = (m pi)^2 + (2 n pi)^2. The FEniCS book (table 34.1) gives the values for 64 triangles
of degree 2.
"""

from ufl import TestFunction, TrialFunction, curl, dx, grad, inner

import gpufem as gf


def modes(V, derivative, **options):
    u, v = TrialFunction(V), TestFunction(V)
    stiffness = inner(derivative(u), derivative(v)) * dx
    mass = inner(u, v) * dx

    # The condition takes the walls' unknowns out, so they add no false eigenvalues.
    return gf.eigenpairs(stiffness, mass, 3, gf.DirichletBC(V, 0, "on_boundary"), **options)


def main(n=4, degree=2):
    mesh = gf.rectangle((0, 0), (1, 0.5), 2 * n, n)

    # Nédélec's elements keep only the tangential part continuous, which avoids spurious modes.
    # Every gradient has the eigenvalue zero, so ask for those near a value well above it.
    te, fields = modes(gf.FunctionSpace(mesh, "N1curl", degree), curl, near=25)
    tm, _ = modes(gf.FunctionSpace(mesh, "Lagrange", degree), grad)

    fields[0].name = "TE10"
    return {"TE": te, "TM": tm}, fields[0]


if __name__ == "__main__":
    results, shown = main()
    gf.plot(shown, "waveguide.png")
    if shown.space.mesh.comm.rank == 0:
        for name, value in results.items():
            print(f"{name}: {value}")
