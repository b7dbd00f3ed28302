"""A membrane stretched over a ball.

    -div grad u >= 0,    u >= psi,    and one of the two is an equality,    in [-2, 2]^2.

The obstacle psi is the unit ball's top, sqrt(1 - r^2). The membrane touches it within the radius a
for which a^2 (1 - ln(a / 2)) = 1. Beyond that it is -a^2 ln(r / 2) / sqrt(1 - a^2), which also
gives the boundary values.
"""

import numpy as np
from scipy.optimize import brentq
from ufl import TestFunction, conditional, dx, grad, inner

import gpufem as gf

CONTACT = brentq(lambda a: a**2 * (1 - np.log(a / 2)) - 1, 0.5, 0.9)


def ball(x):
    """Continued by a cone, well below the membrane."""
    r = np.hypot(*x)
    return np.sqrt(1 - np.minimum(r, 0.9) ** 2) - 2 * np.maximum(r - 0.9, 0)


def exact(x):
    r = np.hypot(*x)
    free = -(CONTACT**2) * np.log(np.maximum(r, CONTACT) / 2) / np.sqrt(1 - CONTACT**2)
    return np.where(r < CONTACT, ball(x), free)


def main(sizes=(16, 32, 64, 128, 256)):
    guess, errors, iterations = 0, [], []
    for n in sizes:
        mesh = gf.rectangle((-2, -2), (2, 2), n, n)
        V = gf.FunctionSpace(mesh, "Lagrange", 1)

        # An iteration moves the rim of the contact by about one cell. So start from the coarser
        # mesh's solution, where it is nearly right.
        u, v = gf.Function(V, name="u").interpolate(guess), TestFunction(V)
        F = inner(grad(u), grad(v)) * dx
        report = gf.solve(F == 0, u, gf.DirichletBC(V, exact, "on_boundary"), bounds=(ball, None))

        errors.append(gf.error_norm(u, exact))
        iterations.append(report.iterations)
        guess = u

    gap = gf.Function(V).interpolate(ball)
    gap.array = u.array - gap.array
    area = gf.assemble(conditional(gap < 1e-12, 1, 0) * dx(degree=1))
    results = {
        "L2 errors": errors,
        "iterations": iterations,
        "radius of contact": np.sqrt(area / np.pi),
    }
    return results, u


if __name__ == "__main__":
    results, shown = main()
    gf.plot(shown, "obstacle.png")
    if shown.space.mesh.comm.rank == 0:
        for name, value in results.items():
            print(f"{name}: {value}")
