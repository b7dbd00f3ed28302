"""Time a hard compile and a large point search, from a cold cache, and print JSON."""

import json
import time
import warnings

import numpy as np
from ufl import Identity, derivative, det, dx, grad, tr

import gpufem as gf

mesh = gf.unit_cube(2, 2, 2)
u = gf.Function(gf.FunctionSpace(mesh, "Lagrange", 2, (3,)))
F = Identity(3) + grad(u)
C, J = F.T * F, det(F)
first, second, bulk = (gf.Constant(mesh, value) for value in (1.0, 0.5, 10.0))
energy = first * J ** (-2 / 3) * tr(C) + second * J ** (-4 / 3) * (tr(C) ** 2 - tr(C * C)) / 2
start = time.perf_counter()
with warnings.catch_warnings(action="ignore"):  # its estimated degree is capped
    gf.assemble(derivative(derivative((energy + bulk * (J - 1) ** 2) * dx, u), u))
results = {"Compile a Mooney-Rivlin tangent on P2 tetrahedra": time.perf_counter() - start}

f = gf.Function(gf.FunctionSpace(gf.unit_cube(56, 56, 56), "Lagrange", 2))
f.interpolate(lambda x: x[0] ** 2)
points = np.random.default_rng(0).random((10**6, 3))
start = time.perf_counter()
values = f.at(points)
results["Evaluate P2 at a million points in a million cells"] = time.perf_counter() - start
assert np.allclose(values, points[:, 0] ** 2, rtol=0, atol=1e-13)
print(json.dumps(results))
