"""A first script, whose whole run is timed with a cold and a warm kernel cache."""

from ufl import TestFunction, TrialFunction, dx, grad, inner

import gpufem as gf

V = gf.FunctionSpace(gf.unit_square(32, 32), "Lagrange", 1)
u, v, solution = TrialFunction(V), TestFunction(V), gf.Function(V)
gf.solve(inner(grad(u), grad(v)) * dx == v * dx, solution, gf.DirichletBC(V, 1.0, "on_boundary"))
print(solution.at([[0.5, 0.5]]), gf.assemble(solution * dx))
