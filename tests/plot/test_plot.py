"""Pictures, by the colours of their pixels."""

import matplotlib
import numpy as np
import pytest
from matplotlib import colormaps, pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d import proj3d

import gpufem as gf
from tests.support import disc_arrays, rough_mesh


def function(mesh, degree, value, shape=()):
    space = gf.FunctionSpace(mesh, "Lagrange" if degree else "DG", degree, shape)
    return gf.Function(space, "$not_{math$").interpolate(value)


def axes(projection=None):
    return Figure(figsize=(4, 3)).add_subplot(projection=projection)


def pixels(ax, points):
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    points = np.array(points, float)
    if points.shape[1] == 3:
        points = np.transpose(proj3d.proj_transform(*points.T, ax.get_proj())[:2])
    column, row = ax.transData.transform(points).T.astype(int)
    return np.asarray(canvas.buffer_rgba())[-1 - row, column, :3] / 255


def test_a_field_has_its_values_colours(folder, comm):
    """Quadratic within one of the eight cells, so their corners alone would not do."""
    u = function(rough_mesh("triangle", 2), 2, lambda x: 4 * x[0] * (1 - x[0]))
    ax = gf.plot(u, folder / "u.PNG", ax=axes(), cmap="gray", vmin=0, vmax=2)
    assert (folder / "u.PNG").read_bytes()[:4] == b"\x89PNG"
    if comm.rank == 0:
        x = np.array([0.1, 0.25, 0.5, 0.8])
        assert np.allclose(pixels(ax, np.c_[x, 1 - x])[:, 0], 2 * x * (1 - x), atol=0.02)
    else:
        assert ax is None


def test_a_solid_shows_its_surface(comm):
    u = function(rough_mesh("tetrahedron", 2), 1, lambda x: x[0] + 2 * x[2])
    ax = gf.plot(u, ax=axes("3d"), cmap="gray")
    if comm.rank == 0:  # the three sides that face the viewer
        points = np.array([[0.3, 0.6, 1], [1, 0.4, 0.3], [0.6, 0, 0.6]])
        assert np.allclose(pixels(ax, points)[:, 0], points @ [1, 0, 2] / 3, atol=0.04)


@pytest.mark.once
def test_regions_have_their_legends_colours():
    points, cells = disc_arrays()
    regions = {"_east": [0], 3: [0], "west": [2, 3], "rim": [[7, 9]]}
    ax = gf.plot(gf.Mesh(points, cells, "triangle", regions), ax=axes(), regions=True)
    assert [text.get_text().strip() for text in ax.get_legend().get_texts()] == [
        "_east, 3",
        "west",
        "rim",
    ]
    # The first point lies beyond its cell's chord, and the last on the curved edge's middle.
    found = pixels(ax, [0.94 * points[2], [-0.5, 0.2], points[8]])
    assert np.allclose(found, colormaps["tab10"].colors[:3], atol=0.02)


@pytest.mark.once
def test_arrows_jumps_and_graphs():
    mesh = gf.unit_square(4, 4)
    arrows = gf.plot(function(mesh, 1, lambda x: [-x[1], x[0]], (2,)), ax=axes()).collections[-1]
    turned = np.c_[-arrows.Y, arrows.X]
    assert len(turned) > 100 and np.allclose(
        np.c_[arrows.U, arrows.V], turned * arrows.V.max() / arrows.X.max()
    )
    ax = gf.plot(function(mesh, 0, lambda x: x[0] > 0.5), ax=axes(), cmap="gray")
    assert pixels(ax, [[0.48, 0.4], [0.52, 0.4]])[:, 0].tolist() == [0, 1]
    ax = gf.plot(function(gf.unit_interval(2), 2, lambda x: x[0] ** 2), ax=axes())
    x, y = np.concatenate(ax.collections[0].get_segments()).T
    assert len(set(x)) > 10 and np.allclose(y, x**2)


@pytest.mark.once
def test_the_screen_and_refusals(monkeypatch, tmp_path):
    matplotlib.use("agg")
    shown, mesh = [], gf.unit_square(1, 1)
    monkeypatch.setattr(pyplot, "show", lambda: shown.append(pyplot.gca()))
    assert [gf.plot(mesh)] == shown
    pyplot.close("all")
    V = gf.FunctionSpace(mesh, "Lagrange", 1)
    for what, options, message in [
        (2 * gf.Function(V), {}, "Interpolate"),
        (gf.Function(gf.mixed_space(V, V)), {}, "f.sub"),
        (gf.Function(V), {"title": "T"}, "no style 'title'"),
        (mesh, {"regions": "xmn"}, "Did you mean 'xmin'"),
        (mesh, {"path": tmp_path / "a.pnh"}, "Did you mean '.png'"),
        (mesh, {"ax": axes("3d")}, "without projection"),
    ]:
        with pytest.raises(gf.Error, match=message):
            gf.plot(what, **options)
