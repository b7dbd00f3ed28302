"""Navier-Stokes flow in a cavity, under a lid that starts to slide.

    du/dt + (grad u) u - nu div grad u + grad p = 0,    div u = 0  in the unit square,

with nu = 0.001, u = (1, 0) on the lid and no slip elsewhere. The stream function solves
-div grad psi = curl u, and is zero on the boundary. Its least value at t = 2.5 is -0.061076605
(FEniCS book, chapter 21).
"""

import numpy as np
import ufl
from ufl import curl, div, dot, dx, grad, inner

import gpufem as gf


def least(f):
    """A function's least value, from ever finer grids around the best point so far."""
    best, grid = np.array([0.5, 0.5]), np.mgrid[-1:1:21j, -1:1:21j].reshape(2, -1).T
    for reach in (0.5, 0.05, 0.005, 0.0005):
        values = f.at(points := best + reach * grid, outside="nan")
        best = points[np.nanargmin(values)]
    return np.nanmin(values)


def main(n=64, steps=250):
    # The velocity jumps at the lid's ends, and has thin layers at the walls: crowd the cells there.
    mesh = gf.unit_square(n, n)
    gf.move(mesh, lambda x: -0.15 * np.sin(2 * np.pi * x))
    V = gf.FunctionSpace(mesh, "Lagrange", 2, shape=(2,))
    W = gf.mixed_space(V, gf.FunctionSpace(mesh, "Lagrange", 1))

    w = gf.Function(W, name="flow")
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    nu = gf.Constant(mesh, 0.001)
    F = (dot(gf.Dt(u) + grad(u) * u, v) + nu * inner(grad(u), grad(v))) * dx
    F -= (p * div(v) + q * div(u)) * dx

    # Where conditions overlap the last counts, so the lid's corners are at rest.
    bcs = [
        gf.DirichletBC(W.sub(0), (1, 0), "ymax"),
        gf.DirichletBC(W.sub(0), 0, ["xmin", "xmax", "ymin"]),
    ]

    # At this size, LU factors make a good preconditioner, and one set serves for many steps.
    options = {"solver": "gmres", "preconditioner": "direct", "rtol": 1e-5}
    stepper = gf.TimeStepper(F == 0, w, bcs, dt=2.5 / steps, **options)
    setups = sum(stepper.report.setups for _ in stepper.steps(until=2.5))

    S = gf.FunctionSpace(mesh, "Lagrange", 2)
    psi, trial, test = gf.Function(S, name="psi"), ufl.TrialFunction(S), ufl.TestFunction(S)
    equation = inner(grad(trial), grad(test)) * dx == curl(u) * test * dx
    gf.solve(equation, psi, gf.DirichletBC(S, 0, "on_boundary"))
    return {"least psi": least(psi), "factorisations": setups}, psi


if __name__ == "__main__":
    results, shown = main()
    gf.plot(shown, "cavity.png")
    if shown.space.mesh.comm.rank == 0:
        for name, value in results.items():
            print(f"{name}: {value}")
