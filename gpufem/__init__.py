"""GPU-first finite elements: a UFL weak form in, CUDA kernels and a solved field out."""

from gpufem.device import to_numpy
from gpufem.errors import ConvergenceError, DeviceError, Error, FormError, MeshError
from gpufem.fem import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    assemble,
    extrude,
    kernel_source,
    mixed_space,
    move,
    nitsche,
    set_heights,
)
from gpufem.io import read_mesh, write
from gpufem.mesh import Mesh, Region, box, rectangle, unit_cube, unit_interval, unit_square
from gpufem.settings import configure
from gpufem.solvers import Solver, error_norm, norm, project, solve

__all__ = [
    "Constant",
    "ConvergenceError",
    "DeviceError",
    "DirichletBC",
    "Error",
    "FormError",
    "Function",
    "FunctionSpace",
    "Mesh",
    "MeshError",
    "Region",
    "Solver",
    "assemble",
    "box",
    "configure",
    "error_norm",
    "extrude",
    "kernel_source",
    "mixed_space",
    "move",
    "nitsche",
    "norm",
    "project",
    "read_mesh",
    "rectangle",
    "set_heights",
    "solve",
    "to_numpy",
    "unit_cube",
    "unit_interval",
    "unit_square",
    "write",
]
