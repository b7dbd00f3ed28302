"""Whole formulations on shuffled meshes: exact solutions, and optimal rates of convergence."""

import numpy as np
import pytest
import ufl
from ufl import avg, cos, curl, div, dot, dS, ds, dx, grad, inner, jump, pi, sin

import gpufem as gf
from tests.support import CELLS, assert_close, disc_arrays, rough_mesh


def mixed_space(mesh, *parts):
    return gf.mixed_space(*(gf.FunctionSpace(mesh, *part) for part in parts))


def rate(error, coarse):
    """Of convergence, from a mesh to its refinement."""
    return np.log2(np.divide(error(coarse), error(coarse.refine())))


def make(cell, n):
    return gf.extrude(rough_mesh("triangle", n), n) if cell == "prism" else rough_mesh(cell, n)


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_taylor_hood_returns_quadratic_stokes_flow(cell):
    mesh, dim = rough_mesh(cell, 3 if cell == "triangle" else 2), CELLS[cell]
    W = mixed_space(mesh, ("Lagrange", 2, (dim,)), ("Lagrange", 1), ("Real", 0))
    (u, p, c), (v, q, d), X = (
        ufl.TrialFunctions(W),
        ufl.TestFunctions(W),
        ufl.SpatialCoordinate(mesh),
    )
    x, y, z = (*X, 0)[:3]
    flow = (
        (x**2 + y**2, 2 * x**2 - 2 * x * y)
        if dim == 2
        else (x**2 + y**2, y**2 + z**2, x**2 + y**2 - 2 * (x + y) * z)
    )
    a = (inner(grad(u), grad(v)) - p * div(v) - q * div(u) + c * q + p * d) * dx
    w = gf.Function(W)
    report = gf.solve(
        a == -3 * sum(v) * dx, w, gf.DirichletBC(W.sub(0), flow, "on_boundary"), rtol=1e-14
    )
    assert report.solver == "direct"
    assert gf.error_norm(w.sub(0), flow) < 1e-13
    assert gf.error_norm(w.sub(1), sum(X) - dim / 2) < 1e-12


@pytest.mark.devices("cpu", "cuda")
@pytest.mark.parametrize(
    ("velocity", "pressure"), [(("MINI", 1), ("Lagrange", 1)), (("CR", 1), ("DG", 0))]
)
def test_low_order_stokes_pairs_converge(velocity, pressure):
    def error(mesh):
        W, (x, y) = (
            mixed_space(mesh, (*velocity, (2,)), pressure, ("Real", 0)),
            ufl.SpatialCoordinate(mesh),
        )
        (u, p, c), (v, q, d), w = ufl.TrialFunctions(W), ufl.TestFunctions(W), gf.Function(W)
        flow = ufl.as_vector([sin(pi * x) * cos(pi * y), -cos(pi * x) * sin(pi * y)])
        load = dot(2 * pi**2 * flow + grad(x * y), v) * dx(degree=5)
        a = (inner(grad(u), grad(v)) - p * div(v) - q * div(u) + c * q + p * d) * dx
        gf.solve(a == load, w, gf.DirichletBC(W.sub(0), flow, "on_boundary"))
        return gf.error_norm(w.sub(0), flow)

    assert rate(error, rough_mesh("triangle", 12)) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(("family", "degree", "rates"), [("RT", 2, (2, 2)), ("BDM", 1, (2, 1))])
def test_mixed_poisson_converges(family, degree, rates):
    def error(mesh):
        W, (x, y) = (
            mixed_space(mesh, (family, degree), ("DG", degree - 1)),
            ufl.SpatialCoordinate(mesh),
        )
        (sigma, u), (tau, v), w = ufl.TrialFunctions(W), ufl.TestFunctions(W), gf.Function(W)
        exact = sin(x + 2 * y)
        L = -5 * exact * v * dx + exact * dot(tau, ufl.FacetNormal(mesh)) * ds
        bc = gf.DirichletBC(
            W.sub(0), lambda x: np.outer([1, 2], np.cos(x[0] + 2 * x[1])), lambda x: x[0] == 0
        )
        gf.solve((dot(sigma, tau) + u * div(tau) + div(sigma) * v) * dx == L, w, bc)
        return gf.error_norm(w.sub(0), grad(exact)), gf.error_norm(w.sub(1), exact)

    assert rate(error, rough_mesh("triangle", 5)) == pytest.approx(rates, abs=0.1)


