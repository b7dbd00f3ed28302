"""A cantilever, bent by its weight and then set free of it.

    rho d2u/dt2 = div sigma(u)  in plane stress,    u = 0 at x = 0.

It swings mostly in its first mode. For a slender beam of length 1 and depth h, Euler and
Bernoulli's theory gives that the angular frequency 1.875104^2 h sqrt(E / (12 rho)).
"""

import numpy as np
from ufl import Identity, TestFunction, dot, dx, grad, inner, sym, tr

import gpufem as gf

YOUNG, POISSON, DENSITY, DEPTH = 1000, 0.3, 1, 0.04
PERIOD = 2 * np.pi / (1.875104**2 * DEPTH * np.sqrt(YOUNG / (12 * DENSITY)))


def stress(u):
    e = sym(grad(u))
    return YOUNG / (1 - POISSON**2) * ((1 - POISSON) * e + POISSON * tr(e) * Identity(2))


def main(n=100, steps=200, periods=4):
    mesh = gf.rectangle((0, 0), (1, DEPTH), n, max(1, round(n * DEPTH)))
    V = gf.FunctionSpace(mesh, "Lagrange", 2, shape=(2,))
    u, v = gf.Function(V, name="displacement"), TestFunction(V)
    clamp = gf.DirichletBC(V, 0, "xmin")

    # A slender body is ill-conditioned, and this one is small: factorise it.
    gravity = gf.Constant(mesh, (0, -0.15))
    forces = inner(stress(u), grad(v)) * dx - DENSITY * dot(gravity, v) * dx
    gf.solve(forces == 0, u, clamp, solver="direct")
    gravity.value = 0, 0

    # Dt(u) is a Function too. It holds the first velocity, zero here, and then the latest.
    velocity = gf.Dt(u)
    F = DENSITY * dot(gf.Dt(velocity), v) * dx + forces
    energy = (DENSITY * dot(velocity, velocity) + inner(stress(u), grad(u))) / 2 * dx
    deflection = u[1] * dx

    # Generalised-alpha with the radius 1 damps nothing; a lower one damps the highest modes.
    stepper = gf.TimeStepper(F == 0, u, clamp, dt=PERIOD / steps, radius=1, solver="direct")
    first = gf.assemble(energy)
    t, y = np.array([(t, gf.assemble(deflection)) for t in stepper.steps(periods * PERIOD)]).T

    k = np.flatnonzero(y[:-1] * y[1:] < 0)
    crossings = t[k] - y[k] * (t[k + 1] - t[k]) / (y[k + 1] - y[k])
    results = {
        "period, over beam theory's": 2 * np.diff(crossings).mean() / PERIOD,
        "relative change of energy": gf.assemble(energy) / first - 1,
    }
    gf.move(mesh, u)  # for the picture
    return results, u


if __name__ == "__main__":
    results, shown = main()
    gf.plot(shown, "elastodynamics.png")
    if shown.space.mesh.comm.rank == 0:
        for name, value in results.items():
            print(f"{name}: {value}")
