"""VTK's cell types, and the order in which they list the points of an even lattice."""

from itertools import product

import numpy as np

# For degree 1, degree 2, and any higher one.
_TYPES = {
    "interval": (3, 21, 68),
    "triangle": (5, 22, 69),
    "quadrilateral": (9, 28, 70),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (12, 29, 72),
}
_EDGES = [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)]
_FACES = [[0, 1, 3], [2, 3, 1], [0, 3, 2], [0, 2, 1]]
# A box's parts: 0 and 1 are an axis's two ends, and * is all that lies between them.
_BOX_PARTS = {
    "interval": "0 1 *",
    "quadrilateral": "00 10 11 01 *0 1* *1 0* **",
    "hexahedron": "000 100 110 010 001 101 111 011 *00 1*0 *10 0*0 *01 1*1 *11 0*1 "
    "00* 10* 11* 01* 0** 1** *0* *1* **0 **1 ***",
}


def cell_type(cell: str, degree: int) -> int:
    return _TYPES[cell][min(degree, 3) - 1]


def lattice(cell: str, degree: int) -> np.ndarray:
    """The points' reference coordinates, times the degree."""
    if cell not in _BOX_PARTS:
        return np.array(_simplex(3 if cell == "triangle" else 4, degree))[:, 1:]
    parts = _BOX_PARTS[cell]
    if degree > 2:  # the order that VTK expects of its Lagrange cells in a file of version 1.0
        parts = parts.replace("11* 01*", "01* 11*")
    along = {"0": [0], "1": [degree], "*": range(1, degree)}
    return np.array(
        [p[::-1] for part in parts.split() for p in product(*(along[c] for c in part[::-1]))]
    )


def _simplex(vertices: int, degree: int) -> list[np.ndarray]:
    """Whole barycentric coordinates: vertices, edges, faces, and then a smaller simplex inside."""
    if degree <= 0:
        return [np.zeros(vertices, int)] * (degree == 0)
    unit = np.eye(vertices, dtype=int)
    points = list(degree * unit)
    for a, b in _EDGES[: 3 * (vertices - 2)]:
        points += [(degree - k) * unit[a] + k * unit[b] for k in range(1, degree)]
    for face in _FACES if vertices == 4 else ():
        points += [(inner + 1) @ unit[face] for inner in _simplex(3, degree - 3)]
    return points + [inner + 1 for inner in _simplex(vertices, degree - vertices)]
