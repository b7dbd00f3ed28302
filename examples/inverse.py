"""Recover how sand and mud spread in a basin, from the records of four wells.

The deposit has the thickness h, and its top layer, of depth A, has the share s of sand:

     A ds/dt +      s  dh/dt = div(alpha      s  grad h)
    -A ds/dt + (1 - s) dh/dt = div(beta  (1 - s) grad h)

Nothing crosses the unit square's sides. Each half of it has its own alpha and beta. As in the
FEniCS book (chapter 32), the records are made with alpha = (0.6, 1.0) and beta = (1.0, 0.6), and
the search starts from (1.4, 0.2) and (0.2, 1.4).
"""

import numpy as np
import scipy.optimize
import ufl
from ufl import dot, dx, grad, inner

import gpufem as gf

A, END = 1, 0.04


def wells(x):
    return (abs(abs(x - 0.5) - 0.25) < 0.051).all(axis=0)


def main(n=20, steps=10):
    mesh = gf.unit_square(n, n)
    V = gf.FunctionSpace(mesh, "Lagrange", 1, shape=(2,))
    w, observed = gf.Function(V, name="w"), gf.Function(V)
    (s, h), (v, q) = ufl.split(w), ufl.TestFunctions(V)

    alphas, betas = gf.Constant(mesh, (0.6, 1.0)), gf.Constant(mesh, (1.0, 0.6))
    right = ufl.SpatialCoordinate(mesh)[0] > 0.5
    alpha, beta = (ufl.conditional(right, pair[0], pair[1]) for pair in (alphas, betas))
    F = ((A * gf.Dt(s) + s * gf.Dt(h)) * v + alpha * s * dot(grad(h), grad(v))) * dx
    F += ((-A * gf.Dt(s) + (1 - s) * gf.Dt(h)) * q + beta * (1 - s) * dot(grad(h), grad(q))) * dx
    stepper = gf.TimeStepper(F == 0, w, dt=END / steps, theta=1, solver="direct")

    def restart():
        stepper.time.value = 0
        w.interpolate(
            lambda x: (0.5, np.maximum(np.maximum(0.2, x[0] / 2 - 0.05), x[1] - 0.55) / 2)
        )

    # The records come from a run with the true coefficients.
    restart()
    records = [w.array.copy()] + [w.array.copy() for _ in stepper.steps(until=END)]

    def observe(step):
        observed.array = records[step]

    # J runs the stepper from its present state. Its gradient takes one run backwards, however
    # many controls there are. The factor brings J near 1, where SciPy's tolerances expect it.
    restart()
    misfit = 1e7 * inner(w - observed, w - observed) * mesh.dx(wells)
    J = gf.ReducedFunctional(
        None, stepper, [alphas, betas], until=END, running=misfit, update=observe
    )

    start = np.array([1.4, 0.2, 0.2, 1.4])
    orders = J.taylor_test(values=start)
    best = scipy.optimize.minimize(J, start, jac=J.gradient, bounds=[(0.1, 2)] * 4)
    results = {"Taylor orders": orders, "alpha": best.x[:2], "beta": best.x[2:], "runs": best.nfev}
    thickness = w.sub(1)
    thickness.name = "h"
    return results, thickness


if __name__ == "__main__":
    results, shown = main()
    gf.plot(shown, "inverse.png")
    if shown.space.mesh.comm.rank == 0:
        for name, value in results.items():
            print(f"{name}: {value}")
