"""Exact solutions, and each one's error on a mesh. perf/ runs them on finer meshes."""

import numpy as np
import scipy.optimize

import gpufem as gf
from gpufem import hydro
from tests.support import gathered, rough_arrays

G = 9.81


def linear(mesh, value=0.0, shape=()):
    return gf.Function(gf.FunctionSpace(mesh, "P", 1, shape)).interpolate(value)


def points(mesh):
    """All ranks' vertices, in the order of `gathered`."""
    return gathered(mesh.vertex_points()[: mesh.vertices.layout.owned]).T


def mean_error(values, expected):
    return np.abs(gathered(values) - expected).mean()


def rough_square(n):
    """With the names that the generators give their sides."""
    corners, cells = rough_arrays("triangle", n)
    edges = cells[:, [[0, 1], [1, 2], [0, 2]]].reshape(-1, 2)
    sides = {
        f"{'xy'[axis]}{name}": edges[(corners[edges, axis] == at).all(axis=1)]
        for axis in (0, 1)
        for at, name in enumerate(("min", "max"))
    }
    return gf.Mesh(corners, cells, "triangle", sides)


def strip(length, n, rows=2):
    return gf.rectangle((0, 0), (length, rows * length / n), n, rows)


def ritter(n, **options):
    """A metre of water behind a dam at x = 5, after 0.6 s; the mean error in depth."""
    mesh = strip(10, n)
    dam = lambda x: (1 + np.sign(np.round(5 - x[0], 9))) / 2  # noqa: E731
    flow = hydro.ShallowWater(linear(mesh), dam, **options)
    flow.advance(0.6)
    celerity = np.clip((2 * G**0.5 - (points(mesh)[0] - 5) / 0.6) / 3, 0, G**0.5)
    return mean_error(flow.depth.array, celerity**2 / G)


def thacker(n, periods=1.0):
    """A tilted plane of water circles in a paraboloid; the mean error in depth."""
    corners, cells = rough_arrays("triangle", n)
    mesh, rate = gf.Mesh(4 * corners - 2, cells, "triangle"), (2 * G * 0.1) ** 0.5

    def depth(x, t=0.0):
        centre = 0.5 * np.array([[np.cos(rate * t)], [np.sin(rate * t)]])
        return np.maximum(0.1 * (1 - ((x - centre) ** 2).sum(axis=0)), 0)

    bed = linear(mesh, lambda x: 0.1 * ((x**2).sum(axis=0) - 1))
    flow = hydro.ShallowWater(bed, depth, (0, 0.5 * rate))
    flow.advance(periods * 2 * np.pi / rate)
    assert gathered(flow.depth.array).min() >= 0 and abs(flow.balance().error) < 1e-13
    return mean_error(flow.depth.array, depth(points(mesh), flow.time))


def vortex(n, **options):
    """A steady eddy, whose surface dips to hold it, over a round hill; the mean error in level."""
    corners, cells = rough_arrays("triangle", n)
    mesh = gf.Mesh(7 * corners - 3.5, cells, "triangle")

    def bell(x):
        return np.exp(-(x**2).sum(axis=0))

    def level(x):
        return 1 - bell(x) ** 2 / G

    flow = hydro.ShallowWater(
        linear(mesh, lambda x: 0.3 * bell(x)),
        lambda x: level(x) - 0.3 * bell(x),
        lambda x: 2 * bell(x) * np.array([-x[1], x[0]]),
        **options,
    )
    flow.advance(0.5)
    return mean_error(flow.level.array, level(points(mesh)))


def bump(bed, inlet, outlet, end, from_rest=True):
    """8.858893836 m^3/s through a channel 2 m wide; the mean error in depth against Bernoulli."""
    discharge, mesh = 8.858893836, bed.space.mesh
    kinetic, z = (discharge / 2) ** 2 / (2 * G), gf.to_numpy(bed.array)
    head = 1.8 + kinetic / (1.8 - gathered(z)[points(mesh)[0].argmax()]) ** 2
    exact = scipy.optimize.newton(lambda h: z + h + kinetic / h**2 - head, 1.8 - z, tol=1e-12)
    depth = linear(mesh)
    depth.array = mesh.device.asarray(1.8 - z if from_rest else exact)
    velocity = (0, 0) if from_rest else (discharge / 2 / depth, 0)
    flow = hydro.ShallowWater(
        bed, depth, velocity, level={outlet: 1.8}, discharge={inlet: discharge}
    )
    flow.advance(end)
    assert abs(flow.balance().error) < 1e-12
    return mean_error(flow.depth.array, gathered(exact))


def sod(mesh, **options):
    """Sod's tube along x, after 0.2; the mean error in density."""
    dim = mesh.geometric_dimension

    def start(x):
        left = (1 + np.sign(np.round(0.5 - x[0], 9))) / 2
        return [0.125 + 0.875 * left, *[0] * dim, (0.1 + 0.9 * left) / 0.4]

    u = linear(mesh, start, (dim + 2,))
    hydro.FiniteVolumes(u, hydro.Flux.euler(1.4), walls="on_boundary", **options).advance(0.2)
    # The pressure and the speed between the waves, from Toro's table 4.3.
    pressure, speed, sound = 0.30313, 0.92745, 1.4**0.5
    behind = 0.125 * (pressure / 0.1 + 1 / 6) / (pressure / 0.6 + 1)
    s = (points(mesh)[0] - 0.5) / 0.2
    fan = np.clip((5 - s / sound) / 6, pressure ** (1 / 7), 1) ** 5
    exact = np.select([s < speed, s < speed * behind / (behind - 0.125)], [fan, behind], 0.125)
    return mean_error(u.array[:: dim + 2], exact)


def wave(n, **options):
    """A sine wave that crosses a periodic square; its mean error."""
    mesh = gf.Mesh(*rough_arrays("triangle", n), "triangle").periodic("xy")

    def shape(x, t=0.0):
        return np.sin(2 * np.pi * (x[0] - t)) * np.cos(2 * np.pi * (x[1] - t / 2))

    u = linear(mesh, shape)
    hydro.FiniteVolumes(u, hydro.Flux.advection((1, 0.5)), **options).advance(0.25)
    return mean_error(u.array, shape(points(mesh), 0.25))
