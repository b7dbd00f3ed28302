"""Gmsh files with groups: small ones written here, and real ones where they are at hand."""

import meshio
import numpy as np
import pytest
from ufl import TestFunction, TrialFunction, dx, grad, inner

import gpufem as gf
from tests.support import assert_close, shared_file

# The unit square. Its first triangle is in two groups, so it comes twice; node 9 is unused.
SQUARE = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
3
1 1 "wall"
1 2 "heater"
2 1 "plate"
$EndPhysicalNames
$Nodes
5
1 0 0 0
2 1 0 0
4 1 1 0
7 0 1 0
9 5 5 0
$EndNodes
$Elements
5
1 1 2 1 1 1 7
2 1 2 2 2 2 4
3 2 2 1 1 1 2 4
4 2 2 1 1 1 7 4
5 2 2 5 1 1 2 4
$EndElements
"""


@pytest.fixture
def file(folder, comm):
    def write(text, name="square.msh", encoding="utf-8"):
        if comm.rank == 0:
            (folder / name).write_bytes(text.encode(encoding))
        return folder / name

    return write


def heated(mesh, heater, wall):
    V = gf.FunctionSpace(mesh, "Lagrange", 2)
    u, v = TrialFunction(V), TestFunction(V)
    T = gf.Function(V, name="T")
    gf.solve(
        inner(grad(u), grad(v)) * dx == 5 * v * mesh.ds(heater), T, gf.DirichletBC(V, 20.0, wall)
    )
    return T


def test_groups_become_regions(file):
    mesh = gf.read_mesh(file(SQUARE))
    assert (mesh.num_cells, mesh.num_vertices, mesh.geometric_dimension) == (2, 4, 2)
    assert set(mesh.regions) == {"wall", "heater", "plate", 1, 2, 5, "on_boundary"}
    assert [gf.assemble(1 * mesh.dx(key)) for key in ("plate", 1, 5)] == pytest.approx([1, 1, 0.5])
    for keys in (("heater", "wall"), (2, 1)):
        assert_close(heated(mesh, *keys).at([[0.4, 0.3]]), [22], 1e-10)


@pytest.mark.parametrize(
    ("encoding", "end"), [("utf-8-sig", "\r\n"), ("utf-16", "\n"), ("utf-8", "\r")]
)
def test_text_as_editors_save_it(file, encoding, end):
    mesh = gf.read_mesh(file(SQUARE.replace("wall", "côté").replace("\n", end), encoding=encoding))
    assert gf.assemble(1 * mesh.ds("côté")) == pytest.approx(1)


def test_an_entity_in_two_unnamed_groups(file):
    sections = {
        "MeshFormat": "4.1 0 8",
        "Entities": "0 1 1 0\n1 0 0 0 2 0 0 2 6 7 0\n1 0 0 0 2 1 0 1 8 0",
        "Nodes": "1 3 1 3\n2 1 0 3\n1\n2\n3\n0 0 0\n2 0 0\n0 1 0",
        "Elements": "2 2 1 2\n1 1 1 1\n1 1 2\n2 1 2 1\n2 1 2 3",
    }
    mesh = gf.read_mesh(
        file("".join(f"${name}\n{text}\n$End{name}\n" for name, text in sections.items()))
    )
    assert [gf.assemble(1 * m) for m in (mesh.ds(6), mesh.ds(7), mesh.dx(8))] == pytest.approx(
        [2, 2, 1]
    )


def test_bad_files(file, folder):
    for path, message in [
        (folder / "missing.msh", "missing.msh: There is no such file"),
        (file("", "empty.msh"), "not a whole Gmsh file"),
        (file(SQUARE[:-40], "cut.msh"), "not a whole Gmsh file"),
        (file(SQUARE.replace("4 1 1 0", "4 one 1 0"), "bad.msh"), "cannot be read as a gmsh file"),
        (file(SQUARE.replace("wall", "côté"), "old.msh", "cp1252"), "save the file as UTF-8"),
        (file(SQUARE, "square.txt"), "No reader"),
        (file(SQUARE.replace("4 1 1 0", "4 2 0 0"), "flat.msh"), "flat.msh: .*degenerate"),
        (
            file(SQUARE.replace("5 2 2 5 1 1 2 4", "5 3 2 5 1 1 2 4 7"), "mixed.msh"),
            "quad and triangle",
        ),
    ]:
        with pytest.raises(gf.MeshError, match=message):
            gf.read_mesh(path)


def test_heat_in_a_real_annulus():
    mesh = gf.read_mesh(shared_file("gmsh/skfem_annulus.msh"))
    T, perimeter = heated(mesh, "inter", "exter"), gf.assemble(1 * mesh.ds("inter"))
    assert perimeter == pytest.approx(14 * 0.1 * np.sin(np.pi / 7))  # a heptagon of radius 0.1
    # Between the polygons, T is that of a line source. The outer 15-gon acts as a circle whose
    # radius lies between those of its inscribed and circumscribed ones.
    low, high = (
        20 + 5 * perimeter / (2 * np.pi) * np.log(r / 0.25) for r in (0.5 * np.cos(np.pi / 15), 0.5)
    )
    assert low < T.at([0.25, 0]) < high


@pytest.mark.parametrize(
    ("name", "measure"),
    [
        ("quadratic_tri", np.pi / 4),
        ("quadratic_quad", np.pi / 4),
        ("quadratic_sphere_tet", np.pi / 6),
    ],
)
def test_curved_files(name, measure):
    # Their corners alone miss the disc and the ball by 0.3% to 3.5%.
    assert gf.assemble(
        1 * gf.read_mesh(shared_file(f"gmsh/skfem_{name}.msh")).dx()
    ) == pytest.approx(measure, rel=2e-4)


def test_a_number_that_names_both_facets_and_cells():
    path = shared_file("gmsh/petsc_gmsh-3d-binary-64.msh")
    mesh, file = gf.read_mesh(path), meshio.gmsh.read(path)
    a, b, c = file.points[file.cells_dict["triangle"].T]
    area = np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2
    assert [
        gf.assemble(1 * m) for m in (mesh.ds("boundary"), mesh.ds(1), mesh.dx(1))
    ] == pytest.approx([area, area, 1])
    # All that the other sides let in leaves through the group: test the equation with T - 20.
    others = mesh.regions["on_boundary"] - "boundary"
    T = heated(mesh, others, "boundary")
    assert gf.assemble(inner(grad(T), grad(T)) * dx) == pytest.approx(
        gf.assemble(5 * (T - 20) * mesh.ds(others))
    )


@pytest.mark.parametrize(
    ("name", "volume", "areas"),
    [
        ("petsc_gmsh-3d-binary-32.msh", 1, {"on_boundary": 6}),
        ("firedrake_cube_hex.msh", 1, {"on_boundary": 6}),
        ("skfem_ex28.msh", 30, {}),
        ("sparselizard_optical_waveguide.msh", 8e-12, {}),
    ],
)
def test_real_files(name, volume, areas):
    mesh = gf.read_mesh(shared_file(f"gmsh/{name}"))
    assert gf.assemble(1 * mesh.dx()) == pytest.approx(volume, rel=1e-12, abs=0)
    for key, area in areas.items():
        assert gf.assemble(1 * mesh.ds(key)) == pytest.approx(area)
