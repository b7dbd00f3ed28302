"""Steady flow round a cylinder at the Reynolds number 20: Schäfer and Turek's benchmark 2D-1.

    (grad u) u - nu div grad u + grad p = 0,    div u = 0,    nu = 0.001,

in a channel of 2.2 by 0.41, with a parabola of peak 0.3 flowing in and nothing imposed at the
outlet. FeatFlow's values are 5.57953523384 for the drag coefficient, 0.010618948146 for the lift,
and 0.11752016697 for the difference in pressure across the cylinder.
"""

import numpy as np
import ufl
from scipy.spatial import Delaunay
from ufl import div, dot, dx, grad, inner

import gpufem as gf

LENGTH, HEIGHT, CENTRE, RADIUS = 2.2, 0.41, 0.2 + 0.2j, 0.05


def on_cylinder(x):
    return np.isclose(abs(x[0] + 1j * x[1] - CENTRE), RADIUS)


def make_mesh(n):
    """Rings of n points round the cylinder, in a grid. Points are complex numbers at first."""
    turn = 2 * np.pi / n
    ring, k = np.mgrid[: int(1.2 / turn) + 1, :n].reshape(2, -1)
    rings = CENTRE + RADIUS * np.exp(turn * (ring + 1j * (k + ring / 2)))
    x, y = np.meshgrid(np.linspace(0, 1, n + 1) ** 1.3, np.linspace(0, 1, round(0.4 * n) + 1))
    grid = (LENGTH * x + 1j * HEIGHT * y).ravel()
    z = np.r_[rings, grid[abs(grid - CENTRE) > abs(rings[-1] - CENTRE) * (1 + turn / 2)]]
    cells = Delaunay(np.c_[z.real, z.imag]).simplices
    cells = cells[(cells >= n).any(axis=1)]  # the others fill the cylinder

    # A node in the middle of each edge makes the cells curved. Those on the cylinder go out to it.
    pairs = np.sort(cells[:, [[0, 1], [1, 2], [2, 0]]]).reshape(-1, 2)
    edges, numbers = np.unique(pairs, axis=0, return_inverse=True)
    middles, curved = z[edges].mean(axis=1) - CENTRE, (edges < n).all(axis=1)
    middles[curved] *= RADIUS / abs(middles[curved])
    cells, z = np.c_[cells, len(z) + numbers.reshape(-1, 3)], np.r_[z, CENTRE + middles]
    return gf.Mesh(np.c_[z.real, z.imag], cells, "triangle")


def main(n=96):
    mesh = make_mesh(n)
    V = gf.FunctionSpace(mesh, "Lagrange", 2, shape=(2,))
    W = gf.mixed_space(V, gf.FunctionSpace(mesh, "Lagrange", 1))
    w = gf.Function(W, name="flow")
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    F = dot(grad(u) * u, v) + 0.001 * inner(grad(u), grad(v)) - p * div(v) - q * div(u)
    F *= dx(degree=5)

    walls = [on_cylinder, lambda x: np.isclose(x[1], 0), lambda x: np.isclose(x[1], HEIGHT)]
    bcs = [
        gf.DirichletBC(
            W.sub(0),
            lambda x: (1.2 * x[1] * (HEIGHT - x[1]) / HEIGHT**2, 0),
            lambda x: np.isclose(x[0], 0),
        ),
        gf.DirichletBC(W.sub(0), 0, walls),
    ]
    report = gf.solve(F == 0, w, bcs)

    # A force is the residual's work in a motion of the cylinder alone. That is far more accurate
    # than the integral of the stress over its surface.
    motion, results = gf.Function(W), {"unknowns": W.dim, "Newton iterations": report.iterations}
    for name, direction in (("drag", (1, 0)), ("lift", (0, 1))):
        motion.sub(0).interpolate(direction, on_cylinder)
        results[name] = -gf.assemble(ufl.action(F, motion)) * 2 / (0.2**2 * 2 * RADIUS)
    front, back = w.sub(1).at([[0.15, 0.2], [0.25, 0.2]])
    return results | {"pressure difference": front - back}, w.sub(0)


if __name__ == "__main__":
    results, shown = main()
    gf.plot(shown, "cylinder.png")
    if shown.space.mesh.comm.rank == 0:
        for name, value in results.items():
            print(f"{name}: {value}")
