"""A conductivity that depends on the solution, by Picard's method and by Newton's.

    -div((1 + u)^2 grad u) = 0  in the unit square,    u = 0 at x = 0,    u = 1 at x = 1.

The other sides are insulated, and the solution is (7 x + 1)^(1/3) - 1. In the FEniCS book
(section 1.2), Picard's method takes 9 iterations until no unknown changes by 1e-5.
"""

from ufl import TestFunction, TrialFunction, dx, grad, inner

import gpufem as gf


def main(n=32):
    mesh = gf.unit_square(n, n)
    V = gf.FunctionSpace(mesh, "Lagrange", 1)
    u, v = gf.Function(V, name="u"), TestFunction(V)
    bcs = [gf.DirichletBC(V, 0, "xmin"), gf.DirichletBC(V, 1, "xmax")]
    conductivity = (1 + u) ** 2

    # Picard's method repeats a linear problem, whose coefficient holds the last iterate.
    a = conductivity * inner(grad(TrialFunction(V)), grad(v)) * dx
    plain = gf.solve(a == 0, u, bcs, method="picard", anderson=0, step_tolerance=1e-5)

    # By default it mixes its last five iterates, after Anderson.
    u.interpolate(0)
    mixed = gf.solve(a == 0, u, bcs, method="picard", step_tolerance=1e-5)

    # Newton's method needs only the residual: UFL differentiates it.
    u.interpolate(0)
    F = conductivity * inner(grad(u), grad(v)) * dx
    newton = gf.solve(F == 0, u, bcs)

    exact = gf.Function(V).interpolate(lambda x: (7 * x[0] + 1) ** (1 / 3) - 1)
    errors = gf.to_numpy(abs(u.array - exact.array))
    results = {
        "Picard iterations": plain.iterations,
        "Picard changes": plain.changes,
        "with Anderson": mixed.iterations,
        "Newton iterations": newton.iterations,
        "Newton residuals": newton.residuals,
        "largest error at rank 0's nodes": errors.max(),
    }
    return results, u


if __name__ == "__main__":
    results, shown = main()
    gf.plot(shown, "nonlinear_poisson.png")
    if shown.space.mesh.comm.rank == 0:
        for name, value in results.items():
            print(f"{name}: {value}")
