"""A hill carried round by a rotation, with upwind discontinuous elements and explicit steps.

    dc/dt + div(b c) = 0  in [-1, 1]^2,    b = (-y, x),    c given where b flows in.

The exact solution is the first state, turned by the angle t. With elements of degree p, the L2
error falls at least as h^(p + 1/2), and usually as h^(p + 1).
"""

from math import log2, pi

import ufl
from ufl import cos, dot, dS, ds, dx, exp, grad, jump, sin

import gpufem as gf


def carry(n, degree, angle):
    mesh = gf.rectangle((-1, -1), (1, 1), n, n)
    V = gf.FunctionSpace(mesh, "DG", degree)
    t, (x, y), normal = gf.Constant(mesh, 0), ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    b = ufl.as_vector([-y, x])
    exact = exp(-20 * ((x - 0.4 * cos(t)) ** 2 + (y - 0.4 * sin(t)) ** 2))
    c, v = gf.Function(V, name="c").interpolate(exact), ufl.TestFunction(V)

    # Each facet carries the value of the cell that the flow leaves.
    leaving = ufl.max_value(dot(b, normal), 0)
    entering = dot(b, normal) - leaving
    F = (gf.Dt(c) * v - c * dot(b, grad(v))) * dx
    F += jump(leaving * c) * jump(v) * dS
    F += (leaving * c + entering * exact) * v * ds

    # An explicit step must not outrun the cells: dt is about h / (|b| (2 p + 1)), and less on
    # triangles. Only the mass matrix is solved with, which takes a few iterations.
    dt = 0.4 * (2 / n) / (2**0.5 * (2 * degree + 1))
    stepper = gf.TimeStepper(F == 0, c, dt=dt, time=t, scheme="ssprk3")
    stepper.run(until=angle)
    return c, gf.error_norm(c, exact), stepper.count


def main(n=32, degree=2, angle=pi):
    _, coarse, _ = carry(n // 2, degree, angle)
    c, fine, steps = carry(n, degree, angle)
    return {"steps": steps, "L2 errors": [coarse, fine], "rate": log2(coarse / fine)}, c


if __name__ == "__main__":
    results, shown = main()
    gf.plot(shown, "transport.png")
    if shown.space.mesh.comm.rank == 0:
        for name, value in results.items():
            print(f"{name}: {value}")
