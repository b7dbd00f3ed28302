"""Write functions to a file, in the format that its extension names."""

import os
from pathlib import Path

from gpufem.device import memory_guard
from gpufem.errors import Error, check_choice
from gpufem.fem import Function
from gpufem.io.grid import common_grid
from gpufem.io.vtu import write_vtu
from gpufem.mesh import Mesh


def write(path: str | os.PathLike[str], *functions: Function | Mesh) -> None:
    """Write functions of one mesh under their names, or a mesh alone, to one file. Collective."""
    if not isinstance(path, str | os.PathLike):
        raise Error(f"write takes the path first, not a {type(path).__name__}.")
    check_choice("file extension", Path(path).suffix.lower(), (".vtu",))
    if not functions or not all(isinstance(f, Function | Mesh) for f in functions):
        raise Error(
            "write takes Functions or a Mesh. Interpolate an expression into a Function first."
        )
    mesh, *others = (f if isinstance(f, Mesh) else f.space.mesh for f in functions)
    if any(other is not mesh for other in others):
        raise Error("The functions of one file must share their mesh.")
    fields = [part for f in functions if isinstance(f, Function) for part in _fields(f)]
    names = [f.name for f in fields]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise Error(f"Two functions are named {repeated[0]!r}; give each its own name.")
    with memory_guard("writing a file"):
        write_vtu(Path(path), mesh, common_grid(mesh, fields))


def _fields(function: Function) -> list[Function]:
    if not function.ufl_element().is_mixed:
        return [function]
    return [field for part in function.split() for field in _fields(part)]
