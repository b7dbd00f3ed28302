"""Results printed in the FEniCS book (chapter 1) and in the PETSc tutorial."""

import basix.ufl
import numpy as np
import pytest
import ufl
from ufl import dot, dx, grad, pi, sin

import gpufem as gf
from tests.support import STORAGES, assert_close, dense, gathered, nodes


class Poisson:
    def __init__(self, mesh, degree=1):
        self.mesh, self.x = mesh, ufl.SpatialCoordinate(mesh)
        # The sources' nodes are evenly spaced, which shows in an interpolated load from degree 3.
        even = basix.LagrangeVariant.equispaced
        self.V = gf.FunctionSpace(
            mesh, basix.ufl.element("P", mesh.ufl_cell().cellname, degree, even)
        )
        self.u, self.v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.stiffness = dot(grad(self.u), grad(self.v))
        self.solution = gf.Function(self.V)

    def solve(self, equation, bcs, rtol=1e-14, **options):
        gf.solve(equation, self.solution, bcs, rtol=rtol, **options)

    def assert_exact(self, exact):
        assert_close(gathered(self.solution.array), exact(nodes(self.V).T))


def quadratic(x):
    return 1 + x[0] ** 2 + 2 * x[1] ** 2


@pytest.mark.parametrize("storage", STORAGES)
def test_dirichlet_problem(storage):
    p = Poisson(gf.unit_square(6, 4))
    p.solve(
        p.stiffness * dx == -6 * p.v * dx,
        gf.DirichletBC(p.V, quadratic, "on_boundary"),
        storage=storage,
    )
    p.assert_exact(quadratic)


def test_value_between_the_vertices():
    p = Poisson(gf.unit_square(3, 3))
    p.solve(p.stiffness * dx == -6 * p.v * dx, gf.DirichletBC(p.V, quadratic, "on_boundary"))
    assert p.solution.at([[0.5, 0.5]]) == pytest.approx([1.83333333], abs=5e-9)


def test_variable_coefficient():
    p = Poisson(gf.unit_square(6, 4))
    x, y = p.x
    equation = (x + y) * p.stiffness * dx == (-8 * x - 10 * y) * p.v * dx
    p.solve(equation, gf.DirichletBC(p.V, quadratic, "on_boundary"))
    p.assert_exact(quadratic)


def test_neumann_sides():
    p = Poisson(gf.unit_square(6, 4))
    equation = p.stiffness * dx == -6 * p.v * dx + 4 * p.x[1] * p.v * ufl.ds
    p.solve(equation, gf.DirichletBC(p.V, quadratic, ["xmin", "xmax"]))
    p.assert_exact(quadratic)


def test_robin_side():
    p = Poisson(gf.unit_square(6, 4))
    q, robin = gf.Function(p.V).interpolate(quadratic), p.mesh.ds("ymin")
    load = -6 * p.v * dx + 4 * p.v * p.mesh.ds("ymax") + 100 * q * p.v * robin
    p.solve(
        p.stiffness * dx + 100 * p.u * p.v * robin == load, gf.DirichletBC(p.V, q, ["xmin", "xmax"])
    )
    p.assert_exact(quadratic)


# In 3D only the quadratic element is exact where natural sides meet.
@pytest.mark.parametrize(("dim", "degree"), [(1, 1), (2, 1), (3, 2)])
def test_any_dimension(dim, degree):
    p = Poisson((gf.unit_interval, gf.unit_square, gf.unit_cube)[dim - 1](*(4, 3, 2)[:dim]), degree)
    bcs = [gf.DirichletBC(p.V, 0, "xmin"), gf.DirichletBC(p.V, 1, "xmax")]
    p.solve(p.stiffness * dx == -2 * p.v * dx, bcs)
    p.assert_exact(lambda x: x[0] ** 2)


def test_heat_equation():
    p, dt = Poisson(gf.unit_square(6, 4)), 0.3
    t = gf.Constant(p.mesh, 0.0)

    def exact(x):
        return 1 + x[0] ** 2 + 3 * x[1] ** 2 + 1.2 * float(t)

    w = p.solution.interpolate(exact)
    equation = (p.u * p.v + dt * p.stiffness) * dx == (w - 6.8 * dt) * p.v * dx
    solver = gf.Solver(equation, w, gf.DirichletBC(p.V, exact, "on_boundary"), rtol=1e-14)
    for step in range(1, 7):
        t.value = step * dt
        solver.solve()
        p.assert_exact(exact)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("by_region", [False, True])
