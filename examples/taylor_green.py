"""The Taylor-Green vortices: periodic Navier-Stokes flow, with explicit convection.

    du/dt + (grad u) u - nu div grad u + grad p = 0,    div u = 0  in [-1, 1]^2,    nu = 0.01.

They start as u = (-cos pi x sin pi y, sin pi x cos pi y) and keep that shape, while their kinetic
energy decays as exp(-4 pi^2 nu t): to 0.8208687174 at t = 0.5 (FEniCS book, chapter 21).
"""

import ufl
from ufl import cos, div, dot, dx, grad, inner, pi, sin

import gpufem as gf


def main(n=48, tolerance=1e-5):
    # Every space on a periodic mesh is periodic, so there are no conditions.
    mesh = gf.rectangle((-1, -1), (1, 1), n, n).periodic("xy")
    V = gf.FunctionSpace(mesh, "Lagrange", 2, shape=(2,))
    W = gf.mixed_space(V, gf.FunctionSpace(mesh, "Lagrange", 1))

    w = gf.Function(W, name="flow")
    x, y = pi * ufl.SpatialCoordinate(mesh)
    w.sub(0).interpolate((-cos(x) * sin(y), sin(x) * cos(y)))

    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    nu = gf.Constant(mesh, 0.01)
    stokes = (dot(gf.Dt(u), v) + nu * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    convection = dot(grad(u) * u, v) * dx

    # The equation is stokes + convection = 0. Only the first part is solved for, and it is linear,
    # so its matrix lasts as long as the step's length does. With a tolerance, dt is only the first
    # guess of that length.
    stepper = gf.TimeStepper(stokes == 0, w, dt=0.01, explicit=convection, tolerance=tolerance)
    stepper.run(until=0.5)

    results = {
        "energy": gf.assemble(dot(u, u) / 2 * dx),
        "steps": stepper.count,
        "rejected steps": stepper.rejected,
    }
    return results, w.sub(0)


if __name__ == "__main__":
    results, shown = main()
    gf.plot(shown, "taylor_green.png")
    if shown.space.mesh.comm.rank == 0:
        for name, value in results.items():
            print(f"{name}: {value}")
