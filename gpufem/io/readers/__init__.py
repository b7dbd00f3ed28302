"""A reader for each format. Each runs on one rank, touches no device, and gives `Contents`."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from gpufem.errors import MeshError, check_choice
from gpufem.io.contents import Contents
from gpufem.io.raw import extension, naming
from gpufem.io.readers import (
    abaqus,
    dolfin,
    exodus,
    gmsh,
    med,
    medit,
    nastran,
    other,
    selafin,
    triangle,
    vtu,
    xdmf,
)
from gpufem.io.selafin import EXTENSIONS

CHECKPOINT = ".h5"


class Format(NamedTuple):
    name: str
    read: Callable[[Path, int], Contents]
    fields: bool = False  # whether they are read
    # Where a format keeps groups in further files: to find those, and to add one's groups.
    companions: Callable[[Path, Contents], list[Path]] = lambda path, contents: []
    add_groups: Callable[[Path, Contents], None] | None = None


_FORMATS = {
    extension: own
    for extensions, own in {
        ".msh": Format("Gmsh", gmsh.read),
        ".inp": Format("Abaqus", abaqus.read),
        ".e .exo .ex2 .exii .g .gen": Format("Exodus", exodus.read, True),
        ".med .rmed": Format("MED", med.read),
        ".xdmf .xmf": Format("XDMF", xdmf.read, True, xdmf.companions, xdmf.add_groups),
        ".xml": Format("DOLFIN XML", dolfin.read, False, dolfin.companions, dolfin.add_groups),
        ".vtu": Format("VTU", vtu.read, True),
        ".pvtu": Format("VTU", vtu.read_pieces, True),
        ".pvd": Format("PVD", vtu.read_series, True),
        ".mesh": Format("Medit", medit.read),
        ".bdf .nas .fem": Format("Nastran", nastran.read),
        ".node .ele": Format("Triangle or TetGen", triangle.read),
        " ".join(EXTENSIONS): Format(
            "SELAFIN", selafin.read, True, selafin.companions, selafin.add_groups
        ),
        " ".join(other.MODULES): Format("meshio", other.read, True),
    }.items()
    for extension in extensions.split()
}


def format_of(path: Path) -> Format:
    check_choice("file extension", extension(path), [*_FORMATS, CHECKPOINT], MeshError)
    return _FORMATS[extension(path)]


def read_contents(path: Path, step: int = -1, groups: Sequence[Path] | None = None) -> Contents:
    """`groups` are the further files to read; by default, those that lie beside this one."""
    own = format_of(path)
    contents = own.read(path, step)
    for companion in own.companions(path, contents) if groups is None else groups:
        if own.add_groups is None:
            raise MeshError(f"A {own.name} file holds its groups itself; leave out groups=.")
        with naming(companion):
            own.add_groups(companion, contents)
    return contents