def test_two_materials(degree, by_region):
    p, k0, k1 = Poisson(gf.unit_square(3, 4), degree), 1.5, 50
    if by_region:
        lower, upper = p.mesh.dx(lambda x: x[1] <= 0.5), p.mesh.dx(lambda x: x[1] >= 0.5)
        a = k0 * p.stiffness * lower + k1 * p.stiffness * upper
    else:
        k = gf.Function(gf.FunctionSpace(p.mesh, "DG", 0))
        a = k.interpolate(lambda x: np.where(x[1] < 0.5, k0, k1)) * p.stiffness * dx
    p.solve(
        a == 0 * p.v * p.mesh.dx(), [gf.DirichletBC(p.V, 0, "ymin"), gf.DirichletBC(p.V, 1, "ymax")]
    )
    p.assert_exact(
        lambda x: np.where(x[1] < 0.5, 2 * x[1] * k1, (2 * x[1] - 1) * k0 + k1) / (k0 + k1)
    )


# To the five digits of an independent recomputation; the book prints the first three of P1 and P2.
@pytest.mark.parametrize(
    ("degree", "errors"),
    [
        (1, {8: 3.2465e-2, 16: 8.3735e-3, 32: 2.1100e-3}),
        (2, {8: 5.6488e-4, 16: 6.9290e-5, 32: 8.6180e-6}),
        (3, {8: 2.1787e-5, 16: 1.3429e-6, 32: 8.3244e-8}),
    ],
)
def test_convergence_table(degree, errors, device_name):
    for n, expected in list(errors.items())[: 1 if device_name == "emulated" else 3]:
        p = Poisson(gf.unit_square(n, n), degree)
        exact = sin(pi * p.x[0]) * sin(pi * p.x[1])
        f = gf.Function(p.V).interpolate(2 * pi**2 * exact)
        p.solve(p.stiffness * dx == f * p.v * dx, gf.DirichletBC(p.V, 0, "on_boundary"), rtol=1e-11)
        error = gf.assemble((p.solution - exact) ** 2 * dx(degree=12)) ** 0.5
        assert error == pytest.approx(expected, rel=5e-5)


def chessboard(n):
    i, j = np.indices((n, n)).reshape(2, -1)
    corner = (i * (n + 1) + j)[:, None, None]
    right, left = [[0, n + 1, n + 2], [0, n + 2, 1]], [[0, n + 1, 1], [n + 1, n + 2, 1]]
    cells = corner + np.where(((i + j) % 2 == 0)[:, None, None], right, left)
    return gf.Mesh(
        np.indices((n + 1, n + 1)).reshape(2, -1).T / n, cells.reshape(-1, 3), "triangle"
    )


@pytest.mark.parametrize(
    ("n", "crossed", "cells", "conditions", "error"),
    [
        (4, True, 64, (12.657, 68.082), 0.017361),
        (8, False, 128, (25.274, 137.237), 0.006073),
        (8, True, 256, (51.548, 275.569), 0.004340),
    ],
)
def test_condition_numbers_and_errors(n, crossed, cells, conditions, error):
    mesh = gf.unit_square(n, n, diagonal="crossed") if crossed else chessboard(n)
    assert mesh.num_cells == cells
    for degree, condition in enumerate(conditions, start=1):
        p = Poisson(mesh, degree)
        inner = (np.abs(nodes(p.V) - 0.5) < 0.499).all(axis=1)
        matrix = dense(gf.assemble(p.stiffness * dx))[np.ix_(inner, inner)]
        assert np.linalg.cond(matrix) == pytest.approx(condition, abs=5e-4)
    p = Poisson(mesh)
    exact = dot(p.x, p.x)
    p.solve(p.stiffness * dx == -4 * p.v * dx, gf.DirichletBC(p.V, exact, "on_boundary"))
    assert gf.assemble((p.solution - exact) ** 2 * dx(degree=1)) ** 0.5 == pytest.approx(
        error, abs=5e-7
    )