@pytest.mark.devices("cpu", "cuda")
@pytest.mark.parametrize(("family", "degree"), [("N1curl", 1), ("N2curl", 2)])
def test_maxwell_converges(family, degree):
    def error(mesh):
        V, (x, y, z) = gf.FunctionSpace(mesh, family, degree), ufl.SpatialCoordinate(mesh)
        u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), gf.Function(V)
        exact = ufl.as_vector([sin(y), sin(z), sin(x)])
        a = (inner(curl(u), curl(v)) + inner(u, v)) * dx
        gf.solve(a == 2 * dot(exact, v) * dx, w, gf.DirichletBC(V, exact, "on_boundary"))
        return gf.error_norm(w, exact, "Hcurl")

    assert rate(error, rough_mesh("tetrahedron", 3)) == pytest.approx(degree, abs=0.1)


@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron", "prism"])
def test_interior_penalty_is_exact_on_turned_cells(cell):
    mesh = make(cell, 2)
    V, x, n = gf.FunctionSpace(mesh, "DG", 1), ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), gf.Function(V)
    exact = 1 + sum((k + 1) * x[k] for k in range(len(x)))
    F = dot(grad(u), grad(v)) * dx + gf.nitsche(u, v, exact, "on_boundary")
    penalty = 10 * ufl.FacetArea(mesh) / avg(ufl.CellVolume(mesh))
    F += (
        penalty * jump(u) * jump(v) - dot(avg(grad(u)), jump(v, n)) - dot(jump(u, n), avg(grad(v)))
    ) * dS
    report = gf.solve(ufl.lhs(F) == ufl.rhs(F), w, rtol=1e-13)
    assert report.solver == "cg"
    assert gf.norm(w - exact, "H1") < 1e-10


@pytest.mark.parametrize("cell", ["hexahedron", "prism"])
def test_continuous_functions_do_not_jump_across_turned_facets(cell):
    V = gf.FunctionSpace(make(cell, 2), "Lagrange", 3)
    w = gf.Function(V).interpolate(lambda x: np.sin(40 * x[0] + 70 * x[1] + 110 * x[2]))
    assert (
        gf.assemble(jump(w) ** 2 * dS(degree=3))
        < 1e-28
        < 0.1
        < gf.assemble(avg(w) ** 2 * dS(degree=3))
    )


def test_nitsches_method_converges_for_a_nonconstant_diffusivity():
    def error(mesh):
        V, (x, y) = gf.FunctionSpace(mesh, "Lagrange", 2), ufl.SpatialCoordinate(mesh)
        u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), gf.Function(V)
        k, exact = 1 + 9 * x, sin(x + 2 * y)
        F = (k * dot(grad(u), grad(v)) + div(k * grad(exact)) * v) * dx + gf.nitsche(
            u, v, exact, "on_boundary", k
        )
        gf.solve(ufl.lhs(F) == ufl.rhs(F), w, solver="direct")
        return gf.error_norm(w, lambda x: np.sin(x[0] + 2 * x[1]))

    assert rate(error, rough_mesh("triangle", 5)) == pytest.approx(3, abs=0.1)


def test_sundances_projection(device_name):
    for n, expected in [(8, 3.70048e-3), (16, 9.21107e-4), (32, 2.30006e-4)][
        : 3 - 2 * (device_name == "emulated")
    ]:
        mesh = gf.unit_square(n, n)
        x, y = ufl.SpatialCoordinate(mesh)
        f = sin(2 * x) * ufl.exp(y)
        assert gf.error_norm(
            gf.project(f, gf.FunctionSpace(mesh, "Lagrange", 1)), f
        ) == pytest.approx(expected, rel=2e-6)


