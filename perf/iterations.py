"""The default solver's iterations, time and memory on one problem. Prints JSON.

Arguments: a name from CASES, and about how many unknowns.
"""

import json
import sys
from typing import Any

import numpy as np
import ufl
from common import peak_megabytes
from contestants.with_gpufem import DeviceClock
from problems import PROBLEMS, forms, jittered_cube
from ufl import div, dx, grad, inner

import gpufem as gf

# The standard problem behind each, its unknowns for each brick, and the cube's stretch.
CASES = {
    "Poisson P1": ("p1", 1, 1),
    "Poisson P2": ("p2", 8, 1),
    "Poisson Q4": ("q4", 64, 1),
    "Elasticity P1": ("elasticity", 3, 1),
    "Stokes P2-P1": ("p2", 25, 1),
    "Jumps of 1e6": ("p1", 1, 1),
    "Cells 1,000 times thinner": ("p1", 1, [1, 1, 1e-3]),
    "A beam 50 times longer": ("elasticity", 3, 1),
}


def build(case: str, unknowns: float) -> tuple[Any, Any, Any]:
    name, per_brick, stretch = CASES[case]
    problem, n = PROBLEMS[name], max(2, round((unknowns / per_brick) ** (1 / 3) - 0.5))
    if "beam" in case:
        n = round(n / 50 ** (1 / 3))
        mesh = gf.box((0, 0, 0), (50, 1, 1), 50 * n, n, n)
    else:
        points, cells = jittered_cube(n, problem.cell)
        mesh = gf.Mesh(points * stretch, cells, problem.cell)
    if "Stokes" in case:  # the driven cavity
        V = gf.mixed_space(gf.FunctionSpace(mesh, "P", 2, (3,)), gf.FunctionSpace(mesh, "P", 1))
        (u, p), (v, q) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
        lid = gf.DirichletBC(
            V.sub(0),
            lambda x: np.outer([1, 0, 0], x[2] == 1) * (x * (1 - x))[:2].prod(0),
            "on_boundary",
        )
        return V, (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx == 0, lid
    V = gf.FunctionSpace(mesh, "Lagrange", problem.degree, problem.shape)
    a, L = forms(problem, V, None)
    if "Jumps" in case:  # a chessboard of 4 x 4 x 4 blocks
        k = gf.Function(gf.FunctionSpace(mesh, "DG", 0))
        k.interpolate(lambda x: 1e6 ** (np.floor(4 * x).sum(axis=0) % 2))
        a = k * inner(grad(ufl.TrialFunction(V)), grad(ufl.TestFunction(V))) * dx
    return V, a == L, gf.DirichletBC(V, 0, "xmin" if "beam" in case else "on_boundary")


def with_pyamg(V: Any, equation: Any, bc: Any, rtol: float) -> str:
    """Its smoothed aggregation, with the better of two thresholds."""
    import pyamg

    (A, b), modes, counts = gf.assemble(equation, bc), None, []
    A, b = A.tocsr(), gf.to_numpy(b)
    A = A.get() if hasattr(A, "get") else A
    if V.value_shape:
        x = gf.to_numpy(gf.Function(V).interpolate(lambda x: x).array).reshape(-1, 3)
        modes = np.array([m.ravel() for e in np.eye(3) for m in (0 * x + e, np.cross(e, x))]).T
        A = A.tobsr((3, 3))
    for theta in (0, 0.08):
        solver = pyamg.smoothed_aggregation_solver(
            A, modes, strength=("symmetric", {"theta": theta})
        )
        solver.solve(b, tol=rtol, accel="cg", maxiter=300, residuals=(residuals := []))
        counts.append(len(residuals) - 1)
    return str(min(counts))


if __name__ == "__main__":
    case, clock = sys.argv[1], DeviceClock()
    # A beam's stiffness is so ill-conditioned that rounding leaves more than 1e-8.
    rtol = 1e-5 if "beam" in case else 1e-8
    for unknowns in (8000, float(sys.argv[2])):  # the first compiles
        before = peak_megabytes()
        V, equation, bc = build(case, unknowns)
        seconds, report = clock.once(lambda: gf.solve(equation, gf.Function(V), bc, rtol=rtol))  # noqa: B023
    results = {"unknowns": V.dim, "iterations": report.iterations, "seconds": seconds}
    results |= {"MB": peak_megabytes() - before, "method": report.preconditioner}
    if "--pyamg" in sys.argv:
        results["PyAMG"] = with_pyamg(V, equation, bc, rtol)
    if clock.comm.rank == 0:
        print(json.dumps(results))
