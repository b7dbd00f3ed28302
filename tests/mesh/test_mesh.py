"""Generators, regions, refinement, and meshes that must be refused."""

import numpy as np
import pytest
import ufl
from hypothesis import given
from hypothesis import strategies as st
from ufl import ds, dx

import gpufem as gf
from tests.support import CELLS, nodes, rough_arrays, rough_mesh

SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]], float)


def measure(of):
    return gf.assemble(1 * of)


@pytest.mark.parametrize(
    ("make", "cells", "vertices"),
    [
        (lambda: gf.unit_interval(5), 5, 6),
        (lambda: gf.unit_square(6, 4), 48, 35),
        (lambda: gf.unit_square(1, 1, diagonal="left"), 2, 4),
        (lambda: gf.unit_square(3, 2, diagonal="crossed"), 24, 18),
        (lambda: gf.unit_square(3, 2, "quadrilateral"), 6, 12),
        (lambda: gf.unit_cube(1, 2, 3), 36, 24),
        (lambda: gf.unit_cube(3, 2, 1, "hexahedron"), 6, 24),
    ],
)
def test_generators(make, cells, vertices):
    mesh = make()
    dim, x = mesh.geometric_dimension, ufl.SpatialCoordinate(mesh)
    assert (mesh.num_cells, mesh.num_vertices) == (cells, vertices)
    assert measure(mesh.dx()) == pytest.approx(1, rel=1e-14)
    assert len(mesh.regions) == 2 * dim + 1
    weights = gf.Constant(mesh, np.zeros(dim))
    for axis, name in enumerate("xyz"[:dim]):
        weights.value = np.eye(dim)[axis]
        for end, at in (("min", 0), ("max", 1)):
            assert gf.assemble((1 + ufl.dot(weights, x)) * mesh.ds(name + end)) == pytest.approx(
                1 + at
            )


@pytest.mark.parametrize(("diagonal", "centre"), [("right", 0.5), ("left", 0), ("crossed", 0.25)])
def test_diagonals(diagonal, centre):
    V = gf.FunctionSpace(gf.unit_square(1, 1, diagonal=diagonal), "Lagrange", 1)
    assert gf.Function(V).interpolate(lambda x: x[0] * x[1]).at([0.5, 0.5]) == pytest.approx(centre)


def test_a_box_ends_exactly_at_its_corners():
    mesh = gf.box((-0.1, 0.3, 1 / 3), (0.2, 0.7, 0.9), 3, 2, 1)
    x = nodes(gf.FunctionSpace(mesh, "Lagrange", 1))
    assert (x.min(axis=0).tolist(), x.max(axis=0).tolist()) == ([-0.1, 0.3, 1 / 3], [0.2, 0.7, 0.9])


@given(cell=st.sampled_from(list(CELLS)), n=st.integers(1, 3), seed=st.integers(0, 1000))
def test_normals_point_outwards_however_the_cells_are_turned(cell, n, seed):
    mesh = rough_mesh(cell, n, seed)
    flux = ufl.dot(
        ufl.SpatialCoordinate(mesh) - ufl.as_vector([5] * CELLS[cell]), ufl.FacetNormal(mesh)
    )
    assert gf.assemble(flux * ds) == pytest.approx(CELLS[cell], rel=1e-13)


def tagged_square():
    """Four by four bricks; the number 1 names both the left half and the bottom."""
    points, cells = rough_arrays("triangle", 4, jitter=0)
    bottom = np.flatnonzero(points[:, 1] == 0)[np.argsort(points[points[:, 1] == 0, 0])]
    middle = np.flatnonzero(points[:, 0] == 0.5)[np.argsort(points[points[:, 0] == 0.5, 1])]
    half = np.flatnonzero(points[cells, 0].max(axis=1) <= 0.5)
    regions = [
        (1, half),
        ("half", cells[half]),
        (1, np.c_[bottom[1:], bottom[:-1]]),
        ("cut", np.c_[middle[1:], middle[:-1]]),
        ("corner", [[bottom[0]]]),
    ]
    return gf.Mesh(np.vstack([points, [9, 9]]), cells, "triangle", regions)