def test_norms():
    mesh = gf.unit_square(2, 2)
    x, y = ufl.SpatialCoordinate(mesh)
    u = ufl.as_vector([x - y, 3 * x])
    squares = {"L2": 19 / 6, "H10": 11, "H1": 11 + 19 / 6, "Hdiv": 1 + 19 / 6, "Hcurl": 16 + 19 / 6}
    assert {kind: gf.norm(u, kind) ** 2 for kind in squares} == pytest.approx(squares)
    assert gf.norm(u, "H10", lambda x: x[0] <= 0.5) ** 2 == pytest.approx(5.5)
    with pytest.raises(gf.FormError, match="no Hdiv norm"):
        gf.norm(x, "Hdiv")


def test_pure_neumann_with_a_multiplier():
    mesh = rough_mesh("triangle", 3)
    W, x = mixed_space(mesh, ("Lagrange", 2), ("Real", 0)), ufl.SpatialCoordinate(mesh)
    (u, c), (v, d), w = ufl.TrialFunctions(W), ufl.TestFunctions(W), gf.Function(W)
    a, L = (
        (dot(grad(u), grad(v)) + c * v + u * d) * dx,
        (3 * v + d) * dx + 2 * v * mesh.ds(lambda x: x[0] == 1),
    )
    for options in (
        {},
        {"storage": "matrix-free", "solver": "gmres", "preconditioner": "none", "engine": "native"},
    ):
        gf.solve(a == L, w.interpolate(0), rtol=1e-12, **options)
        assert gf.error_norm(w, (x[0] ** 2 + 2 / 3, 5)) < 1e-9


def test_curved_cells_keep_the_third_order_on_a_disc():
    def error(mesh):
        V, x = gf.FunctionSpace(mesh, "Lagrange", 2), ufl.SpatialCoordinate(mesh)
        radius = ufl.sqrt(dot(x, x))
        # Refinement follows the coarse cells, so put the new boundary nodes on the circle.
        shift = gf.Function(gf.FunctionSpace(mesh, "Lagrange", 2, (2,)))
        zero = gf.Constant(mesh, (0, 0))
        shift.array = gf.assemble(
            dot(zero, ufl.TestFunction(shift.space)) * dx,
            gf.DirichletBC(shift.space, x / radius - x, "on_boundary"),
        )
        gf.move(mesh, shift)
        u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), gf.Function(V)
        exact = 1 - dot(x, x) ** 2
        gf.solve(
            dot(grad(u), grad(v)) * dx == 16 * dot(x, x) * v * dx,
            w,
            gf.DirichletBC(V, 0, "on_boundary"),
            solver="direct",
        )
        return gf.error_norm(w, exact)

    assert rate(error, gf.Mesh(*disc_arrays(), "triangle").refine().refine()) == pytest.approx(
        3, abs=0.15
    )


@pytest.mark.parametrize(("cell", "axes"), [("triangle", "xy"), ("quadrilateral", "x")])
def test_periodic_waves_converge(cell, axes):
    def error(mesh):
        V, (x, y) = gf.FunctionSpace(mesh, "Lagrange", 2), ufl.SpatialCoordinate(mesh)
        u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), gf.Function(V)
        exact = sin(2 * pi * x + 1) * cos(2 * pi * y + ("y" in axes))
        a = (dot(grad(u), grad(v)) + u * v) * dx
        gf.solve(a == (8 * pi**2 + 1) * exact * v * dx(degree=6), w, solver="direct")
        return gf.error_norm(w, exact)

    assert rate(error, rough_mesh(cell, 8).periodic(axes)) == pytest.approx(3, abs=0.1)


def test_fluxes_on_a_surface_in_space():
    mesh = gf.unit_cube(2, 2, 2).boundary_mesh()
    V, x = gf.FunctionSpace(mesh, "RT", 1), ufl.SpatialCoordinate(mesh)
    w = gf.Function(V).interpolate(ufl.as_vector([x[1] ** 2, 1 + x[2], x[0]]))
    assert abs(gf.assemble(div(w) * dx)) < 1e-13 < gf.norm(div(w))  # the surface is closed
    swirl = ufl.cross(ufl.CellNormal(mesh), ufl.as_vector([0, 0, 1]))  # round the four walls
    assert_close(w.interpolate(swirl).at([[1, 0.3, 0.4], [0.2, 1, 0.7]]), [[0, -1, 0], [1, 0, 0]])
