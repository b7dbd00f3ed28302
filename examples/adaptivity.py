"""Adaptive refinement at a re-entrant corner.

    -div grad u = 0  in an L-shaped domain,    u = r^(2/3) sin(2 theta / 3) on the boundary.

That is also the solution, and its gradient is infinite at the corner. With N unknowns, uniform
meshes lower the error's energy norm only as N^(-1/3), whatever the degree p. Refining where the
error is restores N^(-p/2), the rate of a smooth solution.
"""

import numpy as np
import ufl
from ufl import atan2, cos, dx, grad, inner

import gpufem as gf


def solve(mesh, degree, guess):
    V = gf.FunctionSpace(mesh, "Lagrange", degree)
    x, y = ufl.SpatialCoordinate(mesh)
    exact = (x**2 + y**2) ** (1 / 3) * cos(2 / 3 * atan2(-x - y, y - x))

    # A function on a coarser mesh is a value like any other.
    u = gf.Function(V, name="u").interpolate(guess)
    equation = inner(grad(ufl.TrialFunction(V)), grad(ufl.TestFunction(V))) * dx == 0
    bc = gf.DirichletBC(V, exact, "on_boundary")
    gf.solve(equation, u, bc)

    # This needs no exact solution. With goal=, it would estimate a functional's error instead.
    estimate, indicators = gf.estimate_error(equation, u, bc)
    return u, indicators, (V.dim, gf.error_norm(u, exact, "H10"), estimate)


def study(degree, unknowns, adaptive):
    square = gf.rectangle((-1, -1), (1, 1), 4, 4)
    mesh, u, rows = square.submesh([lambda x: x[0] <= 0, lambda x: x[1] >= 0]), 0, []
    while True:
        u, indicators, row = solve(mesh, degree, u)
        rows.append(row)
        if u.space.dim >= unknowns:
            break
        # Dörfler's marking takes the fewest cells that hold half of the squared estimate.
        mesh = mesh.refine(gf.mark(indicators, 0.5) if adaptive else None)

    sizes, errors, estimates = np.array(rows[len(rows) // 2 :]).T
    rate = -np.polyfit(np.log(sizes), np.log(errors), 1)[0]
    return mesh, [rate, sizes[-1], errors[-1], estimates[-1] / errors[-1]]


def main(degrees=(1, 2), unknowns=10000):
    results = {}
    for degree in degrees:
        for name in ("uniform", "adaptive"):
            mesh, row = study(degree, unknowns, name == "adaptive")
            results[f"P{degree}, {name}: rate, unknowns, error, estimate over error"] = row
    return results, mesh


if __name__ == "__main__":
    results, shown = main()
    gf.plot(shown, "adaptivity.png")
    if shown.comm.rank == 0:
        for name, value in results.items():
            print(f"{name}: {value}")