@pytest.mark.parametrize("refinements", [0, 1])
def test_regions(refinements):
    mesh = tagged_square()
    if refinements:
        mesh, coarse = mesh.refine(), mesh
        assert mesh.parent is coarse
    side, regions = 4 << refinements, mesh.regions
    assert mesh.num_vertices == (side + 1) ** 2
    assert set(regions) == {1, "half", "cut", "corner", "on_boundary"}
    for of, expected in [
        (dx(1, domain=mesh), 0.5),
        (ds(1, domain=mesh), 1),
        (mesh.dx("half")(degree=2), 0.5),
        (mesh.dx(regions["half"] | (lambda x: x[1] <= 0.25)), 0.625),
        (mesh.dx((lambda x: x[1] <= 0.25) - regions["half"]), 0.125),
        (mesh.ds(regions["on_boundary"] & "half"), 2),
        (mesh.ds(regions["on_boundary"] - 1), 3),
        (mesh.ds([1, lambda x: x[0] == 1]), 2),
        (mesh.dx("half") + mesh.dx(), 1.5),
    ]:
        assert measure(of) == pytest.approx(expected, rel=1e-14)
    V = gf.FunctionSpace(mesh, "Lagrange", 2)
    for region, count in [
        (1, 2 * side + 1),
        ("cut", 2 * side + 1),
        ("corner", 1),
        ("half", (2 * side + 1) * (side + 1)),
    ]:
        assert mesh.comm.reduce(len(gf.DirichletBC(V, 0, region).fields[0][0])) == count


def test_bad_regions():
    mesh = tagged_square()
    for use, message in [
        (lambda: mesh.dx("halve"), r"Did you mean 'half'\? Its regions are: 1, 'half', 'cut'"),
        (lambda: measure(ds(7, domain=mesh)), "no region 7"),
        (lambda: mesh.dx("cut"), "holds facets, not cells"),
        (lambda: mesh.ds("half"), "holds cells, not boundary facets"),
        (lambda: mesh.ds("cut"), "holds no boundary facets"),
        (lambda: mesh.dx(lambda x: x[0] > 5), "holds no cells"),
        (lambda: mesh.dx(lambda x: x[0]), "one boolean for each"),
        (lambda: mesh.dx(1.5), "not a region"),
    ]:
        with pytest.raises(gf.MeshError, match=message):
            use()


@pytest.mark.parametrize("cell", CELLS)
def test_refinement_halves_the_edges_and_keeps_the_shape(cell):
    dim, coarse = CELLS[cell], rough_mesh(cell, 2)
    fine = coarse.refine()
    assert (fine.num_cells, fine.num_vertices) == (coarse.num_cells * 2**dim, 5**dim)
    midpoints = nodes(gf.FunctionSpace(coarse, "Lagrange", 2)).tolist()
    assert sorted(nodes(gf.FunctionSpace(fine, "Lagrange", 1)).tolist()) == sorted(midpoints)
    assert measure(fine.dx()) == pytest.approx(1, rel=1e-14)
    assert measure(fine.ds()) == pytest.approx(2 * dim, rel=1e-14)


def test_repeated_refinement_keeps_tetrahedra_in_shape():
    def worst(mesh):
        shape = ufl.CellDiameter(mesh) ** 3 / ufl.CellVolume(mesh)
        values = gf.to_numpy(gf.Function(gf.FunctionSpace(mesh, "DG", 0)).interpolate(shape).array)
        return mesh.comm.reduce(values.max(initial=0), "max")

    once = gf.Mesh(
        [[0, 0, 0], [1, 0.1, 0], [0.3, 1, 0], [0.4, 0.2, 0.7]], [[0, 1, 2, 3]], "tetrahedron"
    ).refine()
    assert worst(once.refine().refine()) <= worst(once) * (1 + 1e-12)
    assert measure(gf.unit_cube(1, 1, 1).refine().refine().ds("ymax")) == pytest.approx(1)


@pytest.mark.one_rank
@pytest.mark.devices("cpu")
def test_a_shuffled_mesh_is_reordered_for_locality():
    mesh = rough_mesh("tetrahedron", 16)
    # In a random numbering a cell's vertices would span three fifths of all numbers.
    assert np.median(np.ptp(mesh.cells, axis=1)) < mesh.num_vertices / 20


