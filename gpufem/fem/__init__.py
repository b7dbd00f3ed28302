"""Spaces, functions, boundary conditions and assembly."""

from gpufem.fem.assemble import (
    assemble,
    assemble_load,
    assemble_operator,
    bilinear_side,
    kernel_source,
)
from gpufem.fem.conditions import DirichletBC, condition_list
from gpufem.fem.constant import Constant
from gpufem.fem.function import Function
from gpufem.fem.interpolation import Interpolant
from gpufem.fem.lifting import lifted
from gpufem.fem.space import FunctionSpace

__all__ = [
    "Constant",
    "DirichletBC",
    "Function",
    "FunctionSpace",
    "Interpolant",
    "assemble",
    "assemble_load",
    "assemble_operator",
    "bilinear_side",
    "condition_list",
    "kernel_source",
    "lifted",
]
