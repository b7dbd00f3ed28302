"""Heat conduction in time, on one GPU or on several.

    dT/dt = div grad T  in the unit cube,    T = exp(-3 t) sin(x + y + z) at first and on all sides.

That expression is also the solution. The script says nothing of devices or ranks:

    mpiexec -n 4 python examples/transient_heat.py

gives each rank a GPU and a quarter of the cube. Every rank makes the same calls, and gets the same
norms, reports and point values. A step moves no array to the host, and since the matrix does not
change, it is not assembled again and keeps its multigrid hierarchy.
"""

from math import log2

from ufl import SpatialCoordinate, TestFunction, dx, exp, grad, inner, sin

import gpufem as gf


def cool(n, end, output):
    mesh = gf.unit_cube(n, n, n)
    V = gf.FunctionSpace(mesh, "Lagrange", 1)

    # The time is a Constant, so whatever holds it follows the clock, and nothing is recompiled.
    t, x = gf.Constant(mesh, 0), SpatialCoordinate(mesh)
    exact = exp(-3 * t) * sin(x[0] + x[1] + x[2])
    bc = gf.DirichletBC(V, exact, "on_boundary")

    # T holds the first state, and then always the latest.
    T, v = gf.Function(V, name="T").interpolate(exact), TestFunction(V)
    F = gf.Dt(T) * v * dx + inner(grad(T), grad(v)) * dx

    # BDF2 is of second order, as the elements are, so the step shrinks with the cells.
    stepper = gf.TimeStepper(F == 0, T, bc, dt=end / n, time=t, scheme="bdf2")
    iterations = [stepper.report.linear_iterations for _ in stepper.steps(until=end)]

    if output:
        gf.write(output, T)  # one file, from any number of ranks
    return T, gf.error_norm(T, exact), max(iterations)


def main(n=48, end=0.5, output=None):
    _, coarse, _ = cool(n // 2, end, None)
    T, fine, iterations = cool(n, end, output)
    results = {
        "ranks": T.space.mesh.comm.size,
        "unknowns": T.space.dim,
        "most iterations in a step": iterations,
        "L2 errors": [coarse, fine],
        "rate": log2(coarse / fine),
    }
    return results, T


if __name__ == "__main__":
    results, shown = main()
    gf.plot(shown, "transient_heat.png")
    if shown.space.mesh.comm.rank == 0:
        for name, value in results.items():
            print(f"{name}: {value}")
