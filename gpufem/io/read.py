"""Read a mesh, its regions and its fields, in the format that the file's extension names."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gpufem.errors import Error, MeshError
from gpufem.fem import Function
from gpufem.io.checkpoint import read_checkpoint
from gpufem.io.contents import Contents, chosen_step
from gpufem.io.fields import check_same_cells, functions_of
from gpufem.io.ranks import on_rank_0
from gpufem.io.raw import as_path, extension, naming
from gpufem.io.readers import CHECKPOINT, format_of, read_contents
from gpufem.io.selafin import headers
from gpufem.io.tidy import Tidy, tidy
from gpufem.mesh import Mesh
from gpufem.parallel import Comm, communicator
from gpufem.progress import progress

FileName = str | os.PathLike[str]


def read_mesh(
    path: FileName, comm: Any = None, groups: FileName | Sequence[FileName] | None = None
) -> Mesh:
    """The mesh in a file, with its named and numbered groups as regions. Collective.

    `groups` names further files that mark its parts, in place of those that are found beside it.
    """
    return read(as_path(path), communicator(comm), groups=groups, fields=False)[0]


def read_fields(
    path: FileName, step: int = -1, mesh: Mesh | None = None, comm: Any = None
) -> dict[str, Function]:
    """The functions of one step, by their names. Collective.

    They live on the file's mesh; or on `mesh`, which must have the same cells in the same order.
    """
    path = as_path(path)
    if not isinstance(mesh, Mesh | None) or not hasattr(step, "__index__"):
        raise Error("read_fields takes a path, a whole number as the step, and a Mesh as the mesh.")
    if not has_fields(path):
        raise MeshError(
            f"{path}: Fields are not read from {format_of(path).name} files; export .vtu."
        )
    return read(path, communicator(comm) if mesh is None else mesh.comm, int(step), mesh)[1]


def has_fields(path: Path) -> bool:
    with naming(path):
        return extension(path) == CHECKPOINT or format_of(path).fields


def read(
    path: Path,
    comm: Comm,
    step: int = -1,
    mesh: Mesh | None = None,
    groups: Any = None,
    fields: bool = True,
) -> tuple[Mesh, dict[str, Function]]:
    if groups is not None:
        groups = [
            as_path(own) for own in (groups if isinstance(groups, list | tuple) else [groups])
        ]
    with progress(f"Reading {path.name}"):
        if extension(path) == CHECKPOINT:
            with naming(path):
                chosen_step(step, 1)
                if groups:
                    raise MeshError("A checkpoint holds its groups itself; leave out groups=.")
            return read_checkpoint(path, comm, mesh, fields)
        contents, own = on_rank_0(comm, lambda: _tidied(path, step, [] if mesh else groups)) or (
            None,
            None,
        )
        for note in comm.broadcast(contents and contents.notes):
            warnings.warn(f"{path}: {note}", stacklevel=3)
        header, grid = contents and contents.header, own and own.grid
        del contents
        with naming(path, MeshError):
            if mesh is not None:
                check_same_cells(mesh, grid)
            else:
                arrays = (own.points, own.cells, own.grid.cell, own.regions) if own else (None,) * 4
                mesh = Mesh(*arrays, comm=comm)  # type: ignore[misc]
                if header:
                    headers[mesh] = header
            return mesh, functions_of(mesh, grid) if fields else {}


def _tidied(path: Path, step: int, groups: list[Path] | None) -> tuple[Contents, Tidy]:
    with naming(path):
        contents = read_contents(path, step, groups)
        return contents, tidy(contents)
