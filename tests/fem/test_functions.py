"""Spaces, values, conditions' regions and evaluation at points."""

import math

import basix.ufl
import numpy as np
import pytest
import ufl

import gpufem as gf
from tests.support import CELLS, assert_close, gathered, nodes, rough_mesh


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("degree", [1, 4])
def test_a_space_reproduces_its_polynomials_anywhere(cell, degree):
    dim = CELLS[cell]
    V = gf.FunctionSpace(rough_mesh(cell, 2), "Lagrange", degree)
    assert V.dim == (2 * degree + 1) ** dim

    def polynomial(x):
        return (0.3 + x.T @ [1, -2, 0.7][:dim]) ** degree

    inside = np.random.default_rng(0).random((40, dim))
    points = np.vstack([inside, inside.round(), nodes(V)[:50]])  # corners, facets and nodes too
    assert_close(gf.Function(V).interpolate(polynomial).at(points), polynomial(points.T), 1e-12)


def test_every_kind_of_value():
    mesh = rough_mesh("triangle", 3)
    V = gf.FunctionSpace(mesh, "Lagrange", 2, (2,))
    X, c = ufl.SpatialCoordinate(mesh), gf.Constant(mesh, 4.0)
    x, y = nodes(V).T
    linear = gf.Function(gf.FunctionSpace(mesh, "Lagrange", 1, (2,))).interpolate(lambda x: x)
    for value, first, second in [
        (3, 3, 3),
        ((1, 2.5), 1, 2.5),
        (np.array([1, 2.5]), 1, 2.5),
        (gf.Constant(mesh, (5, 6)), 5, 6),
        ((c, X[0] * X[1]), 4, x * y),
        (linear, x, y),
        (gf.Function(V).interpolate(lambda x: x**2), x**2, y**2),
        (ufl.grad(X[0] * linear[1]), y, x),
        (lambda x: (1, x[0]), 1, x),
    ]:
        expected = np.stack([first + 0 * x, second + 0 * x], axis=1)
        assert_close(gathered(gf.Function(V).interpolate(value).array), expected.ravel())


def test_materials_are_set_region_by_region():
    mesh = gf.Mesh([0, 1, 2, 4], [[0, 1], [1, 2], [2, 3]], "interval", {"steel": [2], "wood": [0]})
    k = gf.Function(gf.FunctionSpace(mesh, "DG", 0)).interpolate(7)
    k.interpolate(50, "steel").interpolate(lambda x: x[0], "wood")
    assert k.at([0.1, 1.1, 2.1]).tolist() == [0.5, 7, 50]


def test_a_function_may_appear_in_its_own_value():
    u = gf.Function(gf.FunctionSpace(rough_mesh("quadrilateral", 3), "Lagrange", 3))
    u.interpolate(lambda x: x[0]).interpolate(u * u + 1)
    assert_close(gathered(u.array), nodes(u.space)[:, 0] ** 2 + 1)


def test_tensor_values_and_their_rows():
    V = gf.FunctionSpace(gf.unit_square(2, 2), "Lagrange", 1, (2, 2))
    u = gf.Function(V).interpolate(lambda x: [[x[0], 2], [3, x[1]]])
    assert_close(u.at([[0.2, 0.7]]), [[[0.2, 2], [3, 0.7]]])
    b = gf.assemble(
        ufl.inner(u, ufl.TestFunction(V)) * ufl.dx, gf.DirichletBC(V.sub(1).sub(0), -7, "xmin")
    )
    assert np.argwhere(gathered(b).reshape(-1, 4) == -7)[:, 1].tolist() == [2, 2, 2]


def test_bad_values_leave_the_function_as_it_was():
    mesh = gf.unit_square(2, 2)
    V = gf.FunctionSpace(mesh, "Lagrange", 1)
    u, x = gf.Function(V).interpolate(7), ufl.SpatialCoordinate(mesh)
    for value, message in [
        ((1, 2), "shape"),
        (x, "shape"),
        (lambda x: x, "shape"),
        (lambda x: None, "real numbers"),
        (lambda x: 1j * x[0], "real numbers"),
        ("x[0]", "not a value"),
        (math.nan, "finite"),
        (1 / x[0], r"infinite at the node \[0.0,"),
        (lambda x: np.where(x[0] > 0.9, np.nan, 0), "NaN"),
        (ufl.TestFunction(V), "test or trial"),
        (x[0] > 1, "conditional"),
        (u * gf.Function(gf.FunctionSpace(gf.unit_square(1, 1), "P", 1)), "same mesh"),
    ]:
        with pytest.raises(gf.FormError, match=message):
            u.interpolate(value)
    assert (gathered(u.array) == 7).all()


