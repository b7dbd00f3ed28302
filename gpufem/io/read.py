"""Read a mesh and its groups through meshio."""

import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gpufem.errors import MeshError
from gpufem.io.gmsh import read_gmsh
from gpufem.mesh import Mesh
from gpufem.parallel import communicator

_CELLS = {
    "line": "interval",
    "triangle": "triangle",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
    "hexahedron": "hexahedron",
    "wedge": "prism",
    "line3": "interval",
    "triangle6": "triangle",
    "quad9": "quadrilateral",
    "tetra10": "tetrahedron",
    "hexahedron27": "hexahedron",
    "wedge18": "prism",
}
_VERTICES = {
    "vertex": 1,
    "line": 2,
    "triangle": 3,
    "quad": 4,
    "tetra": 4,
    "wedge": 6,
    "hexahedron": 8,
}
_NUMBERED_GROUPS = ("medit:ref", "nastran:ref")

# A key, a block of the file's elements, and which of them belong to the group.
Group = tuple[str | int, Any, np.ndarray]


def read_mesh(path: str | os.PathLike[str], comm: Any = None) -> Mesh:
    """The mesh in a file, with its named and numbered groups as regions. Collective."""
    comm = communicator(comm)
    arrays: tuple[Any, Any, Any, Any] = None, None, None, None
    try:
        with comm.together():
            if comm.rank == 0:
                arrays = _arrays(_read(Path(path)))
        return Mesh(*arrays, comm=comm)
    except MeshError as error:
        raise MeshError(f"{path}: {error}") from error.__cause__


def _read(path: Path) -> Any:
    import meshio  # slow to import

    if not path.is_file():
        raise MeshError("There is no such file.")
    suffix = path.suffix.lower()
    formats = ["gmsh"] if suffix == ".msh" else meshio.extension_to_filetypes.get(suffix, [])
    # meshio.read would print, and end the process, if the file is bad.
    module = getattr(meshio, formats[0].partition("-")[0], None) if formats else None
    if not hasattr(module, "read"):
        raise MeshError(f"No reader is known for the extension {suffix!r}; Gmsh's is .msh.")
    try:
        if suffix == ".inp" and len(re.findall(rb"(?im)^\*instance", path.read_bytes())) > 1:
            raise MeshError("Assemblies of several instances are not supported; export one part.")
        if suffix == ".msh":
            return read_gmsh(path)
        return module.read(str(path))  # type: ignore[union-attr]
    except MeshError:
        raise
    except Exception as error:  # its readers fail on a damaged file in every possible way
        cause = f"{type(error).__name__}: {error}".removesuffix(": ")
        raise MeshError(
            f"It cannot be read as a {formats[0]} file; is it whole? ({cause})"
        ) from error


def _arrays(file: Any) -> tuple[np.ndarray, np.ndarray, str, list[tuple[Any, np.ndarray]]]:
    dim = max((block.dim for block in file.cells if len(block)), default=0)
    blocks = [block for block in file.cells if block.dim == dim and len(block)]
    kinds = sorted({block.type for block in blocks})
    if dim == 0:
        raise MeshError("It holds no cells.")
    if len(kinds) > 1 or kinds[0] not in _CELLS:
        raise MeshError(
            f"Its cells are {' and '.join(kinds)}. Supported are meshes of one kind: "
            f"{', '.join(_CELLS)}."
        )
    cells = np.concatenate([block.data for block in blocks])
    # Gmsh 2.2 repeats a cell for each group that it is in.
    corners = np.sort(cells, axis=1)
    order = np.lexsort(corners.T)
    repeated = (corners[order[1:]] == corners[order[:-1]]).all(axis=1)
    cells = np.delete(cells, order[1:][repeated], axis=0)

    points = file.points
    while points.shape[1] > dim and not points[:, -1].any():
        points = points[:, :-1]
    used = np.isin(np.arange(len(points)), cells[:, : _VERTICES[kinds[0].rstrip("0123456789")]])
    groups = [
        (key, block.data[chosen, : _VERTICES[block.type.rstrip("0123456789")]])
        for key, block, chosen in _groups(file)
    ]
    groups += [(name, np.asarray(chosen)[:, None]) for name, chosen in file.point_sets.items()]
    regions = []
    for key, rows in groups:
        attached = used[rows].all(axis=1)
        if not attached.all():
            warnings.warn(
                f"The group {key!r} has {(~attached).sum()} elements whose points are no cell's "
                "vertices; "
                "they are left out of it.",
                stacklevel=3,
            )
        if attached.any():
            regions.append((key, rows[attached]))
    return points, cells, _CELLS[kinds[0]], regions


def _groups(file: Any) -> Iterator[Group]:
    for data in _NUMBERED_GROUPS:
        for block, numbers in zip(file.cells, file.cell_data.get(data, ()), strict=False):
            for number in np.unique(numbers[numbers != 0]).tolist():
                yield number, block, np.flatnonzero(numbers == number)
    for key, chosen_by_block in file.cell_sets.items():
        for block, chosen in zip(file.cells, chosen_by_block, strict=False):
            if chosen is not None and len(chosen):
                yield key, block, np.asarray(chosen, np.int64)
