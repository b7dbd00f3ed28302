"""Time gpufem on P1 Poisson over the jittered cube, and print JSON. Argument: bricks a side."""

import json
import sys

from common import jittered_cube, median_time
from ufl import TestFunction, TrialFunction, dx, grad, inner

import gpufem as gf

mesh = gf.Mesh(*jittered_cube(int(sys.argv[1])), "tetrahedron")
V = gf.FunctionSpace(mesh, "Lagrange", 1)
u, v = TrialFunction(V), TestFunction(V)
a = inner(grad(u), grad(v)) * dx
bc = gf.DirichletBC(V, 0.0, "on_boundary")
w = gf.Function(V).interpolate(lambda x: (x * (1 - x)).prod(axis=0))
A, free = gf.assemble(a, bc), gf.assemble(a, bc, "matrix-free")
b, x = gf.assemble(v * dx, bc), gf.Function(V)


def wait() -> None:
    mesh.device.synchronize()
    mesh.comm.any(False)


def solve() -> None:
    x.array.fill(0)
    results["iterations"] = gf.solve(A, x, b, rtol=1e-8, engine="native").iterations


results: dict[str, float] = {}
results["CSR refill"] = median_time(lambda: gf.assemble(a, bc, out=A), wait, 7)
results["matrix-free product"] = median_time(lambda: free @ w.array, wait, 9)
results["CSR product"] = median_time(lambda: A @ w.array, wait, 51)
if "--solve" in sys.argv:
    results["CG solve"] = median_time(solve, wait, 1)
for name, operator in (("CSR energy", A), ("matrix-free energy", free)):
    results[name] = mesh.comm.reduce(float(w.array @ (operator @ w.array)))
if mesh.comm.rank == 0:
    print(json.dumps(results))
