"""Navier-Stokes flow in a channel, started from rest by a drop in pressure.

    du/dt + (grad u) u - nu div grad u + grad p = 0,    div u = 0  in the unit square,

with nu = 1/8, no slip at y = 0 and y = 1, p = 1 at x = 0 and p = 0 at x = 1. A Fourier series gives
the speed in the middle of the outlet at t = 0.5: 0.44321183655681595 (FEniCS book, chapter 21).
"""

import ufl
from ufl import div, dot, dx, grad, inner

import gpufem as gf


def main(n=16, steps=100):
    mesh = gf.unit_square(n, n)
    V = gf.FunctionSpace(mesh, "Lagrange", 2, shape=(2,))
    W = gf.mixed_space(V, gf.FunctionSpace(mesh, "Lagrange", 1))

    # One Function holds both fields.
    w = gf.Function(W, name="flow")
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    nu = gf.Constant(mesh, 1 / 8)

    # The pressure has no time derivative, so the stepper treats div u = 0 as a constraint.
    F = (dot(gf.Dt(u) + grad(u) * u, v) + nu * inner(grad(u), grad(v))) * dx
    F -= (p * div(v) + q * div(u)) * dx

    # Integration by parts leaves (p n - nu du/dn) . v on the open ends. It is n . v at the inlet.
    F += dot(ufl.FacetNormal(mesh), v) * mesh.ds("xmin")
    walls = gf.DirichletBC(W.sub(0), 0, ["ymin", "ymax"])

    # Each step is a Newton solve. The Jacobian changes little, so its preconditioner is kept.
    stepper = gf.TimeStepper(F == 0, w, walls, dt=0.5 / steps)
    setups = sum(stepper.report.setups for _ in stepper.steps(until=0.5))

    velocity = w.sub(0)
    results = {"speed": velocity.at([[1, 0.5]])[0, 0], "preconditioners built": setups}
    return results, velocity


if __name__ == "__main__":
    results, shown = main()
    gf.plot(shown, "channel.png")
    if shown.space.mesh.comm.rank == 0:
        for name, value in results.items():
            print(f"{name}: {value}")