@pytest.mark.parametrize(
    ("points", "cells", "cell", "message"),
    [
        (SQUARE, [[0, 1, 4]], "triangle", "Cell 0 refers to point 4, which is out of range"),
        (SQUARE, [[0, 1, 2], [0, 2, -1]], "triangle", "Cell 1 refers to point -1"),
        (SQUARE, [[0, 1, 2**32 + 2]], "triangle", "out of range"),
        (SQUARE, [[0, 1, 2.5]], "triangle", "integers"),
        (SQUARE, [[0, 1, 2], [0, 1]], "triangle", "rectangular"),
        (SQUARE, [[0, 1, 2, 3]], "triangle", r"shape \(n, 3\)"),
        (SQUARE, [[0, 1, 2, 3]], "tetrahedron", r"shape \(n, d\)"),
        (SQUARE, [[0, 1, 2, 3]], "quad", "Unknown cell"),
        (SQUARE, [], "triangle", "no cells"),
        (SQUARE * [1, np.nan], [[0, 1, 2]], "triangle", "Point 0 is not finite"),
        (SQUARE, [[0, 1, 2], [0, 3, 3]], "triangle", "cell 1 near .* is degenerate"),
        (np.outer([1, 2, 3], [0.1, 0.7]) + 6.5e6, [[0, 1, 2]], "triangle", "degenerate"),
        (np.c_[SQUARE, SQUARE.sum(1) / 3], [[0, 1, 2, 3]], "tetrahedron", "degenerate"),
        (SQUARE, [[0, 1, 3, 2]], "quadrilateral", "tangled.*meshio's order"),
        (SQUARE, [[0, 1, 2], [0, 1, 3]], "triangle", "overlap"),
        (SQUARE, [[0, 1, 2], [2, 1, 0]], "triangle", "repeated"),
        ([0, 1, 0.5], [[0, 1], [1, 2]], "interval", "overlap"),
        (
            np.vstack([SQUARE, SQUARE[2:] / [1, 2]]),
            [[0, 1, 2, 3], [1, 0, 5, 4]],
            "quadrilateral",
            "overlap",
        ),
        (SQUARE, np.broadcast_to([0, 1, 2], (10**9, 3)), "triangle", "index limit"),
    ],
)
def test_bad_arrays(points, cells, cell, message):
    with pytest.raises(gf.MeshError, match=message):
        gf.Mesh(points, cells, cell)


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_a_vertex_pushed_through_its_neighbours(cell):
    points, cells = rough_arrays(cell, 3, jitter=0)
    points[np.abs(points - 1 / 3).sum(axis=1).argmin()] = [0.9, 0.4, 0.35]
    with pytest.raises(gf.MeshError, match="tangled"):
        gf.Mesh(points, cells, cell)


def test_thin_cells_are_not_degenerate():
    points, cells = rough_arrays("tetrahedron", 2)
    assert measure(gf.Mesh(points * [1, 1e-9, 1e-9], cells, "tetrahedron").dx()) == pytest.approx(
        1e-18, abs=1e-30
    )


def test_bad_groups_and_sizes():
    with pytest.raises(gf.MeshError, match="'diagonal' lists 1 entities"):
        gf.Mesh(SQUARE, [[0, 1, 2], [0, 2, 3]], "triangle", {"diagonal": [[1, 3], [0, 2]]})
    with pytest.raises(gf.MeshError, match="refers to cell 2"):
        gf.Mesh(SQUARE, [[0, 1, 2], [0, 2, 3]], "triangle", {"far": [2]})
    for make, message in [
        (lambda: gf.unit_cube(5000, 5000, 5000), "index limit"),
        (lambda: gf.unit_square(0, 3), "at least 1"),
        (lambda: gf.unit_square(2.0, 3), "whole"),
        (lambda: gf.unit_square(1, 1, "hexahedron"), "Unknown cell"),
        (lambda: gf.rectangle((0, 1), (1, 0), 1, 1), "lower below the upper"),
    ]:
        with pytest.raises(gf.MeshError, match=message):
            make()