def test_bad_points():
    u = gf.Function(gf.FunctionSpace(gf.unit_square(2, 2), "Lagrange", 1))
    assert u.at(np.zeros((0, 2))).shape == (0,)
    for points, message in [
        ([[0.5, 0.5], [1.001, 0.5]], r"Point 1, \[1.001, 0.5\], lies outside"),
        ([[0.5, 0.5, 0]], r"shape \(n, 2\)"),
        ([[np.nan, 0]], "NaN"),
    ]:
        with pytest.raises(gf.MeshError, match=message):
            u.at(points)


def test_points_are_found_at_map_coordinates():
    mesh = gf.rectangle((6.5e6, 6.5e6), (6.5e6 + 0.3, 6.5e6 + 0.7), 7, 9, "quadrilateral")
    u = gf.Function(gf.FunctionSpace(mesh, "Lagrange", 1)).interpolate(lambda x: x[1] - 6.5e6)
    points = nodes(gf.FunctionSpace(mesh, "Lagrange", 2))
    assert_close(u.at(points), points[:, 1] - 6.5e6, 1e-8)  # a unit in their last place is 1e-9


def test_bad_spaces_and_constants():
    mesh = gf.unit_square(1, 1)
    for arguments, message in [
        (("Lagrang", 1), "Did you mean 'Lagrange'"),
        (("Lagrange", 0), "'DG', 0"),
        (("Lagrange", 1.5), "whole number"),
        (("Lagrange", 1000), "nodes in a cell"),
        (("Lagrange", 1, (0,)), "shape"),
        ((basix.ufl.element("P", "tetrahedron", 1),), "tetrahedron"),
        ((basix.ufl.element(basix.ElementFamily.Hermite, "triangle", 3),), "not supported"),
        (("CR", 2), "no 'CR' element"),
        (("RT", 1, (2,)), "takes no shape"),
    ]:
        with pytest.raises(gf.FormError, match=message):
            gf.FunctionSpace(mesh, *arguments)
    with pytest.raises(gf.FormError, match="no field or component 2"):
        gf.FunctionSpace(mesh, "Lagrange", 1, (2,)).sub(2)
    with pytest.raises(gf.FormError, match="discontinuous"):
        gf.DirichletBC(gf.FunctionSpace(mesh, "DG", 0), 0, "xmin")
    c = gf.Constant(mesh, 1)
    for value, message in [(np.inf, "finite"), ((1, 2), "shape"), ("1", "real numbers")]:
        with pytest.raises(gf.FormError, match=message):
            c.value = value
    assert float(c) == 1


def constrained(V, region):
    b = gf.assemble(
        gf.Constant(V.mesh, 0) * ufl.TestFunction(V) * ufl.dx, gf.DirichletBC(V, 1, region)
    )
    return gathered(b) == 1


def test_a_condition_takes_the_nodes_of_its_region():
    V = gf.FunctionSpace(gf.unit_square(4, 4), "Lagrange", 2)
    x, y = nodes(V).T
    boundary, regions = (x * (1 - x) * y * (1 - y) == 0), V.mesh.regions
    for region, expected in [
        ("on_boundary", boundary),
        (["xmin", "ymax"], (x == 0) | (y == 1)),
        (regions["on_boundary"] - "xmin", boundary & ((x > 0) | (y == 0) | (y == 1))),
        (regions["xmin"] & "ymin", (x == 0) & (y == 0)),
        (regions["xmax"] & (lambda x: x[1] < 0.6), (x == 1) & (y <= 0.5)),
        (lambda x: x[0] == 0.5, x == 0.5),
        (lambda x: (x[0] == 0.25) & (x[1] == 0.75), (x == 0.25) & (y == 0.75)),
        (lambda x: x[0] < 0.3, x <= 0.25),
        # The diagonals that cut off two corners have both ends on the boundary.
        (lambda x: (x * (1 - x)).prod(axis=0) == 0, boundary),
    ]:
        assert (constrained(V, region) == expected).all()
    with pytest.raises(gf.MeshError, match=r"matches nothing.*'xmin'"):
        gf.DirichletBC(V, 0, lambda x: x[0] > 2)


def test_a_predicate_on_a_curve_takes_the_nodes_between_its_vertices():
    angles = np.arange(6) * np.pi / 3
    points = np.vstack([[0, 0], np.stack([np.cos(angles), np.sin(angles)], axis=1)])
    mesh = gf.Mesh(points, [[0, 1 + k, 1 + (k + 1) % 6] for k in range(6)], "triangle")
    V = gf.FunctionSpace(mesh, "Lagrange", 2)
    assert constrained(V, lambda x: np.isclose(np.hypot(*x), 1)).sum() == 12
