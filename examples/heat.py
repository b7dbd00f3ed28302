"""Steady heat conduction in a cube, checked against the exact solution.

    -div(k grad T) = f in the unit cube, with k = 1 + x y,
    T given on five sides, and the heat flux given on the top.

Usage: python examples/heat.py [cells along a side] [output.vtu]
It runs unchanged under mpiexec.
"""

import sys
import time
from contextlib import contextmanager

from ufl import (
    FacetNormal,
    SpatialCoordinate,
    TestFunction,
    TrialFunction,
    div,
    dot,
    dx,
    exp,
    grad,
    sin,
)

import gpufem as gf


def main(n=80, output="heat.vtu"):
    times = {}

    @contextmanager
    def phase(name):
        start = time.perf_counter()
        yield
        mesh.device.synchronize()
        times[name] = time.perf_counter() - start

    with phase("mesh"):
        mesh = gf.unit_cube(n, n, n)
    with phase("space and data"):
        V = gf.FunctionSpace(mesh, "Lagrange", 1)
        x = SpatialCoordinate(mesh)
        k = 1 + x[0] * x[1]
        exact = sin(2 * x[0] + x[1]) * exp(x[2])
        f = gf.Function(V).interpolate(-div(k * grad(exact)))
        flux = k * dot(grad(exact), FacetNormal(mesh))
        bc = gf.DirichletBC(V, exact, gf.Region("on_boundary") - "zmax")
    with phase("assembly"):
        u, v = TrialFunction(V), TestFunction(V)
        a = k * dot(grad(u), grad(v)) * dx
        A, b = gf.assemble(a == f * v * dx + flux * v * mesh.ds("zmax", degree=2), bc)
    with phase("solve"):
        T = gf.Function(V, name="T")
        report = gf.solve(A, T, b, rtol=1e-8)
    with phase("error"):
        error = gf.assemble((T - exact) ** 2 * dx(degree=3)) ** 0.5
    with phase("output"):
        gf.write(output, T)

    if mesh.comm.rank == 0:
        print(f"device    {mesh.device.description}, {mesh.comm.size} rank(s)")
        print(f"size      {mesh.num_cells:,} tetrahedra, {V.dim:,} unknowns")
        print(f"solver    {report}")
        print("time      (a first run includes compiling the kernels)")
        for name, seconds in times.items():
            print(f"  {name:<16}{seconds:7.2f} s")
        print(f"L2 error  {error:.3e}")
        print(f"wrote     {output}")
    return error


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]), *sys.argv[2:3])
